//! One recorded evaluation of a vector function, and the derivatives that it gives.

use super::Var;
use super::aggregates::{self, Aggregated, Aggregation};
use super::degree::{self, Degree};
use super::graph::Graph;
use super::lanes::{Lanes, aligned};
use super::memo::Memo;
use super::sparse::{Entry, Plan, Sparse};
use super::tape::{self, Kind, Misuse, Op, Tape};
use std::slice::ChunksExactMut;

/// The cost of one scalar node, in multiply-adds of a matrix product.
const NODE_WORK: usize = 32;
/// A matrix with this many times more rows than columns is tall.
const TALL: usize = 2;
/// The most lanes, over all slots, in a sweep along several directions: 64 MiB in its two buffers.
const BATCH_ENTRIES: usize = 1 << 22;

/// The arguments to differentiate with respect to. The others are constants, and are not recorded.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Wrt {
    /// Values only.
    Neither,
    /// The follower's variables.
    Y,
    /// The variables of both levels.
    #[default]
    Both,
}

#[derive(Default)]
pub(crate) struct Recording {
    /// `None` only while the function runs.
    tape: Option<Box<Tape>>,
    inputs: Vec<Var>,
    outputs: Vec<Var>,
    /// How many leading inputs are constants.
    fixed: usize,
    adjoint: Vec<Lanes<1>>,
    /// The directional derivatives of every slot's value and adjoint, from the last sweep.
    tangent: Vec<f64>,
    change: Vec<f64>,
    /// Whether the function read the value of a variable.
    pub value_read: bool,
    plan: Plan,
    /// The values that the next recording takes for products with y, with their slots.
    given: Vec<(u32, f64)>,
}

impl Recording {
    /// Runs `function`, which appends its outputs to its last argument.
    pub fn record<R>(
        &mut self,
        (x, y): (&[f64], &[f64]),
        wrt: Wrt,
        function: impl FnOnce(&[Var], &[Var], &mut Vec<Var>) -> R,
    ) -> Result<R, Misuse> {
        match self.given.is_empty() {
            true => self.set_inputs((x, y), wrt),
            false => self.keep_y(x),
        }
        self.run(x.len(), function)
    }

    fn set_inputs(&mut self, (x, y): (&[f64], &[f64]), wrt: Wrt) {
        self.fixed = match wrt {
            Wrt::Neither => x.len() + y.len(),
            Wrt::Y => x.len(),
            Wrt::Both => 0,
        };
        let tape = self.tape.get_or_insert_default();
        tape.reset(x.len() + y.len() - self.fixed);
        self.inputs.clear();
        for part in [x, y] {
            match self.inputs.len().checked_sub(self.fixed) {
                None => self.inputs.extend(part.iter().map(|&value| Var::constant(value))),
                Some(before) => self.inputs.extend(Var::run(before as u32 + 1, tape.epoch, part)),
            }
            tape.data.extend_from_slice(part);
        }
        let addresses = self.inputs.as_ptr_range();
        tape.arguments = (addresses.start.addr()..addresses.end.addr(), self.fixed);
    }

    /// Lets the next recording take the `values` of the aggregates in place of those of y, if it
    /// can. The last one must have been by x and y too.
    pub fn give(&mut self, aggregation: &Aggregation, values: impl Iterator<Item = f64>) {
        let fits =
            self.fixed == 0 && self.tape.as_deref().is_some_and(|tape| aggregation.fits(tape));
        if let Some(slots) = aggregation.products().filter(|_| fits) {
            self.given.extend(slots.iter().copied().zip(values));
        }
    }

    fn keep_y(&mut self, x: &[f64]) {
        let tape = self.tape.get_or_insert_default();
        tape.rewind();
        self.inputs.iter_mut().zip(x).for_each(|(input, &value)| input.value = value);
        tape.data[..x.len()].copy_from_slice(x);
        std::mem::swap(&mut tape.given, &mut self.given);
        tape.leaders = x.len();
    }

    fn run<R>(
        &mut self,
        nx: usize,
        function: impl FnOnce(&[Var], &[Var], &mut Vec<Var>) -> R,
    ) -> Result<R, Misuse> {
        self.outputs.clear();
        let (x, y) = self.inputs.split_at(nx);
        let run = || tape::activate(&mut self.tape, || function(x, y, &mut self.outputs));
        let result;
        (result, self.value_read) = degree::watch(run);

        let tape = self.tape.get_or_insert_default();
        for output in &mut self.outputs {
            output.slot = match tape.admit(*output).slot {
                slot if slot == 0 || output.is_identity() => slot,
                _ => tape.push_copy(*output).slot,
            };
        }
        match tape.misuse {
            Some(misuse) => Err(misuse),
            None if tape.slots > u32::MAX as usize => Err(Misuse::TooLarge(tape.slots)),
            None => Ok(result),
        }
    }

    /// Whether the evaluation that is running on this thread has seen a misuse, in `outputs` or before.
    pub fn misuse_so_far(outputs: &[Var]) -> Option<Misuse> {
        let check = |tape: &mut Tape| {
            outputs.iter().for_each(|&output| _ = tape.admit(output));
            tape.misuse
        };
        tape::with_active(check).flatten()
    }

    pub fn values(&self) -> impl Iterator<Item = f64> {
        self.outputs.iter().map(|output| output.value)
    }

    pub fn point(&self) -> impl Iterator<Item = f64> {
        self.inputs.iter().map(|input| input.value)
    }

    /// Ends the use of this recording, so that its memory does not keep a user's matrices alive.
    pub(super) fn release_matrices(&mut self) {
        let tape = self.tape.get_or_insert_default();
        tape.ops.clear();
        tape.memos.iter_mut().for_each(Memo::forget);
    }

    /// Whether the tape lacks second derivatives.
    pub fn is_opaque(&self) -> bool {
        self.tape.as_ref().is_some_and(|tape| tape.opaque)
    }

    pub fn is_matrix_free(&self) -> bool {
        self.tape.as_deref().is_some_and(Tape::is_matrix_free)
    }

    /// The size of the tape.
    pub fn bytes(&self) -> usize {
        self.tape.as_deref().map_or(0, Tape::bytes)
    }

    /// The cost of one pass over the tape, in multiply-adds, roughly.
    pub fn work(&self) -> usize {
        let of = |tape: &Tape| {
            let steps = tape.nodes.len() + tape.ops.len() + tape.terms.len();
            tape.work - tape.saved_work() + NODE_WORK * steps + tape.slots
        };
        self.tape.as_deref().map_or(0, of)
    }

    pub fn product_work(&self) -> usize {
        let of = |op: &Op| match &op.kind {
            Kind::Product { matrix, input } => matrix.work() * input.len() / matrix.cols().max(1),
            _ => 0,
        };
        self.tape.iter().flat_map(|tape| &tape.ops).map(of).sum()
    }

    /// Of the point's entries from `first` on, differentiates only those at these offsets.
    pub fn focus(&mut self, first: usize, entries: Option<&[usize]>) {
        let focus = &mut self.tape.get_or_insert_default().focus;
        focus.first = entries.map(|_| first);
        focus.entries.clear();
        focus.entries.extend(entries.into_iter().flatten());
    }

    pub fn diagonal(&mut self) -> &[f64] {
        let tape = self.tape.get_or_insert_default();
        let diagonal = aligned(&mut self.change, tape.slots);
        tape.diagonal(self.adjoint.as_flattened(), diagonal);
        diagonal[1..=tape.inputs].as_flattened()
    }

    /// How many multiply-adds are in products with dense matrices that are not tall.
    pub fn dense_work(&self) -> usize {
        let of = |op: &Op| match &op.kind {
            Kind::Product { matrix, input }
                if matrix.is_dense() && matrix.rows() < TALL * matrix.cols() =>
            {
                matrix.rows() * input.len()
            }
            _ => 0,
        };
        self.tape.iter().flat_map(|tape| &tape.ops).map(of).sum()
    }

    /// A recording in which each derivative is the sum of the squares of its terms in this one.
    pub fn squared(&self) -> Self {
        let tape = self.tape.as_deref().map(|tape| Box::new(tape.squared()));
        Self { tape, outputs: self.outputs.clone(), ..Self::default() }
    }

    /// The degree of each output in the inputs that are not fixed.
    pub fn degrees(&self) -> Vec<Degree> {
        let (tape, mut writers) = (self.fixed_tape(), Vec::new());
        let slots =
            tape.and_then(|tape| Graph::new(tape, &mut writers)).map(|graph| graph.degrees());
        let of = |output: &Var| {
            slots.as_ref().map_or(Degree::Other, |slots| slots[output.slot as usize])
        };
        self.outputs.iter().map(of).collect()
    }

    /// Whether the last gradient belongs to a quadratic whose products are all squares, with
    /// weights that are not negative.
    pub fn is_sum_of_squares(&self) -> bool {
        let (tape, mut writers) = (self.fixed_tape(), Vec::new());
        let Some(graph) = tape.and_then(|tape| Graph::new(tape, &mut writers)) else {
            return false;
        };
        let mut squares = true;
        for slot in graph.results() {
            let [weight] = self.adjoint[slot];
            graph.hessian_entries(slot, |a, b, entry| squares &= a == b && weight * entry >= 0.0);
        }
        squares && graph.degrees().iter().all(|&degree| degree <= Degree::Quadratic)
    }

    /// The sparse derivatives for the last gradient's weights, with or without auxiliary variables,
    /// if the tape holds them and their number of entries `fits`.
    pub fn sparse(
        &mut self,
        with_auxiliaries: bool,
        fits: impl FnOnce(u64) -> bool,
        sparse: &mut Sparse,
    ) -> Option<()> {
        let source = (self.tape.as_deref()?, &self.outputs[..], self.adjoint.as_flattened());
        self.plan.read(source, (with_auxiliaries, fits), sparse)
    }

    /// The tape, unless the function may branch.
    fn fixed_tape(&self) -> Option<&Tape> {
        self.tape.as_deref().filter(|_| !self.value_read)
    }

    /// The aggregates of the inputs after the first `nx`, if T has at most this `most` entries.
    pub fn aggregation(&self, nx: usize, most: u64) -> Option<Aggregation> {
        Aggregation::new(self.fixed_tape()?, &self.outputs, nx, most)
    }

    /// Derivatives by the aggregates, unless the tape has changed its form.
    pub fn aggregated(
        &self,
        (aggregation, weights): (&Aggregation, &[f64]),
        by_x: [bool; 2],
        out: &mut Aggregated,
    ) -> Option<()> {
        let tape = self.fixed_tape().filter(|tape| aggregation.fits(tape))?;
        aggregation.differentiate((tape, &self.outputs, weights), by_x, out);
        Some(())
    }

    /// The Jacobian of the outputs after the first, if it has at most this `most` entries.
    pub fn jacobian(&self, most: u64) -> Option<Vec<Entry>> {
        let (slots, mut writers) =
            (Vec::from_iter(self.outputs.iter().skip(1).map(|v| v.slot)), Vec::new());
        aggregates::rows(&Graph::new(self.tape.as_deref()?, &mut writers)?, &slots, 0, most)
    }

    /// The gradient of `Σ weightᵢ outputᵢ` with respect to the inputs that are not fixed.
    pub fn gradient(&mut self, weights: &[f64]) -> &[f64] {
        let tape = self.tape.get_or_insert_default();
        self.adjoint.resize(tape.slots, [0.0]);
        seed(&mut self.adjoint, &self.outputs, weights);
        tape.reverse(&mut self.adjoint, None);
        self.last_gradient()
    }

    /// Multiplies the weights of the last gradient by `factor`.
    pub fn scale_gradient(&mut self, factor: f64) {
        self.adjoint.iter_mut().for_each(|[entry]| *entry *= factor);
    }

    /// Makes the outputs from `first` on constant.
    pub fn make_constant(&mut self, first: usize) {
        self.outputs[first..].iter_mut().for_each(|output| *output = Var::constant(output.value));
    }

    /// The number of inputs that are not fixed.
    pub fn inputs(&self) -> usize {
        self.tape.as_ref().map_or(0, |tape| tape.inputs)
    }

    /// The gradient last computed.
    pub fn last_gradient(&self) -> &[f64] {
        self.adjoint[1..=self.inputs()].as_flattened()
    }

    /// The derivative of the last gradient along `direction` in the inputs and `shift` in the
    /// weights. The directional derivatives of the outputs go to `derivatives`.
    pub fn curvature(
        &mut self,
        direction: &[f64],
        shift: &[f64],
        derivatives: &mut [f64],
    ) -> &[f64] {
        let set_tangents =
            |inputs: &mut [Lanes<1>]| inputs.as_flattened_mut().copy_from_slice(direction);
        let (change, outputs) = self.sweep(set_tangents, shift);
        derivatives.iter_mut().zip(outputs).for_each(|(to, output)| [*to] = *output);
        change.as_flattened()
    }

    /// For each of `variables`, fills a column with that column of the Hessian for the last
    /// gradient's weights, followed by that of the Jacobian of the outputs after the first.
    pub fn hessian_columns(&mut self, mut variables: &[usize], mut columns: ChunksExactMut<f64>) {
        let room = BATCH_ENTRIES / self.adjoint.len().max(1);
        while !variables.is_empty() {
            // A batch is worth its cost when it is about half full.
            variables = match variables.len() {
                17.. if room >= 32 => self.batch::<32>(variables, &mut columns),
                3.. if room >= 8 => self.batch::<8>(variables, &mut columns),
                _ => self.batch::<1>(variables, &mut columns),
            };
        }
    }

    /// As [`Self::hessian_columns`], restricted to these `rows`. They must be the entries given to
    /// [`Self::focus`], and include all of `variables`. The other inputs are skipped.
    pub fn hessian_block(&mut self, variables: &[usize], rows: &[usize], out: &mut [f64]) {
        const L: usize = 8;
        let tape = self.tape.get_or_insert_default();
        let (tangent, change) =
            (aligned(&mut self.tangent, tape.slots), aligned(&mut self.change, tape.slots));
        tangent[..=tape.inputs].fill([0.0; L]);
        for (now, out) in variables.chunks(L).zip(out.chunks_mut(L * rows.len())) {
            now.iter().enumerate().for_each(|(lane, &i)| tangent[1 + i][lane] = 1.0);
            tape.forward(tangent, Some(now));
            rows.iter().for_each(|&i| change[1 + i] = [0.0; L]);
            change[1 + tape.inputs..].fill([0.0; L]);
            tape.reverse(change, Some((self.adjoint.as_flattened(), tangent)));
            for (lane, (column, &j)) in out.chunks_mut(rows.len()).zip(now).enumerate() {
                column.iter_mut().zip(rows).for_each(|(to, &i)| *to = change[1 + i][lane]);
                tangent[1 + j][lane] = 0.0;
            }
        }
    }

    /// Fills the columns of the first `L` of `variables`, and returns the others.
    fn batch<'v, const L: usize>(
        &mut self,
        variables: &'v [usize],
        columns: &mut ChunksExactMut<f64>,
    ) -> &'v [usize] {
        let (now, later) = variables.split_at(L.min(variables.len()));
        let set_tangents = |inputs: &mut [Lanes<L>]| {
            inputs.fill([0.0; L]);
            now.iter().enumerate().for_each(|(lane, &i)| inputs[i][lane] = 1.0);
        };
        let (change, outputs) = self.sweep(set_tangents, &[]);
        for (lane, column) in (0..now.len()).zip(columns) {
            let (top, bottom) = column.split_at_mut(change.len());
            top.iter_mut().zip(change).for_each(|(to, from)| *to = from[lane]);
            bottom.iter_mut().zip(outputs.clone().skip(1)).for_each(|(to, from)| *to = from[lane]);
        }
        later
    }

    /// The derivatives of the last gradient and of the outputs, along the directions that `set_tangents` sets.
    fn sweep<const L: usize>(
        &mut self,
        set_tangents: impl FnOnce(&mut [Lanes<L>]),
        shift: &[f64],
    ) -> (&[Lanes<L>], impl Iterator<Item = &Lanes<L>> + Clone) {
        let tape = self.tape.get_or_insert_default();
        let tangent = aligned(&mut self.tangent, tape.slots);
        tangent[0] = [0.0; L];
        set_tangents(&mut tangent[1..=tape.inputs]);
        tape.forward(tangent, None);
        let (tangent, change) = (&*tangent, aligned(&mut self.change, tape.slots));
        seed(change, &self.outputs, shift);
        tape.reverse(change, Some((self.adjoint.as_flattened(), tangent)));
        (&change[1..=tape.inputs], self.outputs.iter().map(|output| &tangent[output.slot as usize]))
    }
}

fn seed<const L: usize>(adjoint: &mut [Lanes<L>], outputs: &[Var], weights: &[f64]) {
    adjoint.as_flattened_mut().fill(0.0);
    for (output, weight) in outputs.iter().zip(weights) {
        adjoint[output.slot as usize][0] += weight;
    }
}
