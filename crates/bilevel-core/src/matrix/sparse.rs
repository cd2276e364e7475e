//! A sparse matrix, stored by columns, and by rows too once that is wanted.

use super::Side;
use faer::sparse::SparseColMat;
use std::sync::OnceLock;

/// The mean entries in a row from which summing along rows repays a second copy.
const LONG: usize = 16;

pub(super) struct Stored {
    pub columns: SparseColMat<u32, f64>,
    pub rows: OnceLock<SparseColMat<u32, f64>>,
}

impl Stored {
    pub fn new(columns: SparseColMat<u32, f64>) -> Self {
        Self { columns, rows: OnceLock::new() }
    }

    /// The transpose.
    pub fn rows(&self) -> &SparseColMat<u32, f64> {
        let transpose = || self.columns.transpose().to_col_major();
        self.rows.get_or_init(|| transpose().expect("a copy of a matrix fits in memory"))
    }

    /// Adds to `out` the product of `v` with the matrix whose entries have gone through `map`.
    ///
    /// On long rows this takes half the time of faer's products, whose one sum waits on itself.
    #[inline]
    pub fn add_product(&self, side: Side, map: impl Fn(f64) -> f64, v: &[f64], out: &mut [f64]) {
        if side == Side::Forward && self.columns.val().len() < LONG * out.len() {
            for ((indices, entries), v) in lines(&self.columns).zip(v) {
                indices.iter().zip(entries).for_each(|(&i, &a)| out[i as usize] += map(a) * v);
            }
            return;
        }
        let matrix = if side == Side::Forward { self.rows() } else { &self.columns };
        for ((indices, entries), out) in lines(matrix).zip(out) {
            let term = |(&i, &a): (&u32, &f64)| map(a) * v[i as usize];
            let (indices, entries) = (indices.as_chunks::<4>(), entries.as_chunks::<4>());
            let mut sums = [0.0; 4];
            for (indices, entries) in indices.0.iter().zip(entries.0) {
                (0..4).for_each(|k| sums[k] += term((&indices[k], &entries[k])));
            }
            let rest: f64 = indices.1.iter().zip(entries.1).map(term).sum();
            *out += (sums[0] + sums[1]) + (sums[2] + sums[3]) + rest;
        }
    }
}

/// The rows and the entries of each column.
fn lines(matrix: &SparseColMat<u32, f64>) -> impl Iterator<Item = (&[u32], &[f64])> {
    let spans = matrix.col_ptr().windows(2).map(|ends| ends[0] as usize..ends[1] as usize);
    spans.map(|span| (&matrix.row_idx()[span.clone()], &matrix.val()[span]))
}
