//! The convex conjugate, from the operator's own prox and value.

use super::extent::probe_diameter;
use crate::scalar::{cast, clamp, negligible, power_of_two};
use crate::search::REFINEMENTS;
use crate::vector::{mapped, max_abs, residual, update};
use crate::{Prox, ProxError, guard};
use num_traits::Float;

/// The room that dividing by a step leaves below the largest float, for sums within `h`.
const HEADROOM: f64 = 1e6;

/// The convex conjugate `h*(v) = sup over u of v · u - h(u)`.
///
/// Its prox is `v - step u` by Moreau's identity, where `u` is the prox of `h / step` at
/// `v / step`. That subtraction is accurate relative to `v` and pins no entry but zeros exactly, so
/// prefer the conjugate's own operator where there is one. A prox mostly costs one or two of `h`.
///
/// The value is the best `v · u - h(u)` over a few tiny steps, and costs six proxes of `h`. Its
/// error is about `ε |v| (1 + |u|²)`, where `u` is the slope of `h*`, provided that the prox of `h`
/// stays accurate far from the origin. If `h` is itself a conjugate, expect half the digits.
///
/// The diameter is known if `h` is separable, and is otherwise reported as infinite.
#[derive(Clone, Debug)]
pub struct Conjugate<P> {
    op: P,
}

fn size<T: Float>(v: &[T]) -> T {
    max_abs(v.iter().copied())
}

/// The step that stands in for zero: too short to move `v`, unless `v / step` would overflow.
fn least_step<T: Float>(v: &[T]) -> T {
    power_of_two(T::epsilon().powi(2).max(size(v) / T::max_value() * cast(HEADROOM)))
}

impl<P> Conjugate<P> {
    /// The conjugate of `op`.
    pub fn new(op: P) -> Self {
        Self { op }
    }

    /// The slope of `h*` at its prox of `v`.
    fn slope<T: Float>(&self, step: T, v: &[T]) -> Vec<T>
    where
        P: Prox<T>,
    {
        let mut u: Vec<T> = v.iter().map(|&x| x / step).collect();
        self.op.prox(step.recip(), &mut u);
        u
    }

    /// `v · u - h(u)`, which rises to `h*(v)` as the step falls.
    fn lower_bound<T: Float>(&self, step: T, v: &[T]) -> T
    where
        P: Prox<T>,
    {
        let u = self.slope(step, v);
        let (value, scale) = residual(mapped(v, |i, x| x * u[i]), self.op.value(&u));
        if negligible(value.abs(), scale) { T::zero() } else { value }
    }
}

impl<T: Float, P: Prox<T>> Prox<T> for Conjugate<P> {
    fn prox(&self, step: T, v: &mut [T]) {
        if !guard::admit(self, step, v) {
            return;
        }
        let mut step = step.max(least_step(v));
        // If most of `v` cancels, the errors left may lie outside the domain. So project again.
        for _ in 0..REFINEMENTS {
            let (before, u) = (size(v), self.slope(step, v));
            update(v, |i, x| if u[i] == x / step { T::zero() } else { x - step * u[i] });
            if size(v) >= before / cast(4) {
                break;
            }
            step = least_step(v);
        }
    }

    fn value(&self, v: &[T]) -> T {
        guard::evaluate(self, v, || {
            // The prox moves a point of the domain in proportion to the step, and any other point
            // by its distance from the domain however short the step.
            let (least, len) = (least_step(v), cast::<T>(v.len()));
            let moved = |step: T| step * size(&self.slope(step, v));
            let (short, long) = (moved(least), moved(least * cast(4)));
            if !negligible(short, size(v) * len) && short > long * cast(0.75) {
                return T::infinity();
            }
            // A shorter step would magnify the rounding errors in `v`. Longer ones serve an `h`
            // whose prox loses its accuracy far away, as that of another conjugate does.
            let shortest = clamp(T::epsilon() * size(v), least, T::epsilon().sqrt().max(least));
            let steps = (0..4).map(|k| shortest / T::epsilon().sqrt().sqrt().powi(k));
            steps.map(|step| self.lower_bound(power_of_two(step), v)).fold(T::nan(), T::max)
        })
    }

    fn check(&self, len: usize) -> Result<(), ProxError> {
        self.op.check(len)
    }

    fn diameter(&self, len: usize) -> T {
        if self.is_separable() { probe_diameter(self, len) } else { T::infinity() }
    }

    fn is_separable(&self) -> bool {
        self.op.is_separable()
    }

    fn check_bounds(&self, low: &[T], high: &[T]) -> Result<(), ProxError> {
        guard::supported(
            self.is_separable() || guard::are_infinite(low, high),
            "use the conjugate's own operator, such as a ball for a norm, or write the bounds as \
             constraints",
        )
    }
}
