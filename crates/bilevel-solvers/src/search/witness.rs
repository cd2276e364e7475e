//! What is left to try when no run has been certified, and the evidence for `Infeasible`.

use super::Search;
use super::context::Context;
use super::job::Job;
use super::start::{Path, Start};
use crate::Status;
use crate::follower::NEARLY_MET;
use crate::follower::violation::{self, CLEAR, Least, Moving};
use crate::numerics::budget::{Halt, Outcome, settle};

use crate::report::progress::UNWATCHED;
use crate::scaled::iterate::Iterate;
use crate::scaled::scale::Scale;
use bilevel_core::Error;
use bilevel_core::internal::Model;

impl Search<'_> {
    /// Gives the best run a certificate if it deserves one. If it is infeasible, finds a positive
    /// minimum of the violation, or else goes on from a feasible point.
    pub(super) fn last_resort(&mut self) -> Result<(), Error> {
        if self.certified.is_some() || self.halted.is_some() {
            return Ok(());
        }
        let best = self.best_run();
        let run = &self.runs[best];
        if run.status == Status::Stalled && run.end.infeasibility <= NEARLY_MET {
            self.examine(best, false)?;
        } else if matches!(run.status, Status::Stalled | Status::Infeasible) && !run.explored {
            let mut iterate =
                Iterate::new(self.context.model, run.end.iterate.point(self.context.model));
            match settle(self.least_violation(&mut iterate))? {
                Ok(Least::Positive) => {
                    (self.runs[best].status, self.runs[best].explored) = (Status::Infeasible, true);
                }
                Ok(Least::Met) => {
                    let start = Start { iterate, path: Some(Path { penalty: 1e3, respond: true }) };
                    let run = self.run(start, 0, self.context.scale, self.meter.share(1))?;
                    self.absorb(vec![run])?;
                }
                Ok(Least::Unknown) => {}
                Err(status) => self.halted = Some(status),
            }
        }
        Ok(())
    }

    /// Minimises the violation of all constraints, first as if the leader could choose y, and then
    /// with the follower's answer.
    fn least_violation(&self, iterate: &mut Iterate) -> Outcome<Least> {
        let (model, meter) = (self.context.model, self.meter);
        let scale = self.context.scale.judging(model, iterate.point(model), meter)?;
        let (mut scaled, oracle) = (scale.scaled(iterate), &mut self.context.oracle(&scale, meter));
        let least =
            violation::minimise(oracle, &mut scaled.v[..model.nx + model.ny], Moving::Both)?;
        scale.to_user(&mut scaled);
        *iterate = scaled;
        if least == Least::Met && model.upper.count() > 0 {
            return self.least_answered_violation(iterate, &scale);
        }
        Ok(least)
    }

    fn least_answered_violation(&self, iterate: &mut Iterate, scale: &Scale) -> Outcome<Least> {
        let Context { model, tolerance, .. } = self.context;
        let problem = model.least_violation(&scale.upper[1..]);
        let (x, y) = iterate.point(model).split_at(model.nx);
        let model = Model::new(&problem, Some((x, model.shown(y))))?;
        let job = Job { tolerance, watch: &UNWATCHED, meter: self.meter, starts: None };
        let first = Start::at(Iterate::new(&model, &model.start));
        let solution = job.search(&model, first)?;
        iterate.v = Iterate::of(&model, &solution)?.v;
        Ok(match solution.status {
            Status::TimeLimit | Status::EvaluationLimit => {
                return Err(Halt::Status(solution.status));
            }
            // A square is only minimised to the root of the tolerance.
            _ if solution.objective <= CLEAR * CLEAR.sqrt() => Least::Met,
            Status::Converged => Least::Positive,
            _ => Least::Unknown,
        })
    }
}
