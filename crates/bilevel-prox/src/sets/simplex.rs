//! The simplex, with or without a cap on its entries.

use super::planes::project_onto;
use crate::clip::prox_by_solve;
use crate::scalar::{cast, clamp, negligible};
use crate::vector::{norm, sum};
use crate::{Prox, ProxError, guard, operator};
use num_traits::Float;

/// The simplex `v >= 0`, `Σ v[i] = total`, or its part with `v <= cap`.
///
/// Its prox shifts all entries alike and clips them. A root search of O(n) a trial finds the shift.
#[derive(Clone, Debug)]
pub struct Simplex<T = f64> {
    total: T,
    cap: T,
}

impl<T: Float> Simplex<T> {
    /// The simplex in any dimension. A total of 1 gives the probability distributions.
    pub fn new(total: T) -> Result<Self, ProxError> {
        Ok(Self { total: guard::nonnegative("total", total)?, cap: T::infinity() })
    }

    /// The capped simplex, which needs at least `total / cap` entries.
    pub fn capped(total: T, cap: T) -> Result<Self, ProxError> {
        let simplex = Self { cap: guard::nonnegative("cap", cap)?, ..Self::new(total)? };
        guard::nonempty(cap > T::zero() || total.is_zero(), "the cap is zero")?;
        Ok(simplex)
    }

    /// The most that one entry can hold.
    fn largest(&self) -> T {
        self.cap.min(self.total)
    }

    fn solve(&self, _step: T, v: &mut [T], clip: impl Fn(usize, T) -> T) {
        project_onto(v, |_| T::one(), self.total, |i, x| clip(i, clamp(x, T::zero(), self.cap)));
    }
}

impl<T: Float + Send + Sync> Prox<T> for Simplex<T> {
    prox_by_solve!();

    fn value(&self, v: &[T]) -> T {
        operator::indicate(self, v, || {
            v.iter().all(|&x| negligible((-x).max(x - self.cap), self.largest()))
                && negligible((sum(v.iter().copied()) - self.total).abs(), self.total)
        })
    }

    fn check(&self, len: usize) -> Result<(), ProxError> {
        let shortfall = self.total - self.largest() * cast(len);
        let reached = shortfall <= T::epsilon() * self.total;
        guard::nonempty(reached, "there are too few entries to reach the simplex's total")
    }

    fn diameter(&self, len: usize) -> T {
        // The farthest vertices fill their entries from opposite ends.
        let most = self.largest();
        let filled = |i: usize| clamp(self.total - most * cast(i), T::zero(), most);
        norm((0..len).map(|i| filled(i) - filled(len - 1 - i)))
    }
}
