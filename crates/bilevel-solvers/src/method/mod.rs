//! Local methods: how one run descends. All of them are this library's own, and Lu and Mei's are
//! in [`paper`](crate::paper).
//!
//! To add one, implement [`LocalMethod`] in a new folder, and list it in [`METHODS`].

mod alternating;
mod gap;
pub(crate) mod grid;
mod implicit;
mod penalty;
mod smoothing;
mod sqp;

use crate::Status;
use crate::lower::Lower;
use crate::numerics::{Meter, Outcome};
use crate::problem::{Candidate, Context, Fit, Iterate, Monitor, Oracle, Scaled, Tolerance};
use crate::verify::descent::{Found, Probe};
use bilevel_core::internal::Model;

/// Among those that fit equally well, the earlier one goes first.
pub(crate) const METHODS: &[&dyn LocalMethod] = &[
    &alternating::Alternating,
    &implicit::Implicit,
    &penalty::ValuePenalty,
    &smoothing::Smoothing,
    &gap::Gap,
    &sqp::Sqp,
];

/// The methods that are valid for a problem: the first choice, and then the others in their order.
pub(crate) fn methods(context: &Context) -> Vec<(Fit, &'static dyn LocalMethod)> {
    let mut valid =
        Vec::from_iter(METHODS.iter().filter_map(|&method| Some((method.fit(context)?, method))));
    valid.sort_by_key(|entry| entry.0);
    valid
}

pub(crate) trait LocalMethod: Sync {
    /// For the progress table.
    fn name(&self) -> &'static str;

    /// How well it suits a problem, if it is valid there.
    fn fit(&self, context: &Context) -> Option<Fit>;

    /// Improves `iterate`, and calls [`Monitor::step`] once for each iteration.
    fn run(&self, workspace: &mut Workspace, iterate: &mut Scaled) -> Outcome<Finish>;

    fn starts(&self, _: &Model) -> StartPolicy {
        StartPolicy::default()
    }

    /// For multistart and a tree's nodes, if the method's factors repay keeping between runs.
    fn warm_solver<'a>(&self, _: Context<'a>, _: &'a Meter) -> Option<Box<dyn WarmSolver + 'a>> {
        None
    }

    /// Guesses at the multipliers of both levels, for a point that comes without any.
    fn multipliers(&self, _: Context, _: &mut Oracle, _: &Scaled) -> Outcome<Vec<Scaled>> {
        Ok(Vec::new())
    }

    /// Suggests the follower's solution at the x of `at` on which these linear `costs` are lowest.
    /// They cover y and the multipliers, and all is in the user's units.
    fn other_solution(
        &self,
        _: Context,
        _: &Meter,
        _at: &Iterate,
        _costs: &[f64],
    ) -> Outcome<Option<Iterate>> {
        Ok(None)
    }

    /// Suggests a lower point beside a stationary one, for the verifier to check.
    fn probe(&self, _: Context, _: &mut Probe) -> Outcome<Found> {
        Ok(Found::Nothing)
    }
}

/// What a method works with.
pub(crate) struct Workspace<'r, 'a, 'w> {
    pub context: Context<'a>,
    pub tolerance: Tolerance,
    pub oracle: &'r mut Oracle<'a>,
    pub lower: Lower<'a>,
    pub monitor: &'r mut Monitor<'w>,
    /// Whether y should first become the lower level's solution, for a method that lets it differ.
    pub solve_lower: bool,
    /// The evaluations after which a first-order method pauses.
    pub patience: u64,
}

/// How a method ended by its own account.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Finish {
    Solved,
    Stalled,
    /// It has paused, so that another method may try.
    Slow,
    /// Its penalty parameters reached their limits with the constraints far from met.
    Infeasible,
    /// The objective kept falling until the point outgrew its scaling.
    Diverged,
}

/// Which further starts repay their cost, beside seeded points.
#[derive(Clone, Copy, Default)]
pub(crate) struct StartPolicy {
    /// The first point again, with smaller penalty parameters.
    pub smaller_penalties: bool,
    /// The best points of a coarse grid search.
    pub grid: bool,
    /// None at all, once the first has converged.
    pub single: bool,
    /// Whether the method solves the lower level at each x, so that its first point is feasible.
    pub stays_feasible: bool,
}

/// Which start of a warm solver this is.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Turn<'p> {
    /// At the user's x and y.
    Given(&'p [f64]),
    Seeded(usize),
    /// A last descent from the best minimum so far.
    Last,
}

/// Runs that each begin with the factors of the last. All points are in the user's units.
pub(crate) trait WarmSolver {
    fn start(&mut self, turn: Turn, monitor: &mut Monitor) -> Outcome<(Iterate, Status)>;

    /// The lower level's solution at `x`, or as near to that as the constraints allow.
    fn respond(&mut self, x: &[f64]) -> Outcome<Option<Candidate>>;

    /// Solves the lower level at `x` as if the leader had no constraints, and then meets those
    /// again, within the bounds of this restricted `model`.
    fn move_to(&mut self, model: &Model, x: &[f64]) -> Outcome<()>;

    /// Descends from the last point within those bounds, unless they leave no feasible point.
    fn resolve(&mut self, model: &Model) -> Outcome<Option<(Candidate, Status)>>;
}
