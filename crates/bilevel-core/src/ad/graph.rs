//! A tape as a computational graph: what each slot depends on, and which steps are nonlinear.
//!
//! An edge counts if it can be nonzero at some point, so that the graph stays the same from one
//! point to the next unless the closure branches.

use super::degree::Degree;
use super::tape::{Kind, Node, Op, Tape};
use super::var::Partial;

/// What wrote a slot: an index among the tape's nodes or operations.
#[derive(Clone, Copy)]
pub(super) enum Writer {
    Input,
    Node(u32),
    Op(u32),
}

pub(super) struct Graph<'t> {
    pub tape: &'t Tape,
    writers: &'t [Writer],
}

impl Partial {
    #[inline]
    fn is_edge(&self) -> bool {
        self.slot != 0 && (self.slope != 0.0 || self.degree != Degree::Linear || self.factor)
    }
}

impl Tape {
    /// Whether it holds an external function or a matrix-free operator.
    pub fn is_matrix_free(&self) -> bool {
        let hidden =
            |op: &Op| matches!(&op.kind, Kind::Product { matrix, .. } if matrix.is_operator());
        self.opaque || self.ops.iter().any(hidden)
    }
}

impl<'t> Graph<'t> {
    /// The graph of `tape`, unless it holds an external function or a matrix-free operator.
    pub fn new(tape: &'t Tape, writers: &'t mut Vec<Writer>) -> Option<Self> {
        if tape.is_matrix_free() {
            return None;
        }
        writers.clear();
        writers.resize(tape.inputs + 1, Writer::Input);
        let mut nodes = 0;
        for (op, index) in tape.ops.iter().zip(0..) {
            writers.extend((nodes..op.nodes as u32).map(Writer::Node));
            writers.resize(op.output.end, Writer::Op(index));
            nodes = op.nodes as u32;
        }
        writers.extend((nodes..tape.nodes.len() as u32).map(Writer::Node));
        Some(Self { tape, writers })
    }

    /// The graph of a `tape` that has the form of the one whose `writers` these are.
    pub fn known(tape: &'t Tape, writers: &'t [Writer]) -> Self {
        Self { tape, writers }
    }

    /// The vector operation that wrote `slot`, if one did.
    pub fn operation(&self, slot: usize) -> Option<&'t Kind> {
        let Writer::Op(index) = self.writers[slot] else { return None };
        Some(&self.tape.ops[index as usize].kind)
    }

    /// The slots that are not inputs, in the order of recording.
    pub fn results(&self) -> std::ops::Range<usize> {
        self.tape.inputs + 1..self.tape.slots
    }

    /// The partial derivatives of a node or a sum, or else the vector operation that wrote `slot`.
    #[inline]
    fn step(&self, slot: usize, mut visit: impl FnMut(&Partial)) -> Step<'t> {
        match self.writers[slot] {
            Writer::Input => Step::Done,
            Writer::Node(index) => {
                let node = &self.tape.nodes[index as usize];
                [&node.a, &node.b].into_iter().filter(|p| p.is_edge()).for_each(visit);
                if node.a.factor { Step::Factors(node) } else { Step::Done }
            }
            Writer::Op(index) => match &self.tape.ops[index as usize] {
                Op { kind: Kind::Sum(terms), .. } => {
                    self.tape.terms[terms.clone()]
                        .iter()
                        .filter(|p| p.is_edge())
                        .for_each(&mut visit);
                    Step::Done
                }
                op => Step::Vector(op),
            },
        }
    }

    /// Visits each slot that `slot` depends on directly, with the partial derivative.
    #[inline]
    pub fn edges(&self, slot: usize, mut visit: impl FnMut(usize, f64)) {
        let Step::Vector(op) = self.step(slot, |p| visit(p.slot as usize, p.slope)) else { return };
        match &op.kind {
            Kind::Product { matrix, input } => {
                let place = slot - op.output.start;
                let first = input.start + place / matrix.rows() * matrix.cols();
                matrix.visit_row(place % matrix.rows(), |col, entry| visit(first + col, entry));
            }
            Kind::Dot(a, b) => {
                for (slots, other, factor) in Tape::sides(a, b) {
                    let partials = slots.zip(&self.tape.data[other.values.clone()]);
                    for (slot, slope) in partials.filter(|s| *s.1 != 0.0 || !other.slots.is_empty())
                    {
                        visit(slot, factor * slope);
                    }
                }
            }
            Kind::Sum(_) => {}
        }
    }

    /// Visits each `(a, b, t)` that adds `t` to entries `(a, b)` and `(b, a)` of the local Hessian
    /// of `slot`.
    #[inline]
    pub fn hessian_entries(&self, slot: usize, mut visit: impl FnMut(usize, usize, f64)) {
        let own = |p: &Partial| {
            if p.degree != Degree::Linear {
                visit(p.slot as usize, p.slot as usize, 0.5 * p.curvature);
            }
        };
        match self.step(slot, own) {
            Step::Factors(node) => visit(node.a.slot as usize, node.b.slot as usize, node.mixed),
            Step::Vector(Op { kind: Kind::Dot(a, b), .. }) => {
                a.slots.clone().zip(b.slots.clone()).for_each(|(a, b)| visit(a, b, 1.0));
            }
            _ => {}
        }
    }

    /// The degree of every slot in the inputs.
    pub fn degrees(&self) -> Vec<Degree> {
        let mut degrees = vec![Degree::Linear; self.tape.slots];
        for slot in self.results() {
            let (mut degree, of) =
                (Degree::Linear, |p: &Partial| p.degree.of(degrees[p.slot as usize]));
            match self.step(slot, |p| degree = degree.max(of(p))) {
                Step::Done => {}
                Step::Factors(node) => degree = of(&node.a).times(of(&node.b)),
                // A product with the inputs is linear, whatever the matrix's entries.
                Step::Vector(Op { kind: Kind::Product { input, .. }, .. })
                    if input.end <= self.tape.inputs + 1 => {}
                Step::Vector(_) => {
                    self.edges(slot, |from, _| degree = degree.max(degrees[from]));
                    self.hessian_entries(slot, |a, b, _| {
                        degree = degree.max(degrees[a].times(degrees[b]))
                    });
                }
            }
            degrees[slot] = degree;
        }
        degrees
    }
}

/// What remains of a step once its partial derivatives are visited.
enum Step<'t> {
    Done,
    Factors(&'t Node),
    Vector(&'t Op),
}
