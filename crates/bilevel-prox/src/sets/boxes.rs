//! Boxes, which include the orthant.

use crate::entries::Entries;
use crate::scalar::{between, clamp};
use crate::vector::{mapped, norm, update};
use crate::{Prox, ProxError, guard, operator};
use num_traits::Float;

/// The box `low <= v <= high`. Its prox clips each entry, in O(n).
#[derive(Clone, Debug)]
pub struct BoxSet<T = f64> {
    low: Entries<T>,
    high: Entries<T>,
}

impl<T: Float> BoxSet<T> {
    /// A box with bounds for each entry, which may be infinite or equal.
    pub fn new(low: Vec<T>, high: Vec<T>) -> Result<Self, ProxError> {
        guard::intervals(&low, &high)?;
        Ok(Self { low: Entries::Each(low), high: Entries::Each(high) })
    }

    /// A box with the same bounds on any number of entries.
    pub fn uniform(low: T, high: T) -> Result<Self, ProxError> {
        guard::intervals(&[low], &[high])?;
        Ok(Self { low: Entries::All(low), high: Entries::All(high) })
    }

    /// The orthant `v >= 0`.
    pub fn nonnegative() -> Self {
        Self { low: Entries::All(T::zero()), high: Entries::All(T::infinity()) }
    }
}

impl<T: Float + Send + Sync> Prox<T> for BoxSet<T> {
    fn prox(&self, step: T, v: &mut [T]) {
        if operator::admit(self, step, v) {
            update(v, |i, x| clamp(x, self.low.at(i), self.high.at(i)));
        }
    }

    fn value(&self, v: &[T]) -> T {
        let inside = |i, x| between(x, self.low.at(i), self.high.at(i));
        operator::indicate(self, v, || mapped(v, inside).all(|holds| holds))
    }

    fn check(&self, len: usize) -> Result<(), ProxError> {
        self.low.check(len)
    }

    fn diameter(&self, len: usize) -> T {
        let sides = (0..len).map(|i| self.high.at(i) - self.low.at(i));
        self.check(len).map_or(T::nan(), |()| norm(sides))
    }

    fn is_separable(&self) -> bool {
        true
    }
}
