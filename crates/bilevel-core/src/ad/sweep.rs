//! The three passes over a tape: adjoints, tangents, and tangents of adjoints.
//!
//! Zero factors are skipped throughout. That saves whole matrix products, and keeps an infinite
//! slope (`sqrt` at 0) out of derivatives that do not depend on it.

use super::tape::{Kind, Node, Op, Tape};
use crate::matrix::{Side, inner};
use std::ops::Range;

/// `factor * value`, where a zero factor wins over an infinite value.
#[inline]
fn times(factor: f64, value: f64) -> f64 {
    if factor == 0.0 { 0.0 } else { factor * value }
}

#[inline]
fn add_scaled(target: &mut [f64], factor: f64, values: &[f64]) {
    if factor != 0.0 {
        target.iter_mut().zip(values).for_each(|(t, v)| *t += factor * v);
    }
}

fn is_zero(values: &[f64]) -> bool {
    values.iter().all(|&v| v == 0.0)
}

impl Tape {
    /// The run of scalar nodes before operation `index`, or after the last, and its first slot.
    fn run(&self, index: usize) -> (&[Node], usize) {
        let (start, slot) = match index.checked_sub(1) {
            Some(before) => (self.ops[before].nodes, self.ops[before].output.end),
            None => (0, self.inputs + 1),
        };
        (&self.nodes[start..self.ops.get(index).map_or(self.nodes.len(), |op| op.nodes)], slot)
    }

    fn data(&self, start: usize, part: usize, like: &Range<usize>) -> &[f64] {
        &self.data[start + part * like.len()..][..like.len()]
    }

    /// Carries `adjoint` from the outputs back to the inputs.
    pub fn reverse(&self, adjoint: &mut [f64]) {
        for index in (0..=self.ops.len()).rev() {
            if let Some(op) = self.ops.get(index) {
                self.reverse_op(op, adjoint);
            }
            let (nodes, first) = self.run(index);
            for (i, node) in nodes.iter().enumerate().rev() {
                node.reverse(adjoint[first + i], adjoint);
            }
        }
    }

    fn reverse_op(&self, op: &Op, adjoint: &mut [f64]) {
        let (earlier, rest) = adjoint.split_at_mut(op.output.start);
        let output = &rest[..op.output.len()];
        if is_zero(output) {
            return;
        }
        match &op.kind {
            Kind::Product { matrix, input } => {
                matrix.add_product(
                    Side::Adjoint,
                    output,
                    &mut earlier[input.clone()],
                    &self.threads,
                );
            }
            Kind::Dot { a, b, data } => {
                add_scaled(&mut earlier[a.clone()], output[0], self.data(*data, 1, b));
                add_scaled(&mut earlier[b.clone()], output[0], self.data(*data, 0, a));
            }
            Kind::Reduce { input, data, .. } => {
                add_scaled(&mut earlier[input.clone()], output[0], self.data(*data, 0, input));
            }
            Kind::Sum { terms } => {
                self.terms[terms.clone()].iter().for_each(|&t| earlier[t as usize] += output[0]);
            }
        }
    }

    /// Carries `tangent` from the inputs to every slot.
    pub fn forward(&self, tangent: &mut [f64]) {
        for index in 0..=self.ops.len() {
            let (nodes, first) = self.run(index);
            for (i, node) in nodes.iter().enumerate() {
                let (a, b) = (tangent[node.a as usize], tangent[node.b as usize]);
                tangent[first + i] = times(a, node.da) + times(b, node.db);
            }
            if let Some(op) = self.ops.get(index) {
                self.forward_op(op, tangent);
            }
        }
    }

    fn forward_op(&self, op: &Op, tangent: &mut [f64]) {
        let (earlier, rest) = tangent.split_at_mut(op.output.start);
        let output = &mut rest[..op.output.len()];
        let of = |slots: &Range<usize>| &earlier[slots.clone()];
        match &op.kind {
            Kind::Product { matrix, input } => {
                output.fill(0.0);
                if !is_zero(of(input)) {
                    matrix.add_product(Side::Forward, of(input), output, &self.threads);
                }
            }
            Kind::Dot { a, b, data } => {
                output[0] =
                    inner(of(a), self.data(*data, 1, b)) + inner(of(b), self.data(*data, 0, a));
            }
            Kind::Reduce { input, data, .. } => {
                output[0] = inner(of(input), self.data(*data, 0, input))
            }
            Kind::Sum { terms } => {
                output[0] = self.terms[terms.clone()].iter().map(|&t| earlier[t as usize]).sum();
            }
        }
    }

    /// Differentiates the sweep that gave `adjoint` along `tangent`, into `change`.
    pub fn reverse_along(&self, adjoint: &[f64], tangent: &[f64], change: &mut [f64]) {
        for index in (0..=self.ops.len()).rev() {
            if let Some(op) = self.ops.get(index) {
                self.reverse_op(op, change);
                self.bend_op(op, adjoint, tangent, change);
            }
            let (nodes, first) = self.run(index);
            for (i, node) in nodes.iter().enumerate().rev() {
                node.reverse(change[first + i], change);
                let (weight, a, b) = (adjoint[first + i], node.a as usize, node.b as usize);
                if node.dd != 0.0 && weight != 0.0 {
                    change[a] += times(tangent[b], weight * node.dd);
                    if a != b {
                        change[b] += times(tangent[a], weight * node.dd);
                    }
                }
            }
        }
    }

    /// Adds an operation's own curvature along `tangent`.
    fn bend_op(&self, op: &Op, adjoint: &[f64], tangent: &[f64], change: &mut [f64]) {
        match &op.kind {
            Kind::Dot { a, b, .. } => {
                let weight = adjoint[op.output.start];
                add_scaled(&mut change[a.clone()], weight, &tangent[b.clone()]);
                add_scaled(&mut change[b.clone()], weight, &tangent[a.clone()]);
            }
            Kind::Reduce { input, data, curved: true } => {
                let weight = adjoint[op.output.start];
                let terms = tangent[input.clone()].iter().zip(self.data(*data, 1, input));
                for (change, (t, curvature)) in change[input.clone()].iter_mut().zip(terms) {
                    *change += weight * t * curvature;
                }
            }
            _ => {}
        }
    }
}

impl Node {
    #[inline]
    fn reverse(&self, weight: f64, adjoint: &mut [f64]) {
        if weight != 0.0 {
            adjoint[self.a as usize] += weight * self.da;
            if self.a != self.b {
                adjoint[self.b as usize] += weight * self.db;
            }
        }
    }
}
