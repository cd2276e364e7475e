//! A function of x and y, seen as one of x and of the *aggregates* `t = T y`.
//!
//! The aggregates are the linear functions of y that the rest of a tape uses: the flow on each link,
//! say, summed over all origins. T is read once. Later derivatives stop at the aggregates, so they
//! cost nothing for the entries of y.

use super::Var;
use super::graph::{Graph, Writer};
use super::lanes::times;
use super::sparse::Entry;
use super::tape::{Kind, Tape};

/// The column of a slot that has none.
const NONE: u32 = u32::MAX;

/// What a slot depends on.
#[derive(Clone, Copy, PartialEq)]
enum Class {
    /// On x alone.
    Leader,
    /// On y alone, with constant coefficients.
    Linear,
    Mixed,
}

/// The aggregates of a tape that was recorded by x and y. It holds for every tape of the same
/// closures, as they read no value.
pub struct Aggregation {
    /// The entries of T, row by row.
    pub matrix: Vec<Entry>,
    /// The entries of the sparse derivatives by t alone, and by x and t.
    pub entries: [u64; 2],
    /// The slot of each aggregate.
    slots: Vec<u32>,
    /// Whether all of them are results of products with y itself, which can then be skipped.
    only_products: bool,
    nx: usize,
    writers: Vec<Writer>,
    classes: Vec<Class>,
    /// For the slots of x and then of the aggregates, their index among those.
    columns: Vec<u32>,
    /// The other slots that an output needs, in the order of recording.
    steps: Vec<u32>,
}

/// Derivatives by x followed by the aggregates.
#[derive(Default)]
pub struct Aggregated {
    /// Of the weighted outputs.
    pub gradient: Vec<f64>,
    /// A matrix `M` such that `M + Mᵀ` is their Hessian.
    pub half: Vec<Entry>,
    /// Of the outputs after the first, row by row.
    pub jacobian: Vec<Entry>,
    adjoint: Vec<f64>,
}

/// Appends the gradient of `slot` as this `row`, with one entry for each path to a slot that has a
/// `column`. Paths end at the slots that are not `wanted`.
#[inline]
fn expand(
    graph: &Graph,
    (slot, row): (usize, u32),
    (column, wanted): (impl Fn(usize) -> u32, impl Fn(usize) -> bool),
    stack: &mut Vec<(usize, f64)>,
    out: &mut Vec<Entry>,
) {
    let mut visit = |slot: usize, factor: f64, stack: &mut Vec<_>| match column(slot) {
        _ if !wanted(slot) => {}
        NONE => stack.push((slot, factor)),
        column => out.push((row, column, factor)),
    };
    visit(slot, 1.0, stack);
    while let Some((slot, factor)) = stack.pop() {
        graph.edges(slot, |from, slope| visit(from, times(factor, slope), stack));
    }
}

/// The number of paths from each slot to one that is an `end`, among the results that `count`.
fn paths(graph: &Graph, end: impl Fn(usize) -> bool, count: impl Fn(usize) -> bool) -> Vec<u32> {
    let mut paths = Vec::from_iter((0..graph.tape.slots).map(|slot| u32::from(end(slot))));
    for slot in graph.results().filter(|&slot| count(slot) && !end(slot)) {
        let mut total = 0_u32;
        graph.edges(slot, |from, _| total = total.saturating_add(paths[from]));
        paths[slot] = total;
    }
    paths
}

/// The gradients of `slots` by the inputs after the `first`, unless they have over `most` entries.
pub(super) fn rows(graph: &Graph, slots: &[u32], first: usize, most: u64) -> Option<Vec<Entry>> {
    let is_input = |slot: usize| (first + 1..=graph.tape.inputs).contains(&slot);
    let paths = paths(graph, is_input, |_| true);
    let entries: u64 = slots.iter().map(|&slot| u64::from(paths[slot as usize])).sum();
    let (mut stack, mut out) =
        (Vec::new(), Vec::with_capacity((entries <= most).then_some(entries)? as usize));
    let column = |slot: usize| if is_input(slot) { (slot - first - 1) as u32 } else { NONE };
    for (&slot, row) in slots.iter().zip(0..) {
        expand(graph, (slot as usize, row), (column, |slot| paths[slot] > 0), &mut stack, &mut out);
    }
    Some(out)
}

impl Aggregation {
    /// Unless the `tape` does not hold T, or that has over `most` entries.
    pub(super) fn new(tape: &Tape, outputs: &[Var], nx: usize, most: u64) -> Option<Self> {
        let mut writers = Vec::new();
        let graph = Graph::new(tape, &mut writers)?;
        let mut classes = vec![Class::Linear; tape.slots];
        classes[..=nx].fill(Class::Leader);
        for slot in graph.results() {
            let (mut on_y, mut linear) = (false, true);
            graph.edges(slot, |from, _| {
                on_y |= classes[from] != Class::Leader;
                linear &= classes[from] == Class::Linear;
            });
            graph.hessian_entries(slot, |_, _, _| linear = false);
            classes[slot] = match (on_y, linear) {
                (_, true) => Class::Linear,
                (true, false) => Class::Mixed,
                (false, false) => Class::Leader,
            };
        }
        let mut live = vec![false; tape.slots];
        outputs.iter().for_each(|output| live[output.slot as usize] = true);
        for slot in graph.results().rev() {
            if live[slot] && classes[slot] != Class::Linear {
                graph.edges(slot, |from, _| live[from] = true);
            }
        }
        let used = (nx as u32 + 1..tape.slots as u32).filter(|&slot| live[slot as usize]);
        let (slots, steps): (Vec<_>, Vec<_>) =
            used.partition(|&slot| classes[slot as usize] == Class::Linear);
        let mut columns = vec![NONE; tape.slots];
        (1..=nx as u32)
            .chain(slots.iter().copied())
            .zip(0..)
            .for_each(|(slot, k)| columns[slot as usize] = k);

        let entries = [nx + 1, 1].map(|first| {
            let end = |slot: usize| slot >= first && columns[slot] != NONE;
            let paths = paths(&graph, end, |slot| classes[slot] != Class::Linear);
            let of = |slot: usize| u64::from(paths[slot]);
            let mut total: u64 =
                outputs.iter().skip(1).map(|output| of(output.slot as usize)).sum();
            for &slot in &steps {
                graph.hessian_entries(slot as usize, |a, b, _| {
                    total = total.saturating_add(of(a) * of(b))
                });
            }
            total
        });
        let is_product = |&slot: &u32| match graph.operation(slot as usize) {
            Some(Kind::Product { input, .. }) => nx < input.start && input.end <= tape.inputs + 1,
            _ => false,
        };
        let (only_products, matrix) =
            (slots.iter().all(is_product), rows(&graph, &slots, nx, most)?);
        Some(Self { matrix, entries, slots, only_products, nx, writers, classes, columns, steps })
    }

    /// The number of aggregates.
    pub fn count(&self) -> usize {
        self.slots.len()
    }

    /// Their slots, in ascending order, if their values can stand in for those of y.
    pub(super) fn products(&self) -> Option<&[u32]> {
        self.only_products.then_some(&self.slots)
    }

    /// Whether `tape` has the form of the first one. A closure with state might break that.
    pub(super) fn fits(&self, tape: &Tape) -> bool {
        tape.slots == self.writers.len() && !tape.is_matrix_free()
    }

    /// The derivatives of the `outputs` with these `weights`. Those by x are left out, unless they
    /// are wanted: in the gradient, and in the matrices.
    pub(super) fn differentiate(
        &self,
        (tape, outputs, weights): (&Tape, &[Var], &[f64]),
        [gradient_by_x, matrices_by_x]: [bool; 2],
        out: &mut Aggregated,
    ) {
        let Aggregated { gradient, half, jacobian, adjoint } = out;
        let graph = Graph::known(tape, &self.writers);
        let follows_y = |slot: usize| self.classes[slot] != Class::Leader;
        let steps = self.steps.iter().map(|&slot| slot as usize);
        let ends = (1..=self.nx).chain(self.slots.iter().map(|&slot| slot as usize));
        adjoint.resize(tape.slots, 0.0);
        steps.clone().chain(ends.clone()).for_each(|slot| adjoint[slot] = 0.0);
        outputs
            .iter()
            .zip(weights)
            .for_each(|(output, weight)| adjoint[output.slot as usize] += weight);
        for slot in steps.clone().rev().filter(|&slot| gradient_by_x || follows_y(slot)) {
            let incoming = adjoint[slot];
            graph.edges(slot, |from, slope| adjoint[from] += times(incoming, slope));
        }
        gradient.clear();
        gradient.extend(ends.map(|slot| adjoint[slot]));

        let (mut stack, mut left, mut right) = (Vec::new(), Vec::new(), Vec::new());
        let wanted = |slot: usize| matrices_by_x || follows_y(slot);
        let rules = (|slot: usize| self.columns[slot], wanted);
        jacobian.clear();
        for (output, row) in outputs.iter().skip(1).zip(0..) {
            expand(&graph, (output.slot as usize, row), rules, &mut stack, jacobian);
        }
        half.clear();
        for slot in steps.filter(|&slot| wanted(slot)) {
            graph.hessian_entries(slot, |a, b, second| {
                let weight = times(adjoint[slot], second);
                if !(wanted(a) && wanted(b)) {
                    return;
                } else if self.columns[a] != NONE && self.columns[b] != NONE {
                    return half.push((self.columns[a], self.columns[b], weight));
                }
                for (slot, terms) in [(a, &mut left), (b, &mut right)] {
                    terms.clear();
                    expand(&graph, (slot, 0), rules, &mut stack, terms);
                }
                for &(_, i, u) in &left {
                    half.extend(right.iter().map(|&(_, j, v)| (i, j, times(weight, u * v))));
                }
            });
        }
    }
}
