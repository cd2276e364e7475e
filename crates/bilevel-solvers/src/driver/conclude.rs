//! The choice of the reported point, and of its status, from all the runs.

use super::{Certified, Search};
use crate::numerics::{CHEAP_WORK, Outcome, settle};
use crate::problem::kkt::polish;
use crate::problem::{Candidate, Context, Iterate, Moving, ROUGHLY_FEASIBLE, Run, rank};
use crate::report::recovery::Recovery;
use crate::verify::descent::Centre;
use crate::verify::{self, Verdict, ties};
use crate::{Certificate, Minimum, Solution, Status};
use bilevel_core::Error;

/// The evaluations that the search for a tie may always take: enough for a typical solve.
const TIE_EVALUATIONS: u64 = 500;

/// The point to report, with its certificate and status.
struct Reported {
    iterate: Iterate,
    objective: f64,
    certificate: Certificate,
    status: Status,
}

impl Search<'_> {
    /// `verdict` is a status that says why there is no solution, if one has a witness.
    pub(super) fn conclude(mut self, verdict: Option<Status>) -> Result<Solution, Error> {
        let (result, minima) = match self.certified_result()? {
            Some(found) => found,
            None => {
                self.complete_last_run()?;
                (self.uncertified_result(verdict)?, Vec::new())
            }
        };
        let Reported { iterate, objective, certificate, status } = result;
        let (model, status) = (self.context.model, self.halted.unwrap_or(status));
        let solution = Solution::new(model, iterate, objective, status, certificate)?;
        let certified = self.certified.as_ref().filter(|_| status == Status::Converged);
        let tie = certified.map(|best| self.find_tie(best)).transpose()?.flatten();
        Ok(Solution { starts: self.starts, minima, tie, history: self.history, ..solution })
    }

    /// The certified minimum and the minima above it, unless the incumbent is feasible and lower.
    fn certified_result(&mut self) -> Result<Option<(Reported, Vec<Minimum>)>, Error> {
        let bounded = self.halted != Some(Status::Unbounded);
        let Some(best) = self.certified.as_ref().filter(|_| bounded) else { return Ok(None) };
        let end = &self.runs[best.run].end;
        // A run that was cut short may have ended below the certified minimum.
        let goal = end.objective - self.context.resolution(&best.verdict.scale, end.objective);
        let lower = |run: &Run| self.context.is_usable(&run.end) && run.end.objective < goal;
        if self.runs.iter().any(|run| Some(run.status) == self.halted && lower(run)) {
            return Ok(None);
        } else if let Some(point) = self.lower_incumbent() {
            let result = self.assess(point, Status::Stalled)?;
            let point = Candidate { objective: result.objective, ..point.clone() };
            if (result.certificate.is_feasible() || result.status.is_cut_short())
                && self.context.is_clearly_below(&point, end.objective, &best.verdict.scale)
            {
                return Ok(Some((result, Vec::new())));
            }
        }
        let (iterate, certificate) = (end.iterate.clone(), best.verdict.certificate.clone());
        let (objective, status) = (end.objective, Status::Converged);
        Ok(Some((Reported { iterate, objective, certificate, status }, self.minima(best.run))))
    }

    fn uncertified_result(&self, verdict: Option<Status>) -> Result<Reported, Error> {
        let claims = |status| self.runs.iter().position(|run| run.status == status);
        let unbounded = claims(Status::Unbounded);
        let run = &self.runs[unbounded.unwrap_or_else(|| self.best_run())];
        let preferred = |point: &&Candidate| {
            let lower = self.context.is_clearly_below(point, run.end.objective, self.context.scale);
            unbounded.is_none() && (lower || !self.context.is_usable(&run.end))
        };
        let point = self.incumbent.as_ref().filter(preferred).unwrap_or(&run.end);
        let status = match run.status {
            status if status.is_cut_short() || status == Status::Unbounded => status,
            _ => Status::Stalled,
        };
        let mut result = self.assess(point, verdict.unwrap_or(status))?;
        let certificate = &result.certificate;
        let suspect = !certificate.is_feasible() && claims(Status::FollowerNotConvex).is_some();
        if certificate.wrong_slope.is_some() {
            result.status = Status::Stalled;
        } else if certificate.negative_curvature || suspect {
            result.status = Status::FollowerNotConvex;
        }
        Ok(result)
    }

    /// Evaluates the certificate at a point that is not a certified minimum.
    fn assess(&self, point: &Candidate, mut status: Status) -> Result<Reported, Error> {
        let (context, meter, mut iterate) = (self.context, self.meter, point.iterate.clone());
        let complete = match self.halted.filter(|&status| status != Status::Unbounded) {
            Some(status) => Err(status),
            None => settle(self.made_feasible(&mut iterate, status == Status::Stalled))?,
        };
        let (certificate, objective) = match complete {
            Ok(verdict) => (verdict.certificate, verdict.objective),
            Err(halt) => {
                status = if status == Status::Stalled { halt } else { status };
                verify::partial(context, &iterate, meter)?
            }
        };
        Ok(Reported { iterate, objective, certificate, status })
    }

    /// The leader's objective at a worse solution of the follower for the x of the `best` run.
    ///
    /// A costly lower level is taken to have one solution if each of its variables has curvature, or
    /// if implicit differentiation suits it.
    fn find_tie(&self, best: &Certified) -> Result<Option<f64>, Error> {
        let (Context { model, structure, .. }, run) = (self.context, &self.runs[best.run]);
        let may_tie = (structure.flat && !structure.reducible) || model.takes_multipliers();
        if !self.is_final || !(may_tie || run.work <= CHEAP_WORK) {
            return Ok(None);
        }
        let cost = (run.evaluations.total(), run.work);
        let centre = Centre { point: &run.end, scale: &best.verdict.scale, start: run.start, cost };
        let share = self.meter.share(1).capped(TIE_EVALUATIONS.max(cost.0 / 4));
        let found = self
            .meter
            .spend(share, |meter| ties::search(self.context, &self.runner, centre, meter));
        Ok(settle(found)?.ok().flatten())
    }

    /// The verdict on `iterate`. If it `may_move`, it first becomes a feasible point nearby, or
    /// else gets the lower-level solution at its x.
    fn made_feasible(&self, iterate: &mut Iterate, may_move: bool) -> Outcome<Verdict> {
        let (context, meter) = (self.context, self.meter);
        let initial = verify::certify(context, iterate, meter)?;
        let (certificate, mut scale) = (&initial.certificate, initial.scale.clone());
        let sound = !certificate.negative_curvature && certificate.wrong_slope.is_none();
        if !may_move || !sound || certificate.is_feasible() {
            return Ok(initial);
        }
        if context.structure.piecewise && certificate.infeasibility() <= ROUGHLY_FEASIBLE {
            context.watch.note(Recovery::Restoration, "the best point is slightly infeasible");
            let mut polished = scale.scaled(iterate);
            polish::polish(&mut context.oracle(&scale, meter), &mut polished, Moving::Both)?;
            let polished = scale.unscaled(polished);
            let verdict = verify::certify(context, &polished, meter)?;
            if verdict.certificate.is_feasible() {
                *iterate = polished;
                return Ok(verdict);
            }
        }
        let mut solved = iterate.clone();
        if verify::lower::solve(context, (&mut solved, &mut scale), meter)? != Status::Converged {
            return Ok(initial);
        }
        verify::certify(context, &solved, meter).inspect(|_| *iterate = solved)
    }

    /// The most nearly feasible run, and the lowest among equals.
    pub(super) fn best_run(&self) -> usize {
        let rank = |Run { end, .. }: &Run| {
            rank(end.objective, if self.context.is_usable(end) { 0.0 } else { end.infeasibility })
        };
        let is_better = |a: usize, b: usize| rank(&self.runs[a]) < rank(&self.runs[b]);
        (0..self.runs.len()).fold(0, |best, k| if is_better(k, best) { k } else { best })
    }

    /// The distinct values of the runs that claim convergence, from the certified one upwards.
    pub(super) fn minima(&self, best: usize) -> Vec<Minimum> {
        let model = self.context.model;
        let minimum = |end: &Candidate, starts| {
            let (x, y) = end.iterate.point(model).split_at(model.nx);
            let y = model.visible(y).to_vec();
            Minimum { x: x.to_vec(), y, objective: end.objective, starts }
        };
        let mut runs = Vec::from_iter(self.runs.iter().filter(|r| r.status == Status::Converged));
        runs.sort_by(|a, b| a.end.objective.total_cmp(&b.end.objective));
        // Each start counts once, with its lowest run.
        let mut counted = vec![false; self.starts];
        runs.retain(|run| !std::mem::replace(&mut counted[run.start], true));
        let ceiling = |objective: f64| objective + 10.0 * self.resolution(objective);
        let mut minima = vec![minimum(&self.runs[best].end, 0)];
        for Run { end, .. } in runs {
            match minima.last_mut() {
                Some(last) if end.objective <= ceiling(last.objective) => last.starts += 1,
                _ => minima.push(minimum(end, 1)),
            }
        }
        minima
    }
}
