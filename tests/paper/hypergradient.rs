//! The hypergradient, and Theorem 2.

use crate::problems::{assert_near, assert_refused, capped, copying};
use bilevel::paper::{HypergradientBound, PenaltyMethod, hypergradient};
use bilevel::prox::L1Norm;
use bilevel::{Matrix, Problem, Var, dot, matvec};
use faer::prelude::Solve;
use faer::{Col, Mat};

#[test]
fn it_matches_the_closed_form_of_ridge_regression() {
    let (n, mut random) = (30, fastrand::Rng::with_seed(0));
    let a = Mat::from_fn(n, n, |_, j| (random.f64() - 0.5) * 0.8f64.powi(j as i32));
    let (gram, b) = (a.transpose() * &a, Vec::from_iter((0..n).map(|_| random.f64())));
    let matrix = Matrix::from(gram.clone());
    let problem = Problem::new(1, n)
        .upper(|x, y| x[0] + 0.5 * dot(y, y))
        .lower(|x, y| 0.5 * (dot(y, &matvec(&matrix, y)) + x[0].exp() * dot(y, y)) - dot(&b, y));
    for x in [1.0f64, -4.0, -9.0] {
        let factor = (&gram + x.exp() * Mat::<f64>::identity(n, n)).partial_piv_lu();
        let y = factor.solve(Col::from_fn(n, |i| b[i]));
        let (value, slope) =
            (x + 0.5 * y.squared_norm_l2(), 1.0 - x.exp() * (y.transpose() * factor.solve(&y)));
        let found = hypergradient(&problem, &[x], &vec![0.0; n]).unwrap();
        assert_near(found.value / value, 1.0, 1e-9);
        assert_near(found.gradient[0] / slope, 1.0, 1e-9);
        assert_near(found.y[0] / y[0], 1.0, 1e-9);
    }
}

#[test]
fn it_holds_in_any_units() {
    // y* = 1000 (x₀, x₀ x₁), so Φ = x₀ + x₀ x₁.
    let problem = Problem::new(2, 2)
        .upper(|_, y| 1e-3 * (y[0] + y[1]))
        .lower(|x, y| 1e-12 * ((y[0] - 1e3 * x[0]).powi(2) + (y[1] - x[1] * y[0]).powi(2)));
    let found = hypergradient(&problem, &[2.0, 3.0], &[0.0, 0.0]).unwrap();
    assert_near(found.gradient[0], 4.0, 1e-8);
    assert_near(found.gradient[1], 2.0, 1e-8);
}

#[test]
fn it_obeys_theorem_2() {
    // Here σ = L₁ = C = 1, L₂ = 0 and C̄ = 1/2, and ∇Φ(x) = x - 1/2.
    for method in
        [PenaltyMethod::new(0.25), PenaltyMethod::new(0.01).fast(), PenaltyMethod::new(1e-4).fast()]
    {
        let report = method.report(&copying()).unwrap();
        let slope =
            hypergradient(&copying(), &report.point.x, &report.point.y).unwrap().gradient[0];
        assert_near(slope, report.point.x[0] - 0.5, 1e-12);
        let (epsilon, rho) = (report.residuals.max(), report.point.rho);
        let bound = HypergradientBound {
            epsilon,
            rho,
            sigma: 1.0,
            upper_smoothness: 1.0,
            hessian_lipschitz: 0.0,
            sensitivity: 1.0,
            upper_slope: 0.5,
        };
        assert!(slope.abs() <= bound.norm().unwrap() && bound.norm().unwrap() <= 5.0 / rho);
    }
}

#[test]
fn a_follower_that_is_not_strongly_convex_is_an_error() {
    type Objective = fn(&[Var], &[Var]) -> Var;
    let followers: [Objective; 5] = [
        // Flat along (1, -1), which the leader's gradient does not reveal.
        |x, y| (y[0] + y[1] - x[0]).powi(2),
        |x, y| (y[0] - x[0]).powi(4) + y[1] * y[1],
        |x, y| (y[0] - x[0]).powi(4) + (y[1] - x[0]).powi(4),
        |x, y| (y[0] - x[0]).powi(2) - y[1] * y[1],
        |x, y| x[0] * y[0] + y[1],
    ];
    for follower in followers {
        let problem = Problem::new(1, 2).upper(|_, y| y[0] + y[1]).lower(follower);
        assert_refused(hypergradient(&problem, &[1.0], &[0.0, 0.0]), &["not strongly convex"]);
    }
}

#[test]
fn a_follower_that_is_not_smooth_is_an_error() {
    assert_refused(hypergradient(&capped(), &[0.5], &[0.0]), &["constraints"]);
    assert_refused(
        hypergradient(&copying().y_prox(L1Norm::new(1.0).unwrap()), &[0.5], &[0.0]),
        &["prox term"],
    );
    assert_refused(hypergradient(&copying().y_bounds(-1.0, 0.25), &[0.5], &[0.0]), &["bound"]);
    assert_refused(hypergradient(&copying(), &[], &[0.0]), &["1 are needed"]);
}
