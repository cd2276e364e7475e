//! A bounded search for descent from a point whose certificate holds.
//!
//! Clarke stationarity also holds at maxima, at saddles, on kinks with a falling side, and on
//! plateaus. Multipliers of the wrong sign point to the kinks' other sides, restarts find negative
//! curvature, and values show what no derivative does.

use crate::lower::Lower;
use crate::numerics::{CHEAP_WORK, Meter, Outcome};
use crate::problem::{
    Candidate, Context, Duals, Iterate, Monitor, Oracle, Penalty, Run, Scale, Scaled, Start,
    Tolerance,
};
use crate::verify::certificate::ORDINARY;
use crate::{Descent, Progress, Status};
use bilevel_core::Error;

/// The work of a run that is cheap to repeat, a few milliseconds.
pub(super) const WORK: u64 = 5 * CHEAP_WORK;
/// What the whole search may always take, which no user notices. Each part may take a tenth.
const LEAST_WORK: u64 = 6 * WORK;

/// The local methods, as a source of trial points. The verifier compares their values itself.
pub(crate) trait LocalSearch {
    fn run(
        &self,
        start: Start,
        scale: &Scale,
        monitor: Monitor,
        meter: &Meter,
    ) -> Result<Run, Error>;
    fn probe(&self, probe: &mut Probe) -> Outcome<Found>;
    /// A solution of the lower level at the x of `at` with low `costs`, if a method has a way to one.
    fn other_solution(
        &self,
        meter: &Meter,
        at: &Iterate,
        costs: &[f64],
    ) -> Outcome<Option<Iterate>>;
}

/// A request for a point near `at` whose scaled objective is below `goal`, which is `gain` below its own.
pub(crate) struct Probe<'a> {
    pub oracle: Oracle<'a>,
    pub monitor: Monitor<'a>,
    pub at: Scaled,
    pub goal: f64,
    pub gain: f64,
    /// What may be spent after the first tries, and the meter's work at which the whole search ends.
    pub work: u64,
    pub until: u64,
    /// Whether a method has tried the adjacent pieces of the lower level's KKT conditions by its own
    /// means, so that a later one may leave out what it cannot afford.
    pub searched: bool,
}

/// What a search has found.
pub(crate) enum Found {
    /// A lower point, and what is claimed of it. From a probe, `Unbounded` only says that it lies
    /// far out on a descent with no end in sight.
    Improved(Candidate, Status),
    Nothing,
    /// There may be one, but there was no work, or no sparse derivative, to find it with.
    OutOfWork,
}

impl Found {
    pub fn descent(&self) -> Descent {
        match self {
            Self::Improved(..) => Descent::Found,
            Self::Nothing => Descent::NoneFound,
            Self::OutOfWork => Descent::OutOfWork,
        }
    }

    /// This if it is a lower point, or else the more telling of this and the `next` search.
    pub fn or_else(self, next: impl FnOnce() -> Outcome<Self>) -> Outcome<Self> {
        Ok(match self {
            Self::Improved(..) => self,
            _ => Some(next()?).filter(|next| !matches!(next, Self::Nothing)).unwrap_or(self),
        })
    }
}

/// What is known of the point to search around.
#[derive(Clone, Copy)]
pub(crate) struct Centre<'h> {
    pub point: &'h Candidate,
    /// The scaling that judged it.
    pub scale: &'h Scale,
    /// The start that led to it, and the evaluations and work which that took.
    pub start: usize,
    pub cost: (u64, u64),
}

pub(crate) struct DescentSearch<'l> {
    pub(super) context: Context<'l>,
    pub(super) methods: &'l dyn LocalSearch,
    pub(super) centre: Centre<'l>,
    pub(super) meter: &'l Meter,
    /// Whether to accept all that a search with less work would have.
    pub lenient: bool,
    pub history: Vec<Progress>,
    /// A lower point that the search had reached when it was halted.
    pub best_at_halt: Option<Candidate>,
    /// The solver of the last trial point, with its factors.
    pub(super) lower: Option<Lower<'l>>,
    /// The least change of the objective that counts.
    resolution: f64,
    until: u64,
}

impl<'l> DescentSearch<'l> {
    pub fn new(
        context: Context<'l>,
        methods: &'l dyn LocalSearch,
        centre: Centre<'l>,
        meter: &'l Meter,
    ) -> Self {
        let Centre { point, scale, .. } = centre;
        // A violation within the tolerance gains up to its multiplier times that.
        let Duals { constraints, adjoint, .. } = scale.scaled(&point.iterate).duals;
        let sum: f64 = constraints.iter().chain(&adjoint).map(|m| m.abs().min(ORDINARY)).sum();
        let resolution =
            context.resolution(scale, point.objective) + context.tolerance * sum / scale.upper[0];
        let until = meter.work() + centre.cost.1.max(LEAST_WORK);
        Self {
            context,
            methods,
            centre,
            meter,
            lenient: false,
            history: Vec::new(),
            best_at_halt: None,
            lower: None,
            resolution,
            until,
        }
    }

    pub fn search(&mut self) -> Outcome<Found> {
        self.probe()?.or_else(|| self.compare_values())?.or_else(|| self.restart_nearby())
    }

    /// The work that one part of the search may take after its first tries.
    pub(super) fn allowance(&self) -> u64 {
        (self.centre.cost.1 / 3).max(LEAST_WORK / 10)
    }

    /// The work that is left, until the search has cost as much as the run that it checks.
    pub(super) fn work_left(&self) -> u64 {
        self.until.saturating_sub(self.meter.work())
    }

    /// Whether that is too little for another part.
    pub fn is_spent(&self) -> bool {
        self.work_left() < self.allowance()
    }

    /// What a point's objective must be below to count as lower.
    pub(super) fn goal(&self) -> f64 {
        self.centre.point.objective - self.resolution
    }

    /// What it must reach to count as higher.
    pub(super) fn ceiling(&self) -> f64 {
        self.centre.point.objective + self.resolution
    }

    pub(super) fn is_lower(&self, point: &Candidate) -> bool {
        self.context.is_clearly_below(point, self.centre.point.objective, self.centre.scale)
    }

    /// Whether `point` gains only what it often can, as a certified point may lie beside a kink.
    pub fn is_slight(&self, point: &Candidate) -> bool {
        let gain = self.centre.scale.upper[0] * (self.centre.point.objective - point.objective);
        gain < Tolerance::new(self.context.tolerance).radius
    }

    /// Asks the methods for a lower point nearby.
    fn probe(&mut self) -> Outcome<Found> {
        let Centre { point, scale, start, .. } = self.centre;
        let mut probe = Probe {
            oracle: self.context.oracle(scale, self.meter),
            monitor: Monitor::new(self.context.watch, start, Default::default()),
            at: scale.scaled(&point.iterate),
            goal: scale.upper[0] * self.goal(),
            gain: scale.upper[0] * self.resolution,
            work: self.allowance(),
            until: self.until,
            searched: false,
        };
        let (trial, Probe { mut monitor, .. }) = (self.methods.probe(&mut probe), probe);
        self.history.append(&mut monitor.history);
        self.best_at_halt = monitor.best.filter(|best| trial.is_err() && self.is_lower(best));
        let Ok(Found::Improved(lower, status)) = trial else { return trial };
        if self.lenient && self.is_slight(&lower) {
            return Ok(Found::OutOfWork);
        } else if status == Status::Unbounded {
            let run = self.run(&lower.iterate, Penalty::MEDIUM, None, u64::MAX)?;
            if self.has_settled_lower(&run) {
                return Ok(Found::Improved(run.end, run.status));
            }
        }
        Ok(Found::Improved(lower, Status::Converged))
    }
}
