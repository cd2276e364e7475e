//! Constant linear maps: dense, sparse, or given as closures.

use crate::{Error, threads::Threads};
use faer::linalg::matmul::{dot::inner_prod, matmul};
use faer::sparse::linalg::matmul::{dense_sparse_matmul, sparse_dense_matmul};
use faer::sparse::{SparseColMat, Triplet};
use faer::{Accum, ColRef, Conj, Mat, MatMut, MatRef, Par, RowRef};
use std::fmt;
use std::sync::{Arc, OnceLock};

/// Entries from which a dense product repays waking other threads.
const PARALLEL_ENTRIES: usize = 1 << 20;
/// The most rows in each job of a matrix-matrix product. It is fixed, so that the result does not
/// depend on the number of threads.
const PANEL: usize = 256;
/// The products that estimate the size of an operator's rows. With this many, a row of two equal
/// entries cancels in all of them only once in 256 times.
const PROBES: u64 = 8;
/// The largest side of a sparse matrix, whose indices are 32 bits wide.
const SPARSE_LIMIT: usize = i32::MAX as usize;

type Apply = Box<dyn Fn(&[f64], &mut [f64]) + Send + Sync>;

enum Storage {
    Dense(Mat<f64>),
    /// With its transpose, once rows are asked for.
    Sparse(SparseColMat<u32, f64>, OnceLock<SparseColMat<u32, f64>>),
    Operator {
        forward: Apply,
        adjoint: Apply,
    },
    /// The squares of another matrix's entries, which are never stored.
    Squares(Matrix),
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Side {
    Forward,
    Adjoint,
}

/// A constant matrix for [`matvec`](crate::matvec). Clones share their entries.
///
/// ```
/// # use bilevel_core::{Matrix, matvec};
/// let difference = Matrix::from_triplets(1, 2, &[(0, 0, -1.0), (0, 1, 1.0)])?;
/// assert_eq!(matvec(&difference, &[2.0, 5.0])[0], 3.0);
/// # Ok::<(), bilevel_core::Error>(())
/// ```
#[derive(Clone)]
pub struct Matrix {
    rows: usize,
    cols: usize,
    storage: Arc<Storage>,
}

impl Matrix {
    /// A dense matrix whose entry in row `i` and column `j` is `entry(i, j)`.
    pub fn from_fn(rows: usize, cols: usize, entry: impl FnMut(usize, usize) -> f64) -> Self {
        Mat::from_fn(rows, cols, entry).into()
    }

    /// A sparse matrix from `(row, column, value)` entries. Repeated entries add up.
    ///
    /// # Errors
    /// An entry lies outside the matrix or is not finite, or a side or the number of entries
    /// exceeds 2³¹ - 1.
    pub fn from_triplets(
        rows: usize,
        cols: usize,
        entries: &[(usize, usize, f64)],
    ) -> Result<Self, Error> {
        let size = rows.max(cols).max(entries.len());
        let too_large = || Error::TooLarge { what: "a sparse matrix", size, limit: SPARSE_LIMIT };
        if size > SPARSE_LIMIT {
            return Err(too_large());
        }
        let triplet = |&(row, col, value): &(usize, usize, f64)| {
            if row < rows && col < cols && value.is_finite() {
                Ok(Triplet::new(row as u32, col as u32, value))
            } else {
                Err(Error::MatrixEntry { row, col, value, rows, cols })
            }
        };
        let triplets = entries.iter().map(triplet).collect::<Result<Vec<_>, _>>()?;
        let sparse =
            SparseColMat::try_new_from_triplets(rows, cols, &triplets).map_err(|_| too_large())?;
        Ok(Self { rows, cols, storage: Arc::new(Storage::Sparse(sparse, OnceLock::new())) })
    }

    /// A linear map that is never stored, such as a convolution.
    ///
    /// `forward(v, out)` must add `A v` to `out`, and `adjoint(w, out)` must add `Aᵀ w`. The
    /// output arrives zeroed, so assigning works as well.
    pub fn from_operator(
        rows: usize,
        cols: usize,
        forward: impl Fn(&[f64], &mut [f64]) + Send + Sync + 'static,
        adjoint: impl Fn(&[f64], &mut [f64]) + Send + Sync + 'static,
    ) -> Self {
        let storage = Storage::Operator { forward: Box::new(forward), adjoint: Box::new(adjoint) };
        Self { rows, cols, storage: Arc::new(storage) }
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The number of columns.
    pub fn cols(&self) -> usize {
        self.cols
    }

    pub(crate) fn is_dense(&self) -> bool {
        matches!(*self.storage, Storage::Dense(_))
    }

    pub(crate) fn is_operator(&self) -> bool {
        matches!(*self.storage, Storage::Operator { .. })
    }

    /// The matrix of the squared entries, for vectors that are not negative.
    pub(crate) fn squared(&self) -> Self {
        Self { storage: Arc::new(Storage::Squares(self.clone())), ..*self }
    }

    /// Adds the product of the squared entries with `v` to `out`.
    ///
    /// An operator hides its entries. But the square of its product with `√v` under random signs
    /// has the right mean, and a few of those give the size.
    fn add_squares(&self, side: Side, v: &[f64], out: &mut [f64]) {
        match (&*self.storage, side) {
            (Storage::Dense(dense), Side::Forward) => {
                for (j, v) in v.iter().enumerate().filter(|e| *e.1 != 0.0) {
                    out.iter_mut()
                        .zip(dense.col_as_slice(j))
                        .for_each(|(out, a)| *out += a * a * v);
                }
            }
            (Storage::Dense(dense), Side::Adjoint) => {
                let mut squares = vec![0.0; self.rows];
                for (j, out) in out.iter_mut().enumerate() {
                    squares
                        .iter_mut()
                        .zip(dense.col_as_slice(j))
                        .for_each(|(square, a)| *square = a * a);
                    *out += inner(&squares, v);
                }
            }
            (Storage::Sparse(sparse, _), _) => {
                for Triplet { row, col, val } in sparse.triplet_iter() {
                    let (to, from) = if side == Side::Forward { (row, col) } else { (col, row) };
                    out[to] += val * val * v[from];
                }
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
                    self.add_product(side, &Vec::from_iter(signed), &mut image, &Threads::One);
                    out.iter_mut().zip(image).for_each(|(out, [v])| *out += v * v / PROBES as f64);
                }
            }
        }
    }

    /// Visits the column and value of each nonzero that is stored in this `row`.
    #[inline]
    pub(crate) fn visit_row(&self, row: usize, mut visit: impl FnMut(usize, f64)) {
        let nonzero = |(col, &entry): (usize, &f64)| {
            if entry != 0.0 {
                visit(col, entry);
            }
        };
        match &*self.storage {
            Storage::Dense(dense) => dense.row(row).iter().enumerate().for_each(nonzero),
            Storage::Sparse(sparse, transpose) => {
                let by_rows = transpose.get_or_init(|| {
                    sparse.transpose().to_col_major().expect("a copy of a matrix fits in memory")
                });
                by_rows.row_idx_of_col(row).zip(by_rows.val_of_col(row)).for_each(nonzero);
            }
            Storage::Operator { .. } | Storage::Squares(_) => {}
        }
    }

    pub(crate) fn shares_entries(&self, other: &Matrix) -> bool {
        Arc::ptr_eq(&self.storage, &other.storage)
    }

    /// The cost of one product in dense multiply-adds, roughly.
    pub(crate) fn work(&self) -> usize {
        match &*self.storage {
            Storage::Dense(_) => self.rows * self.cols,
            Storage::Sparse(sparse, _) => 8 * sparse.val().len(),
            Storage::Squares(matrix) => matrix.work(),
            Storage::Operator { .. } => 16 * (self.rows + self.cols),
        }
    }

    /// Adds this matrix, or its transpose, times the columns in `input` to those in `output`.
    /// Each of an entry's `L` lanes belongs to a product of its own.
    pub(crate) fn add_product<const L: usize>(
        &self,
        side: Side,
        input: &[[f64; L]],
        output: &mut [[f64; L]],
        threads: &Threads,
    ) {
        if input.is_empty() || output.is_empty() {
            return;
        }
        let (rows, cols) =
            if side == Side::Forward { (self.rows, self.cols) } else { (self.cols, self.rows) };
        let (input, output) = (input.as_flattened(), output.as_flattened_mut());
        if L == 1 {
            let right = MatRef::from_column_major_slice(input, cols, input.len() / cols);
            let target = MatMut::from_column_major_slice_mut(output, rows, right.ncols());
            return self.multiply(side, right, target, threads);
        }
        for (input, output) in input.chunks(cols * L).zip(output.chunks_mut(rows * L)) {
            let target = MatMut::from_row_major_slice_mut(output, rows, L);
            self.multiply(side, MatRef::from_row_major_slice(input, cols, L), target, threads);
        }
    }

    fn multiply(&self, side: Side, right: MatRef<f64>, target: MatMut<f64>, threads: &Threads) {
        match (&*self.storage, side) {
            (Storage::Dense(dense), _) => {
                let left = if side == Side::Forward { dense.as_ref() } else { dense.transpose() };
                dense_product(target, left, right, threads);
            }
            (Storage::Sparse(sparse, _), Side::Forward) => {
                sparse_dense_matmul(target, Accum::Add, sparse.as_ref(), right, 1.0, Par::Seq);
            }
            (Storage::Sparse(sparse, _), Side::Adjoint) => {
                let (target, left) = (target.transpose_mut(), right.transpose());
                dense_sparse_matmul(target, Accum::Add, left, sparse.as_ref(), 1.0, Par::Seq);
            }
            (Storage::Operator { forward: apply, .. }, Side::Forward)
            | (Storage::Operator { adjoint: apply, .. }, Side::Adjoint) => {
                by_columns(right, target, apply)
            }
            (Storage::Squares(matrix), _) => {
                by_columns(right, target, |v, out| matrix.add_squares(side, v, out))
            }
        }
    }
}

/// Adds to each column of `target` what `apply` makes of that column of `right`.
fn by_columns(right: MatRef<f64>, target: MatMut<f64>, apply: impl Fn(&[f64], &mut [f64])) {
    for (input, output) in right.col_iter().zip(target.col_iter_mut()) {
        let mut image = vec![0.0; output.nrows()];
        apply(&Vec::from_iter(input.iter().copied()), &mut image);
        output.iter_mut().zip(image).for_each(|(total, v)| *total += v);
    }
}

fn dense_product(target: MatMut<f64>, left: MatRef<f64>, right: MatRef<f64>, threads: &Threads) {
    let multiply = |(target, left)| matmul(target, Accum::Add, left, right, 1.0, Par::Seq);
    if left.nrows() * left.ncols() * right.ncols() < PARALLEL_ENTRIES {
        return multiply((target, left));
    }
    // With one column, each entry is summed in the same order however the rows are split, and
    // tall panels stream faster.
    let panels = if right.ncols() == 1 { threads.count() } else { left.nrows().div_ceil(PANEL) };
    let height = left.nrows().div_ceil(panels).next_multiple_of(16);
    let mut rest = Some((target, left));
    let panels = std::iter::from_fn(|| {
        let (target, left) = rest.take().filter(|(_, left)| left.nrows() > 0)?;
        let rows = height.min(left.nrows());
        let (target, left) = (target.split_at_row_mut(rows), left.split_at_row(rows));
        rest = Some((target.1, left.1));
        Some((target.0, left.0))
    });
    threads.for_each(panels, multiply);
}

/// The inner product of two slices of one length.
pub fn inner(a: &[f64], b: &[f64]) -> f64 {
    // Choosing a SIMD kernel takes longer than a short loop.
    if a.len() < 16 {
        return a.iter().zip(b).map(|(a, b)| a * b).sum();
    }
    inner_prod(RowRef::from_slice(a), Conj::No, ColRef::from_slice(b), Conj::No)
}

impl From<Mat<f64>> for Matrix {
    fn from(dense: Mat<f64>) -> Self {
        Self { rows: dense.nrows(), cols: dense.ncols(), storage: Arc::new(Storage::Dense(dense)) }
    }
}

impl fmt::Debug for Matrix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Matrix")
            .field("rows", &self.rows)
            .field("cols", &self.cols)
            .finish_non_exhaustive()
    }
}
