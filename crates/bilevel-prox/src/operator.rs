//! The trait that every operator implements.

use crate::ProxError;
use num_traits::Float;

/// A closed convex function `h` whose proximal map can be computed.
pub trait Prox<T: Float>: Send + Sync {
    /// Replaces `v` by the minimiser of `step * h(u) + |u - v|² / 2`.
    fn prox(&self, step: T, v: &mut [T]);

    /// `h(v)`, which is infinite outside the domain.
    fn value(&self, v: &[T]) -> T;

    /// Whether the operator can act on `len` entries.
    fn check(&self, _len: usize) -> Result<(), ProxError> {
        Ok(())
    }

    /// The diameter of the domain in `len` dimensions.
    fn diameter(&self, _len: usize) -> T {
        T::infinity()
    }
}
