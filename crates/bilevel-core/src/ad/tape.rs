//! The record of one evaluation, and the thread-local place where it is written.

use super::memo::Memo;
use super::var::{CONSTANT, EPOCH_BITS, FOREIGN, Partial, Scalar, Var};
use crate::Matrix;
use std::cell::RefCell;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};

/// Tapes reserve this many epochs at once, so that threads rarely touch the shared counter.
const EPOCH_BLOCK: u32 = 256;

static NEXT_EPOCH: AtomicU32 = AtomicU32::new(0);

thread_local! {
    static ACTIVE: RefCell<Option<Box<Tape>>> = const { RefCell::new(None) };
}

/// A mistake inside a closure, which is stored in the tape and reported afterwards.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Misuse {
    ForeignVar,
    Shape {
        operation: &'static str,
        expected: usize,
        found: usize,
    },
    TooLarge(usize),
    /// This many bytes could not be allocated.
    OutOfMemory(usize),
}

/// A function of two slots.
#[derive(Clone, Copy)]
pub(super) struct Node {
    pub a: Partial,
    pub b: Partial,
    pub mixed: f64,
}

/// Where a vector's slots are, and where [`Tape::data`] holds its values.
#[derive(Clone, PartialEq)]
pub(super) struct Operand {
    /// Empty for a constant vector.
    pub slots: Range<usize>,
    pub values: Range<usize>,
}

/// An operation on whole vectors.
pub(super) enum Kind {
    /// A constant matrix times the columns held in `input`.
    Product { matrix: Matrix, input: Range<usize> },
    /// An inner product.
    Dot(Operand, Operand),
    /// A sum of functions of one slot each, listed in this part of [`Tape::terms`].
    Sum(Range<usize>),
}

pub(super) struct Op {
    pub kind: Kind,
    pub output: Range<usize>,
    /// How many scalar nodes were recorded before it.
    pub nodes: usize,
}

/// The inputs whose derivatives are wanted.
#[derive(Default)]
pub(super) struct Focus {
    /// The index in the point from which derivatives are restricted, if they are.
    pub first: Option<usize>,
    /// The wanted entries, sorted, as offsets from `first`.
    pub entries: Vec<usize>,
}

/// Every value has a slot: first the inputs from slot 1, then results in the order of recording.
#[derive(Default)]
pub(super) struct Tape {
    pub epoch: u32,
    pub inputs: usize,
    pub slots: usize,
    pub nodes: Vec<Node>,
    pub ops: Vec<Op>,
    /// The point, fixed arguments first, then the values of other operands.
    pub data: Vec<f64>,
    pub terms: Vec<Partial>,
    /// The addresses of the closure's arguments, and how many of them are fixed.
    pub arguments: (Range<usize>, usize),
    /// Buffers for the terms of unfinished sums.
    pub spare: Vec<Vec<Var>>,
    /// One for each matrix product, in the order of recording.
    pub memos: Vec<Memo>,
    pub products: usize,
    /// Unless it is empty, products with y are not computed. These slots of theirs, in ascending
    /// order, have these values, and no output depends on the others.
    pub given: Vec<(u32, f64)>,
    /// The number of inputs before those of y, while values are given.
    pub leaders: usize,
    /// Multiply-adds in vector operations, roughly.
    pub work: usize,
    /// Whether some operation came without second derivatives.
    pub opaque: bool,
    pub misuse: Option<Misuse>,
    pub focus: Focus,
}

impl Tape {
    /// Forgets the last evaluation, keeping its memory, and invalidates its `Var`s.
    pub fn reset(&mut self, inputs: usize) {
        self.epoch = if self.epoch == CONSTANT || self.epoch % EPOCH_BLOCK == EPOCH_BLOCK - 1 {
            NEXT_EPOCH.fetch_add(EPOCH_BLOCK, Ordering::Relaxed) % (1 << EPOCH_BITS) + FOREIGN + 1
        } else {
            self.epoch + 1
        };
        self.inputs = inputs;
        self.data.clear();
        self.rewind();
    }

    /// Forgets all but the inputs, whose `Var`s stay valid.
    pub fn rewind(&mut self) {
        (self.slots, self.work, self.products) = (self.inputs + 1, 0, 0);
        (self.opaque, self.misuse) = (false, None);
        self.nodes.clear();
        self.ops.clear();
        self.data.truncate(self.inputs);
        self.terms.clear();
        self.given.clear();
    }

    /// The given results of a product with these `input` slots, whose own begin at `first`.
    pub fn given_product(&self, input: &Range<usize>, first: Var, len: usize) -> Option<Vec<Var>> {
        if self.given.is_empty() || input.start <= self.leaders || input.end > self.inputs + 1 {
            return None;
        }
        let mut results =
            Vec::from_iter((first.slot..).take(len).map(|slot| Var::at(slot, self.epoch, 0.0)));
        let later = &self.given[self.given.partition_point(|given| given.0 < first.slot)..];
        for &(slot, value) in
            later.iter().take_while(|given| ((given.0 - first.slot) as usize) < len)
        {
            results[(slot - first.slot) as usize].value = value;
        }
        Some(results)
    }

    /// The size of what has been recorded, with a value and a derivative for each result.
    pub fn bytes(&self) -> usize {
        let results = self.slots.saturating_sub(self.inputs);
        size_of_val(&self.nodes[..])
            + size_of_val(&self.ops[..])
            + size_of_val(&self.terms[..])
            + size_of::<f64>() * (self.data.len() + 2 * results)
    }

    /// Notes a misuse unless `var` is a constant or belongs to this evaluation.
    #[inline]
    pub fn admit(&mut self, var: Var) -> Partial {
        if !var.belongs(self.epoch) {
            self.misuse.get_or_insert(Misuse::ForeignVar);
        }
        var.partial(self.epoch)
    }

    #[inline]
    pub fn push(&mut self, value: f64, node: Node) -> Var {
        if has_room(&mut self.nodes, 1, &mut self.misuse) {
            self.nodes.push(node);
        }
        self.slots += 1;
        Var::at((self.slots - 1) as u32, self.epoch, value)
    }

    /// Gives `var` the next slot.
    pub fn push_copy(&mut self, var: Var) -> Var {
        let node = Node { a: self.admit(var), b: Partial::default(), mixed: 0.0 };
        self.push(var.value, node)
    }

    /// Records a vector operation with `outputs` results, and returns the first with `value`.
    pub fn push_op(&mut self, kind: Kind, outputs: usize, value: f64) -> Var {
        let output = self.slots..self.slots + outputs;
        let first = Var::at(output.start as u32, self.epoch, value);
        self.slots = output.end;
        self.ops.push(Op { kind, output, nodes: self.nodes.len() });
        first
    }

    /// Lays out the values of `vector`, and its slots, consecutively.
    pub fn operand<S: Scalar>(&mut self, vector: &[S]) -> Operand {
        let vars = S::as_vars(vector).unwrap_or_default();
        self.argument(vars).unwrap_or_else(|| {
            let start = self.data.len();
            self.data.extend(vector.iter().map(|&entry| entry.into().value));
            Operand { slots: self.slots_of(vars), values: start..self.data.len() }
        })
    }

    /// Consecutive slots with the derivatives of `vars`, which are copied unless they already
    /// occupy such slots. The range is empty for constants.
    pub fn slots_of(&mut self, vars: &[Var]) -> Range<usize> {
        if vars.iter().all(|var| var.is_constant()) {
            return 0..0;
        }
        // Comparing bits, with no early exit, lets the compiler use vector instructions.
        let bits = |var: Var| {
            [
                u64::from(var.slot) | u64::from(var.tag) << 32,
                var.slope.to_bits(),
                var.curvature.to_bits(),
            ]
        };
        let [id, slope, curvature] = bits(Var::at(vars[0].slot, self.epoch, 0.0));
        let odd = vars.iter().zip(id..).fold(0, |odd, (&var, id)| {
            let found = bits(var);
            odd | (found[0] ^ id) | (found[1] ^ slope) | (found[2] ^ curvature)
        });
        if odd == 0 {
            return vars[0].slot as usize..vars[0].slot as usize + vars.len();
        }
        vars.iter().for_each(|&var| _ = self.push_copy(var));
        self.slots - vars.len()..self.slots
    }

    /// Recognises a slice of the closure's arguments by its address, which saves reading it. They
    /// cannot change while the closure borrows them.
    fn argument(&self, vars: &[Var]) -> Option<Operand> {
        let ((addresses, fixed), address) = (&self.arguments, vars.as_ptr().addr());
        let start =
            addresses.contains(&address).then(|| (address - addresses.start) / size_of::<Var>())?;
        let slots = start.checked_sub(*fixed).map_or(0..0, |i| i + 1..i + 1 + vars.len());
        Some(Operand { slots, values: start..start + vars.len() })
    }
}

/// Reserves `more` entries, or else records the failure. The length of a closure's tape is known
/// only once it has run, so the check of free memory cannot cover its first evaluation.
#[inline]
pub(super) fn has_room<T>(entries: &mut Vec<T>, more: usize, misuse: &mut Option<Misuse>) -> bool {
    #[cold]
    fn grow<T>(entries: &mut Vec<T>, more: usize, misuse: &mut Option<Misuse>) -> bool {
        // After a misuse the tape is never read, so it need not grow.
        if misuse.is_none() && entries.try_reserve(more).is_err() {
            let wanted = entries.len().saturating_add(more.max(entries.len()));
            *misuse = Some(Misuse::OutOfMemory(wanted.saturating_mul(size_of::<T>())));
        }
        misuse.is_none()
    }
    entries.capacity() - entries.len() >= more || grow(entries, more, misuse)
}

/// Runs `write` on this thread's running evaluation, if there is one.
#[inline]
pub(super) fn with_active<R>(write: impl FnOnce(&mut Tape) -> R) -> Option<R> {
    let borrow =
        |active: &RefCell<Option<Box<Tape>>>| active.borrow_mut().as_deref_mut().map(write);
    ACTIVE.try_with(borrow).ok().flatten()
}

/// Records a misuse in the running evaluation, and returns NaN.
#[cold]
pub(super) fn misuse(misuse: Misuse) -> Var {
    with_active(|tape| _ = tape.misuse.get_or_insert(misuse));
    Var::foreign(f64::NAN)
}

/// Swaps a tape with this thread's running evaluation, and swaps back when dropped.
struct Exchange<'t>(&'t mut Option<Box<Tape>>);

impl<'t> Exchange<'t> {
    #[inline]
    fn new(tape: &'t mut Option<Box<Tape>>) -> Self {
        *tape = ACTIVE.replace(tape.take());
        Self(tape)
    }
}

impl Drop for Exchange<'_> {
    #[inline]
    fn drop(&mut self) {
        *self.0 = ACTIVE.replace(self.0.take());
    }
}

/// Makes `tape` this thread's running evaluation while `run` runs. The evaluation that it
/// interrupts, if any, comes back afterwards, even after a panic.
pub(super) fn activate<R>(tape: &mut Option<Box<Tape>>, run: impl FnOnce() -> R) -> R {
    let _exchange = Exchange::new(tape);
    run()
}

/// Runs `write` on the running evaluation, or else on a tape whose results are all foreign.
///
/// The evaluation is suspended meanwhile, so `write` may run other code that uses `Var`s: a
/// user's operator, or a job that this thread steals.
pub(super) fn suspended<R>(write: impl FnOnce(&mut Tape) -> R) -> R {
    let mut held = None;
    match Exchange::new(&mut held).0.as_deref_mut() {
        Some(tape) => write(tape),
        None => write(&mut Tape { epoch: FOREIGN, ..Tape::default() }),
    }
}
