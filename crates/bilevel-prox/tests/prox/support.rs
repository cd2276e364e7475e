//! Seeded points, and ways to run an operator of either float type on `f64`.

use bilevel_prox::Prox;
use fastrand::Rng;
use num_traits::Float;

pub const INF: f64 = f64::INFINITY;

pub trait Real: Float + Send + Sync + 'static {
    /// A magnitude whose square overflows.
    const HUGE: f64;
    const EPS: f64;
}

impl Real for f32 {
    const HUGE: f64 = 1e24;
    const EPS: f64 = f32::EPSILON as f64;
}

impl Real for f64 {
    const HUGE: f64 = 1e250;
    const EPS: f64 = f64::EPSILON;
}

/// Makes one test for each float type from each generic function.
macro_rules! in_both_precisions {
    ($($test:ident),* $(,)?) => {
        mod single {
            $(#[test] fn $test() { super::$test::<f32>() })*
        }
        mod double {
            $(#[test] fn $test() { super::$test::<f64>() })*
        }
    };
}
pub(crate) use in_both_precisions;

pub fn cast<A: Float, B: Float>(x: A) -> B {
    B::from(x).unwrap()
}

pub fn cast_all<A: Float, B: Float>(v: &[A]) -> Vec<B> {
    v.iter().map(|&x| cast(x)).collect()
}

pub fn prox<T: Real>(op: &dyn Prox<T>, step: f64, v: &[f64]) -> Vec<f64> {
    let mut u = cast_all(v);
    op.prox(cast(step), &mut u);
    cast_all(&u)
}

pub fn value<T: Real>(op: &dyn Prox<T>, v: &[f64]) -> f64 {
    cast(op.value(&cast_all(v)))
}

/// A point of any size from 0.1 to 10, exact in `f32`. One in three has ties and zeros.
pub fn point(rng: &mut Rng, len: usize) -> Vec<f64> {
    let (size, round) = (10f32.powf(2.0 * rng.f32() - 1.0), rng.u8(..3) == 0);
    let entries = (0..len).map(|_| size * (2.0 * rng.f32() - 1.0));
    entries.map(|x| f64::from(if round { x.round() } else { x })).collect()
}

pub fn step(rng: &mut Rng) -> f64 {
    if rng.u8(..8) == 0 { 0.0 } else { f64::from(10f32.powf(2.0 * rng.f32() - 1.5)) }
}

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

pub fn norm(v: &[f64]) -> f64 {
    v.iter().fold(0.0, |length, &x| length.hypot(x))
}

/// `a + factor * b`.
pub fn add(a: &[f64], factor: f64, b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a + factor * b).collect()
}

pub fn times(factor: f64, v: &[f64]) -> Vec<f64> {
    v.iter().map(|x| factor * x).collect()
}

/// What rounding may do to numbers of about this size.
pub fn rounding<T: Real>(size: f64) -> f64 {
    64.0 * T::EPS * (1.0 + size)
}

#[track_caller]
pub fn assert_near(found: &[f64], expected: &[f64], tolerance: f64, context: &str) {
    let near = found.len() == expected.len() && norm(&add(found, -1.0, expected)) <= tolerance;
    assert!(near, "{context}: found {found:?}, expected {expected:?}");
}
