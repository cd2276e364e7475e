//! The record of one evaluation, and the thread-local place where it is written.

use super::{Scalar, Var};
use crate::{Matrix, threads::Threads};
use std::cell::RefCell;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};

/// The epoch of a constant. Its slot is 0, which no sweep reads.
pub(super) const CONSTANT: u32 = 0;
/// The epoch of a value computed from a `Var` that belongs to no running evaluation.
pub(super) const FOREIGN: u32 = 1;
/// Tapes reserve this many epochs at once, so that threads rarely touch the shared counter.
const EPOCH_BLOCK: u32 = 256;

static NEXT_EPOCH: AtomicU32 = AtomicU32::new(0);

thread_local! {
    static ACTIVE: RefCell<Option<Box<Tape>>> = const { RefCell::new(None) };
}

/// A mistake inside a closure. The result is NaN, and the tape remembers why.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Misuse {
    ForeignVar,
    Shape { operation: &'static str, expected: usize, found: usize },
    TooLarge(usize),
}

/// A scalar operation. With `a == b` it is unary, and `dd` is its second derivative;
/// otherwise it is bilinear, and `dd` is its mixed derivative.
#[derive(Clone, Copy)]
pub(super) struct Node {
    pub a: u32,
    pub b: u32,
    pub da: f64,
    pub db: f64,
    pub dd: f64,
}

/// An operation on whole vectors. `data` is an offset into [`Tape::data`].
pub(super) enum Kind {
    /// A constant matrix times the columns held in `input`.
    Product { matrix: Matrix, input: Range<usize> },
    /// An inner product. The data are the values of `a`, then those of `b`.
    Dot { a: Range<usize>, b: Range<usize>, data: usize },
    /// A separable function. The data are its slopes, then its curvatures if it is `curved`.
    Reduce { input: Range<usize>, data: usize, curved: bool },
    /// The sum of the slots listed in this part of [`Tape::terms`].
    Sum { terms: Range<usize> },
}

pub(super) struct Op {
    pub kind: Kind,
    pub output: Range<usize>,
    /// How many scalar nodes were recorded before it.
    pub nodes: usize,
}

/// Every value has a slot: first the inputs from slot 1, then results in the order of recording.
#[derive(Default)]
pub(super) struct Tape {
    pub epoch: u32,
    pub inputs: usize,
    pub slots: usize,
    pub nodes: Vec<Node>,
    pub ops: Vec<Op>,
    pub data: Vec<f64>,
    pub terms: Vec<u32>,
    pub scratch: Vec<f64>,
    /// Multiply-adds in vector operations, roughly.
    pub work: usize,
    /// Whether some operation came without second derivatives.
    pub opaque: bool,
    pub misuse: Option<Misuse>,
    pub threads: Threads,
}

impl Tape {
    /// Forgets the last evaluation, keeping its memory, and invalidates its `Var`s.
    pub fn reset(&mut self, inputs: usize) {
        self.epoch = if self.epoch == CONSTANT || self.epoch % EPOCH_BLOCK == EPOCH_BLOCK - 1 {
            NEXT_EPOCH.fetch_add(EPOCH_BLOCK, Ordering::Relaxed) + FOREIGN + 1
        } else {
            self.epoch + 1
        };
        (self.inputs, self.slots, self.work) = (inputs, inputs + 1, 0);
        (self.opaque, self.misuse) = (false, None);
        self.nodes.clear();
        self.ops.clear();
        self.data.clear();
        self.terms.clear();
    }

    /// Notes a misuse unless `var` is a constant or belongs to this evaluation.
    #[inline]
    pub fn admit(&mut self, var: Var) -> u32 {
        if var.epoch == self.epoch {
            return var.slot;
        }
        if var.epoch != CONSTANT {
            self.misuse.get_or_insert(Misuse::ForeignVar);
        }
        0
    }

    #[inline]
    pub fn push(&mut self, value: f64, node: Node) -> Var {
        self.nodes.push(node);
        self.slots += 1;
        Var { value, slot: (self.slots - 1) as u32, epoch: self.epoch }
    }

    /// Records a vector operation with `outputs` results, and returns the first with `value`.
    pub fn push_op(&mut self, kind: Kind, outputs: usize, value: f64) -> Var {
        let output = self.slots..self.slots + outputs;
        let first = Var { value, slot: output.start as u32, epoch: self.epoch };
        self.slots = output.end;
        self.ops.push(Op { kind, output, nodes: self.nodes.len() });
        first
    }

    /// The consecutive slots that hold `vector`, which is copied there if it is scattered.
    /// A constant vector has none.
    pub fn operand<S: Scalar>(&mut self, vector: &[S]) -> Option<Range<usize>> {
        let vars = S::as_vars(vector)?;
        let first = vars.first()?.slot;
        let id = |slot: u32, epoch: u32| u64::from(slot) | u64::from(epoch) << 32;
        let ids = vars.iter().zip(id(first, self.epoch)..);
        if ids.fold(0, |odd, (v, expected)| odd | (id(v.slot, v.epoch) ^ expected)) == 0 {
            return Some(first as usize..first as usize + vars.len());
        }
        if vars.iter().all(|v| v.is_constant()) {
            return None;
        }
        for &var in vars {
            let a = self.admit(var);
            self.push(var.value, Node { a, b: a, da: 1.0, db: 0.0, dd: 0.0 });
        }
        Some(self.slots - vars.len()..self.slots)
    }
}

/// Runs `write` on this thread's running evaluation, if there is one.
#[inline]
pub(super) fn with_active<R>(write: impl FnOnce(&mut Tape) -> R) -> Option<R> {
    let borrow =
        |active: &RefCell<Option<Box<Tape>>>| active.borrow_mut().as_deref_mut().map(write);
    ACTIVE.try_with(borrow).ok().flatten()
}

/// Marks the running evaluation as faulty, and returns NaN.
#[cold]
pub(super) fn misuse(misuse: Misuse) -> Var {
    with_active(|tape| _ = tape.misuse.get_or_insert(misuse));
    Var::FOREIGN
}

/// Makes `tape` this thread's running evaluation while `run` runs. The evaluation that it
/// interrupts, if any, comes back afterwards, even after a panic.
pub(super) fn activate<R>(tape: &mut Option<Box<Tape>>, run: impl FnOnce() -> R) -> R {
    struct Exchange<'t>(&'t mut Option<Box<Tape>>);
    impl Drop for Exchange<'_> {
        fn drop(&mut self) {
            *self.0 = ACTIVE.replace(self.0.take());
        }
    }
    *tape = ACTIVE.replace(tape.take());
    let _restore = Exchange(tape);
    run()
}
