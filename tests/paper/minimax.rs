//! Algorithms 5 and 6, and Theorem 6.

use crate::problems::{assert_near, assert_refused, distance, tracing};
use bilevel::Status;
use bilevel::paper::{Minimax, MinimaxBound, MinimaxMethod};
use bilevel::prox::{BoxSet, L1Norm};
use std::sync::mpsc;

fn range(low: f64, high: f64) -> BoxSet {
    BoxSet::uniform(low, high).unwrap()
}

/// `σx = 2`, `σy = 1/8`, `L < 3`. With `p = |x|` and y held at 1/2, the saddle point is (5/4, 1/2).
fn quadratic() -> Minimax<'static> {
    Minimax::new(
        1,
        1,
        |x, y| (x[0] - 2.0).powi(2) + x[0] * y[0] - y[0] * y[0] / 16.0,
        L1Norm::new(1.0).unwrap(),
        range(-1.0, 0.5),
    )
}

fn algorithm_5(tau: f64) -> MinimaxMethod {
    MinimaxMethod::strongly_convex_concave(2.0, 0.125, 3.0, tau)
}

/// Runs `method` to its end, and returns each iteration's (x, y).
fn iterates(method: MinimaxMethod, problem: &Minimax) -> Vec<(f64, f64)> {
    let (sender, receiver) = mpsc::channel();
    let observed = method.observer(tracing(sender));
    assert_eq!(observed.solve(problem).unwrap().status, Status::EpsilonKkt);
    receiver.try_iter().collect()
}

#[test]
fn algorithm_5_converges_linearly() {
    let errors: Vec<f64> = iterates(algorithm_5(1e-11), &quadratic())
        .iter()
        .map(|(x, y)| (x - 1.25).hypot(y - 0.5))
        .collect();
    // The squared distance shrinks by 1 - 1 / max{2/ᾱ, ᾱ σx / 4σy} per iteration (Kovalev and Gasnikov).
    let rate = (1.0 - 0.5f64.sqrt() / 2.0).sqrt();
    for (k, error) in errors.iter().enumerate() {
        assert!(*error <= 4.0 * rate.powi(k as i32), "iteration {k} has the error {error}");
    }
    assert!(errors[errors.len() - 1] <= 1e-11 / 0.125);
}

/// The printed algorithm for [`quadratic`], one line for each step, with nothing simplified.
fn transcription(iterations: usize) -> Vec<(f64, f64)> {
    let (sx, sy, l) = (2.0, 0.125, 3.0);
    let grad = |x: f64, y: f64| (2.0 * (x - 2.0) + y, x - y / 8.0);
    let hat = |x, y| (grad(x, y).0 - sx * x, grad(x, y).1 + sy * y);
    let (p, q) = (|s: f64, x: f64| x - x.clamp(-s, s), |y: f64| y.clamp(-1.0, 0.5));
    let (alpha, gamma) = (f64::sqrt(8.0 * sy / sx).min(1.0), 8.0 / sx);
    let (eta_z, eta_y) = (sx / 2.0, f64::min(0.5 / sy, 4.0 / (alpha * sx)));
    let (s, zeta_hat) = (gamma / (2.0 * 5f64.sqrt() * (1.0 + 8.0 * l / sx)), sy / (l * l));
    let (mut z, mut y, mut z_f, mut y_f) = (-sx * -1.0, -0.5, -sx * -1.0, -0.5);
    let iteration = |_| {
        let (z_g, y_g) = (alpha * z + (1.0 - alpha) * z_f, alpha * y + (1.0 - alpha) * y_f);
        let a_x = |x, y| hat(x, y).0 + sx * (x - z_g / sx) / 2.0;
        let a_y = |x, y| -hat(x, y).1 + sy * y + sx * (y - y_g) / 8.0;
        let (x_m, y_m) = (-z_g / sx, y_g);
        let (u, v) = (x_m - s * a_x(x_m, y_m), y_m - s * a_y(x_m, y_m));
        let (x_0, y_0) = (p(s, u), q(v));
        let (mut x_t, mut y_t, mut b_x, mut b_y, mut t) =
            (x_0, y_0, (u - x_0) / s, (v - y_0) / s, 0.0);
        while gamma * ((a_x(x_t, y_t) + b_x).powi(2) + (a_y(x_t, y_t) + b_y).powi(2))
            > ((x_t - x_m).powi(2) + (y_t - y_m).powi(2)) / gamma
        {
            let (x_b, y_b) =
                (x_t + 2.0 / (t + 3.0) * (x_0 - x_t), y_t + 2.0 / (t + 3.0) * (y_0 - y_t));
            let (x_h, y_h) = (x_b - s * (a_x(x_t, y_t) + b_x), y_b - s * (a_y(x_t, y_t) + b_y));
            let (u, v) = (x_b - s * a_x(x_h, y_h), y_b - s * a_y(x_h, y_h));
            (x_t, y_t, t) = (p(s, u), q(v), t + 1.0);
            (b_x, b_y) = ((u - x_t) / s, (v - y_t) / s);
        }
        (z_f, y_f) = (hat(x_t, y_t).0 + b_x, y_t);
        let w_f = -hat(x_t, y_t).1 + b_y;
        z += eta_z / sx * (z_f - z) - eta_z * (x_t + z_f / sx);
        y += eta_y * sy * (y_f - y) - eta_y * (w_f + sy * y_f);
        let x = -z / sx;
        (p(zeta_hat, x - zeta_hat * grad(x, y).0), q(y + zeta_hat * grad(x, y).1))
    };
    (0..iterations).map(iteration).collect()
}

#[test]
fn algorithm_5_takes_the_printed_steps() {
    let ours = iterates(algorithm_5(1e-6).start([-1.0], [-0.5]), &quadratic());
    assert!(ours.len() > 10);
    for (ours, printed) in ours.iter().zip(transcription(ours.len())) {
        assert_near(ours.0, printed.0, 1e-12);
        assert_near(ours.1, printed.1, 1e-12);
    }
}

#[test]
fn a_test_below_rounding_is_not_met() {
    let saddle = algorithm_5(1e-20).solve(&quadratic()).unwrap();
    assert_eq!(saddle.status, Status::Stalled);
    assert_near(saddle.x[0], 1.25, 1e-12);
}

#[test]
fn a_printed_test_step_below_one_ulp_does_not_end_the_run() {
    // With σy = 1e-18 the printed step moves nothing, so the printed test would read zero at once.
    let method =
        MinimaxMethod::strongly_convex_concave(2.0, 1e-18, 3.0, 1e-6).start([-1.0], [-0.5]);
    let saddle = method.max_evaluations(20_000).solve(&quadratic()).unwrap();
    assert_eq!((saddle.status, saddle.y[0]), (Status::EpsilonKkt, 0.5));
    assert_near(saddle.x[0], 1.25, 1e-6);
}

#[test]
fn h_need_not_be_defined_outside_the_domains() {
    // The minimum over x is at the bound 0, below which x^2.5 is NaN.
    let game = Minimax::new(
        1,
        1,
        |x, y| x[0].powf(2.5) + (x[0] + 1.0).powi(2) - (y[0] - 0.5).powi(2),
        range(0.0, 1.0),
        range(0.0, 1.0),
    );
    let saddle = MinimaxMethod::strongly_convex_concave(2.0, 2.0, 6.0, 1e-8)
        .start([0.5], [0.0])
        .solve(&game)
        .unwrap();
    assert_eq!((saddle.status, saddle.x[0]), (Status::EpsilonKkt, 0.0));
    assert_near(saddle.y[0], 0.5, 1e-8);
}

#[test]
fn algorithm_6_obeys_theorem_6() {
    // max_y H = cos x + |x| / 2 is least at 5π/6 over [1, 3], and H is least at (3, -1/2).
    let game =
        Minimax::new(1, 1, |x, y| x[0].cos() + x[0] * y[0], range(1.0, 3.0), range(-0.5, 0.5));
    let (worst, l) = (|x: f64| x.cos() + x / 2.0, (1.0 + 5f64.sqrt()) / 2.0);
    let best = worst(5.0 * std::f64::consts::PI / 6.0);
    // A small ε₀ makes K and the rise of the value small.
    for (epsilon, epsilon_0) in [(0.1, 0.05), (0.01, 0.005), (0.5, 1e-4)] {
        let path = iterates(MinimaxMethod::nonconvex_concave(l, epsilon, epsilon_0), &game);
        let (x, y) = path[path.len() - 1];
        assert!(
            distance(y - x.sin(), x, 1.0, 3.0) <= epsilon && distance(-x, y, -0.5, 0.5) <= epsilon
        );
        assert_near(worst(x), best, epsilon);

        let bound = MinimaxBound {
            epsilon,
            epsilon_0,
            smoothness: l,
            x_diameter: 2.0,
            y_diameter: 1.0,
            start_excess: worst(1.0) - best,
            optimal_excess: best - (3f64.cos() - 1.5),
        };
        assert!(path.len() as f64 <= bound.outer_iterations().unwrap());
        assert!(worst(x) <= worst(1.0) + bound.value_rise().unwrap());

        // Iteration k solves its proximal problem to ε₀ / (k + 1), and the first short one is the last.
        let mut before = 1.0;
        for (k, &(x, y)) in path.iter().enumerate() {
            let pull = 2.0 * l * (x - before);
            assert!(distance(y - x.sin() + pull, x, 1.0, 3.0) <= epsilon_0 / (k + 1) as f64);
            assert_eq!(pull.abs() <= epsilon / 2.0, k + 1 == path.len());
            before = x;
        }
    }
}

#[test]
fn a_budget_ends_the_run() {
    let saddle = algorithm_5(1e-9).max_evaluations(100).solve(&quadratic()).unwrap();
    assert_eq!((saddle.status, saddle.gradients), (Status::EvaluationLimit, 100));
}

#[test]
fn bad_parameters_are_errors() {
    assert_refused(algorithm_5(0.0).solve(&quadratic()), &["tau"]);
    assert_refused(
        MinimaxMethod::strongly_convex_concave(2.0, 1.0, 1.0, 0.1).solve(&quadratic()),
        &["smoothness"],
    );
    assert_refused(
        MinimaxMethod::nonconvex_concave(3.0, 0.1, 0.1).solve(&quadratic()),
        &["epsilon_0"],
    );
    assert_refused(
        MinimaxMethod::nonconvex_concave(3.0, 0.1, 0.01).solve(&quadratic()),
        &["unbounded x"],
    );
}
