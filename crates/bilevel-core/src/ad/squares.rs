//! A tape with every derivative squared.
//!
//! A derivative is a sum over paths of products of local ones. The ordinary sweeps over this tape
//! add up the squares of those terms instead, so that none of them cancel.

use super::tape::{Kind, Node, Op, Tape};
use super::var::Partial;

impl Partial {
    fn squared(&self) -> Self {
        Self { slope: self.slope * self.slope, curvature: self.curvature * self.curvature, ..*self }
    }
}

impl Tape {
    pub fn squared(&self) -> Self {
        let node = |node: &Node| Node {
            a: node.a.squared(),
            b: node.b.squared(),
            mixed: node.mixed * node.mixed,
        };
        let op = |op: &Op| {
            let kind = match &op.kind {
                Kind::Product { matrix, input } => {
                    Kind::Product { matrix: matrix.squared(), input: input.clone() }
                }
                Kind::Dot(a, b) => Kind::Dot(a.clone(), b.clone()),
                Kind::Sum(terms) => Kind::Sum(terms.clone()),
            };
            Op { kind, output: op.output.clone(), nodes: op.nodes }
        };
        Self {
            inputs: self.inputs,
            slots: self.slots,
            nodes: self.nodes.iter().map(node).collect(),
            ops: self.ops.iter().map(op).collect(),
            data: self.data.iter().map(|v| v * v).collect(),
            terms: self.terms.iter().map(Partial::squared).collect(),
            ..Self::default()
        }
    }
}
