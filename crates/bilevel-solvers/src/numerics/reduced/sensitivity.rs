//! How the least value curves as parameters change the gradient by the aggregates.
//!
//! If the gradient changes by `B p`, the superbasic variables follow, and the least value falls by
//! `pᵀ Bᵀ W (Wᵀ H W)⁻¹ Wᵀ B p / 2`. Few variables are superbasic, so the factor is dense.

use super::Reduced;
use super::block::{Block, Edge};
use super::face::Face;
use crate::numerics::{Columns, dense};
use bilevel_core::internal::dense::add_product as dense_product;
use faer::linalg::triangular_solve::{
    solve_lower_triangular_in_place, solve_upper_triangular_in_place,
};
use faer::{Mat, MatMut, MatRef, Par};

/// The share by which the diagonal grows, as edges may be dependent. `Wᵀ B` has no part along their
/// null space, so this can be near rounding.
const SHIFT: f64 = 1e-13;
/// An edge without curvature is taken to cross its room under this share of the largest price.
const FLAT: f64 = 1e-13;

/// The linear response of the superbasic variables to the parameters p.
pub(crate) struct Sensitivity<'r> {
    /// One for each distinct edge, with its sign.
    edges: Vec<(&'r Block<'r>, &'r Edge, f64)>,
    /// The Cholesky factor L of `Wᵀ H W`, and `L⁻¹ Wᵀ B`.
    factor: Mat<f64>,
    right: Mat<f64>,
    pub work: usize,
}

impl Reduced<'_> {
    /// At the last solution, unless that takes more than this `most` work. The columns of `mixed`
    /// are the rows of B.
    pub fn sensitivity(&self, mixed: &Columns, most: usize) -> Option<Sensitivity<'_>> {
        let hessian = &self.model.centre;
        let is_moved = |k: usize| k < mixed.width() && !mixed.span(k).is_empty();
        let Face { w, members } = self.face(is_moved);
        // The edge with most room stands for its column.
        let mut edges = Vec::<(&Block, &Edge, f64)>::new();
        let room = |block: &Block, edge: &Edge| {
            block.variables[edge.variable()].room().min(self.model.radius)
        };
        let all =
            self.blocks.iter().flat_map(|block| block.edges.iter().map(move |edge| (block, edge)));
        for ((block, edge), (e, sign)) in all.zip(members) {
            match edges.get_mut(e) {
                None => edges.push((block, edge, sign)),
                Some(kept) if room(kept.0, kept.1) < room(block, edge) => {
                    *kept = (block, edge, sign)
                }
                Some(_) => {}
            }
        }
        let (n, width) = (edges.len(), mixed.height);
        let work = n.saturating_mul(n * (n / 3 + width + 16) + width * width) / 2;
        if work > most {
            return None;
        }
        let (rows, mut factor, mut right) =
            (w.transpose(), Mat::zeros(n, n), Mat::<f64>::zeros(n, width));
        for (e, (block, edge, _)) in edges.iter().enumerate() {
            let column = factor.col_as_slice_mut(e);
            for (k, a) in w.column(e) {
                rows.add_to(column, a * hessian.diagonal[k], k);
                let others = hessian.coupling.iter().flat_map(|coupling| coupling.column(k));
                others.for_each(|(l, entry)| rows.add_to(column, a * entry, l));
                if is_moved(k) {
                    mixed.column(k).for_each(|(i, entry)| right[(e, i)] += a * entry);
                }
            }
            column[e] += SHIFT * column[e]
                + FLAT * self.price / room(block, edge)
                + f64::MIN_POSITIVE.sqrt();
        }
        dense::cholesky(factor.as_mut()).then_some(())?;
        solve_lower_triangular_in_place(factor.as_ref(), right.as_mut(), Par::Seq);
        Some(Sensitivity { edges, factor, right, work })
    }
}

impl Sensitivity<'_> {
    /// Adds `factor Bᵀ W (Wᵀ H W)⁻¹ Wᵀ B` to the lower triangle of `target`.
    pub fn add_curvature(&self, factor: f64, target: MatMut<f64>) {
        dense::add_lower(target, factor, self.right.transpose(), self.right.transpose());
    }

    /// Passes each term of the change that `p` causes in y to `add`, with its index.
    pub fn motion(&self, p: &[f64], mut add: impl FnMut(usize, f64)) {
        let mut steps = Mat::zeros(self.edges.len(), 1);
        dense_product(
            steps.as_mut(),
            -1.0,
            self.right.as_ref(),
            MatRef::from_column_major_slice(p, p.len(), 1),
        );
        solve_upper_triangular_in_place(self.factor.transpose(), steps.as_mut(), Par::Seq);
        for ((block, edge, sign), step) in self.edges.iter().zip(steps.col_as_slice(0)) {
            let own = edge
                .z
                .iter()
                .filter_map(|&(j, a)| Some((block.part.variables.get(j as usize)?, a)));
            own.for_each(|(&(index, unit), a)| add(index as usize, sign * step * a * unit));
        }
    }
}
