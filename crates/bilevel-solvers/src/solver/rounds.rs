//! Further searches, for as long as the user can wait: an iterated local search over whole solves.
//!
//! The rounds of a batch are independent, and are taken in by their numbers. The batches do not
//! depend on the threads, so neither does the result.

use crate::driver::job::Job;
use crate::numerics::{Meter, settle};
use crate::problem::{Context, Iterate, Penalty, Scale, Start, Structure, sample_around};
use crate::report::progress::Watch;
use crate::tree::Strategy;
use crate::{Minimum, Progress, Solution, Status};
use bilevel_core::Error;
use bilevel_core::internal::{Model, threads};
use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

/// The least and the most rounds of a batch. In between it has half as many as all earlier ones, so
/// that the first rounds build on each other, and later ones fill many threads.
const BATCH: (usize, usize) = (4, 256);
/// The numbers of seeded starts that one round may use. It is prime, so all kinds take turns.
const STRIDE: usize = 1009;
/// The most minima that are listed.
const LISTED: usize = 100;

/// The best solution so far, and the rounds that have ended out of turn.
struct Ledger<'a> {
    context: Context<'a>,
    best: Solution,
    /// The rounds that have been taken in, and all evaluations until then.
    rounds: usize,
    evaluations: u64,
    waiting: BTreeMap<usize, (Result<Solution, Error>, u64)>,
    /// Why there will be no more rounds.
    ending: Option<Result<Status, Error>>,
}

/// Improves on the solution of the `first` search, until a limit or the user ends that.
pub(super) fn keep_searching(job: Job, model: &Model, first: Solution) -> Result<Solution, Error> {
    if is_conclusive(first.status) || first.status.is_cut_short() {
        return Ok(first);
    }
    let Job { tolerance, watch, meter, starts, .. } = job;
    let (cost, scale) = (meter.evaluations().total(), &Scale::or_identity(model, None, meter)?);
    let context = Context { model, scale, structure: &Structure::default(), tolerance, watch };
    let (rounds, waiting, ending) = (1, BTreeMap::new(), None);
    let ledger =
        Mutex::new(Ledger { context, best: first, rounds, evaluations: cost, waiting, ending });
    let lock = || ledger.lock().unwrap_or_else(PoisonError::into_inner);
    while lock().ending.is_none() {
        let (done, centre) = lock().centre();
        let affordable = (meter.evaluations_left() / (2 * cost).max(1)).max(1);
        let size = (done / 2).clamp(BATCH.0, BATCH.1).min(affordable as usize);
        let mut batch = Vec::from_iter((done..done + size).map(|round| (round, meter.share(size))));
        let work = if model.ranks().is_shared() { 0 } else { usize::MAX };
        threads::for_each(work, batch.iter_mut(), |(round, meter)| {
            if lock().ending.is_none() {
                let (seed, auxiliary) = (*round * STRIDE, Job::new(tolerance, meter));
                let job = Job { starts, seed, is_final: true, ..auxiliary };
                let found = search_around(job, (model, scale), &centre);
                lock().take_in(*round, found, meter);
            }
        });
        batch.iter().for_each(|(_, share)| meter.absorb(share.evaluations(), share.work()));
        if let Err(status) = settle(meter.check())? {
            lock().ending.get_or_insert(Ok(status));
        }
    }
    let Ledger { mut best, ending, .. } =
        ledger.into_inner().unwrap_or_else(PoisonError::into_inner);
    if ending.transpose()? == Some(Status::Stopped) {
        best.status = Status::Stopped;
    }
    Ok(best)
}

/// Whether no other start can change this status.
fn is_conclusive(status: Status) -> bool {
    matches!(status, Status::Unbounded | Status::FollowerNotConvex)
}

/// One search, from the job's seeded point around `centre`.
fn search_around(
    job: Job,
    (model, scale): (&Model, &Scale),
    centre: &[f64],
) -> Result<Solution, Error> {
    let point = sample_around(model, scale, job.seed, centre);
    let defined = model.check_finite(&point).is_ok();
    let model = &model.clone().starting_at(if defined { &point } else { &model.start });
    let first = Start::with(Iterate::new(model, &model.start), Penalty::MEDIUM);
    super::search(job, model, first, Strategy::Local)
}

impl Ledger<'_> {
    /// The number of the next round, and the best x and y.
    fn centre(&self) -> (usize, Vec<f64>) {
        let (model, Solution { x, y, .. }) = (self.context.model, &self.best);
        (self.rounds, model.join(x, y).unwrap_or_else(|_| model.start.clone()))
    }

    /// Takes in what a `round` has `found` on its `meter`, once all earlier rounds have been.
    fn take_in(&mut self, round: usize, found: Result<Solution, Error>, meter: &Meter) {
        self.waiting.insert(round, (found, meter.evaluations().total()));
        while self.ending.is_none()
            && let Some((found, evaluations)) = self.waiting.remove(&self.rounds)
        {
            (self.rounds, self.evaluations) = (self.rounds + 1, self.evaluations + evaluations);
            self.ending = found.map(|found| self.merge(found)).transpose();
        }
    }

    /// Keeps the better of two solutions, and reports it. Returns a status that ends the search.
    fn merge(&mut self, mut other: Solution) -> Option<Status> {
        let status = other.status;
        let (starts, history) =
            (self.best.starts + other.starts, std::mem::take(&mut self.best.history));
        if status == Status::Unbounded || self.is_better(&other) {
            std::mem::swap(&mut self.best, &mut other);
        }
        (self.best.starts, self.best.history) = (starts, history);
        if self.best.status == Status::Converged {
            other.minima.into_iter().for_each(|minimum| self.list(minimum));
        }
        let ends = matches!(status, Status::Unbounded | Status::TimeLimit | Status::Stopped);
        self.report(self.context.watch).err().or(ends.then_some(status))
    }

    fn resolution(&self, objective: f64) -> f64 {
        10.0 * self.context.resolution(self.context.scale, objective)
    }

    /// Feasibility comes first, then a lower value, and among equal ones a certificate.
    fn is_better(&self, other: &Solution) -> bool {
        let (best, converged) = (&self.best, |s: &Solution| s.status == Status::Converged);
        let gain = (best.objective - other.objective) / self.resolution(best.objective);
        other.certificate.is_feasible()
            && (!best.certificate.is_feasible()
                || gain > 1.0
                || (gain >= -1.0 && converged(other) && !converged(best)))
    }

    /// Adds a `minimum` to the list of the best solution, which stays first.
    fn list(&mut self, minimum: Minimum) {
        let (resolution, minima) = (self.resolution(minimum.objective), &mut self.best.minima);
        let place =
            minima.partition_point(|listed| listed.objective < minimum.objective - resolution);
        match minima.get_mut(place) {
            Some(same) if same.objective <= minimum.objective + resolution => {
                same.starts += minimum.starts
            }
            _ if place > 0 => minima.insert(place, minimum),
            _ => {}
        }
        minima.truncate(LISTED);
    }

    fn report(&mut self, watch: &Watch) -> Result<(), Status> {
        let Solution { x, y, objective, certificate, history, starts, .. } = &mut self.best;
        let progress = Progress {
            start: *starts - 1,
            iteration: self.rounds,
            objective: *objective,
            infeasibility: certificate.infeasibility(),
            stationarity: certificate.stationarity,
            penalty: 0.0,
            evaluations: self.evaluations,
            seconds: watch.seconds(),
            bound: f64::NEG_INFINITY,
            open_nodes: 0,
        };
        watch.report(progress, ["best", ""], (x, y), history)
    }
}
