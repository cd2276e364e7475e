//! The passes over a tape: forward for tangents, and back for adjoints or their changes.
//!
//! Each slot holds `L` lanes, so that one pass can serve `L` directions.
//!
//! Zero factors are skipped throughout. That saves whole matrix products, and keeps an infinite
//! slope (`sqrt` at 0) out of derivatives that do not depend on it.

use super::lanes::{Lanes, add, add_each, add_scaled, is_zero, weighted_sum};
use super::tape::{Kind, Node, Op, Operand, Tape};
use super::var::Partial;
use crate::matrix::Side;
use std::ops::Range;

impl Tape {
    /// The run of scalar nodes before operation `index`, or after the last, and its first slot.
    pub fn run(&self, index: usize) -> (&[Node], usize) {
        let (start, slot) = match index.checked_sub(1) {
            Some(before) => (self.ops[before].nodes, self.ops[before].output.end),
            None => (0, self.inputs + 1),
        };
        (&self.nodes[start..self.ops.get(index).map_or(self.nodes.len(), |op| op.nodes)], slot)
    }

    /// Each side of an inner product that varies, with the other side and a factor.
    pub fn sides<'o>(
        a: &'o Operand,
        b: &'o Operand,
    ) -> impl Iterator<Item = (Range<usize>, &'o Operand, f64)> {
        let (count, factor) = if a == b { (1, 2.0) } else { (2, 1.0) };
        let sides = [(a.slots.clone(), b, factor), (b.slots.clone(), a, factor)];
        sides.into_iter().take(count).filter(|(slots, ..)| !slots.is_empty())
    }

    /// Carries `tangent` from the inputs to every slot. The inputs that are `moving` may be known.
    pub fn forward<const L: usize>(&self, tangent: &mut [Lanes<L>], moving: Option<&[usize]>) {
        for index in 0..=self.ops.len() {
            let (nodes, first) = self.run(index);
            for (i, node) in nodes.iter().enumerate() {
                tangent[first + i] = gather(&[node.a, node.b], tangent);
            }
            if let Some(op) = self.ops.get(index) {
                self.forward_op(op, tangent, moving);
            }
        }
    }

    fn forward_op<const L: usize>(
        &self,
        op: &Op,
        tangent: &mut [Lanes<L>],
        moving: Option<&[usize]>,
    ) {
        let (earlier, rest) = tangent.split_at_mut(op.output.start);
        let output = &mut rest[..op.output.len()];
        match &op.kind {
            Kind::Product { matrix, input } => {
                output.as_flattened_mut().fill(0.0);
                if let Some(moving) = moving.filter(|_| input.end <= self.inputs + 1) {
                    let offsets = moving
                        .iter()
                        .filter(|&i| input.contains(&(i + 1)))
                        .map(|i| i + 1 - input.start);
                    let columns = matrix.columns_of(offsets);
                    matrix.add_part(Side::Forward, &columns, &earlier[input.clone()], output);
                } else if !is_zero(&earlier[input.clone()]) {
                    matrix.add_product(Side::Forward, &earlier[input.clone()], output);
                }
            }
            Kind::Dot(a, b) => {
                output[0] = [0.0; L];
                for (slots, other, factor) in Self::sides(a, b) {
                    let total = weighted_sum(&earlier[slots], &self.data[other.values.clone()]);
                    add(&mut output[0], &total, factor);
                }
            }
            Kind::Sum(terms) => output[0] = gather(&self.terms[terms.clone()], earlier),
        }
    }

    /// Carries `flow` from the outputs back to the inputs.
    ///
    /// Without `along`, that gives adjoints. With such adjoints and a tangent, each step also adds
    /// its own curvature, which gives the change of the adjoints along the tangent.
    #[inline(always)]
    pub fn reverse<const L: usize>(
        &self,
        flow: &mut [Lanes<L>],
        along: Option<(&[f64], &[Lanes<L>])>,
    ) {
        let bend = |slot: usize| {
            along.map(|(adjoint, tangent)| (adjoint[slot], tangent)).filter(|bend| bend.0 != 0.0)
        };
        for index in (0..=self.ops.len()).rev() {
            if let Some(op) = self.ops.get(index) {
                self.reverse_op(op, flow, op.output.clone().next().and_then(bend));
            }
            let (nodes, first) = self.run(index);
            for (i, &Node { a, b, mixed }) in nodes.iter().enumerate().rev() {
                let (incoming, bend) = (flow[first + i], bend(first + i));
                scatter(&[a, b], &incoming, bend, flow);
                if let Some((weight, tangent)) = bend.filter(|_| mixed != 0.0) {
                    add(&mut flow[a.slot as usize], &tangent[b.slot as usize], weight * mixed);
                    add(&mut flow[b.slot as usize], &tangent[a.slot as usize], weight * mixed);
                }
            }
        }
    }

    fn reverse_op<const L: usize>(&self, op: &Op, flow: &mut [Lanes<L>], bend: Bend<L>) {
        let (earlier, rest) = flow.split_at_mut(op.output.start);
        let output = &rest[..op.output.len()];
        let idle = is_zero(output);
        match &op.kind {
            Kind::Product { matrix, input } if !idle => {
                let target = &mut earlier[input.clone()];
                match self.wanted_columns(matrix, input) {
                    Some(columns) => matrix.add_part(Side::Adjoint, &columns, output, target),
                    None => matrix.add_product(Side::Adjoint, output, target),
                }
            }
            Kind::Dot(a, b) => {
                for (slots, other, factor) in Self::sides(a, b) {
                    let target = &mut earlier[slots];
                    if !idle {
                        let incoming = output[0].map(|lane| factor * lane);
                        add_each(target, &incoming, &self.data[other.values.clone()]);
                    }
                    if let Some((weight, tangent)) = bend {
                        add_scaled(target, factor * weight, &tangent[other.slots.clone()]);
                    }
                }
            }
            Kind::Sum(terms) if !idle || bend.is_some() => {
                scatter(&self.terms[terms.clone()], &output[0], bend, earlier);
            }
            _ => {}
        }
    }
}

/// The adjoint of a step's result, if its curvature is wanted, and every slot's tangent.
type Bend<'t, const L: usize> = Option<(f64, &'t [Lanes<L>])>;

/// The tangent of a result with these partial derivatives.
#[inline(always)]
fn gather<const L: usize>(partials: &[Partial], tangent: &[Lanes<L>]) -> Lanes<L> {
    let mut total = [0.0; L];
    for partial in partials {
        add(&mut total, &tangent[partial.slot as usize], partial.slope);
    }
    total
}

/// Passes a result's `incoming` flow, and its unmixed curvature, to the slots that it depends on.
#[inline(always)]
fn scatter<const L: usize>(
    partials: &[Partial],
    incoming: &Lanes<L>,
    bend: Bend<L>,
    flow: &mut [Lanes<L>],
) {
    let idle = is_zero(&[*incoming]);
    for partial in partials {
        let slot = partial.slot as usize;
        let target = &mut flow[slot];
        if !idle {
            add(target, incoming, partial.slope);
        }
        if let Some((weight, tangent)) = bend {
            add(target, &tangent[slot], weight * partial.curvature);
        }
    }
}
