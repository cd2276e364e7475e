//! Problems and checks that the tests share.

use bilevel::paper::Residuals;
use bilevel::{Problem, Progress};
use std::fmt::Debug;
use std::ops::ControlFlow;
use std::sync::mpsc::Sender;

/// The follower copies x, so `Φ(x) = x²/2 - x/2`, with `x* = y* = 1/2` and `f* = -1/8`.
///
/// `L_∇f₁ = 1`, `L_∇f̃₁ = 2`, `D_x = D_y = 2`, `f_low = -1/2`, and `f̃` ranges over `[0, 2]`.
pub fn copying() -> Problem<'static> {
    Problem::new(1, 1)
        .upper(|x, y| 0.5 * x[0] * x[0] - 0.5 * y[0])
        .lower(|x, y| 0.5 * (y[0] - x[0]).powi(2))
        .x_bounds(-1.0, 1.0)
        .y_bounds(-1.0, 1.0)
}

/// The slope of the constraint in [`capped`].
pub const SLOPE: f64 = 0.25;

/// The follower raises y to its cap x, with multiplier 1, so again `x* = y* = 1/2` and `f* = -1/8`.
///
/// `L_∇f₁ = 1`, `L_∇f̃₁ = L_∇g̃ = 0`, `L_g̃ = √2/4`, `g̃_hi = 1/2`, `G = 1/4`, `D_x = 1`, `D_y = 5/2`,
/// `f_low = -3/4`, `L_f = √5/2`, `L_f̃ = 1/4`, and `f̃` ranges over 5/8.
pub fn capped() -> Problem<'static> {
    copying()
        .lower(|_, y| -SLOPE * y[0])
        .lower_constraints(|x, y| [SLOPE * (y[0] - x[0])])
        .x_bounds(0.0, 1.0)
        .y_bounds(-1.0, 1.5)
}

/// The distance of zero from `slope` plus the normal cone of `[low, high]` at `v`.
pub fn distance(slope: f64, v: f64, low: f64, high: f64) -> f64 {
    assert!((low..=high).contains(&v), "{v} is outside its domain");
    if (v == low && slope > 0.0) || (v == high && slope < 0.0) { 0.0 } else { slope.abs() }
}

/// An observer that sends each iteration's (x, y).
pub fn tracing(
    path: Sender<(f64, f64)>,
) -> impl Fn(&Progress, &[f64], &[f64]) -> ControlFlow<()> + Send + Sync {
    move |_, x, y| {
        path.send((x[0], y[0])).unwrap();
        ControlFlow::Continue(())
    }
}

/// The residuals, in the order of Definition 4.
pub fn listed(r: Residuals) -> [f64; 7] {
    [
        r.stationarity,
        r.z_stationarity,
        r.z_violation,
        r.z_complementarity,
        r.gap,
        r.y_violation,
        r.y_complementarity,
    ]
}

#[track_caller]
pub fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!((found - expected).abs() <= tolerance, "found {found}, expected {expected}");
}

#[track_caller]
pub fn assert_refused<T: Debug>(result: Result<T, bilevel::Error>, words: &[&str]) {
    let message = result.unwrap_err().to_string();
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}
