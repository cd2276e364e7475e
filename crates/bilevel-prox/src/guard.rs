//! Checks of input: errors for parameters, NaN for misuse of `prox` and `value`.

use crate::{ProxError, scalar::to_f64};
use num_traits::Float;

pub fn require<T: Float>(
    holds: bool,
    name: &'static str,
    expected: &'static str,
    found: T,
) -> Result<T, ProxError> {
    holds.then_some(found).ok_or(ProxError::Parameter { name, expected, found: to_f64(found) })
}

pub fn finite<T: Float>(name: &'static str, x: T) -> Result<T, ProxError> {
    require(x.is_finite(), name, "finite", x)
}

pub fn nonnegative<T: Float>(name: &'static str, x: T) -> Result<T, ProxError> {
    require(x.is_finite() && x >= T::zero(), name, "finite and not negative", x)
}

/// Applies `finite` or `nonnegative` to every entry.
pub fn each<T: Float>(
    test: fn(&'static str, T) -> Result<T, ProxError>,
    name: &'static str,
    entries: Vec<T>,
) -> Result<Vec<T>, ProxError> {
    entries.into_iter().map(|x| test(name, x)).collect()
}

pub fn length(expected: usize, found: usize) -> Result<(), ProxError> {
    (expected == found).then_some(()).ok_or(ProxError::Dimension { expected, found })
}

pub fn at_least(minimum: usize, found: usize) -> Result<(), ProxError> {
    (found >= minimum).then_some(()).ok_or(ProxError::TooShort { minimum, found })
}

pub fn nonempty(holds: bool, reason: &'static str) -> Result<(), ProxError> {
    holds.then_some(()).ok_or(ProxError::Empty { reason })
}

pub fn supported(holds: bool, advice: &'static str) -> Result<(), ProxError> {
    holds.then_some(()).ok_or(ProxError::UnsupportedBounds { advice })
}

/// Whether `low` and `high` describe a box with a point in it.
pub fn intervals<T: Float>(low: &[T], high: &[T]) -> Result<(), ProxError> {
    length(low.len(), high.len())?;
    low.iter().zip(high).try_for_each(|(&l, &h)| {
        require(l < T::infinity(), "lower bound", "finite or minus infinity", l)?;
        require(h > T::neg_infinity(), "upper bound", "finite or infinity", h)?;
        nonempty(l <= h, "a lower bound exceeds its upper bound")
    })
}

/// Whether the bounds exclude nothing, so that any operator's plain prox will do.
pub fn are_infinite<T: Float>(low: &[T], high: &[T]) -> bool {
    low.iter().chain(high).all(|bound| bound.is_infinite())
}

/// Passes `valid` on, after filling `v` with NaN if it is false.
pub fn or_poison<T: Float>(valid: bool, v: &mut [T]) -> bool {
    if !valid {
        v.fill(T::nan());
    }
    valid
}
