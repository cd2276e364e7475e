//! An operator together with bounds.

use super::extent::probe_diameter;
use crate::scalar::{between, clamp};
use crate::vector::{mapped, norm};
use crate::{Prox, ProxError, guard, operator};
use num_traits::Float;

/// `h(v)` subject to `low <= v <= high`, with the exact prox of that sum.
///
/// The output lies within the bounds exactly. A separable `h` costs one more pass to clip; most
/// others a root search of O(n) a trial. Bounds that are all infinite cost nothing.
///
/// Unless `h` is separable, the diameter is an upper bound: the lesser of the domain's and the
/// box's.
///
/// ```
/// use bilevel_prox::{Bounded, Prox, Simplex};
///
/// let shares = Bounded::new(Simplex::new(1.0)?, vec![0.0; 3], vec![0.5; 3])?;
/// let mut v = [2.0_f64, 0.0, 0.0];
/// shares.prox(1.0, &mut v);
/// assert_eq!(v[0], 0.5);
/// assert!((v[1] - 0.25).abs() < 1e-15); // Clipping the simplex's prox would give (0.5, 0, 0).
/// # Ok::<(), bilevel_prox::ProxError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Bounded<P, T = f64> {
    op: P,
    low: Vec<T>,
    high: Vec<T>,
    infinite: bool,
}

impl<T: Float, P: Prox<T>> Bounded<P, T> {
    /// Adds bounds, which may be infinite or equal.
    ///
    /// Fails if they leave no point of the domain, or if `op` has no exact prox with them.
    pub fn new(op: P, low: Vec<T>, high: Vec<T>) -> Result<Self, ProxError> {
        guard::intervals(&low, &high)?;
        op.check(low.len())?;
        let infinite = guard::are_infinite(&low, &high);
        if !infinite {
            op.check_bounds(&low, &high)?;
            // A projection stays within the bounds, so it finds the domain only if the two meet.
            let mut point = vec![T::zero(); low.len()];
            op.prox_within(T::zero(), &mut point, &low, &high);
            let meet = op.value(&point) < T::infinity();
            guard::nonempty(meet, "no point of the operator's domain lies within the bounds")?;
        }
        Ok(Self { op, low, high, infinite })
    }

    /// The intersection of these bounds with others of the same length.
    fn intersect(&self, low: &[T], high: &[T]) -> (Vec<T>, Vec<T>) {
        let narrowed = |own| mapped(own, |i, x| clamp(x, low[i], high[i])).collect();
        (narrowed(&self.low), narrowed(&self.high))
    }
}

impl<T: Float + Send + Sync, P: Prox<T>> Prox<T> for Bounded<P, T> {
    fn prox(&self, step: T, v: &mut [T]) {
        if !guard::or_poison(v.len() == self.low.len() && step >= T::zero(), v) {
            return;
        }
        if self.infinite {
            self.op.prox(step, v);
        } else {
            self.op.prox_within(step, v, &self.low, &self.high);
        }
    }

    fn value(&self, v: &[T]) -> T {
        let inside = |i: usize, x| between(x, self.low[i], self.high[i]);
        let inside = || self.infinite || mapped(v, inside).all(|holds| holds);
        operator::evaluate(self, v, || if inside() { self.op.value(v) } else { T::infinity() })
    }

    fn check(&self, len: usize) -> Result<(), ProxError> {
        guard::length(self.low.len(), len)
    }

    fn diameter(&self, len: usize) -> T {
        let inner =
            if self.is_separable() { probe_diameter(self, len) } else { self.op.diameter(len) };
        norm(mapped(&self.low, |i, low| self.high[i] - low)).min(inner)
    }

    fn is_separable(&self) -> bool {
        self.op.is_separable()
    }

    fn check_bounds(&self, low: &[T], high: &[T]) -> Result<(), ProxError> {
        self.check(low.len()).and(self.check(high.len()))?;
        let (low, high) = self.intersect(low, high);
        self.op.check_bounds(&low, &high)
    }

    fn prox_within(&self, step: T, v: &mut [T], low: &[T], high: &[T]) {
        if operator::admit_within(self, step, v, low, high) {
            let (low, high) = self.intersect(low, high);
            self.op.prox_within(step, v, &low, &high);
        }
    }
}
