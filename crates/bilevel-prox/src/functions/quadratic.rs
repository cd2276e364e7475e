//! Convex quadratics.

use crate::dense::{self, Spectrum, apply};
use crate::derivatives::is_plain;
use crate::scalar::{cast, negligible, to_f64};
use crate::vector::{mapped, sum};
use crate::{Prox, ProxError, guard, operator};
use faer::{Col, Mat, Scale};
use num_traits::Float;

/// The function `vᵀ Q v / 2 + slope · v`, with `Q` positive semidefinite.
///
/// Its prox solves `(I + step Q) u = v - step slope`. One eigendecomposition, in O(n³), serves
/// every step, so that a prox costs O(n²).
#[derive(Clone, Debug)]
pub struct Quadratic<T = f64> {
    basis: Mat<f64>,
    curvatures: Col<f64>,
    slope: Col<f64>,
    diagonal: bool,
    /// The rows of `Q` and the slope as given, unless `T` is known to carry no derivatives.
    given: Option<(Vec<Vec<T>>, Vec<T>)>,
}

impl<T: Float> Quadratic<T> {
    /// The function from the rows of `Q`, of which only the symmetric part counts.
    pub fn new(rows: &[Vec<T>], slope: Vec<T>) -> Result<Self, ProxError> {
        let n = rows.len();
        guard::at_least(1, n).and(guard::length(n, slope.len()))?;
        let given = (!is_plain::<T>()).then(|| (rows.to_vec(), slope.clone()));
        let slope = dense::column(&guard::each(guard::finite, "slope", slope)?);
        let q = dense::symmetric_part(&dense::from_rows(rows, n)?);
        let spectrum = Spectrum::symmetric(&q)?;
        let least = spectrum.most_negative();
        let convex = negligible::<T>(cast(-least), cast(spectrum.scale()));
        guard::require(convex, "least eigenvalue of a convex quadratic", "at least zero", least)?;
        Ok(Self {
            curvatures: spectrum.values.iter().map(|value| value.max(0.0)).collect(),
            basis: spectrum.left,
            slope,
            diagonal: (0..n).all(|i| (0..i).all(|j| q[(i, j)] == 0.0)),
            given,
        })
    }
}

impl<T: Float + Send + Sync> Prox<T> for Quadratic<T> {
    fn prox(&self, step: T, v: &mut [T]) {
        if operator::admit(self, step, v) && step > T::zero() {
            let step = to_f64(step);
            let moved = dense::column(v) - &self.slope * Scale(step);
            let mut modes = apply(self.basis.transpose(), &moved);
            modes.iter_mut().zip(self.curvatures.iter()).for_each(|(x, c)| *x /= 1.0 + step * c);
            dense::store_column(&apply(self.basis.as_ref(), &modes), v);
        }
    }

    fn value(&self, v: &[T]) -> T {
        operator::evaluate(self, v, || {
            if let Some((rows, slope)) = &self.given {
                let image = |i: usize| sum(mapped(v, |j, x| rows[i][j] * x));
                return sum(mapped(v, |i, x| (image(i) / cast(2) + slope[i]) * x));
            }
            let v = dense::column(v);
            let modes = apply(self.basis.transpose(), &v);
            let curved: f64 =
                modes.iter().zip(self.curvatures.iter()).map(|(x, c)| c * x * x).sum();
            cast(curved / 2.0 + apply(self.slope.as_mat().transpose(), &v)[0])
        })
    }

    fn check(&self, len: usize) -> Result<(), ProxError> {
        guard::length(self.slope.nrows(), len)
    }

    fn is_separable(&self) -> bool {
        self.diagonal
    }

    fn check_bounds(&self, low: &[T], high: &[T]) -> Result<(), ProxError> {
        let advice = "a quadratic is smooth, so add it to the objective and keep the bounds";
        guard::supported(self.diagonal || guard::are_infinite(low, high), advice)
    }
}
