//! Comparisons with num-dual's forward mode, which shares no code with the tape.

use bilevel_core::internal::{Evaluator, Level, Model};
use bilevel_core::{Problem, Var, gradient, hessian_vector};
pub use num_dual::HyperDual64 as Dual;

/// Checks one formula, compiled both for `Var` and for dual numbers.
macro_rules! twin {
    ($point:expr, |$v:ident| $formula:expr) => {
        $crate::support::agree(stringify!($formula), &$point, |$v| $formula, |$v| $formula)
    };
}

pub fn random(len: usize, seed: u64) -> Vec<f64> {
    let mut rng = fastrand::Rng::with_seed(seed);
    (0..len).map(|_| 2.0 * rng.f64() - 1.0).collect()
}

pub fn unit(len: usize, index: usize) -> Vec<f64> {
    (0..len).map(|i| f64::from(i == index)).collect()
}

#[track_caller]
pub fn assert_close(what: &str, found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len(), "{what}");
    let size = expected.iter().fold(1.0, |top: f64, v| top.max(v.abs()));
    let close = found.iter().zip(expected).all(|(f, e)| (f - e).abs() <= tolerance * size);
    assert!(close, "{what}: found {found:?}, expected {expected:?}");
}

/// `function` with its first derivatives along `a` and `b`, and the mixed one.
pub fn along<R>(point: &[f64], a: &[f64], b: &[f64], function: impl Fn(&[Dual]) -> R) -> R {
    function(&Vec::from_iter((0..point.len()).map(|i| Dual::new(point[i], a[i], b[i], 0.0))))
}

/// Asserts that two functions have the same value, gradient and Hessian-vector product.
#[track_caller]
pub fn agree(
    what: &str,
    point: &[f64],
    ours: impl Fn(&[Var]) -> Var,
    theirs: impl Fn(&[Dual]) -> Dual,
) {
    let (n, direction) = (point.len(), random(point.len(), 7));
    let duals = Vec::from_iter((0..n).map(|i| along(point, &unit(n, i), &direction, &theirs)));
    let (value, slopes) = gradient(point, &ours);
    let product = hessian_vector(point, &direction, &ours);
    let part = |read: fn(&Dual) -> f64| Vec::from_iter(duals.iter().map(read));
    assert_close(&format!("value of {what}"), &[value], &[duals[0].re], 1e-12);
    assert_close(&format!("gradient of {what}"), &slopes, &part(|d| d.eps1), 1e-12);
    assert_close(&format!("curvature of {what}"), &product, &part(|d| d.eps1eps2), 1e-11);
}

/// A valid problem, for tests to replace parts of.
pub fn problem<'a>(nx: usize, ny: usize) -> Problem<'a> {
    Problem::new(nx, ny).upper(|_, y| y[0]).lower(|_, y| y[0] * y[0])
}

pub fn follower<'m>(model: &'m Model<'m>) -> Evaluator<'m> {
    Evaluator::new(model, Level::Lower)
}
