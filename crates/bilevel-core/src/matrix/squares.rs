//! Products with the squares of a matrix's entries.

use super::{GATHERED, Matrix, Side, Storage};
use crate::threads;
use faer::{Mat, MatMut, MatRef};

/// The products that estimate the size of an operator's rows. With this many, a row of two equal
/// entries cancels in all of them only once in 256 times.
const PROBES: u64 = 8;

impl Matrix {
    /// Adds the product of the squared entries with `v` to `out`.
    ///
    /// An operator hides its entries. But the square of its product with `√v` under random signs
    /// has the right mean, and a few of those give the size.
    pub(super) fn add_squares(&self, side: Side, v: &[f64], out: &mut [f64]) {
        match (&*self.storage, side) {
            (Storage::Dense(dense), Side::Forward) => {
                threads::split(self.work(), out, |first, out| {
                    for (j, v) in v.iter().enumerate().filter(|e| *e.1 != 0.0) {
                        out.iter_mut()
                            .zip(&dense.col_as_slice(j)[first..])
                            .for_each(|(out, a)| *out += a * a * v);
                    }
                })
            }
            (Storage::Dense(dense), Side::Adjoint) => {
                threads::split(self.work(), out, |first, out| {
                    for (j, out) in (first..).zip(out) {
                        *out += weighted_squares(dense.col_as_slice(j), v);
                    }
                })
            }
            (Storage::Sparse(sparse), _) => {
                sparse.add_product::<1>(side, |a| a * a, v.as_chunks().0, out.as_chunks_mut().0)
            }
            _ => {
                for probe in 0..PROBES {
                    let hash = |k: u64| {
                        (k * PROBES + probe + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15).count_ones()
                    };
                    let signed = v
                        .iter()
                        .zip(0..)
                        .map(|(v, k)| [if hash(k) % 2 == 0 { v.sqrt() } else { -v.sqrt() }]);
                    let mut image = vec![[0.0]; out.len()];
                    self.add_product(side, &Vec::from_iter(signed), &mut image);
                    out.iter_mut().zip(image).for_each(|(out, [v])| *out += v * v / PROBES as f64);
                }
            }
        }
    }
}

/// As [`Matrix::add_squares`], for several columns at once.
pub(super) fn add_dense(dense: &Mat<f64>, side: Side, right: MatRef<f64>, mut target: MatMut<f64>) {
    let (step, mut squares) = ((GATHERED / dense.nrows()).max(32), Vec::new());
    for first in (0..dense.ncols()).step_by(step) {
        let count = step.min(dense.ncols() - first);
        squares.clear();
        (first..first + count)
            .for_each(|j| squares.extend(dense.col_as_slice(j).iter().map(|a| a * a)));
        let part = MatRef::from_column_major_slice(&squares, dense.nrows(), count);
        let (target, left, right) = match side {
            Side::Forward => (target.as_mut(), part, right.subrows(first, count)),
            Side::Adjoint => (target.as_mut().subrows_mut(first, count), part.transpose(), right),
        };
        super::dense::add_product(target, 1.0, left, right);
    }
}

/// `Σ aᵢ² vᵢ`, in sums that are independent so that they vectorise.
fn weighted_squares(a: &[f64], v: &[f64]) -> f64 {
    let ((a, a_rest), (v, v_rest), mut sums) = (a.as_chunks::<8>(), v.as_chunks::<8>(), [0.0; 8]);
    for (a, v) in a.iter().zip(v) {
        (0..8).for_each(|k| sums[k] += a[k] * a[k] * v[k]);
    }
    sums.into_iter().chain(a_rest.iter().zip(v_rest).map(|(a, v)| a * a * v)).sum()
}
