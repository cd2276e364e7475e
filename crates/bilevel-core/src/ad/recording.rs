//! One recorded evaluation of a vector function, and the derivatives that it gives.

use super::Var;
use super::lanes::Lanes;
use super::tape::{self, Misuse, Tape};
use crate::threads::Threads;
use std::cell::Cell;
use std::slice::ChunksExactMut;

/// What one scalar node costs, in the multiply-adds of a matrix product.
const NODE_WORK: usize = 32;
/// Directions in one batched sweep: enough to fill the tiles of a matrix-matrix kernel.
const BATCH: usize = 16;
/// Fewer directions than this are cheaper one by one.
const SMALLEST_BATCH: usize = 4;
/// The longest tape that is swept in batches, whose lanes then take 32 MiB.
const BATCH_SLOTS: usize = 1 << 17;

/// The arguments to differentiate by. The others are constants, and leave no trace on the tape.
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
    /// Away only while the function runs.
    tape: Option<Box<Tape>>,
    inputs: Vec<Var>,
    outputs: Vec<Var>,
    /// How many leading inputs are constants.
    fixed: usize,
    adjoint: Vec<Lanes<1>>,
    single: Directions<1>,
    batch: Directions<BATCH>,
}

/// How every slot's value and adjoint change along `L` directions.
#[derive(Default)]
struct Directions<const L: usize> {
    tangent: Vec<Lanes<L>>,
    change: Vec<Lanes<L>>,
}

impl<const L: usize> Directions<L> {
    /// Sweeps along the unit vectors of at most `L` inputs, and writes a column for each.
    fn columns(
        &mut self,
        (tape, adjoint, outputs): (&Tape, &[f64], &[Var]),
        variables: &[usize],
        columns: &mut ChunksExactMut<f64>,
    ) {
        self.tangent.resize(tape.slots, [0.0; L]);
        self.tangent[..=tape.inputs].fill([0.0; L]);
        variables.iter().enumerate().for_each(|(lane, i)| self.tangent[1 + i][lane] = 1.0);
        tape.forward(&mut self.tangent);
        seed(&mut self.change, tape, &[], &[]);
        tape.reverse_along(adjoint, &self.tangent, &mut self.change);
        for (lane, column) in (0..variables.len()).zip(columns) {
            let (changes, slopes) = column.split_at_mut(tape.inputs);
            changes.iter_mut().zip(&self.change[1..]).for_each(|(to, from)| *to = from[lane]);
            for (slope, output) in slopes.iter_mut().zip(outputs.iter().skip(1)) {
                *slope = self.tangent[output.slot as usize][lane];
            }
        }
    }
}

impl Recording {
    pub fn new(threads: Threads) -> Self {
        Self { tape: Some(Box::new(Tape { threads, ..Tape::default() })), ..Self::default() }
    }

    /// Runs `function`, which appends its outputs to its last argument.
    pub fn record<R>(
        &mut self,
        (x, y): (&[f64], &[f64]),
        wrt: Wrt,
        function: impl FnOnce(&[Var], &[Var], &mut Vec<Var>) -> R,
    ) -> Result<R, Misuse> {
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
                Some(before) => {
                    let (first, epoch) = (before as u32 + 1, tape.epoch);
                    let var = |(i, &value)| Var { value, slot: first + i as u32, epoch };
                    self.inputs.extend(part.iter().enumerate().map(var));
                }
            }
        }
        self.outputs.clear();
        let (x, y) = self.inputs.split_at(x.len());
        let result = tape::activate(&mut self.tape, || function(x, y, &mut self.outputs));

        let tape = self.tape.get_or_insert_default();
        self.outputs.iter_mut().for_each(|output| output.slot = tape.admit(*output));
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

    /// Whether the tape lacks second derivatives.
    pub fn is_opaque(&self) -> bool {
        self.tape.as_ref().is_some_and(|tape| tape.opaque)
    }

    /// The cost of one pass over the tape, in multiply-adds, roughly.
    pub fn work(&self) -> usize {
        let of =
            |tape: &Tape| tape.work + NODE_WORK * (tape.nodes.len() + tape.ops.len()) + tape.slots;
        self.tape.as_deref().map_or(0, of)
    }

    /// The gradient of `Σ weightᵢ outputᵢ` by the inputs that are not fixed.
    pub fn gradient(&mut self, weights: &[f64]) -> &[f64] {
        let tape = self.tape.get_or_insert_default();
        seed(&mut self.adjoint, tape, &self.outputs, weights);
        tape.reverse(&mut self.adjoint);
        self.last_gradient()
    }

    /// The gradient last computed.
    pub fn last_gradient(&self) -> &[f64] {
        self.adjoint[1..=self.inputs.len() - self.fixed].as_flattened()
    }

    /// How the last gradient changes as the inputs move along `direction` and its weights along
    /// `shift`. The change of the outputs goes to `slopes`.
    pub fn curvature(&mut self, direction: &[f64], shift: &[f64], slopes: &mut [f64]) -> &[f64] {
        let tape = self.tape.get_or_insert_default();
        let Directions { tangent, change } = &mut self.single;
        tangent.resize(tape.slots, [0.0]);
        tangent[1..=tape.inputs].as_flattened_mut().copy_from_slice(direction);
        tape.forward(tangent);
        for (slope, output) in slopes.iter_mut().zip(&self.outputs) {
            [*slope] = tangent[output.slot as usize];
        }
        seed(change, tape, &self.outputs, shift);
        tape.reverse_along(self.adjoint.as_flattened(), tangent, change);
        change[1..=tape.inputs].as_flattened()
    }

    /// For each of `variables`, fills a column with the change of the last gradient along that
    /// input, followed by the slopes of the outputs after the first.
    pub fn hessian_columns(&mut self, variables: &[usize], mut columns: ChunksExactMut<f64>) {
        let tape = &**self.tape.get_or_insert_default();
        let recorded = (tape, self.adjoint.as_flattened(), &self.outputs[..]);
        for batch in variables.chunks(BATCH) {
            if batch.len() >= SMALLEST_BATCH && tape.slots <= BATCH_SLOTS {
                self.batch.columns(recorded, batch, &mut columns);
            } else {
                batch.iter().for_each(|&i| self.single.columns(recorded, &[i], &mut columns));
            }
        }
    }
}

fn seed<const L: usize>(
    adjoint: &mut Vec<Lanes<L>>,
    tape: &Tape,
    outputs: &[Var],
    weights: &[f64],
) {
    adjoint.clear();
    adjoint.resize(tape.slots, [0.0; L]);
    for (output, weight) in outputs.iter().zip(weights) {
        adjoint[output.slot as usize][0] += weight;
    }
}

thread_local! {
    /// The memory of the last free-standing derivative, kept for the next.
    static SPARE: Cell<Option<Box<Recording>>> = const { Cell::new(None) };
}

/// Records `function` and reads the result with `read`; `None` after a misuse.
fn differentiate<R>(
    point: &[f64],
    function: impl FnOnce(&[Var]) -> Var,
    read: impl FnOnce(&mut Recording) -> Option<R>,
) -> Option<R> {
    let mut recording = SPARE.take().unwrap_or_default();
    let recorded = recording.record((point, &[]), Wrt::Both, |v, _, out| out.push(function(v)));
    let result = recorded.ok().and_then(|()| read(&mut recording));
    SPARE.set(Some(recording));
    result
}

/// The value and gradient of `function` at `point`.
///
/// A misuse inside the function, such as a matrix of the wrong width, makes both NaN.
///
/// ```
/// # use bilevel_core as bilevel;
/// let (value, gradient) = bilevel::gradient(&[3.0, 2.0], |v| v[0] * v[1].powi(2));
/// assert_eq!((value, gradient), (12.0, vec![4.0, 12.0]));
/// ```
pub fn gradient(point: &[f64], function: impl FnOnce(&[Var]) -> Var) -> (f64, Vec<f64>) {
    let read = |r: &mut Recording| Some((r.outputs[0].value, r.gradient(&[1.0]).to_vec()));
    differentiate(point, function, read).unwrap_or_else(|| (f64::NAN, vec![f64::NAN; point.len()]))
}

/// The Hessian of `function` at `point`, times `direction`, exact to rounding.
///
/// The result is NaN after a misuse, for a direction of another length, and for a function that
/// calls [`external`](crate::external), which has no second derivatives.
///
/// ```
/// # use bilevel_core as bilevel;
/// let product = bilevel::hessian_vector(&[3.0, 2.0], &[0.0, 1.0], |v| v[0] * v[1].powi(2));
/// assert_eq!(product, [4.0, 6.0]);
/// ```
pub fn hessian_vector(
    point: &[f64],
    direction: &[f64],
    function: impl FnOnce(&[Var]) -> Var,
) -> Vec<f64> {
    let read = |recording: &mut Recording| {
        (direction.len() == point.len() && !recording.is_opaque()).then(|| {
            recording.gradient(&[1.0]);
            recording.curvature(direction, &[], &mut []).to_vec()
        })
    };
    differentiate(point, function, read).unwrap_or_else(|| vec![f64::NAN; point.len()])
}
