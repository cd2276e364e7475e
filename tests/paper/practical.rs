//! Algorithms 2 and 4, and Theorems 3 and 5.

use crate::problems::{
    SLOPE, assert_near, assert_refused, capped, copying, distance, listed, tracing,
};
use bilevel::paper::{Constants, KktPoint, PenaltyBound, PenaltyMethod, hypergradient};
use bilevel::prox::{L1Norm, L2Ball};
use bilevel::vector::sum;
use bilevel::{Problem, Status};
use std::ops::ControlFlow;
use std::sync::mpsc;
use std::time::Duration;

/// Checks that `path` is Algorithm 6's with these ε, ε₀ and `L_∇h`, where `slope` is that of the
/// penalty function in y: iteration k solves its proximal problem to ε₀ / (k + 1), and the first
/// short one is the last.
fn assert_proximal_steps(
    path: &[(f64, f64)],
    [epsilon, epsilon_0, l]: [f64; 3],
    slope: impl Fn(f64, f64) -> f64,
) {
    assert!(path.len() > 2);
    for (k, pair) in path.windows(2).enumerate() {
        let ((x, y), (dx, dy)) = (pair[1], (pair[1].0 - pair[0].0, pair[1].1 - pair[0].1));
        assert_near(slope(x, y) + 2.0 * l * dy, 0.0, epsilon_0 / (k + 1) as f64);
        assert_eq!(dx.hypot(dy) <= epsilon / (4.0 * l), k + 2 == path.len());
    }
}

#[test]
fn algorithm_2_obeys_theorem_3() {
    let constants = Constants::new(1.0, 2.0);
    for epsilon in [0.25, 0.1] {
        let (sender, receiver) = mpsc::channel();
        let report = PenaltyMethod::new(epsilon)
            .constants(constants)
            .start([-0.5], [-0.5])
            .observer(tracing(sender))
            .report(&copying())
            .unwrap();
        let (x, y, z, rho) =
            (report.solution.x[0], report.solution.y[0], report.point.z[0], 1.0 / epsilon);
        assert_eq!((report.solution.status, report.point.rho), (Status::EpsilonKkt, rho));
        assert_eq!((report.constants, report.estimated), (Some(constants), false));

        let stationarity = distance(x + rho * (z - y), x, -1.0, 1.0).hypot(distance(
            rho * (y - x) - 0.5,
            y,
            -1.0,
            1.0,
        ));
        let (z_stationarity, gap) = (distance(rho * (z - x), z, -1.0, 1.0), 0.5 * (y - x).powi(2));
        assert!(stationarity <= epsilon && z_stationarity <= epsilon);
        assert_near(report.residuals.stationarity, stationarity, 1e-12);
        assert_near(report.residuals.z_stationarity, z_stationarity, 1e-12);
        assert_near(report.residuals.gap, gap, 1e-12);

        // The follower is optimal at the start, which is therefore (x⁰, y⁰).
        let bound = PenaltyBound {
            epsilon,
            constants,
            x_diameter: 2.0,
            y_diameter: 2.0,
            start_excess: 0.375 + 0.5,
            optimal_excess: 0.375,
            lower_range: 2.0,
        };
        assert!(gap <= bound.residuals().unwrap().gap);
        let path: Vec<_> = [(-0.5, -0.5)].into_iter().chain(receiver.try_iter()).collect();
        let settings = [epsilon, epsilon.powf(1.5), 1.0 + 4.0 * rho];
        assert_proximal_steps(&path, settings, |x, y| rho * (y - x) - 0.5);
        // At the smaller ε, the budget would run out before K iterations.
        if epsilon == 0.25 {
            assert!((path.len() - 1) as f64 <= bound.outer_iterations().unwrap());
        }
    }
}

#[test]
fn algorithm_4_obeys_theorem_5() {
    let (epsilon, constants) =
        (0.25, Constants::new(1.0, 0.0).constraints(0.0, SLOPE * 2f64.sqrt(), 0.5));
    let (sender, receiver) = mpsc::channel();
    let report = PenaltyMethod::new(epsilon)
        .constants(constants)
        .start([0.0], [0.125])
        .observer(tracing(sender))
        .report(&capped())
        .unwrap();
    assert_eq!(report.solution.status, Status::EpsilonKkt);
    let (x, y, z, rho) = (report.point.x[0], report.point.y[0], report.point.z[0], 1.0 / epsilon);
    let (g_y, g_z) = (SLOPE * (y - x), SLOPE * (z - x));
    let (lambda, tilde) = (2.0 * rho.powi(3) * g_y.max(0.0), 2.0 * rho.powi(2) * g_z.max(0.0));
    assert_near(report.point.lambda[0], lambda, 1e-12);
    assert_near(report.point.lambda_tilde[0], tilde, 1e-12);

    // The start minimises P̃_μ(0, ·), so it is (x⁰, y⁰), and f is -1/16 there.
    let bound = PenaltyBound {
        epsilon,
        constants,
        x_diameter: 1.0,
        y_diameter: 2.5,
        start_excess: 0.6875,
        optimal_excess: 0.625,
        lower_range: 0.625,
    };
    let limits = listed(bound.constrained_residuals(5f64.sqrt() / 2.0, SLOPE, 0.25).unwrap());
    let along_x = distance(x + SLOPE * (rho * tilde - lambda), x, 0.0, 1.0);
    let along_y = distance(SLOPE * (lambda - rho) - 0.5, y, -1.0, 1.5);
    let closed_forms = [
        along_x.hypot(along_y),
        distance(rho * SLOPE * (tilde - 1.0), z, -1.0, 1.5),
        g_z.max(0.0),
        (tilde * g_z).abs(),
        -g_y,
        g_y.max(0.0),
        (lambda * g_y).abs(),
    ];
    for ((reported, closed_form), limit) in
        listed(report.residuals).into_iter().zip(closed_forms).zip(limits)
    {
        assert_near(reported, closed_form, 1e-10);
        assert!(closed_form.abs() <= limit, "{closed_form} is past {limit}");
    }
    // With the printed λ̃ = 2 [g̃]₊ / ε, the second inequality would fail.
    assert!(distance(rho * SLOPE * (epsilon * tilde - 1.0), z, -1.0, 1.5) > epsilon);

    let path: Vec<_> = [(0.0, 0.125)].into_iter().chain(receiver.try_iter()).collect();
    let slope = |x: f64, y: f64| SLOPE * (2.0 * rho.powi(3) * SLOPE * (y - x).max(0.0) - rho) - 0.5;
    assert_proximal_steps(&path, [epsilon, epsilon.powf(2.5), 1.0 + 0.5 * rho.powi(3)], slope);
    assert!((path.len() - 1) as f64 <= bound.outer_iterations().unwrap());
}

#[test]
fn the_initial_point_is_within_epsilon() {
    // The budget ends within the first iteration of Algorithm 5, which leaves the initial point in place.
    let method = PenaltyMethod::new(0.001).constants(Constants::new(1.0, 2.0)).start([0.5], [-1.0]);
    let budget = (1..)
        .map(|k| 20 * k)
        .find(|&n| method.clone().max_evaluations(n).report(&copying()).unwrap().gradients > 0);
    let solution = method.max_evaluations(budget.unwrap()).solve(&copying()).unwrap();
    assert!(solution.x[0] == 0.5 && 0.5 * (solution.y[0] - 0.5).powi(2) <= 0.001, "{solution}");
}

#[test]
fn estimates_are_just_above_the_true_constants() {
    let problem = copying().lower_constraints(|x, y| [y[0] * y[0] - x[0] - 2.0]);
    let report = PenaltyMethod::new(0.25).max_evaluations(5000).report(&problem).unwrap();
    let c = report.constants.unwrap();
    assert!(report.estimated);
    let found = [
        c.upper_smoothness,
        c.lower_smoothness,
        c.constraint_smoothness,
        c.constraint_slope,
        c.constraint_size,
    ];
    for (found, exact) in found.into_iter().zip([1.0, 2.0, 2.0, 5f64.sqrt(), 3.0]) {
        assert!((exact..=1.3 * exact).contains(&found), "{found} estimates {exact}");
    }
}

#[test]
fn prox_terms_are_weighted_by_rho() {
    // y*(x) = x - 1/4 above 1/4. The leader's ball is its only bound.
    let problem = copying()
        .x_bounds(f64::NEG_INFINITY, f64::INFINITY)
        .x_prox(L2Ball::new(1.0).unwrap())
        .y_prox(L1Norm::new(0.25).unwrap());
    let report = PenaltyMethod::new(0.2).start([0.9], [0.0]).report(&problem).unwrap();
    let (x, y, z) = (report.point.x[0], report.point.y[0], report.point.z[0]);
    assert!(report.solution.status == Status::EpsilonKkt && y > 0.0 && z > 0.0);
    let stationarity = (x + 5.0 * (z - y)).hypot(5.0 * (y - x + 0.25) - 0.5);
    assert!(stationarity <= 0.2 && 5.0 * (z - x + 0.25).abs() <= 0.2);
    assert_near(report.residuals.stationarity, stationarity, 1e-6);
}

#[test]
fn linear_functions_and_fixed_variables_are_solved() {
    let linear = copying().upper(|x, y| x[0] + y[0]).lower(|_, y| -y[0]);
    for (problem, y) in [(linear.clone(), 1.0), (linear.y_bounds(0.5, 0.5), 0.5)] {
        let solution = PenaltyMethod::new(0.25).solve(&problem).unwrap();
        assert_eq!((solution.status, solution.x[0], solution.y[0]), (Status::EpsilonKkt, -1.0, y));
        assert!(solution.certificate.is_feasible());
    }
}

#[test]
fn wrong_constants_never_give_a_false_success() {
    let steep = copying().lower(|x, y| 500.0 * (y[0] - x[0]).powi(2));
    let report =
        PenaltyMethod::new(0.1).constants(Constants::new(0.01, 0.01)).report(&steep).unwrap();
    assert_eq!(report.solution.status, Status::Stalled);
    assert!(report.solution.objective.is_finite());
}

#[test]
fn limits_give_their_status_and_a_point_of_the_domain() {
    for method in [PenaltyMethod::new(0.01), PenaltyMethod::dynamic(1e-4).fast()] {
        for (limited, status) in [
            (method.clone().max_evaluations(1), Status::EvaluationLimit),
            (method.clone().max_evaluations(200), Status::EvaluationLimit),
            (method.clone().time_limit(Duration::ZERO), Status::TimeLimit),
        ] {
            let report = limited.report(&capped()).unwrap();
            assert_eq!(report.solution.status, status);
            assert!(report.solution.evaluations.total() <= 230);
            assert!(report.residuals.stationarity.is_finite() && report.residuals.gap.is_nan());
        }
    }
    let stopped = PenaltyMethod::new(0.1)
        .record_history()
        .observer(|_, _, _| ControlFlow::Break(()))
        .solve(&copying())
        .unwrap();
    assert_eq!(
        (stopped.status, stopped.history.len(), stopped.history[0].penalty),
        (Status::Stopped, 1, 10.0)
    );
    assert_eq!(stopped.history[0].objective, stopped.objective);
}

#[test]
fn what_the_paper_does_not_cover_points_to_the_default_solver() {
    for epsilon in [0.0, -1.0, 0.26, 1e-200, f64::NAN] {
        assert_refused(PenaltyMethod::new(epsilon).solve(&copying()), &["epsilon", "Solver"]);
    }
    let refused = |problem: Problem, word| {
        assert_refused(PenaltyMethod::new(0.1).solve(&problem), &[word, "Solver"])
    };
    refused(copying().x_bounds(0.0, f64::INFINITY), "unbounded x");
    refused(copying().y_bounds(f64::NEG_INFINITY, 0.0), "unbounded y");
    refused(copying().upper_constraints(|x, _| [x[0]]), "upper_constraints");
    refused(copying().upper_equalities(|x, _| [x[0]]), "upper_equalities");
    refused(copying().lower_equalities(|_, y| [y[0]]), "lower_equalities");
    refused(copying().y_prox_weighted(L1Norm::new(1.0).unwrap(), |x| x[0].exp()), "weight");
}

#[test]
fn a_leader_who_takes_the_multipliers_is_refused() {
    let words = ["a leader who takes the follower's multipliers", "Solver"];
    for (problem, rows) in [(capped(), 1), (copying(), 0)] {
        let paid = problem.upper_with_multipliers(|x, _, m| x[0] - sum(m.constraints));
        let point =
            KktPoint::new([0.5], [0.5], [0.5], 1.0).multipliers(vec![1.0; rows], vec![1.0; rows]);
        assert_refused(PenaltyMethod::new(0.1).solve(&paid), &words);
        assert_refused(point.residuals(&paid), &words);
        assert_refused(hypergradient(&paid, &[0.5], &[0.5]), &words);
    }
}

#[test]
fn bad_constants_are_errors() {
    let with = |constants| PenaltyMethod::new(0.1).constants(constants).solve(&capped());
    assert_refused(with(Constants::new(1.0, 0.0)), &["Constants::constraints"]);
    assert_refused(with(Constants::new(-1.0, 0.0)), &["upper_smoothness"]);
}
