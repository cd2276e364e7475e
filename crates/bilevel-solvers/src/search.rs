//! Seeded multistart. Every decision rests on counted work, so the answer is the same on any
//! number of threads.

use crate::budget::{Halt, Meter, settle};
use crate::run::{Context, Run};
use crate::start::{Path, Start};
use crate::scale::Scale;
use crate::track::{Ranked, Track};
use crate::{Certificate, Minimum, Progress, Solution, Status, knob};
use bilevel_core::Error;
use bilevel_core::internal::Threads;

/// Starts that run side by side.
const BATCH: usize = 4;
/// The work of one start from which it repays waking another thread.
const PARALLEL_WORK: u64 = 2_000_000;
/// How often a point that fails its certificate is refined in the certificate's own scale.
const REFINEMENTS: usize = 2;
/// The work of a run up to which it is restarted from beside its end, and the most such restarts.
const CHEAP_WORK: u64 = 3_000_000;
const MAX_NUDGES: usize = 16;

pub(crate) struct Search<'a> {
    context: Context<'a>,
    /// The scale around the first start.
    scale: &'a Scale,
    /// Counts all the work, including what other meters have finished.
    meter: &'a Meter,
    runs: Vec<Run>,
    starts: usize,
    /// Whether the first start carries on from an earlier solution, which was explored then.
    resumed: bool,
    /// The index of the best certified run.
    certified: Option<(usize, Certificate)>,
    /// The values at which runs ended before they were nudged, and those runs.
    explored: Vec<(f64, usize)>,
    history: Vec<Progress>,
    /// Why the search must end.
    halted: Option<Status>,
}

impl<'a> Search<'a> {
    pub fn new(context: Context<'a>, scale: &'a Scale, meter: &'a Meter) -> Self {
        Self { context, scale, meter, runs: Vec::new(), starts: 1, resumed: false, certified: None, explored: Vec::new(), history: Vec::new(), halted: None }
    }

    /// Runs `first` and further starts: `count` in all, or else as many as are cheap.
    pub fn solve(mut self, first: Start, count: Option<usize>) -> Result<Solution, Error> {
        self.resumed = first.path.is_none();
        let cost = self.follow(first.clone())?;
        // The first point deserves other penalty paths, unless it turns out to be a solution already.
        let model = self.context.model;
        if let Some(path) = first.path.filter(|_| !self.context.nests_first) {
            let units = self.scale.units.iter();
            let moves = self.runs[0].end.iterate.v.iter().zip(&model.start).zip(units).map(|((end, start), unit)| (end - start) / unit);
            let settled = self.certified.is_some() && crate::vector::max_abs(moves) < knob("NEAR", 0.01);
            for other in [Path::loose(), Path::TIGHT, Path { penalty: knob("RHO2", 2.0), respond: false }].into_iter().filter(|&other| other != path && other.penalty > 0.0) {
                if self.halted.is_none() && !settled && (other == Path::loose() || self.affordable() > 0) {
                    self.follow(Start { path: Some(other), ..first.clone() })?;
                }
            }
        }
        while self.halted.is_none() {
            let size = count.map_or_else(|| self.affordable(), |count| count - self.starts).min(BATCH);
            if size == 0 {
                break;
            }
            let runs = self.batch(size, cost)?;
            self.absorb(runs)?;
        }
        // Starts that nobody asked for may be cut short without spoiling a certified answer.
        let optional = count.is_none() && self.certified.is_some();
        self.halted.take_if(|status| optional && matches!(status, Status::TimeLimit | Status::EvaluationLimit));
        self.conclude()
    }

    /// Runs one path from the first point, and returns its work and evaluations.
    fn follow(&mut self, start: Start) -> Result<(u64, u64), Error> {
        let track = Track::new(self.context.watch, 0, self.meter.evaluations());
        let run = self.context.run(start, self.scale, track, &self.meter.share(1))?;
        let cost = (run.work, run.evaluations.total());
        self.absorb(vec![run]).map(|()| cost)
    }

    /// How many more starts fit in the default allowance.
    fn affordable(&self) -> usize {
        let work = knob("WORK", 1.0e8) as u64;
        // Starts that disagree suggest that there are more minima to find.
        let (work, starts) = match &self.certified {
            None => (4 * work, 33),
            Some((best, _)) => (work, (1 + 8 * (2 * self.minima(*best).len()).min(8)).min(knob("STARTS", 65.0) as usize)),
        };
        let (done, spent) = (self.starts, self.meter.work());
        let each = spent / done as u64 + 1;
        starts.saturating_sub(done).min((work.saturating_sub(spent) / each) as usize)
    }

    fn batch(&self, size: usize, (work, evaluations): (u64, u64)) -> Result<Vec<Run>, Error> {
        let watched = self.context.watch.is_on();
        let parallel = size > 1 && work >= PARALLEL_WORK && !watched;
        let (threads, mut context) = (if parallel { self.context.threads.clone() } else { Threads::One }, self.context.clone());
        if parallel {
            context.threads = Threads::One;
        }
        // Once an answer is in hand, a start that struggles is rarely worth finishing.
        let patience = if self.certified.is_some() { 2000 + 10 * evaluations } else { u64::MAX };
        let mut jobs: Vec<_> = (0..size).map(|k| (self.starts + k, self.meter.share(size).capped(patience), None)).collect();
        let (scale, ledger) = (self.scale, std::sync::Mutex::new((self.meter.evaluations(), false)));
        threads.for_each(jobs.iter_mut(), |(index, meter, result)| {
            let lock = || ledger.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
            let (spent, stopped) = *lock();
            if !stopped {
                let run = context.run(Start::sample(context.model, scale, *index), scale, Track::new(context.watch, *index, spent), meter);
                let stopped = run.as_ref().is_ok_and(|run| run.status == Status::Stopped);
                *lock() = (spent.plus(meter.evaluations()), stopped);
                *result = Some(run);
            }
        });
        jobs.into_iter().filter_map(|job| job.2).collect()
    }

    /// Books finished runs, and certifies the best new claim that holds up.
    fn absorb(&mut self, runs: Vec<Run>) -> Result<(), Error> {
        let (first, alone) = (self.runs.len(), runs.len() == 1 && self.certified.is_none());
        for mut run in runs {
            self.meter.absorb(run.evaluations, run.work);
            self.history.append(&mut run.history);
            let spent = run.status == Status::EvaluationLimit && (alone || self.meter.is_nearly_spent());
            if spent || matches!(run.status, Status::TimeLimit | Status::Stopped | Status::Unbounded) {
                self.halted = Some(run.status);
            }
            self.starts = self.starts.max(run.start + 1);
            self.runs.push(run);
        }
        for index in first..self.runs.len() {
            self.descend_further(index)?;
        }
        let mut claims: Vec<usize> = (first..self.runs.len()).filter(|&i| self.runs[i].status == Status::Converged).collect();
        claims.sort_by(|&a, &b| self.runs[a].end.objective.total_cmp(&self.runs[b].end.objective));
        for index in claims {
            if self.halted != Some(Status::Stopped) && self.beats_certified(self.runs[index].end.objective)
                && let Err(status) = settle(self.certify(index))?
            {
                self.runs[index].status = status;
                self.halted.get_or_insert(status);
            }
        }
        Ok(())
    }

    /// Restarts a run from either side of its end, while that is cheap and leads lower.
    ///
    /// First-order conditions also hold at maxima and saddles, and where the follower has many
    /// multipliers they hold for some of them even if the leader could gain by leaving.
    fn descend_further(&mut self, index: usize) -> Result<(), Error> {
        let (arrival, resolution) = (self.runs[index].end.objective, self.resolution(self.runs[index].end.objective));
        if self.runs[index].status != Status::Converged || self.runs[index].work > CHEAP_WORK || (self.resumed && index == 0) {
            return Ok(());
        }
        if let Some(&(_, earlier)) = self.explored.iter().find(|(value, _)| (value - arrival).abs() <= resolution) {
            if self.runs[earlier].end.objective < arrival - resolution {
                self.runs[index].end = self.runs[earlier].end.clone();
            }
            return Ok(());
        }
        self.explored.push((arrival, index));
        let (mut nudge, mut misses) = (0, 0);
        while misses < 2 && nudge < MAX_NUDGES && self.halted.is_none() {
            let Run { end, start, evaluations, .. } = &self.runs[index];
            let meter = self.meter.share(2).capped(500 + 5 * evaluations.total());
            let track = Track::new(self.context.watch, *start, self.meter.evaluations());
            let run = self.context.run(Start::beside(self.context.model, self.scale, &end.iterate, nudge), self.scale, track, &meter)?;
            let lower = run.status == Status::Converged && run.end.objective < end.objective - resolution;
            self.meter.absorb(run.evaluations, run.work);
            self.history.extend(run.history);
            self.halted = Some(run.status).filter(|status| matches!(status, Status::TimeLimit | Status::Stopped));
            if lower {
                self.runs[index].end = run.end;
            }
            (nudge, misses) = if lower { (nudge / 2 * 2 + 2, 0) } else { (nudge + 1, misses + 1) };
        }
        Ok(())
    }

    /// Objectives closer than this count as one value.
    fn resolution(&self, objective: f64) -> f64 {
        let unit = self.scale.upper[0].recip();
        1e3 * self.context.tolerance.min(1e-6) * unit.min(objective.abs().max(1e-3 * unit)) + 4.0 * f64::EPSILON * objective.abs()
    }

    fn beats_certified(&self, objective: f64) -> bool {
        self.certified.as_ref().is_none_or(|(best, _)| objective < self.runs[*best].end.objective - self.resolution(objective))
    }

    fn certify(&mut self, index: usize) -> Result<(), Halt> {
        for attempt in 0..=REFINEMENTS {
            let (certificate, objective, scale) = self.context.certify(&self.runs[index].end.iterate, self.meter)?;
            if knob("TRACE", 0.0) > 0.0 {
                eprintln!("certify {index}: {objective}\n{certificate}");
            }
            self.runs[index].end.objective = objective;
            if certificate.holds() {
                if self.beats_certified(objective) {
                    self.certified = Some((index, certificate));
                }
                return Ok(());
            }
            self.runs[index].status = if certificate.negative_curvature { Status::FollowerNotConvex } else { Status::Stalled };
            if certificate.negative_curvature || attempt == REFINEMENTS {
                break;
            }
            let start = Start { iterate: self.runs[index].end.iterate.clone(), path: None };
            let context = Context { tolerance: self.context.tolerance / (1 << (3 * attempt)) as f64, ..self.context.clone() };
            let run = context.run(start, &scale, Track::new(context.watch, self.runs[index].start, self.meter.evaluations()), &self.meter.share(1))?;
            self.meter.absorb(run.evaluations, run.work);
            self.history.extend(run.history);
            match run.status {
                Status::Converged => (self.runs[index].end, self.runs[index].status) = (run.end, run.status),
                status @ (Status::TimeLimit | Status::EvaluationLimit | Status::Stopped) => return Err(Halt::Status(status)),
                _ => break,
            }
        }
        Ok(())
    }

    fn conclude(mut self) -> Result<Solution, Error> {
        let model = self.context.model;
        let unbounded = self.runs.iter().position(|run| run.status == Status::Unbounded);
        let (index, certificate) = match self.certified.take().filter(|_| unbounded.is_none()) {
            Some((index, certificate)) => (index, Some(certificate)),
            None => {
                let key = |&i: &usize| self.runs[i].end.rank();
                let best = (0..self.runs.len()).reduce(|a, b| if key(&b) < key(&a) { b } else { a });
                (unbounded.or(best).unwrap_or(0), None)
            }
        };
        let minima = if certificate.is_some() { self.minima(index) } else { Vec::new() };
        let (end, mut status) = (self.runs[index].end.clone(), self.runs[index].status);
        let (certificate, objective) = match certificate {
            Some(certificate) => (certificate, end.objective),
            None => {
                let whole = match self.halted.filter(|&status| status != Status::Unbounded) {
                    Some(status) => Err(status),
                    None => settle(self.context.certify(&end.iterate, self.meter))?,
                };
                let (certificate, objective) = match whole {
                    Ok((certificate, objective, _)) => (certificate, objective),
                    Err(_) => self.context.glance(&end.iterate, self.scale, self.meter)?,
                };
                let seen = |wanted| self.runs.iter().any(|run| run.status == wanted);
                status = match status {
                    _ if certificate.holds() => Status::Converged,
                    _ if certificate.negative_curvature => Status::FollowerNotConvex,
                    _ if !certificate.is_feasible() && seen(Status::FollowerNotConvex) => Status::FollowerNotConvex,
                    _ if !certificate.is_feasible() && seen(Status::FollowerUnbounded) => Status::FollowerUnbounded,
                    Status::Converged => Status::Stalled,
                    status => status,
                };
                (certificate, objective)
            }
        };
        let solution = Solution::new(model, end.iterate, objective, self.halted.unwrap_or(status), certificate);
        Ok(Solution { starts: self.starts, minima, history: self.history, ..solution })
    }

    /// The distinct values of the runs that claim convergence, from the certified one upwards.
    fn minima(&self, best: usize) -> Vec<Minimum> {
        let mut runs: Vec<&Run> = self.runs.iter().filter(|run| run.status == Status::Converged).collect();
        runs.sort_by(|a, b| a.end.objective.total_cmp(&b.end.objective));
        let mut counted = vec![false; self.starts];
        let ends = runs.into_iter().filter(|run| !std::mem::replace(&mut counted[run.start], true)).map(|run| &run.end);
        let minimum = |end: &Ranked| {
            let (x, y) = end.iterate.point(self.context.model).split_at(self.context.model.nx);
            Minimum { x: x.to_vec(), y: y.to_vec(), objective: end.objective, starts: 0 }
        };
        let mut minima = vec![minimum(&self.runs[best].end)];
        for end in ends {
            match minima.last_mut() {
                Some(last) if end.objective <= last.objective + 10.0 * self.resolution(last.objective) => last.starts += 1,
                _ => minima.push(Minimum { starts: 1, ..minimum(end) }),
            }
        }
        minima
    }
}

