//! Newton's step on the superbasic variables of all blocks at once.
//!
//! With their edges as the columns of W, and the Hessian H by the aggregates, the reduced Hessian is
//! `Wᵀ H W`.

use super::Reduced;
use super::block::{Block, ENTRY_WORK, Edge};
use super::face::Face;
use super::model::Derivatives;
use crate::numerics::{Columns, dot};

/// The share of its residual that a step leaves, and its most iterations.
const REDUCTION: f64 = 0.01;
const ITERATIONS: usize = 100;
/// The least damping, as a share of an edge's own curvature.
const DAMPING: f64 = 1e-10;
/// The shares of a step that are tried if the bounds spoil it, and the most times that it is aimed.
const SHARES: [f64; 2] = [0.5, 0.2];
const AIMS: usize = 4;
/// The weight of an edge that is not to move.
const FROZEN: f64 = 1e-100;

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

/// An edge's slope, and the inverse of its damping.
struct Member {
    slope: f64,
    weight: f64,
}

impl Reduced<'_> {
    /// One damped step. Each edge stops at its own bound. If that spoils the step, it is shortened,
    /// in the end to the first bound. That edge then stays, and the others are aimed anew.
    pub(super) fn newton(&mut self) {
        let (face, error) = (self.face(|_| false), self.face_error());
        let Self { blocks, model, .. } = self;
        let curvatures =
            Vec::from_iter((0..face.w.width()).map(|e| model.curvature_of(face.w.column(e))));
        let edges =
            blocks.iter().flat_map(|block| block.edges.iter().map(move |edge| (block, edge)));
        // Alone, an edge would go no further than it can, and along a flat one rounding must not lead far.
        let member = |((block, edge), &(e, _)): ((&Block, &Edge), &(usize, f64))| {
            let slope = model.slope(&edge.w);
            let damping = (slope.abs() / block.reach(edge, -slope).0).max(error / model.radius);
            Member { slope, weight: (damping + DAMPING * curvatures[e]).recip().max(FROZEN) }
        };
        let mut members = Vec::from_iter(edges.zip(&face.members).map(member));
        for _ in 0..AIMS {
            let (steps, mut first) = (self.direction(&face, &curvatures, &members), (1.0, 0));
            let stopped =
                |k: usize, share: f64| first = if share < first.0 { (share, k) } else { first };
            if self.try_steps(steps.iter().copied(), stopped) || first.0 == 1.0 {
                return;
            }
            let mut scaled =
                |share: f64| self.try_steps(steps.iter().map(|step| share * step), |_, _| {});
            if SHARES.into_iter().any(|share| share > first.0 && scaled(share)) || !scaled(first.0)
            {
                return;
            }
            let edges = self.blocks.iter().flat_map(|block| &block.edges);
            members
                .iter_mut()
                .zip(edges)
                .for_each(|(member, edge)| member.slope = self.model.slope(&edge.w));
            members[first.1].weight = FROZEN;
        }
    }

    /// The step of each edge. Those of one column share its step by their weights, as springs in
    /// series do.
    fn direction(&mut self, face: &Face, curvatures: &[f64], members: &[Member]) -> Vec<f64> {
        let (w, noise, model) = (&face.w, self.rounding(), &mut self.model);
        let [mut damping, mut right] = [(); 2].map(|()| vec![0.0; w.width()]);
        for (Member { slope, weight }, &(e, sign)) in members.iter().zip(&face.members) {
            (damping[e], right[e]) = (damping[e] + weight, right[e] - sign * slope * weight);
        }
        damping.iter_mut().for_each(|weight| *weight = weight.recip());
        right.iter_mut().zip(&damping).for_each(|(right, damping)| *right *= damping);
        let diagonal = Vec::from_iter(curvatures.iter().zip(&damping).map(|(c, d)| c + d));
        let (merged, iterations) =
            conjugate((w, &model.centre), [&diagonal, &damping], right.clone());
        let coupled = model.centre.coupling.as_ref().map_or(0, |coupling| coupling.rows.len());
        model.work +=
            ENTRY_WORK * iterations * (2 * w.rows.len() + 4 * w.width() + coupled + w.height / 4);
        let step = |(member, &(e, sign)): (&Member, &(usize, f64))| {
            // Edges of one column may differ in their linear costs, and then trade with each other.
            let advantage = -sign * right[e] - member.slope;
            let trade = if advantage.abs() > noise { advantage } else { 0.0 };
            (sign * merged[e] * damping[e] + trade) * member.weight
        };
        members.iter().zip(&face.members).map(step).collect()
    }

    /// Takes these `steps`, each as far as it can go, unless the model would rise. Says whether it
    /// did. `stopped` gets the index of each that was cut short, and the share that it took.
    fn try_steps(
        &mut self,
        steps: impl Iterator<Item = f64>,
        mut stopped: impl FnMut(usize, f64),
    ) -> bool {
        let Self { blocks, model, .. } = self;
        let (mut shift, mut undo, mut steps) =
            (vec![0.0; model.shift.len()], Vec::new(), steps.enumerate());
        for (b, block) in blocks.iter_mut().enumerate() {
            let edges = std::mem::take(&mut block.edges);
            for (edge, (k, step)) in edges.iter().zip(&mut steps) {
                let length = block.reach(edge, step).0.min(step.abs()).copysign(step);
                if length != step {
                    stopped(k, length / step);
                }
                undo.extend(
                    edge.z.iter().map(|&(j, _)| (b as u32, j, block.variables[j as usize].value)),
                );
                block.advance(&edge.z, length);
                edge.w.iter().for_each(|&(k, a)| shift[k as usize] += length * a);
            }
            block.edges = edges;
        }
        model.work += 10 * ENTRY_WORK * undo.len();
        let moved = Vec::from_iter((0..).zip(shift).filter(|entry| entry.1 != 0.0));
        let falls = model.slope(&moved) + 0.5 * model.curvature(&moved) <= 0.0;
        if falls {
            model.advance(&moved, 1.0);
        } else {
            undo.into_iter()
                .rev()
                .for_each(|(b, j, value)| blocks[b as usize].variables[j as usize].value = value);
        }
        falls
    }
}
