//! Half-spaces and hyperplanes.

use crate::clip::prox_by_solve;
use crate::scalar::{negligible, power_of_two};
use crate::search::settle;
use crate::vector::{mapped, max_abs, residual, sum, update};
use crate::{Prox, ProxError, guard, operator};
use num_traits::Float;

/// Projects onto the points within the bounds of `clip` that have `normal · v <= offset`.
fn project_below<T: Float>(
    v: &mut [T],
    normal: impl Fn(usize) -> T,
    offset: T,
    clip: impl Fn(usize, T) -> T,
) {
    let slope = sum((0..v.len()).map(|i| normal(i) * normal(i)));
    let shift = |i, x, by| x - by * normal(i);
    settle(v, (offset, T::zero()), slope, shift, |i, x| normal(i) * clip(i, x));
    update(v, clip);
}

/// Projects onto the points within the bounds of `clip` that have `normal · v = offset`.
pub(super) fn project_onto<T: Float>(
    v: &mut [T],
    normal: impl Fn(usize) -> T,
    offset: T,
    clip: impl Fn(usize, T) -> T,
) {
    // The equality acts as whichever of its two inequalities the clipped point violates.
    let side = (sum(mapped(v, |i, x| normal(i) * clip(i, x))) - offset).signum();
    project_below(v, |i| side * normal(i), side * offset, clip);
}

/// The half-space `normal · v <= offset`. Its prox moves along the normal, in O(n).
#[derive(Clone, Debug)]
pub struct HalfSpace<T = f64> {
    normal: Vec<T>,
    offset: T,
}

impl<T: Float> HalfSpace<T> {
    /// The normal may have any length. It may be zero only if that leaves the set non-empty.
    pub fn new(normal: Vec<T>, offset: T) -> Result<Self, ProxError> {
        let mut normal = guard::each(guard::finite, "normal", normal)?;
        let (size, offset) = (max_abs(normal.iter().copied()), guard::finite("offset", offset)?);
        guard::nonempty(size > T::zero() || offset >= T::zero(), "the normal is zero")?;
        // Rescaled so that the squares of the normal neither overflow nor underflow.
        let unit = if size.is_zero() { T::one() } else { power_of_two(size) };
        update(&mut normal, |_, a| a / unit);
        Ok(Self { normal, offset: guard::finite("offset over the normal", offset / unit)? })
    }

    fn residual(&self, v: &[T]) -> (T, T) {
        residual(mapped(v, |i, x| self.normal[i] * x), self.offset)
    }

    fn solve(&self, _step: T, v: &mut [T], clip: impl Fn(usize, T) -> T) {
        project_below(v, |i| self.normal[i], self.offset, clip);
    }
}

impl<T: Float + Send + Sync> Prox<T> for HalfSpace<T> {
    prox_by_solve!();

    fn value(&self, v: &[T]) -> T {
        operator::indicate(self, v, || {
            let (excess, scale) = self.residual(v);
            negligible(excess, scale)
        })
    }

    fn check(&self, len: usize) -> Result<(), ProxError> {
        guard::length(self.normal.len(), len)
    }
}

/// The hyperplane `normal · v = offset`. Its prox moves along the normal, in O(n).
#[derive(Clone, Debug)]
pub struct Hyperplane<T = f64>(HalfSpace<T>);

impl<T: Float> Hyperplane<T> {
    /// The normal may have any length. It may be zero only if the offset is too.
    pub fn new(normal: Vec<T>, offset: T) -> Result<Self, ProxError> {
        let below = HalfSpace::new(normal, offset)?;
        let tilted = below.normal.iter().any(|a| !a.is_zero());
        guard::nonempty(tilted || offset.is_zero(), "the normal is zero")?;
        Ok(Self(below))
    }

    fn solve(&self, _step: T, v: &mut [T], clip: impl Fn(usize, T) -> T) {
        project_onto(v, |i| self.0.normal[i], self.0.offset, clip);
    }
}

impl<T: Float + Send + Sync> Prox<T> for Hyperplane<T> {
    prox_by_solve!();

    fn value(&self, v: &[T]) -> T {
        operator::indicate(self, v, || {
            let (excess, scale) = self.0.residual(v);
            negligible(excess.abs(), scale)
        })
    }

    fn check(&self, len: usize) -> Result<(), ProxError> {
        self.0.check(len)
    }

    fn diameter(&self, _len: usize) -> T {
        if matches!(self.0.normal[..], [a] if !a.is_zero()) { T::zero() } else { T::infinity() }
    }
}
