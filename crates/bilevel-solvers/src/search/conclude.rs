//! The choice of the answer, and of its status, from all the runs.

use super::Search;
use crate::method::track::{Ranked, rank};
use crate::numerics::budget::settle;
use crate::search::run::{Certified, Run};

use crate::{Certificate, Minimum, Solution, Status};
use bilevel_core::Error;

impl Search<'_> {
    pub(super) fn conclude(mut self) -> Result<Solution, Error> {
        let unbounded = self.runs.iter().position(|run| run.status == Status::Unbounded);
        // A run that was cut short may have passed the certified one.
        let certified = self.certified.take();
        let passed = |best: &Certified| {
            let goal = self.runs[best.run].end.objective
                - self.context.resolution(&best.scale, self.runs[best.run].end.objective);
            let lower = |run: &Run| self.context.is_usable(&run.end) && run.end.objective < goal;
            self.runs.iter().any(|run| Some(run.status) == self.halted && lower(run))
        };
        let certified = certified.filter(|best| unbounded.is_none() && !passed(best));
        let minima = certified.as_ref().map_or_else(Vec::new, |best| self.minima(best.run));
        let (index, (certificate, objective, status)) = match certified {
            Some(Certified { run, certificate, .. }) => {
                (run, (certificate, self.runs[run].end.objective, Status::Converged))
            }
            None => {
                let index = unbounded.unwrap_or_else(|| self.best_run());
                (index, self.judge(&self.runs[index])?)
            }
        };
        let (iterate, status) =
            (self.runs.swap_remove(index).end.iterate, self.halted.unwrap_or(status));
        let solution = Solution::new(self.context.model, iterate, objective, status, certificate)?;
        Ok(Solution { starts: self.starts, minima, history: self.history, ..solution })
    }

    /// The most nearly feasible run, and the lowest among equals.
    pub(super) fn best_run(&self) -> usize {
        let rank = |Run { end, .. }: &Run| {
            rank(end.objective, if self.context.is_usable(end) { 0.0 } else { end.infeasibility })
        };
        let better =
            |a: usize, b: usize| if rank(&self.runs[b]) < rank(&self.runs[a]) { b } else { a };
        (0..self.runs.len()).fold(0, better)
    }

    /// The certificate, objective and status of the best run, when none was certified.
    fn judge(&self, run: &Run) -> Result<(Certificate, f64, Status), Error> {
        let whole = match self.halted.filter(|&status| status != Status::Unbounded) {
            Some(status) => Err(status),
            None => settle(self.context.certify(&run.end.iterate, self.meter))?,
        };
        let (certificate, objective) = match whole {
            Ok((certificate, objective, _)) => (certificate, objective),
            Err(_) => self.context.glance(&run.end.iterate, self.context.scale, self.meter)?,
        };
        let explains =
            |status| !certificate.is_feasible() && self.runs.iter().any(|run| run.status == status);
        let status = match run.status {
            _ if certificate.wrong_slope.is_some() => Status::Stalled,
            _ if certificate.negative_curvature || explains(Status::FollowerNotConvex) => {
                Status::FollowerNotConvex
            }
            _ if explains(Status::FollowerUnbounded) => Status::FollowerUnbounded,
            Status::Converged => Status::Stalled,
            Status::Infeasible if !run.explored => Status::Stalled,
            status => status,
        };
        Ok((certificate, objective, status))
    }

    /// The distinct values of the runs that claim convergence, from the certified one upwards.
    pub(super) fn minima(&self, best: usize) -> Vec<Minimum> {
        let model = self.context.model;
        let minimum = |end: &Ranked, starts| {
            let (x, y) = end.iterate.point(model).split_at(model.nx);
            Minimum { x: x.to_vec(), y: model.shown(y).to_vec(), objective: end.objective, starts }
        };
        let mut runs: Vec<&Run> =
            self.runs.iter().filter(|run| run.status == Status::Converged).collect();
        runs.sort_by(|a, b| a.end.objective.total_cmp(&b.end.objective));
        let (mut minima, mut counted) =
            (vec![minimum(&self.runs[best].end, 0)], vec![false; self.starts]);
        for Run { end, .. } in
            runs.into_iter().filter(|run| !std::mem::replace(&mut counted[run.start], true))
        {
            match minima.last_mut() {
                Some(last)
                    if end.objective <= last.objective + 10.0 * self.resolution(last.objective) =>
                {
                    last.starts += 1
                }
                _ => minima.push(minimum(end, 1)),
            }
        }
        minima
    }
}
