//! Small operations on slices.

pub(crate) use bilevel_core::internal::inner as dot;

/// The largest magnitude, or NaN if there is one.
pub(crate) fn max_abs(values: impl IntoIterator<Item = impl std::borrow::Borrow<f64>>) -> f64 {
    // Magnitudes order as their bits do, with NaN above all; and integer maxima vectorise.
    f64::from_bits(values.into_iter().fold(0, |top, v| top.max(v.borrow().abs().to_bits())))
}

pub(crate) fn distance(a: &[f64], b: &[f64]) -> f64 {
    max_abs(a.iter().zip(b).map(|(a, b)| a - b))
}

/// `target += factor * values`.
pub(crate) fn add_scaled(target: &mut [f64], factor: f64, values: &[f64]) {
    target.iter_mut().zip(values).for_each(|(t, v)| *t += factor * v);
}

/// Replaces the contents of `target`, keeping its memory.
pub(crate) fn refill(target: &mut Vec<f64>, values: impl IntoIterator<Item = f64>) {
    target.clear();
    target.extend(values);
}

/// `f64::clamp` without its check of the limits, so that loops vectorise.
#[inline]
pub(crate) fn clip(v: f64, low: f64, high: f64) -> f64 {
    let v = if v < low { low } else { v };
    if v > high { high } else { v }
}
