//! Newton's step on the superbasic variables of all blocks at once.
//!
//! With their edges as the columns of W, and the Hessian H by the aggregates, the reduced Hessian is
//! `Wᵀ H W`.

use super::Reduced;
use super::block::ENTRY_WORK;
use super::face::Face;
use super::model::Derivatives;
use crate::numerics::{Columns, dot};

/// The share of its residual that a step leaves, and its most iterations.
const REDUCTION: f64 = 0.01;
const ITERATIONS: usize = 100;
/// The least damping, as a share of an edge's own curvature.
const DAMPING: f64 = 1e-10;
/// The shares of the step that are tried, if the bounds have spoilt it.
const LENGTHS: [f64; 5] = [1.0, 0.5, 0.25, 0.1, 0.03];

/// Solves `(Wᵀ H W + damping) p = right` by conjugate gradients. `diagonal` is that of the matrix.
/// Also returns the number of iterations.
fn conjugate(
    (w, hessian): (&Columns, &Derivatives),
    [diagonal, damping]: [&[f64]; 2],
    mut right: Vec<f64>,
) -> (Vec<f64>, usize) {
    let [mut p, mut direction, mut product] = [(); 3].map(|()| vec![0.0; right.len()]);
    let [mut image, mut force] = [(); 2].map(|()| vec![0.0; w.height]);
    let (mut first, mut last) = (None, f64::INFINITY);
    for iteration in 0..ITERATIONS {
        let size: f64 = right.iter().zip(diagonal).map(|(r, d)| r * r / d).sum();
        if size <= REDUCTION * REDUCTION * *first.get_or_insert(size) {
            return (p, iteration);
        }
        image.fill(0.0);
        for (k, d) in direction.iter_mut().enumerate() {
            *d = right[k] / diagonal[k] + size / last * *d;
            w.add_to(&mut image, *d, k);
        }
        force
            .iter_mut()
            .zip(image.iter().zip(&hessian.diagonal))
            .for_each(|(f, (v, h))| *f = v * h);
        if let Some(coupling) = &hessian.coupling {
            coupling.dots(&image, &mut force, |f, sum| *f += sum);
        }
        for (k, q) in product.iter_mut().enumerate() {
            *q = w.long_dot(k, &force) + damping[k] * direction[k];
        }
        let length = size / dot(&direction, &product);
        if !(length > 0.0 && length.is_finite()) {
            return (p, iteration);
        }
        p.iter_mut().zip(&direction).for_each(|(p, d)| *p += length * d);
        right.iter_mut().zip(&product).for_each(|(r, q)| *r -= length * q);
        last = size;
    }
    (p, ITERATIONS)
}

impl Reduced<'_> {
    /// One damped step. Each edge stops at its own bound, and the step shrinks until the model falls.
    pub(super) fn newton(&mut self) {
        let Face { w, members } = self.face(|_| false);
        let Self { blocks, model, .. } = self;
        let curvature = |e: usize| model.curvature_of(w.column(e));
        let curvatures = Vec::from_iter((0..w.width()).map(curvature));
        // Each edge is damped so that alone it would go no further than it can. The inverse of that
        // is its weight among those of its column, which are like springs in series.
        let (mut own, [mut weights, mut right]) =
            (Vec::new(), [(); 2].map(|()| vec![0.0; w.width()]));
        let edges =
            blocks.iter().flat_map(|block| block.edges.iter().map(move |edge| (block, edge)));
        for ((block, edge), &(e, sign)) in edges.zip(&members) {
            let slope = model.slope(&edge.w);
            let reach = block.reach(edge, -slope).0.clamp(1e-30, model.radius);
            let weight = (slope.abs() / reach + DAMPING * curvatures[e] + 1e-100).recip();
            (weights[e], right[e]) = (weights[e] + weight, right[e] - sign * slope * weight);
            own.push(weight);
        }
        let damping = Vec::from_iter(weights.iter().map(|weight| weight.recip()));
        right.iter_mut().zip(&damping).for_each(|(right, damping)| *right *= damping);
        let diagonal = Vec::from_iter(curvatures.iter().zip(&damping).map(|(c, d)| c + d));
        let (merged, iterations) = conjugate((&w, &model.centre), [&diagonal, &damping], right);
        let step =
            |(&(e, sign), weight): (&(usize, f64), f64)| sign * merged[e] * weight * damping[e];
        let step = Vec::from_iter(members.iter().zip(own).map(step));
        let coupled = model.centre.coupling.as_ref().map_or(0, |coupling| coupling.rows.len());
        let entries: usize =
            blocks.iter().flat_map(|block| &block.edges).map(|edge| edge.z.len() + 4).sum();
        model.work += ENTRY_WORK
            * (8 * entries
                + iterations * (2 * w.rows.len() + 4 * w.width() + coupled + w.height / 4));

        let (mut shift, mut undo) = (vec![0.0; w.height], Vec::new());
        for share in LENGTHS {
            let mut steps = step.iter();
            for (b, block) in blocks.iter_mut().enumerate() {
                let edges = std::mem::take(&mut block.edges);
                for (edge, &step) in edges.iter().zip(&mut steps) {
                    let length = block.reach(edge, step).0.min(share * step.abs()).copysign(step);
                    undo.extend(
                        edge.z
                            .iter()
                            .map(|&(j, _)| (b as u32, j, block.variables[j as usize].value)),
                    );
                    block.advance(&edge.z, length);
                    edge.w.iter().for_each(|&(k, a)| shift[k as usize] += length * a);
                }
                block.edges = edges;
            }
            let moved =
                Vec::from_iter((0..).zip(shift.iter().copied()).filter(|entry| entry.1 != 0.0));
            if model.slope(&moved) + 0.5 * model.curvature(&moved) <= 0.0 {
                return model.advance(&moved, 1.0);
            }
            shift.fill(0.0);
            undo.drain(..)
                .rev()
                .for_each(|(b, j, value)| blocks[b as usize].variables[j as usize].value = value);
        }
    }
}
