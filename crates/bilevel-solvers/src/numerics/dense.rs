//! Symmetric dense matrices on several threads, in tiles that depend on the sizes alone.

use bilevel_core::internal::{dense::panels, threads};
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::linalg::triangular_solve::{
    solve_lower_triangular_in_place, solve_upper_triangular_in_place,
};
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatMut, MatRef, Par};

/// The side of a tile: the least at which faer's kernels run at full speed.
const TILE: usize = 96;

/// Adds the lower triangle of `factor * left * rightᵀ` to `target`.
pub(crate) fn add_lower(target: MatMut<f64>, factor: f64, left: MatRef<f64>, right: MatRef<f64>) {
    let (n, full) = (target.nrows(), BlockStructure::Rectangular);
    let work = n * n * left.ncols() / 2;
    threads::for_each(work, panels(target.transpose_mut(), TILE), |(j, strip)| {
        let (width, lower) = (strip.nrows(), BlockStructure::TriangularLower);
        let (corner, below) = strip.transpose_mut().subrows_mut(j, n - j).split_at_row_mut(width);
        let (top, rest) = left.subrows(j, n - j).split_at_row(width);
        let right = right.subrows(j, width).transpose();
        triangular::matmul(corner, lower, Accum::Add, top, full, right, full, factor, Par::Seq);
        matmul(below, Accum::Add, rest, right, factor, Par::Seq);
    });
}

/// Replaces the lower triangle by its Cholesky factor, and says whether it was positive definite.
/// The upper one is scratch space.
pub(crate) fn cholesky(mut matrix: MatMut<f64>) -> bool {
    let needed = cholesky_in_place_scratch::<f64>(TILE, Par::Seq, Default::default());
    let mut memory = MemBuffer::new(needed);
    while matrix.nrows() > 0 {
        let width = TILE.min(matrix.nrows());
        let (mut corner, _, mut below, mut rest) = matrix.split_at_mut(width, width);
        let (stack, (plain, defaults)) = (MemStack::new(&mut memory), Default::default());
        if cholesky_in_place(corner.rb_mut(), plain, Par::Seq, stack, defaults).is_err() {
            return false;
        }
        let (corner, work) = (corner.rb(), below.nrows() * width * width / 2);
        threads::for_each(work, panels(below.rb_mut(), TILE), |(_, panel)| {
            solve_lower_triangular_in_place(corner, panel.transpose_mut(), Par::Seq);
        });
        add_lower(rest.rb_mut(), -1.0, below.rb(), below.rb());
        matrix = rest;
    }
    true
}

/// Replaces `right` by the solution, given the Cholesky `factor` in the lower triangle.
pub(crate) fn solve(factor: MatRef<f64>, right: &mut [f64]) {
    let mut right = MatMut::from_column_major_slice_mut(right, factor.nrows(), 1);
    solve_lower_triangular_in_place(factor, right.rb_mut(), Par::Seq);
    solve_upper_triangular_in_place(factor.transpose(), right, Par::Seq);
}

#[cfg(test)]
mod tests {
    use super::*;
    use faer::{Mat, Side};

    #[test]
    fn tiles_give_faers_factor_with_the_same_bits_on_any_number_of_threads() {
        let mut random = fastrand::Rng::with_seed(1);
        for n in [1, TILE, TILE + 1, 3 * TILE + 17] {
            let root = Mat::from_fn(n, n + 9, |_, _| random.f64() - 0.5);
            let [alone, shared] = [1, 2].map(|count| {
                threads::allow(Some(count), || {
                    let mut factor = Mat::zeros(n, n);
                    add_lower(factor.as_mut(), 1.0, root.as_ref(), root.as_ref());
                    assert!(cholesky(factor.as_mut()));
                    Mat::from_fn(n, n, |i, j| if i < j { 0.0 } else { factor[(i, j)] })
                })
            });
            let right = (&root * root.transpose()).llt(Side::Lower).unwrap();
            assert!(alone == shared);
            assert!((alone - right.L()).norm_max() < 1e-9);
        }
        let last_is_negative = |i, j| f64::from(i == j) * (TILE as f64 + 0.5 - i as f64);
        assert!(!cholesky(Mat::from_fn(TILE + 2, TILE + 2, last_is_negative).as_mut()));
    }
}
