//! An operator plus a linear or a squared-l2 term.

use crate::entries::Entries;
use crate::scalar::cast;
use crate::vector::{mapped, sum, update};
use crate::{Prox, ProxError, guard, operator};
use num_traits::Float;

/// The function `h(v) + slope · v + weight |v|² / 2`.
///
/// With `d = 1 + step * weight`, its prox is that of `h` at `(v - step * slope) / d` with the step
/// `step / d`, which adds O(n). Nest two to get both terms.
#[derive(Clone, Debug)]
pub struct Perturbed<P, T = f64> {
    op: P,
    slope: Entries<T>,
    weight: T,
}

impl<T: Float, P: Prox<T>> Perturbed<P, T> {
    /// Adds `slope · v` to `op`.
    pub fn linear(op: P, slope: Vec<T>) -> Result<Self, ProxError> {
        op.check(slope.len())?;
        let slope = Entries::Each(guard::each(guard::finite, "slope", slope)?);
        Ok(Self { op, slope, weight: T::zero() })
    }

    /// Adds `weight |v|² / 2` to `op`.
    pub fn squared_l2(op: P, weight: T) -> Result<Self, ProxError> {
        let weight = guard::nonnegative("weight", weight)?;
        Ok(Self { op, slope: Entries::All(T::zero()), weight })
    }

    /// Completes the square: moves `v`, and returns the step that is left for `h`.
    fn absorb(&self, step: T, v: &mut [T]) -> T {
        let damping = T::one() + step * self.weight;
        update(v, |i, x| (x - step * self.slope.at(i)) / damping);
        step / damping
    }
}

impl<T: Float + Send + Sync, P: Prox<T>> Prox<T> for Perturbed<P, T> {
    super::wrapper::same_domain!();

    fn prox(&self, step: T, v: &mut [T]) {
        if operator::admit(self, step, v) {
            self.op.prox(self.absorb(step, v), v);
        }
    }

    fn value(&self, v: &[T]) -> T {
        let term = |i, x: T| (self.slope.at(i) + self.weight * x / cast(2)) * x;
        operator::evaluate(self, v, || self.op.value(v) + sum(mapped(v, term)))
    }

    fn check(&self, len: usize) -> Result<(), ProxError> {
        self.slope.check(len).and(self.op.check(len))
    }

    fn check_bounds(&self, low: &[T], high: &[T]) -> Result<(), ProxError> {
        self.op.check_bounds(low, high)
    }

    fn prox_within(&self, step: T, v: &mut [T], low: &[T], high: &[T]) {
        if operator::admit_within(self, step, v, low, high) {
            self.op.prox_within(self.absorb(step, v), v, low, high);
        }
    }
}
