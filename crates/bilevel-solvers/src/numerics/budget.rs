//! What a run may spend, what it has spent, and how it is cut short.

use crate::{Evaluations, Status};
use bilevel_core::Error;
use bilevel_core::internal::Ranks;
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

/// A negligible amount of work, about a millisecond.
pub(crate) const CHEAP_WORK: u64 = 10_000_000;
/// [`Meter::most`] keeps one part in this many.
const RESERVE: u32 = 5;
/// How often the cancellation flag is polled, where that takes a message or ends a wait.
pub(crate) const POLL: Duration = Duration::from_millis(20);

/// Evaluations and time that are kept for later.
pub(crate) type Reserve = (u64, Duration);

/// Why a computation was abandoned.
#[derive(Debug)]
pub(crate) enum Halt {
    Error(Box<Error>),
    Status(Status),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Error(Box::new(error))
    }
}

impl Halt {
    /// For calls that return no status.
    pub fn into_error(self) -> Error {
        match self {
            Self::Error(error) => *error,
            Self::Status(status) => Error::Unsupported {
                method: "this call",
                feature: format!("a run that ends with {status:?}"),
                advice: status.advice(),
            },
        }
    }
}

pub(crate) type Outcome<T> = Result<T, Halt>;

/// Splits a halt into an error for the user, and a status for the solution.
pub(crate) fn settle<T>(outcome: Outcome<T>) -> Result<Result<T, Status>, Error> {
    match outcome {
        Ok(value) => Ok(Ok(value)),
        Err(Halt::Status(status)) => Ok(Err(status)),
        Err(Halt::Error(error)) => Err(*error),
    }
}

/// The user's flag, and the time and result of the last poll across the ranks.
struct Cancellation(Arc<AtomicBool>, Mutex<(Instant, bool)>);

/// Counts one thread's evaluations, and halts it at its limits.
pub(crate) struct Meter {
    evaluations: Cell<Evaluations>,
    work: Cell<u64>,
    limit: Cell<u64>,
    deadline: Cell<Option<Instant>>,
    began: Instant,
    cancellation: Option<Arc<Cancellation>>,
    lifted: Cell<bool>,
    /// Whose clock it reads.
    ranks: Ranks,
}

impl Meter {
    /// The time starts now. A limit too long to represent is none.
    pub fn new(limit: u64, time: Option<Duration>, ranks: &Ranks) -> Self {
        let began = ranks.now();
        Self {
            evaluations: Cell::default(),
            work: Cell::new(0),
            limit: Cell::new(limit),
            deadline: Cell::new(time.and_then(|time| began.checked_add(time))),
            began,
            cancellation: None,
            lifted: Cell::new(false),
            ranks: ranks.clone(),
        }
    }

    /// This meter, which also halts with [`Status::Stopped`] once `flag` is set.
    pub fn cancelled_by(self, flag: Option<Arc<AtomicBool>>) -> Self {
        let watch = |flag| Arc::new(Cancellation(flag, Mutex::new((self.began, false))));
        Self { cancellation: flag.map(watch), ..self }
    }

    pub fn unlimited() -> Self {
        Self::new(u64::MAX, None, &Ranks::ALONE)
    }

    /// A fresh meter with one of `parts` equal shares of what is left here.
    pub fn share(&self, parts: usize) -> Self {
        Self {
            deadline: self.deadline.clone(),
            cancellation: self.cancellation.clone(),
            lifted: self.lifted.clone(),
            ..Self::new(self.evaluations_left() / parts as u64, None, &self.ranks)
        }
    }

    /// A fresh meter with most of what is left here, in evaluations and in time. The rest is kept
    /// for turning the point that is reached into a solution.
    pub fn most(&self) -> Self {
        let (most, kept) = (self.share(1), self.time_left().unwrap_or_default() / RESERVE);
        most.limit.set(most.limit.get() - most.limit.get() / u64::from(RESERVE));
        most.deadline.set(self.deadline.get().map(|deadline| deadline - kept));
        most
    }

    /// Does `work` with these evaluations and this time kept back, but at most half of what is left.
    pub fn keeping<R>(&self, (evaluations, time): Reserve, work: impl FnOnce() -> R) -> R {
        let (limit, deadline) = (self.limit.get(), self.deadline.get());
        let kept = time.min(self.time_left().unwrap_or_default() / 2);
        self.limit.set(limit - evaluations.min(self.evaluations_left() / 2));
        self.deadline.set(deadline.map(|deadline| deadline - kept));
        let result = work();
        self.limit.set(limit);
        self.deadline.set(deadline);
        result
    }

    /// This meter, with at most this many `evaluations`.
    pub fn capped(self, evaluations: u64) -> Self {
        self.limit.set(self.limit.get().min(evaluations));
        self
    }

    /// Does `work` on a `share` of this meter, and counts what that has spent.
    pub fn spend<R>(&self, share: Meter, work: impl FnOnce(&Meter) -> R) -> R {
        let result = work(&share);
        self.absorb(share.evaluations(), share.work());
        result
    }

    /// Counts what a share has spent.
    pub fn absorb(&self, evaluations: Evaluations, work: u64) {
        self.evaluations.set(self.evaluations().plus(evaluations));
        self.work.set(self.work() + work);
    }

    /// Whether half of the evaluations are gone.
    pub fn is_nearly_spent(&self) -> bool {
        self.evaluations().total() >= self.limit.get() / 2
    }

    /// Removes the limits, so that the last point can be reported on.
    pub fn lift(&self) {
        self.limit.set(u64::MAX);
        self.deadline.set(None);
        self.lifted.set(true);
    }

    /// Pays for one evaluation in advance, on the count that `kind` picks.
    pub fn charge(&self, kind: impl FnOnce(&mut Evaluations) -> &mut u64) -> Outcome<()> {
        self.check()?;
        let mut evaluations = self.evaluations.get();
        *kind(&mut evaluations) += 1;
        self.evaluations.set(evaluations);
        Ok(())
    }

    /// Pays for `count` Hessian-vector products in advance.
    pub fn charge_products(&self, count: usize) -> Outcome<()> {
        (0..count).try_for_each(|_| self.charge(|counts| &mut counts.hessian_products))
    }

    /// Halts if either limit is reached.
    pub fn check(&self) -> Outcome<()> {
        if self.evaluations().total() >= self.limit.get() {
            return Err(Halt::Status(Status::EvaluationLimit));
        }
        self.check_clock()
    }

    pub fn check_clock(&self) -> Outcome<()> {
        self.ranks.check()?;
        match self.deadline.get() {
            Some(deadline) if self.ranks.now() >= deadline => Err(Halt::Status(Status::TimeLimit)),
            _ if self.is_cancelled() => Err(Halt::Status(Status::Stopped)),
            _ => Ok(()),
        }
    }

    /// Whether the flag is set, on any rank.
    pub fn is_cancelled(&self) -> bool {
        let Some(Cancellation(flag, polled)) = self.cancellation.as_deref() else { return false };
        if self.lifted.get() || !self.ranks.is_shared() {
            return !self.lifted.get() && flag.load(Relaxed);
        }
        let mut polled = polled.lock().unwrap_or_else(PoisonError::into_inner);
        if self.ranks.now() >= polled.0 + POLL {
            *polled = (self.ranks.now(), self.ranks.any("cancel", [flag.load(Relaxed)])[0]);
        }
        polled.1
    }

    pub fn elapsed(&self) -> Duration {
        self.ranks.now() - self.began
    }

    pub fn time_left(&self) -> Option<Duration> {
        Some(self.deadline.get()?.saturating_duration_since(self.ranks.now()))
    }

    pub fn evaluations_left(&self) -> u64 {
        self.limit.get().saturating_sub(self.evaluations().total())
    }

    pub fn evaluations(&self) -> Evaluations {
        self.evaluations.get()
    }

    /// The multiply-adds spent so far, roughly. Unlike the clock, this is repeatable.
    pub fn work(&self) -> u64 {
        self.work.get()
    }

    pub fn add_work(&self, work: usize) {
        self.work.set(self.work.get() + work as u64);
    }
}
