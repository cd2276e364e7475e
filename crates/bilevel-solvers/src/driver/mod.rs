//! Seeded multistart, and the recoveries around it. It knows no method by name.
//!
//! Every decision rests on counted work, so the result is the same on any number of threads.

pub(crate) mod certify;
mod claims;
mod conclude;
mod effort;
mod feasible;
mod grid;
pub(crate) mod job;
mod restore;
pub(crate) mod run;
mod starts;
mod weights;

use crate::method::WarmSolver;
use crate::numerics::{Meter, Reserve};
use crate::problem::{Candidate, Context, Iterate, Monitor, Run, Scale, Start};
use crate::verify::Verdict;
use crate::verify::descent::LocalSearch as _;
use crate::{Progress, Solution, Status};
use bilevel_core::Error;
use job::Job;
use run::Runner;

/// The work that starts may use by default, about 15 ms, and the factor on it while none has succeeded.
pub(crate) const ALLOWANCE: u64 = 150_000_000;
pub(crate) const WITHOUT_SUCCESS: u64 = 4;

/// A run with its certificate.
struct Certified {
    run: usize,
    verdict: Verdict,
}

struct Search<'a> {
    context: Context<'a>,
    runner: Runner<'a>,
    /// Counts all the work, including what other meters have finished.
    meter: &'a Meter,
    /// As in [`Job`].
    seed: usize,
    is_final: bool,
    /// The method's solver that takes all starts, if it has one.
    warm: Option<Box<dyn WarmSolver + 'a>>,
    /// The lower level's solution at the first x, if the leader's constraints hold there.
    fallback: Option<Candidate>,
    /// What a run leaves for solving the lower level at its last x, until a solution is certified.
    reserve: Reserve,
    evidence: effort::Evidence,
    /// One for each start, and a few for the first.
    runs: Vec<Run>,
    starts: usize,
    /// The best certified run.
    certified: Option<Certified>,
    /// The lowest point that any run has passed while it was nearly feasible.
    incumbent: Option<Candidate>,
    /// The values at which runs ended before they were examined, and those runs.
    examined: Vec<(f64, usize)>,
    /// Points to start from before any others, best last.
    grid: Vec<Iterate>,
    history: Vec<Progress>,
    /// Why the search must end.
    halted: Option<Status>,
}

/// Runs `first` and further starts: as many as the `job` asks for, or else as the evidence earns.
fn solve(job: Job, context: Context, first: Start) -> Result<Solution, Error> {
    let Job { meter, starts: count, seed, is_final, .. } = job;
    let (runs, certified, incumbent, examined, grid, history, halted) = Default::default();
    let (runner, starts, (fallback, reserve, evidence)) =
        (Runner::new(context), 1, Default::default());
    let mut search = Search {
        warm: runner.warm_solver(meter),
        context,
        runner,
        meter,
        seed,
        is_final,
        fallback,
        reserve,
        evidence,
        runs,
        starts,
        certified,
        incumbent,
        examined,
        grid,
        history,
        halted,
    };
    search.find_fallback(&first.iterate)?;
    if !search.take_warm_starts(&first, count)? {
        search.take_starts(first, count)?;
    }
    let mut verdict = search.restore_feasibility()?;
    search.offer_fallback(&mut verdict);
    let has_extra_starts = search.starts > 1 || search.halted.is_some();
    search.examine_best()?;
    search.revisit_incumbent()?;
    // Starts that nobody asked for may be cut short without spoiling a certified solution.
    let optional = count.is_none() && has_extra_starts && search.certified.is_some();
    search.halted.take_if(|status| {
        optional && matches!(status, Status::TimeLimit | Status::EvaluationLimit)
    });
    search.conclude(verdict)
}

impl Search<'_> {
    /// One run on this thread, as part of start `index`, with its costs booked.
    fn run(&mut self, start: Start, index: usize, scale: &Scale) -> Result<Run, Error> {
        let monitor = Monitor::new(self.context.watch, index, self.meter.evaluations());
        let mut run = self.runner.run(start, scale, monitor, &self.share(1))?;
        self.book(&mut run);
        Ok(run)
    }

    /// The meter for one of these `parts` more runs. Beside a solution, a slow one is rarely worth finishing.
    fn share(&self, parts: usize) -> Meter {
        match self.certified {
            Some(_) => self.meter.share(parts).capped(2000 + 10 * self.runs[0].evaluations.total()),
            None => self.meter.keeping(self.reserve, || self.meter.share(parts)),
        }
    }

    /// Makes `point` the incumbent, if it is nearly feasible and lower.
    fn offer(&mut self, point: Candidate) {
        let lowest = self.incumbent.as_ref().map_or(f64::INFINITY, |best| best.objective);
        if self.context.is_usable(&point) && point.objective < lowest {
            self.incumbent = Some(point);
        }
    }

    /// Takes over the costs, the history and the best point of a `run`.
    fn book(&mut self, run: &mut Run) {
        self.meter.absorb(run.evaluations, run.work);
        self.history.append(&mut run.history);
        run.best.take().into_iter().for_each(|best| self.offer(best));
        // A run may also have used up only its own share of the evaluations.
        let spent = run.status == Status::EvaluationLimit && self.meter.is_nearly_spent();
        if spent || matches!(run.status, Status::TimeLimit | Status::Stopped) {
            self.halted = Some(run.status);
        } else if run.status == Status::EvaluationLimit && self.certified.is_some() {
            run.status = Status::Stalled;
        }
    }

    /// Keeps booked runs, and examines their claims.
    fn absorb(&mut self, runs: Vec<Run>) -> Result<(), Error> {
        let first = self.runs.len();
        self.starts = runs.iter().fold(self.starts, |starts, run| starts.max(run.start + 1));
        self.runs.extend(runs);
        (first..self.runs.len()).try_for_each(|index| self.confirm_unbounded(index))?;
        self.examine_claims(first)
    }
}
