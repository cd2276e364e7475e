//! One projection code for a set alone and for the set within bounds.

/// Implements `prox`, `check_bounds` and `prox_within` by the method `solve(step, v, clip)`,
/// where `clip(i, x)` moves `x` into the bounds of entry `i`.
macro_rules! prox_by_solve {
    () => {
        fn prox(&self, step: T, v: &mut [T]) {
            if $crate::operator::admit(self, step, v) {
                self.solve(step, v, |_, x| x);
            }
        }

        fn check_bounds(&self, low: &[T], _high: &[T]) -> Result<(), $crate::ProxError> {
            self.check(low.len())
        }

        fn prox_within(&self, step: T, v: &mut [T], low: &[T], high: &[T]) {
            if $crate::operator::admit_within(self, step, v, low, high) {
                self.solve(step, v, |i, x| $crate::scalar::clamp(x, low[i], high[i]));
            }
        }
    };
}

pub(crate) use prox_by_solve;
