//! Heuristics for integer variables: a neighbourhood search on the true objective, and rounding,
//! diving and branching on relaxations.
//!
//! A local minimum of a relaxation is not a lower bound. So it orders the nodes, but prunes none:
//! those that promise no improvement come last, and get little work.

mod branching;
mod leverage;
mod neighbours;
mod parts;
mod relaxation;
mod rows;
mod screen;
mod walk;

use super::Log;
use super::frontier::{Branch, Frontier};
use crate::driver::ALLOWANCE;
use crate::driver::job::Job;
use crate::numerics::{Halt, Outcome, settle};
use crate::problem::{Candidate, Iterate, Penalty, Start, Survey};
use crate::verify::witness;
use crate::{Descent, Solution, Status};
use bilevel_core::Error;
use bilevel_core::internal::Model;
use neighbours::Neighbours;
use relaxation::{End, Relaxation};
use walk::Depth;

/// The search ends after this many times the work of a continuous search without improvement.
const PATIENCE: u64 = 20;
/// The evaluations of one descent: these, and this many times those of a continuous start.
const EVALUATIONS: (u64, u64) = (2000, 10);
/// Integers with more values than this are far from their minimum for steps of 1, and their
/// relaxation says much. So that comes first.
const WIDE: f64 = 16.0;

struct Node {
    branch: Branch,
    end: Candidate,
}

struct Tree<'a> {
    job: Job<'a>,
    relaxation: Relaxation<'a>,
    /// The bounds of the integer variables, which branches index.
    root: Vec<(f64, f64)>,
    frontier: Frontier<Node>,
    neighbours: Option<Neighbours<'a>>,
    best: Option<Candidate>,
    /// Whether it has survived every move of one integer by 1.
    is_minimum: bool,
    /// Whether the first descent is still under way.
    is_greedy: bool,
    /// The solution with x taken as continuous.
    relaxed: Option<Solution>,
    /// The work at the last improvement, and how much may follow.
    gained: u64,
    patience: u64,
    /// Whether some node is left without a witness that it is infeasible.
    unresolved: bool,
    log: Log<'a>,
}

pub(super) fn solve(job: Job, model: &Model, first: Start) -> Result<Solution, Error> {
    let (survey, start) = (Survey::of(model, job.meter)?, first.iterate.clone());
    let share = job.meter.most();
    let inner = Job { meter: &share, ..job };
    let context = inner.unobserved().context(&survey, model);
    let mut tree = Tree {
        job: inner,
        root: model.integers.iter().map(|&i| model.bounds(i)).collect(),
        relaxation: Relaxation::new(context, &share, EVALUATIONS.0 * EVALUATIONS.1),
        frontier: Frontier::new(),
        neighbours: None,
        best: None,
        is_minimum: false,
        is_greedy: true,
        relaxed: None,
        gained: 0,
        patience: 0,
        unresolved: false,
        log: Log { earlier: job.meter.evaluations().total(), ..Log::new(inner, Vec::new()) },
    };
    let ending = settle(tree.search(first))?;
    let Tree {
        best,
        log: Log { history, .. },
        unresolved,
        frontier,
        relaxed,
        is_minimum,
        is_greedy,
        ..
    } = tree;
    job.meter.absorb(share.evaluations(), share.work());
    let out_of_budget = matches!(ending, Err(Status::EvaluationLimit | Status::TimeLimit));
    let status = match (ending, relaxed.as_ref().map(|relaxed| relaxed.status)) {
        _ if best.is_some() && (ending.is_ok() || out_of_budget) => Status::Converged,
        (Err(status), _) => status,
        (_, Some(status @ (Status::FollowerUnbounded | Status::FollowerNotConvex))) => status,
        _ if unresolved || frontier.len() > 0 => Status::Stalled,
        _ => Status::Infeasible,
    };
    let iterate = match (best, &relaxed) {
        (Some(best), _) => best.iterate,
        (None, Some(relaxed)) => Iterate::of(model, relaxed)?,
        (None, None) => start,
    };
    let mut solution = conclude(job, (&survey, model), iterate, status)?;
    if let (Err(limit), true, Status::Converged) = (ending, is_greedy, solution.status) {
        solution.status = limit;
    }
    if !is_minimum && solution.certificate.descent == Descent::NoneFound {
        solution.certificate.descent = Descent::OutOfWork;
    }
    // The minima count the starts of the last search.
    let starts = relaxed.map_or(1, |relaxed| relaxed.starts).max(solution.starts);
    Ok(Solution { history, starts, ..solution })
}

/// The solution at `iterate` with its integers fixed. A continuous search must confirm `Converged`.
fn conclude(
    job: Job,
    (survey, model): (&Survey, &Model),
    mut iterate: Iterate,
    mut status: Status,
) -> Result<Solution, Error> {
    let bounds = model.rounded(&iterate.v);
    model.integers.iter().zip(&bounds).for_each(|(&i, bounds)| iterate.v[i] = bounds.0);
    let fixed = model.restricted(&bounds).map(|fixed| fixed.starting_at(iterate.point(model)));
    if let (Ok(fixed), Status::Converged) = (&fixed, status) {
        let solution = Job { is_final: job.is_final, ..job.unobserved() }
            .search(fixed, Start::with(iterate.clone(), Penalty::MEDIUM))?;
        status = match solution.status {
            Status::Converged | Status::Unbounded | Status::FollowerNotConvex => {
                return Ok(solution);
            }
            status if status.is_cut_short() => status,
            _ => Status::Stalled,
        };
    }
    if status == Status::Unbounded {
        status = witness::unbounded(job.context(survey, model), &iterate, job.meter)?;
    }
    job.report((survey, model), iterate, status)
}

impl Tree<'_> {
    fn search(&mut self, first: Start) -> Outcome<()> {
        let start = Candidate::unranked(first.iterate.clone());
        self.relaxation.screens = true;
        self.relax(&self.relaxation.context.model.rounded(&start.iterate.v), &start)?;
        (self.relaxation.screens, self.unresolved) = (false, false);
        if self.root.iter().all(|(low, high)| high - low <= WIDE) {
            self.search_neighbours(Depth::Swaps, true)?;
        }
        self.is_greedy = false;
        // A relaxation could then only add other starts for the continuous variables.
        let is_exact = self.relaxation.is_pure() && self.relaxation.screens_exactly();
        let is_done =
            |around: &Neighbours| around.is_exhausted() && (is_exact || around.has_parts());
        if !self.neighbours.as_ref().is_some_and(is_done) {
            self.search_relaxations(first)?;
            self.search_neighbours(Depth::Kicks, true)?;
            self.search_neighbours(Depth::ManySwaps, true)?;
        }
        self.is_minimum =
            self.search_neighbours(Depth::Flips, self.relaxation.screens_exactly())?;
        Ok(())
    }

    /// Takes x as continuous, and grows trees from the minima of that problem.
    fn search_relaxations(&mut self, first: Start) -> Outcome<()> {
        let (job, model) = (self.job, self.relaxation.context.model);
        let before = (job.meter.work(), job.meter.evaluations().total());
        let relaxed = job.unobserved().on(job.meter.most(), |job| job.search(model, first))?;
        let each = (job.meter.evaluations().total() - before.1) / relaxed.starts as u64;
        self.relaxation.max_evaluations = EVALUATIONS.0 + EVALUATIONS.1 * each;
        let cost = job.meter.work() - before.0;
        self.patience = PATIENCE * cost.max(ALLOWANCE);
        if self.best.is_some() && !self.relaxation.is_warm() {
            // A node is a whole descent, and costs as much as hundreds of moves.
            self.patience = self.patience.min((PATIENCE * ALLOWANCE).max(2 * cost));
        }
        let (iterate, objective) = (Iterate::of(model, &relaxed)?, relaxed.objective);
        let (status, minima) = (relaxed.status, relaxed.minima.len());
        (self.relaxed, self.gained) = (Some(relaxed), job.meter.work());
        if status == Status::Infeasible {
            return if self.best.is_some() { Ok(()) } else { Err(Halt::Status(status)) };
        }
        let root = Candidate { iterate, objective, infeasibility: 0.0 };
        self.grow(root.clone())?;
        if minima > 1 || self.relaxation.is_warm() { self.restart(root) } else { Ok(()) }
    }

    /// The work since the last improvement.
    fn idle(&self) -> u64 {
        self.job.meter.work() - self.gained
    }

    /// Whether this objective is clearly below the incumbent's.
    fn is_promising(&self, objective: f64) -> bool {
        let context = self.relaxation.context;
        let goal =
            |best: &Candidate| best.objective - context.resolution(context.scale, best.objective);
        objective < self.best.as_ref().map_or(f64::INFINITY, goal)
    }

    /// The values of the integer variables at `end`.
    fn entries(&self, end: &Candidate) -> Vec<f64> {
        self.relaxation.context.model.integers.iter().map(|&i| end.iterate.v[i]).collect()
    }

    /// Solves the relaxation within `bounds`. If they fix all integers, it updates the incumbent.
    fn relax(&mut self, bounds: &[(f64, f64)], from: &Candidate) -> Outcome<Option<End>> {
        let Some((end, unbounded)) = self.relaxation.solve(bounds, &from.iterate)? else {
            return Ok(None);
        };
        self.log.nodes += 1;
        if bounds.iter().all(|(low, high)| low == high) {
            self.unresolved = true;
            if unbounded || self.is_promising(end.objective) {
                (self.best, self.gained) = (Some(end.clone()), self.job.meter.work());
            }
            if unbounded {
                return Err(Halt::Status(Status::Unbounded));
            }
        }
        self.tell(&end)?;
        Ok(Some((end, unbounded)))
    }

    fn tell(&mut self, last: &Candidate) -> Outcome<()> {
        let (objective, infeasibility) = (self.best.as_ref())
            .map_or((f64::INFINITY, f64::INFINITY), |best| (best.objective, best.infeasibility));
        if !self.log.is_due(objective) {
            return Ok(());
        }
        let model = self.relaxation.context.model;
        let (x, y) = self.best.as_ref().unwrap_or(last).iterate.point(model).split_at(model.nx);
        let values = [objective, infeasibility, f64::NEG_INFINITY];
        self.log.tell([x, model.visible(y)], values, self.frontier.len())
    }
}
