//! A leader who plans for the worst answer.
//!
//! The problem is [lifted](Model::lifted) to an optimistic one. Whatever that returns, the worst
//! case at its x is computed anew, and only a value that agrees with it is claimed.

mod class;
mod worst;

use crate::scaled::iterate::{Iterate, lower_objective};
use crate::scaled::scale::Scale;
use crate::search::job::Job;
use crate::search::start::{Path, Start};
use crate::tree::{self, Strategy};
use crate::{Certificate, Solution, Status, Violation};
use bilevel_core::internal::Model;
use bilevel_core::{Error, Part};
pub(crate) use class::check_form;
pub(crate) use worst::Worst;

/// The scaled slack that stands in for none. It keeps x off the ties at which the worst case jumps,
/// and costs the leader about its root.
const MARGIN: f64 = 1e-5;
/// Scaled values agree within this many tolerances, as each comes from a solve of its own.
const AGREEMENT: f64 = 1e3;
/// The most times that a search goes on from the follower's optimum, in place of a poorer z.
const RESTARTS: usize = 4;

struct Pessimist<'a> {
    job: Job<'a>,
    model: &'a Model<'a>,
    scale: Scale,
    /// The leader's inequalities that must be guarded against y.
    rows: Vec<usize>,
}

/// A solution in the user's variables, and the worst case at its x.
struct Checked {
    solution: Solution,
    worst: Worst,
}

pub(crate) fn solve(
    job: Job,
    model: &Model,
    first: Start,
    strategy: Strategy,
) -> Result<Solution, Error> {
    let rows = class::guarded_rows(job, model)?;
    let scale = Scale::or_identity(model, job.meter, job.threads)?;
    let (pessimist, slack) = (Pessimist { job, model, scale, rows }, model.slack().unwrap_or(0.0));
    if slack == 0.0 {
        return pessimist.without_slack(first, strategy);
    }
    let start = pessimist.worst(slack, model.start.split_at(model.nx))?;
    pessimist.conclude(pessimist.descend(job, (slack, strategy), &start, first.path)?)
}

impl Pessimist<'_> {
    fn worst(&self, slack: f64, point: (&[f64], &[f64])) -> Result<Worst, Error> {
        Worst::at(self.job, self.model, (slack, &self.rows), point)
    }

    /// Whether a scaled difference is negligible.
    fn is_small(&self, difference: f64) -> bool {
        difference <= AGREEMENT * self.job.tolerance
    }

    /// Whether the solution has converged to the value of its worst case, in which all rows hold.
    fn is_sound(&self, Checked { solution, worst }: &Checked) -> bool {
        let excess = |(output, value): (usize, &f64)| match output {
            0 => self.scale.upper[0] * (value - solution.objective).abs(),
            _ => self.scale.upper[output] * value,
        };
        (solution.status, worst.status) == (Status::Converged, Status::Converged)
            && worst::outputs(&self.rows).zip(&worst.values).map(excess).all(|e| self.is_small(e))
    }

    /// No x does better against the worst answer than against the best. So an optimistic minimum
    /// at which they are worth the same is a pessimistic one, as it is wherever the answer is unique.
    fn without_slack(&self, first: Start, strategy: Strategy) -> Result<Solution, Error> {
        let (job, problem, path) = (self.job, self.model.optimistic(), first.path);
        let optimistic = &mut Model::new(&problem, Some(self.model.start.split_at(self.model.nx)))?;
        let quiet = Job { starts: job.starts, ..job.aside() };
        let solution = quiet.on(job.meter.most(), |job| strategy(job, optimistic, first))?;
        let hopeful = Checked { worst: self.worst(0.0, (&solution.x, &solution.y))?, solution };
        if self.is_sound(&hopeful) || hopeful.solution.status == Status::Infeasible {
            return self.conclude(hopeful);
        }
        let margin = (MARGIN / self.scale.lower[0], tree::local as Strategy);
        let mut near = self.descend(job, margin, &hopeful.worst, path)?;
        near.worst = self.worst(0.0, (&near.worst.x, &near.worst.answer))?;
        if near.solution.status.is_cut_short() {
            return self.conclude(near);
        }
        let mut exact =
            self.descend(job.aside(), (0.0, strategy), &near.worst, Some(Path::TIGHT))?;
        let loss = self.scale.upper[0] * (exact.solution.objective - near.worst.values[0]);
        exact.solution.history = std::mem::take(&mut near.solution.history);
        if self.is_sound(&exact) && (self.is_small(loss) || !self.is_safe(&near.worst)) {
            return self.conclude(exact);
        }
        let Solution { status, bound, history, .. } = exact.solution;
        let claims =
            status.is_cut_short() || (status == Status::Infeasible && !self.is_safe(&near.worst));
        let status = if claims { status } else { Status::Stalled };
        near.solution = Solution { status, bound, history, ..near.solution };
        self.conclude(near)
    }

    /// Whether the worst case is known, and the guarded rows hold in it.
    fn is_safe(&self, worst: &Worst) -> bool {
        let mut rows = worst::outputs(&self.rows).zip(&worst.values).skip(1);
        worst.status == Status::Converged
            && rows.all(|(k, value)| self.is_small(self.scale.upper[k] * value))
    }

    /// Solves the lifted problem `from` a worst case.
    ///
    /// A z so poor that it holds the follower back no more leaves the leader on a plateau. The
    /// search then goes on from the follower's optimum, while that leads lower.
    fn descend(
        &self,
        job: Job,
        (slack, strategy): (f64, Strategy),
        from: &Worst,
        path: Option<Path>,
    ) -> Result<Checked, Error> {
        let (model, problem) = (self.model, self.model.lifted(slack, &self.rows));
        let search =
            |job: Job, strategy: Strategy, from: &Worst, path| -> Result<(Checked, bool), Error> {
                let x = [&from.x[..], &from.answer].concat();
                let lifted = &mut Model::new(&problem, Some((&x, &from.copies)))?;
                let first = Start { iterate: Iterate::new(lifted, &lifted.start), path };
                let solution = job.on(job.meter.most(), |job| strategy(job, lifted, first))?;
                let (x, z) = solution.x.split_at(model.nx);
                let worst = self.worst(slack, (x, z))?;
                let excess =
                    lower_objective(model, x, z)? - lower_objective(model, x, &worst.answer)?;
                let poor = solution.status == Status::Converged
                    && !self.is_small(self.scale.lower[0] * excess);
                Ok((Checked { solution: self.lowered(solution, &worst)?, worst }, poor))
            };
        let (mut best, mut poor) = search(job, strategy, from, path.or(Some(Path::TIGHT)))?;
        for _ in 0..RESTARTS {
            if !poor {
                break;
            }
            let (next, again) = search(job.aside(), tree::local, &best.worst, Some(Path::TIGHT))?;
            let gain = self.scale.upper[0] * (best.solution.objective - next.solution.objective);
            if next.solution.status != Status::Converged || self.is_small(gain) {
                break;
            }
            let Solution { bound, history, starts, .. } = best.solution;
            (best, poor) = (
                Checked { solution: Solution { bound, history, starts, ..next.solution }, ..next },
                again,
            );
        }
        Ok(best)
    }

    /// A solution of the lifted problem, in the user's variables and parts.
    fn lowered(&self, mut solution: Solution, worst: &Worst) -> Result<Solution, Error> {
        let model = self.model;
        let Solution { x, y, minima, certificate, upper_multipliers, .. } = &mut solution;
        for (x, y) in
            minima.iter_mut().map(|minimum| (&mut minimum.x, &mut minimum.y)).chain([(x, y)])
        {
            x.truncate(model.nx);
            y.truncate(model.ny);
        }
        // The rows on z follow the leader's own, among the inequalities and among the equalities.
        let own = model.upper.inequalities;
        upper_multipliers.drain(own..own + model.lower.inequalities);
        upper_multipliers.truncate(model.upper.count());
        certificate.worst_constraint =
            certificate.worst_constraint.map(|found| self.renamed(found));
        Ok(Solution {
            lower_objective: lower_objective(model, &solution.x, &solution.y)?,
            lower_multipliers: worst.multipliers.clone(),
            adjoint: vec![0.0; model.ny + model.lower.count()],
            ..solution
        })
    }

    /// A violation in the lifted problem, by the part of the user's that it stems from.
    fn renamed(&self, violation: Violation) -> Violation {
        let (Model { nx, ny, upper, lower, .. }, index) = (self.model, violation.index);
        let (part, index) = match violation.part {
            Part::UpperConstraints if index >= upper.inequalities => {
                (Part::LowerConstraints, index - upper.inequalities)
            }
            Part::UpperEqualities if index >= upper.equalities => {
                (Part::LowerEqualities, index - upper.equalities)
            }
            Part::XBounds if index >= *nx => (Part::YBounds, index - nx),
            Part::YBounds => (Part::YBounds, index % ny),
            Part::LowerEqualities => (Part::LowerEqualities, index % lower.equalities),
            Part::LowerConstraints => match index % (lower.inequalities + 1) {
                index if index < lower.inequalities => (Part::LowerConstraints, index),
                _ => (Part::Lower, 0),
            },
            part => (part, index),
        };
        Violation { part, index, ..violation }
    }

    /// The solution if it is sound, and otherwise its x with the worst case there.
    fn conclude(&self, checked: Checked) -> Result<Solution, Error> {
        let (sound, Checked { solution, worst }) = (self.is_sound(&checked), checked);
        let (y, known) =
            (worst.copies[..self.model.ny].to_vec(), worst.status == Status::Converged);
        let status = match solution.status {
            _ if sound => return Ok(solution),
            Status::Converged | Status::Unbounded if worst.status.is_cut_short() => worst.status,
            Status::Converged => Status::Stalled,
            status => status,
        };
        // A certificate that holds is about another y.
        let certificate = match solution.certificate.is_feasible() {
            true => Certificate::unknown(self.job.tolerance),
            false => solution.certificate,
        };
        let objective = if known { worst.values[0] } else { f64::INFINITY };
        let lower_objective = lower_objective(self.model, &solution.x, &y)?;
        Ok(Solution {
            y,
            objective,
            lower_objective,
            status,
            certificate,
            minima: Vec::new(),
            ..solution
        })
    }
}
