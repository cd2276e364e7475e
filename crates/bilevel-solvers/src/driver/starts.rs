//! Which starts are taken, and how many.

use super::{ALLOWANCE, Search, WITHOUT_SUCCESS};
use crate::method::{Turn, grid};
use crate::numerics::{CHEAP_WORK, max_abs, settle};
use crate::problem::scaling::WIDE;
use crate::problem::{Candidate, Context, Monitor, Penalty, Run, Start};
use crate::report::recovery::Recovery;
use crate::verify::descent::LocalSearch as _;
use crate::{Evaluations, Status};
use bilevel_core::Error;
use bilevel_core::internal::threads;
use std::sync::{Mutex, PoisonError};

/// The divisor on the allowance once a batch of runs all agree.
const CONSENSUS: u64 = 4;
/// Further starts by default: for each distinct minimum, and the most minima that count.
const STARTS_PER_MINIMUM: usize = 24;
const COUNTED_MINIMA: usize = 3;
/// The points of a grid search that are descended from by default.
const FROM_GRID: usize = 2;
/// An initial grid search ends after this many consecutive points without improvement.
const GRID_PATIENCE: usize = 3;
/// The starts that may run in parallel.
const BATCH: usize = 4;
/// The work of one start from which it repays waking another thread.
const PARALLEL_WORK: u64 = 3_000_000;
/// A start this near to its solution, in scaled variables, counts as a solution itself.
const NEAR: f64 = 0.01;
/// Among warm starts, a minimum is progress if it is lower by this fraction of the total decrease.
const PROGRESS: f64 = 0.01;
/// After its last progress, a warm solver gets this many starts and this multiple of its work so far.
const WARM_PATIENCE: usize = 2;
/// The divisor on its allowance while most of its starts end at the lowest minimum.
const WARM_CONSENSUS: u64 = 8;
/// A first start that has taken this much work, a few tenths of a second, stays the only one by default.
const COSTLY_START: u64 = 8 * ALLOWANCE;

impl Search<'_> {
    /// Takes `count` starts with a method's warm solver, or else goes on while they make progress.
    /// Returns whether there is one and it has reached a conclusion.
    pub(super) fn take_warm_starts(
        &mut self,
        first: &Start,
        count: Option<usize>,
    ) -> Result<bool, Error> {
        let (context, meter) = (self.context, self.meter);
        let Some(mut warm) = self.warm.take() else { return Ok(false) };
        let seed = self.seed;
        let given = (first.penalty != Some(Penalty::TINY))
            .then_some((0, Turn::Given(first.iterate.point(context.model))));
        let seeded = (usize::from(first.penalty.is_none())..)
            .map(|index| (index, Turn::Seeded(seed + index)));
        // The start that last made progress with the work until then, and the range of the minima.
        let (mut progress, mut lowest, mut highest) = ((0, 0), f64::INFINITY, f64::NEG_INFINITY);
        // The starts that have reached the lowest.
        let mut agreeing = 0;
        for (index, turn) in given.into_iter().chain(seeded) {
            let idle = index - progress.0;
            let allowance = ALLOWANCE / if 2 * agreeing > index { WARM_CONSENSUS } else { 1 };
            let spent =
                meter.work() > allowance.max(self.earned()) + WARM_PATIENCE as u64 * progress.1;
            let enough = idle > STARTS_PER_MINIMUM * self.counted_minima(COUNTED_MINIMA)
                || (idle > WARM_PATIENCE && spent)
                || (progress.0 == 0 && progress.1 > COSTLY_START);
            let done = count.map_or(enough, |count| index >= count)
                || (turn == Turn::Seeded(0) && count == Some(1) && self.began_at_solution());
            let (index, turn) = match &self.certified {
                _ if self.halted.is_some() => break,
                Some(best) if done => (self.runs[best.run].start, Turn::Last),
                None if done => break,
                _ => (index, turn),
            };
            let mut monitor = Monitor::new(context.watch, index, Evaluations::default());
            let before = meter.work();
            let unranked = || Candidate::unranked(first.iterate.clone());
            let reserve = if self.certified.is_none() { self.reserve } else { Default::default() };
            let (end, status) =
                match settle(meter.keeping(reserve, || warm.start(turn, &mut monitor)))? {
                    Ok((iterate, status)) => (monitor.candidate(iterate), status),
                    Err(halt) => (monitor.best.clone().unwrap_or_else(unranked), halt),
                };
            if status == Status::Converged {
                let value = end.objective;
                highest = highest.max(value);
                if lowest - value > (PROGRESS * (highest - value)).max(self.resolution(value)) {
                    progress = (index, meter.work());
                }
                if value < lowest - self.resolution(value) {
                    agreeing = 0;
                }
                lowest = lowest.min(value);
                agreeing += usize::from(value <= lowest + self.resolution(value));
            }
            let mut run = monitor.finish(end, status);
            self.book(&mut run);
            self.absorb(vec![Run { work: meter.work() - before, ..run }])?;
            if done || matches!(status, Status::Infeasible | Status::FollowerUnbounded) {
                return Ok(true);
            }
        }
        let concluded = self.certified.is_some() || self.halted.is_some();
        self.warm = concluded.then_some(warm);
        if !concluded {
            context.watch.note(Recovery::Fallback, "no warm start has converged");
            (self.starts, self.runs, self.examined) = (1, Vec::new(), Vec::new());
        }
        Ok(concluded)
    }

    /// Takes the `first` start, a grid search where that suits, and then further starts.
    pub(super) fn take_starts(
        &mut self,
        mut first: Start,
        count: Option<usize>,
    ) -> Result<(), Error> {
        let (Context { model, structure, .. }, policy) = (self.context, self.runner.starts());
        // The origin is no better a guess at a prox term's weights than any other point.
        let default_start = first.penalty == Some(Penalty::TINY);
        if policy.grid && default_start && model.is_weighted() && !structure.tiny {
            self.search_grid((0, GRID_PATIENCE))?;
            if self.runs.is_empty() {
                let best = self.grid.pop().map(|iterate| Start::with(iterate, Penalty::MEDIUM));
                self.take_first(best.unwrap_or(first))?;
            }
        } else {
            // Nor is the bound that it is projected onto, where a solve is often at its slowest.
            let centred = policy.grid
                && default_start
                && structure.reducible
                && !structure.tiny
                && !policy.single;
            for (i, x) in first.iterate.v[..model.nx]
                .iter_mut()
                .enumerate()
                .filter(|_| centred && model.x.groups().len() == 0)
            {
                let (low, high) = model.bounds(i);
                if (*x == low || *x == high) && high - low <= WIDE * self.context.scale.units[i] {
                    *x = low.midpoint(high);
                }
            }
            self.take_first(first)?;
            if policy.grid && model.nx <= grid::MAX_VARIABLES && self.wanted(count) > 0 {
                self.search_grid((count.map_or(ALLOWANCE, |_| u64::MAX), 0))?;
            }
        }
        loop {
            if !policy.single && self.grid.is_empty() && self.halted.is_none() {
                self.look_for_plateau()?;
            }
            let size @ 1.. = self.wanted(count).min(BATCH) else { return Ok(()) };
            let runs = self.batch(size)?;
            self.absorb(runs)?;
        }
    }

    /// Runs `first` with its own penalty, and then with smaller ones while that is cheap.
    fn take_first(&mut self, first: Start) -> Result<(), Error> {
        let scale = self.context.scale;
        let run = self.run(first.clone(), 0, scale)?;
        self.absorb(vec![run])?;
        let retries = first.penalty.is_some() && self.runner.starts().smaller_penalties;
        if !retries || self.began_at_solution() {
            return Ok(());
        }
        for penalty in [Penalty::TINY, Penalty::SMALL] {
            let worthwhile = match penalty {
                Penalty::TINY => scale.margin == 0.0 || self.runs[0].work <= CHEAP_WORK,
                _ => self.meter.work() < 2 * ALLOWANCE,
            };
            if worthwhile && Some(penalty) != first.penalty && self.halted.is_none() {
                let run = self.run(Start::with(first.iterate.clone(), penalty), 0, scale)?;
                self.absorb(vec![run])?;
            }
        }
        Ok(())
    }

    /// Whether the first run has found its start to be a solution already.
    fn began_at_solution(&self) -> bool {
        let Context { model, scale, .. } = self.context;
        let step = |i: usize| (self.runs[0].end.iterate.v[i] - model.start[i]) / scale.units[i];
        self.certified.as_ref().is_some_and(|best| best.run == 0)
            && max_abs((0..model.start.len()).map(step)) < NEAR
    }

    /// The distinct minima so far, or `guess` if none is certified. More of them earn more starts.
    fn counted_minima(&self, guess: usize) -> usize {
        let Some(best) = &self.certified else { return guess };
        self.minima(best.run).len().min(COUNTED_MINIMA)
    }

    /// How many more starts to take, if `count` are asked for in all.
    fn wanted(&self, count: Option<usize>) -> usize {
        let certified = self.certified.is_some();
        let grid_suffices =
            !self.grid.is_empty() && certified && self.runs[0].work > CHEAP_WORK / 5;
        match count {
            _ if self.halted.is_some() => 0,
            Some(count) => count - self.starts,
            None if certified && self.runner.starts().single => 0,
            None if grid_suffices
                && self.meter.work()
                    > if self.context.model.nx > 1 { 10 } else { 2 } * ALLOWANCE =>
            {
                0
            }
            None if grid_suffices => (1 + FROM_GRID).saturating_sub(self.starts),
            None => self.affordable(),
        }
    }

    /// How many more starts fit in the default allowance.
    fn affordable(&self) -> usize {
        let value = self.runs[0].end.objective;
        let agrees = |run: &Run| (run.end.objective - value).abs() <= self.resolution(value);
        let consensus = || self.runs.len() >= BATCH && self.runs.iter().all(agrees);
        let work = match self.certified {
            None => WITHOUT_SUCCESS * ALLOWANCE,
            Some(_) if consensus() => ALLOWANCE / CONSENSUS,
            Some(_) => ALLOWANCE.max(self.earned()),
        };
        let spent = self.meter.work();
        let fitting = work.saturating_sub(spent) / (spent / self.starts as u64 + 1);
        let most = 1 + STARTS_PER_MINIMUM * self.counted_minima(2);
        most.saturating_sub(self.starts).min(fitting as usize)
    }

    /// Runs and books the next `size` starts, in parallel if that pays.
    fn batch(&mut self, size: usize) -> Result<Vec<Run>, Error> {
        let Context { model, scale, watch, .. } = self.context;
        let (runner, grid, seed) = (&self.runner, &self.grid, self.seed);
        let (work, sequential) = (self.runs[0].work, watch.is_on() || model.ranks().is_shared());
        let parallel = size > 1 && work >= PARALLEL_WORK && !sequential;
        // Cheap starts are many, and cover the box anyway.
        let plateau = self
            .evidence
            .plateau
            .as_ref()
            .filter(|_| work > CHEAP_WORK && self.earned() > ALLOWANCE);
        let plateau =
            plateau.map(|(run, inert)| (self.runs[*run].end.iterate.point(model), &inert[..]));
        let start = |index: usize| match grid.iter().nth_back(index - 1) {
            Some(iterate) => Start::with(iterate.clone(), Penalty::MEDIUM),
            None => match plateau {
                Some((end, inert)) if index % 2 == 1 => {
                    Start::around(model, scale, seed + index, (end, inert))
                }
                _ => Start::sample(model, scale, seed + index, work <= CHEAP_WORK),
            },
        };
        let job = |index| (index, self.share(size), None);
        let mut jobs = Vec::from_iter((self.starts..self.starts + size).map(job));
        // Observed starts run sequentially, and pass on what has been spent and whether to stop.
        let ledger = Mutex::new((self.meter.evaluations(), false));
        let lock = || ledger.lock().unwrap_or_else(PoisonError::into_inner);
        let load = if parallel { usize::MAX } else { 0 };
        threads::for_each(load, jobs.iter_mut(), |(index, meter, result)| {
            let (spent, stopped) = *lock();
            if !stopped {
                let monitor = Monitor::new(watch, *index, spent);
                let run = runner.run(start(*index), scale, monitor, meter);
                let stopped = run.as_ref().is_ok_and(|run| run.status == Status::Stopped);
                (*lock(), *result) = ((spent.plus(meter.evaluations()), stopped), Some(run));
            }
        });
        let mut runs = jobs.into_iter().filter_map(|job| job.2).collect::<Result<Vec<_>, _>>()?;
        runs.iter_mut().for_each(|run| self.book(run));
        Ok(runs)
    }
}
