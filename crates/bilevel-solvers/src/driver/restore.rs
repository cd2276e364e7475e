//! Feasibility restoration when no run has been certified, and descent from the incumbent.

use super::Search;
use super::job::Job;
use crate::Status;
use crate::numerics::{Halt, Outcome, settle};
use crate::problem::{
    Candidate, Context, Iterate, Moving, Penalty, ROUGHLY_FEASIBLE, Scale, Start,
};
use crate::report::recovery::Recovery;
use crate::verify::violation::{CLEAR, Least};
use crate::verify::{self, Verdict, witness};
use bilevel_core::Error;
use bilevel_core::internal::Model;

impl Search<'_> {
    /// The incumbent, if it is clearly below the certified minimum.
    pub(super) fn lower_incumbent(&self) -> Option<&Candidate> {
        let (best, point) = self.certified.as_ref().zip(self.incumbent.as_ref())?;
        let Verdict { objective, scale, .. } = &best.verdict;
        self.context.is_clearly_below(point, *objective, scale).then_some(point)
    }

    /// Descends from such an incumbent, with a penalty large enough to stay near it.
    pub(super) fn revisit_incumbent(&mut self) -> Result<(), Error> {
        if let Some(point) = self.lower_incumbent().filter(|_| self.halted.is_none()) {
            self.context.watch.note(Recovery::Descent, "a run has passed below the best minimum");
            let start = Start::with(point.iterate.clone(), Penalty::LARGE);
            let run = self.run(start, self.starts - 1, self.context.scale)?;
            self.absorb(vec![run])?;
            self.examine_best()?;
        }
        Ok(())
    }

    /// Tries to certify the best run. If that run is infeasible, either finds a witness that the
    /// problem has no solution and returns its status, or restarts from a feasible point.
    pub(super) fn restore_feasibility(&mut self) -> Result<Option<Status>, Error> {
        if self.certified.is_some() || self.halted.is_some() {
            return Ok(None);
        }
        let best = self.best_run();
        let run = &self.runs[best];
        if run.status == Status::Stalled && run.end.infeasibility <= ROUGHLY_FEASIBLE {
            return self.examine(best, None, false).map(|_| None);
        } else if self.incumbent.is_some() || run.status == Status::FollowerNotConvex {
            return Ok(None);
        }
        let model = self.context.model;
        self.context.watch.note(Recovery::Restoration, "no run has found a feasible point");
        // A run that has diverged, or has taken no step, gives no useful starting point.
        let sane = run.end.objective.is_finite() && run.status != Status::FollowerUnbounded;
        let mut iterate =
            Iterate::new(model, if sane { run.end.iterate.point(model) } else { &model.start });
        match settle(self.find_feasible(&mut iterate))? {
            Ok(Ok(Least::Feasible)) => {
                let scale = settle(Scale::at(model, iterate.point(model), self.meter))?;
                let scale = scale.unwrap_or_else(|_| self.context.scale.clone());
                let run = self.run(Start::with(iterate, Penalty::LARGE), 0, &scale)?;
                self.absorb(vec![run])?;
            }
            Ok(Ok(_)) => {}
            Ok(Err(status)) => {
                let end = &mut self.runs[best].end;
                if status == Status::FollowerUnbounded || end.infeasibility.is_nan() {
                    *end = Candidate { iterate, objective: f64::NAN, infeasibility: 1.0 };
                }
                return Ok(Some(status));
            }
            Err(status) => self.halted = Some(status),
        }
        Ok(None)
    }

    /// Minimises the violation of all constraints, first as if the leader could choose y, and then
    /// over lower-level solutions. The error is a status that has a witness.
    fn find_feasible(&self, iterate: &mut Iterate) -> Outcome<Result<Least, Status>> {
        let (context, model, meter) = (self.context, self.context.model, self.meter);
        let scale = context.scale.for_certificate(model, iterate.point(model), meter)?;
        let mut least = witness::least_violation(context, (iterate, &scale), Moving::Both, meter)?;
        if least == Least::Feasible {
            let mut solved = iterate.clone();
            let status = verify::lower::solve(context, (&mut solved, &mut scale.clone()), meter)?;
            if status == Status::FollowerUnbounded {
                *iterate = solved;
                return Ok(Err(status));
            } else if model.upper.count() > 0 {
                least = self.least_upper_violation(iterate, &scale)?;
            }
        }
        Ok(if least == Least::Positive { Err(Status::Infeasible) } else { Ok(least) })
    }

    fn least_upper_violation(&self, iterate: &mut Iterate, scale: &Scale) -> Outcome<Least> {
        let Context { model, tolerance, .. } = self.context;
        let problem = model.least_violation(&scale.upper[1..]);
        let (x, y) = iterate.point(model).split_at(model.nx);
        let model = Model::new(&problem, Some((x, model.visible(y))))?;
        let job = Job::new(tolerance, self.meter);
        let start = Start::with(Iterate::new(&model, &model.start), Penalty::MEDIUM);
        let solution = job.search(&model, start)?;
        iterate.v = Iterate::of(&model, &solution)?.v;
        // The leader's prox term keeps x in its domain there, but its value is no violation.
        let squares = solution.objective - model.leader_term(&solution.x);
        match solution.status {
            Status::TimeLimit | Status::EvaluationLimit => Err(Halt::Status(solution.status)),
            // Minimising squares resolves the violation only to the square root of the tolerance.
            _ if squares <= CLEAR * CLEAR.sqrt() => Ok(Least::Feasible),
            Status::Converged if squares == solution.objective => Ok(Least::Positive),
            _ => Ok(Least::Unknown),
        }
    }
}
