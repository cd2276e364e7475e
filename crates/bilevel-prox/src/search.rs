//! The search for one multiplier, which is all that couples the entries in most operators.

use crate::scalar::{cast, resolution, snap};
use crate::vector::{mapped, residual, update};
use num_traits::Float;

/// After this many trials a search only bisects, which ends it in about as many again.
const SECANT_TRIALS: usize = 64;

/// A trial that leaves more than this share of the least residual so far has stalled.
const STALLED: f64 = 0.75;

/// Each round of refinement gains nearly a mantissa, so this many span the range of exponents.
pub const REFINEMENTS: usize = 48;

/// Brackets, to rounding, the point of `[0, top]` where a non-increasing `f` changes sign.
///
/// Both ends are the root if `f` vanishes there, and zero if `f(0) <= 0`. `slope` is a guess of
/// `-f'`. Secant steps are exact on a linear piece. When they stall it bisects, as Dekker's method
/// does, and halves the range of exponents first, so that the cost does not depend on the scale.
pub fn root<T: Float>(top: T, slope: T, f: impl Fn(T) -> T) -> (T, T) {
    let (mut last, mut f_last) = (T::zero(), f(T::zero()));
    if f_last <= T::zero() || f_last.is_nan() {
        return (last, last);
    }
    let (mut low, mut high, mut least) = (last, top, f_last);
    let (mut secant, mut stride, mut trials) = (Some(f_last / slope), cast::<T>(2), 0);
    while high - low > resolution(high) * cast(2) {
        let usable = secant.filter(|&x| trials < SECANT_TRIALS && low <= x && x <= high);
        let x = match usable {
            // Staying off the ends closes the bracket when the root is next to one of them.
            Some(x) => x.max(low + resolution(low)).min(high - resolution(high)),
            None => split(low, high, &mut stride),
        };
        let f_x = f(x);
        if f_x.is_zero() {
            return (x, x);
        }
        *(if f_x > T::zero() { &mut low } else { &mut high }) = x;
        let stalled = usable.is_some() && f_x.abs() > least * cast(STALLED);
        secant = (!stalled).then(|| x + (x - last) * (f_x / (f_last - f_x)));
        (last, f_last, least, trials) = (x, f_x, least.min(f_x.abs()), trials + 1);
    }
    (low, high)
}

/// A point inside the bracket. One that spans many exponents is crossed in growing strides.
fn split<T: Float>(low: T, high: T, stride: &mut T) -> T {
    if high <= low * cast(4) {
        return low + (high - low) / cast(2);
    }
    let middle = low.max(T::min_positive_value()).sqrt() * high.sqrt();
    let x = if low.is_zero() { middle.max(high / *stride) } else { middle.min(low * *stride) };
    *stride = *stride * *stride;
    x
}

/// Replaces each `v[i]` by `shift(i, v[i], λ)`, for the least `λ >= 0` at which the sum of
/// `term(i, v[i])` has fallen to `target`.
///
/// Shifting by `λ` and then by `μ` must equal shifting by `λ + μ`. That lets the search start again
/// from the shifted point, and so resolve a small set from far away, where one float is too coarse
/// for `λ`. `offset` is the size of any numbers that cancel within the terms.
pub fn settle<T: Float>(
    v: &mut [T],
    (target, offset): (T, T),
    slope: T,
    shift: impl Fn(usize, T, T) -> T,
    term: impl Fn(usize, T) -> T,
) {
    for _ in 0..REFINEMENTS {
        let (low, high) = root(T::max_value(), slope, |by| {
            let (excess, scale) = residual(mapped(v, |i, x| term(i, shift(i, x, by))), target);
            snap(excess, scale + offset)
        });
        // With no root below the largest float, the set is empty.
        if low.is_zero() || high == T::max_value() {
            return;
        }
        update(v, |i, x| shift(i, x, low));
        if low == high {
            return;
        }
    }
}
