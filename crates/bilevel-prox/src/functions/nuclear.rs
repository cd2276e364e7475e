//! The nuclear norm.

use crate::dense::{self, Spectrum};
use crate::scalar::{cast, soft, to_f64};
use crate::{Prox, ProxError, guard};
use num_traits::Float;

/// `weight` times the sum of the singular values of an m × n matrix, stored row by row.
///
/// Its prox soft-thresholds the singular values, after Cai, Candès and Shen. Both it and the value
/// take a decomposition, in O(m n min(m, n)).
#[derive(Clone, Debug)]
pub struct NuclearNorm<T = f64> {
    weight: T,
    rows: usize,
    cols: usize,
}

impl<T: Float> NuclearNorm<T> {
    /// The norm on `rows * cols` entries, of which there must be at least one.
    pub fn new(weight: T, rows: usize, cols: usize) -> Result<Self, ProxError> {
        guard::at_least(1, rows.min(cols))?;
        Ok(Self { weight: guard::nonnegative("weight", weight)?, rows, cols })
    }

    fn spectrum(&self, v: &[T]) -> Result<Spectrum, ProxError> {
        Spectrum::singular(&dense::matrix(v, self.rows, self.cols))
    }
}

impl<T: Float + Send + Sync> Prox<T> for NuclearNorm<T> {
    fn prox(&self, step: T, v: &mut [T]) {
        let threshold = to_f64(step * self.weight);
        if guard::admit(self, step, v) && threshold > 0.0 {
            dense::store_matrix(self.spectrum(v).map(|s| s.map(|x| soft(x, threshold))), v);
        }
    }

    fn value(&self, v: &[T]) -> T {
        let total = |spectrum: Spectrum| self.weight * cast(spectrum.values.sum());
        guard::evaluate(self, v, || self.spectrum(v).map_or(T::nan(), total))
    }

    fn check(&self, len: usize) -> Result<(), ProxError> {
        guard::length(self.rows.saturating_mul(self.cols), len)
    }

    fn check_bounds(&self, low: &[T], high: &[T]) -> Result<(), ProxError> {
        let advice = "write the bounds on a nuclear norm's entries as constraints";
        guard::supported(guard::are_infinite(low, high), advice)
    }
}
