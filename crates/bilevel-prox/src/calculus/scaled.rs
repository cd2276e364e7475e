//! An operator times a number.

use crate::{Corner, Prox, ProxError, guard, operator};
use num_traits::Float;

/// The function `factor h(v)`. Its prox is that of `h` with the step `factor * step`.
#[derive(Clone, Debug)]
pub struct Scaled<P, T = f64> {
    op: P,
    factor: T,
}

impl<T: Float, P: Prox<T>> Scaled<P, T> {
    /// Scales `op`. A factor of zero leaves the indicator of its domain.
    pub fn new(op: P, factor: T) -> Result<Self, ProxError> {
        Ok(Self { op, factor: guard::nonnegative("factor", factor)? })
    }
}

impl<T: Float + Send + Sync, P: Prox<T>> Prox<T> for Scaled<P, T> {
    super::wrapper::same_domain!();

    fn prox(&self, step: T, v: &mut [T]) {
        if operator::admit(self, step, v) {
            self.op.prox(step * self.factor, v);
        }
    }

    fn value(&self, v: &[T]) -> T {
        let scale = |value: T| if value == T::infinity() { value } else { self.factor * value };
        operator::evaluate(self, v, || scale(self.op.value(v)))
    }

    fn check(&self, len: usize) -> Result<(), ProxError> {
        self.op.check(len)
    }

    fn corner(&self, index: usize) -> Option<Corner<T>> {
        let Corner { at, below, above } = self.op.corner(index)?;
        Some(Corner { at, below: self.factor * below, above: self.factor * above })
    }

    fn check_bounds(&self, low: &[T], high: &[T]) -> Result<(), ProxError> {
        self.op.check_bounds(low, high)
    }

    fn prox_within(&self, step: T, v: &mut [T], low: &[T], high: &[T]) {
        if operator::admit_within(self, step, v, low, high) {
            self.op.prox_within(step * self.factor, v, low, high);
        }
    }
}
