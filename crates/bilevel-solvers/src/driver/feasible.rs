//! A feasible point for a search that is cut short: first at the start, and last at the best x.

use super::Search;
use crate::Status;
use crate::lower::Lower;
use crate::numerics::settle;
use crate::problem::{Candidate, Iterate};
use bilevel_core::Error;

/// The evaluations of such a solve: enough for a typical one, and few where there is no solution.
const EVALUATIONS: u64 = 2000;
/// The last solve may cost this many times as much as the first. As that is often far easier, it also
/// gets one part in this many of the time.
const RESERVE: (u32, u32) = (2, 8);

impl Search<'_> {
    /// Solves the lower level at the `first` x, unless the method will begin with that anyway.
    pub(super) fn find_fallback(&mut self, first: &Iterate) -> Result<(), Error> {
        if !self.is_final || (self.warm.is_none() && self.runner.starts().stays_feasible) {
            return Ok(());
        }
        let before = (self.meter.evaluations().total(), self.meter.elapsed());
        let found = self.respond(first, EVALUATIONS)?;
        self.evidence.first = found.as_ref().map(|point| point.objective);
        self.fallback = found.filter(|point| self.context.is_usable(point));
        let evaluations = self.meter.evaluations().total() - before.0;
        let time = RESERVE.0 * (self.meter.elapsed() - before.1);
        let least = self.meter.time_left().unwrap_or_default() / RESERVE.1;
        self.reserve = (u64::from(RESERVE.0) * evaluations, time.max(least));
        Ok(())
    }

    /// Lets that point compete, and refute a `verdict` of infeasibility. A fault of the follower at
    /// another x is reported with that x instead.
    pub(super) fn offer_fallback(&mut self, verdict: &mut Option<Status>) {
        let is_open = self.certified.is_none() && self.halted.is_none();
        let is_faulty = *verdict == Some(Status::FollowerUnbounded)
            || self.runs.iter().any(|run| run.status == Status::FollowerNotConvex);
        if let Some(fallback) = self.fallback.take().filter(|_| !(is_open && is_faulty)) {
            *verdict = None;
            self.offer(fallback);
        }
    }

    /// Solves the lower level at the end of the last run that a limit or the user has cut short.
    /// After a stop, that may cost as much as the search has so far.
    pub(super) fn complete_last_run(&mut self) -> Result<(), Error> {
        let is_open = |&index: &usize| {
            let run = &self.runs[index];
            run.status.is_cut_short() && !self.context.is_usable(&run.end)
        };
        let Some(index) = Some(self.best_run()).filter(is_open) else { return Ok(()) };
        let evaluations = self.meter.evaluations().total().max(EVALUATIONS);
        if let Some(point) = self.respond(&self.runs[index].end.iterate.clone(), evaluations)? {
            self.runs[index].end = point;
        }
        Ok(())
    }

    /// The lower level's solution at the x of `from`, if it is found within these `evaluations`.
    fn respond(&mut self, from: &Iterate, evaluations: u64) -> Result<Option<Candidate>, Error> {
        let context = self.context;
        let found = match &mut self.warm {
            Some(warm) => warm.respond(&from.v[..context.model.nx]),
            None => self.meter.spend(self.meter.share(1).capped(evaluations), |meter| {
                let oracle = &mut context.oracle(context.scale, meter);
                Lower::new(context, oracle).respond(oracle, from, context.tolerance).map(Result::ok)
            }),
        };
        Ok(settle(found)?.ok().flatten())
    }
}
