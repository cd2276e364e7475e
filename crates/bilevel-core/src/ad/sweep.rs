//! The three passes over a tape: adjoints, tangents, and tangents of adjoints.
//!
//! Each slot holds `L` lanes, so that one pass can serve `L` directions.
//!
//! Zero factors are skipped throughout. That saves whole matrix products, and keeps an infinite
//! slope (`sqrt` at 0) out of derivatives that do not depend on it.

use super::lanes::{Lanes, add, add_each, add_scaled, is_zero, weighted_sum};
use super::tape::{Kind, Node, Op, Tape};
use crate::matrix::Side;
use std::ops::Range;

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
    pub fn reverse(&self, adjoint: &mut [Lanes<1>]) {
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

    fn reverse_op<const L: usize>(&self, op: &Op, adjoint: &mut [Lanes<L>]) {
        let (earlier, rest) = adjoint.split_at_mut(op.output.start);
        let output = &rest[..op.output.len()];
        if is_zero(output) {
            return;
        }
        match &op.kind {
            Kind::Product { matrix, input } => {
                let target = &mut earlier[input.clone()];
                matrix.add_product(Side::Adjoint, output, target, &self.threads);
            }
            Kind::Dot { a, b, data } => {
                add_each(&mut earlier[a.clone()], output[0], self.data(*data, 1, b));
                add_each(&mut earlier[b.clone()], output[0], self.data(*data, 0, a));
            }
            Kind::Reduce { input, data, .. } => {
                add_each(&mut earlier[input.clone()], output[0], self.data(*data, 0, input));
            }
            Kind::Sum { terms } => {
                for &term in &self.terms[terms.clone()] {
                    add(&mut earlier[term as usize], output[0], 1.0);
                }
            }
        }
    }

    /// Carries `tangent` from the inputs to every slot.
    pub fn forward<const L: usize>(&self, tangent: &mut [Lanes<L>]) {
        for index in 0..=self.ops.len() {
            let (nodes, first) = self.run(index);
            for (i, node) in nodes.iter().enumerate() {
                let mut total = [0.0; L];
                add(&mut total, tangent[node.a as usize], node.da);
                add(&mut total, tangent[node.b as usize], node.db);
                tangent[first + i] = total;
            }
            if let Some(op) = self.ops.get(index) {
                self.forward_op(op, tangent);
            }
        }
    }

    fn forward_op<const L: usize>(&self, op: &Op, tangent: &mut [Lanes<L>]) {
        let (earlier, rest) = tangent.split_at_mut(op.output.start);
        let output = &mut rest[..op.output.len()];
        let of = |slots: &Range<usize>| &earlier[slots.clone()];
        output.fill([0.0; L]);
        match &op.kind {
            Kind::Product { matrix, input } => {
                if !is_zero(of(input)) {
                    matrix.add_product(Side::Forward, of(input), output, &self.threads);
                }
            }
            Kind::Dot { a, b, data } => {
                output[0] = weighted_sum(of(a), self.data(*data, 1, b));
                add(&mut output[0], weighted_sum(of(b), self.data(*data, 0, a)), 1.0);
            }
            Kind::Reduce { input, data, .. } => {
                output[0] = weighted_sum(of(input), self.data(*data, 0, input))
            }
            Kind::Sum { terms } => {
                let mut total = [0.0; L];
                for &term in &self.terms[terms.clone()] {
                    add(&mut total, earlier[term as usize], 1.0);
                }
                output[0] = total;
            }
        }
    }

    /// Differentiates the sweep that gave `adjoint` along `tangent`, into `change`.
    pub fn reverse_along<const L: usize>(
        &self,
        adjoint: &[f64],
        tangent: &[Lanes<L>],
        change: &mut [Lanes<L>],
    ) {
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
                    add(&mut change[a], tangent[b], weight * node.dd);
                    if a != b {
                        add(&mut change[b], tangent[a], weight * node.dd);
                    }
                }
            }
        }
    }

    /// Adds an operation's own curvature along `tangent`.
    fn bend_op<const L: usize>(
        &self,
        op: &Op,
        adjoint: &[f64],
        tangent: &[Lanes<L>],
        change: &mut [Lanes<L>],
    ) {
        match &op.kind {
            Kind::Dot { a, b, .. } => {
                let weight = adjoint[op.output.start];
                add_scaled(&mut change[a.clone()], weight, &tangent[b.clone()]);
                add_scaled(&mut change[b.clone()], weight, &tangent[a.clone()]);
            }
            Kind::Reduce { input, data, curved: true } => {
                let weight = adjoint[op.output.start];
                let terms = tangent[input.clone()].iter().zip(self.data(*data, 1, input));
                for (change, (&t, curvature)) in change[input.clone()].iter_mut().zip(terms) {
                    add(change, t, weight * curvature);
                }
            }
            _ => {}
        }
    }
}

impl Node {
    #[inline]
    fn reverse<const L: usize>(&self, weight: Lanes<L>, adjoint: &mut [Lanes<L>]) {
        add(&mut adjoint[self.a as usize], weight, self.da);
        if self.a != self.b {
            add(&mut adjoint[self.b as usize], weight, self.db);
        }
    }
}
