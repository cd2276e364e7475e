//! Pessimistic problems: min over x of max { F(x, y) : y feasible, f(x, y) ≤ min f(x, ·) + slack }.
//!
//! The problem is lifted to an optimistic one: its [dual form](Model::dual_form) for a local search,
//! and its [primal form](Model::primal_form) for a proof. Whatever that returns, the worst case at
//! its x is computed anew, and only a value that agrees with it is claimed.

mod class;
mod starts;
mod verify;
mod worst;

use crate::driver::job::Job;
use crate::problem::{Iterate, Penalty, Scale, Start, lower_objective};
use crate::tree::Strategy;
use crate::{Certificate, Descent, Minimum, Solution, Status, Violation};
use bilevel_core::internal::Model;
use bilevel_core::{Error, Part, Problem};
pub(crate) use class::check_form;
pub(crate) use worst::{Worst, highest};

/// The scaled slack that stands in for none. It keeps x off the ties at which the worst case jumps,
/// and costs the leader about its root.
const MARGIN: f64 = 1e-5;
/// A scaled value that rises by this much under that slack lies at such a tie.
const JUMP: f64 = 0.1;
/// Scaled values agree within this many tolerances, as each comes from a solve of its own.
const AGREEMENT: f64 = 1e3;
/// The least scaled multiplier of the slack, since at zero its copy of y may be unbounded.
const LEAST_MULTIPLIER: f64 = 1e-8;
/// Above this multiplier, the terms that cancel in its gradient far exceed the leader's own.
const LARGE_MULTIPLIER: f64 = 10.0;
/// The factors by which such a multiplier is tried. They leave about a millionth of the value.
/// The last only fixes it, for a point that has not converged.
const FACTORS: [f64; 5] = [4.0, 1.6, 1.17, 1.05, 1.0];

/// The settings of one solve of a lifted problem.
type Settings<'a> = (Job<'a>, Strategy, Option<Penalty>);

pub(crate) struct Pessimist<'a> {
    job: Job<'a>,
    model: &'a Model<'a>,
    scale: Scale,
    /// The leader's inequalities that must be guarded against y.
    guarded: Vec<usize>,
}

/// A solution of some optimistic problem, and the worst case at its x.
struct Checked {
    solution: Solution,
    worst: Worst,
}

impl Checked {
    /// This result, with the starts and history of the `earlier` one that led to it.
    fn after(self, earlier: Self) -> Self {
        let Solution { starts, history, .. } = earlier.solution;
        Self { solution: Solution { starts, history, ..self.solution }, ..self }
    }
}

pub(crate) fn solve(
    job: Job,
    model: &Model,
    first: Start,
    strategy: Strategy,
) -> Result<Solution, Error> {
    let (pessimist, slack) = (Pessimist::new(job, model)?, model.slack().unwrap_or(0.0));
    let penalty = first.penalty.or(Some(Penalty::MEDIUM));
    pessimist.conclude(match strategy {
        Strategy::Local if slack == 0.0 => pessimist.without_slack(first, penalty)?,
        Strategy::Local => pessimist.with_slack(slack, first, penalty)?,
        #[cfg(feature = "global")]
        Strategy::Proof => {
            let from = pessimist.worst(slack, model.start.split_at(model.nx))?;
            let form = model.primal_form(slack, &pessimist.guarded);
            pessimist.lifted((job, strategy, penalty), &form, slack, (&from, &from.optimal))?
        }
    })
}

impl<'a> Pessimist<'a> {
    pub fn new(job: Job<'a>, model: &'a Model<'a>) -> Result<Self, Error> {
        let guarded = class::guarded_constraints(job, model)?;
        Ok(Self { job, model, scale: Scale::or_identity(model, None, job.meter)?, guarded })
    }

    /// The unit of the slack's multiplier, for the objective and for each guarded constraint.
    fn multiplier_units(&self) -> Vec<f64> {
        worst::outputs(&self.guarded).map(|k| self.scale.lower[0] / self.scale.upper[k]).collect()
    }

    /// The lower and upper bounds of those multipliers, scaled, if none is fixed.
    fn free_bounds(&self) -> [Vec<f64>; 2] {
        [LEAST_MULTIPLIER, f64::INFINITY].map(|limit| vec![limit; 1 + self.guarded.len()])
    }

    fn dual_form(&self, slack: f64, [low, high]: &[Vec<f64>; 2]) -> Problem<'a> {
        self.model.dual_form(slack, &self.guarded, &self.multiplier_units(), [low, high])
    }

    fn worst(&self, slack: f64, point: (&[f64], &[f64])) -> Result<Worst, Error> {
        Worst::at(self.job, self.model, (slack, &self.guarded), point)
    }

    /// Whether this much more of one of the leader's outputs is negligible.
    fn is_small(&self, output: usize, excess: f64) -> bool {
        self.scale.upper[output] * excess <= AGREEMENT * self.job.tolerance
    }

    /// Whether the worst case is known, and the guarded constraints hold in it.
    fn is_feasible(&self, worst: &Worst) -> bool {
        let mut guarded = worst::outputs(&self.guarded).zip(&worst.values).skip(1);
        worst.status == Status::Converged && guarded.all(|(k, &value)| self.is_small(k, value))
    }

    /// Whether the solution has converged to the value of a feasible worst case.
    fn is_verified(&self, Checked { solution, worst }: &Checked) -> bool {
        let agrees = self.is_small(0, (worst.values[0] - solution.objective).abs());
        solution.status == Status::Converged && self.is_feasible(worst) && agrees
    }

    /// Solves a lifted `problem` from a worst case, with `more` entries after its x.
    fn lifted(
        &self,
        (job, strategy, penalty): Settings,
        problem: &Problem,
        slack: f64,
        (from, more): (&Worst, &[f64]),
    ) -> Result<Checked, Error> {
        let (&Model { nx, ny, .. }, y) = (self.model, [&from.copies[..], &from.optimal].concat());
        let lifted = &Model::new(problem, Some((&[&from.x, more].concat(), &y[..problem.ny()])))?;
        let first = Start { iterate: Iterate::new(lifted, &lifted.start), penalty };
        let solution = job.on(job.meter.most(), |job| strategy.solve(job, lifted, first))?;
        let worst = self.worst(slack, (&solution.x[..nx], &solution.y[..ny]))?;
        Ok(Checked { solution, worst })
    }

    /// Solves the dual form `from` a worst case.
    ///
    /// The gradient in a large multiplier is a small difference of large terms, which passes for zero
    /// too early. So the values are then compared with it fixed higher and lower, in shrinking steps.
    fn search(&self, settings: Settings, slack: f64, from: &Worst) -> Result<Checked, Error> {
        let (model, units) = (self.model, self.multiplier_units());
        // A multiplier of zero says nothing of its size, unless the start is to be kept.
        let least = if settings.2 == Some(Penalty::LARGE) { LEAST_MULTIPLIER } else { 1.0 };
        let multiplier =
            |k: usize| from.slack_multipliers.get(k).map_or(1.0, |m| (m / units[k]).max(least));
        let (mut limits, form) = (self.free_bounds(), |limits: &_| self.dual_form(slack, limits));
        let duals = Vec::from_iter((0..units.len()).map(multiplier));
        let mut best = self.lifted(settings, &form(&limits), slack, (from, &duals))?;

        let aside = (self.job.single_start(), Strategy::Local, Some(Penalty::MEDIUM));
        let large = Vec::from_iter(
            (0..units.len()).filter(|k| best.solution.x[model.nx + k] > LARGE_MULTIPLIER),
        );
        for (k, factor) in large.into_iter().flat_map(|k| FACTORS.map(|factor| (k, factor))) {
            for factor in [factor, factor.recip()] {
                while matches!(best.solution.status, Status::Converged | Status::Stalled)
                    && (factor != 1.0 || !self.is_verified(&best))
                {
                    let mut duals = best.solution.x[model.nx..].to_vec();
                    duals[k] *= factor;
                    limits.iter_mut().for_each(|limits| limits[k] = duals[k]);
                    let next = self.lifted(aside, &form(&limits), slack, (&best.worst, &duals))?;
                    limits.iter_mut().for_each(|limits| limits[k] = best.solution.x[model.nx + k]);
                    if next.solution.status.is_cut_short() || next.worst.status.is_cut_short() {
                        best.solution.certificate.descent = Descent::OutOfWork;
                        return Ok(best);
                    } else if !self.beats(&next, &best) {
                        break;
                    }
                    best = next.after(best);
                }
            }
        }
        self.tighten(slack, best)
    }

    /// Sets the multipliers to those of the worst case and descends, until the dual form has its value.
    /// They are fixed there if they would drift off again.
    fn tighten(&self, slack: f64, mut best: Checked) -> Result<Checked, Error> {
        let settings = (self.job.single_start(), Strategy::Local, Some(Penalty::LARGE));
        for fixed in [false, true, true, true] {
            let Checked { solution, worst } = &best;
            let open = matches!(solution.status, Status::Converged | Status::Stalled);
            if !open
                || self.is_verified(&best)
                || !self.is_feasible(worst)
                || worst.slack_multipliers.is_empty()
            {
                break;
            }
            let found = worst.slack_multipliers.iter().zip(self.multiplier_units());
            let duals = Vec::from_iter(found.map(|(m, unit)| (m / unit).max(LEAST_MULTIPLIER)));
            let limits = if fixed { [duals.clone(), duals.clone()] } else { self.free_bounds() };
            let next =
                self.lifted(settings, &self.dual_form(slack, &limits), slack, (worst, &duals))?;
            if self.beats(&next, &best) {
                best = next.after(best);
            }
        }
        Ok(best)
    }

    /// Whether `next` is better in the worst case, or else nearer to being verified.
    fn beats(&self, next: &Checked, best: &Checked) -> bool {
        let gain = best.worst.values[0] - next.worst.values[0];
        let nearer = match (self.is_verified(next), self.is_verified(best)) {
            (next, best) if next || best => !best,
            _ => {
                next.solution.status == Status::Converged
                    && !self.is_small(0, best.solution.objective - next.solution.objective)
            }
        };
        self.is_feasible(&next.worst)
            && (!self.is_small(0, gain) || (nearer && self.is_small(0, -gain)))
    }

    /// Without slack, the best value need not be attained. A search with a small one finds its
    /// place, and a last descent reaches it if it can.
    fn without_slack(&self, first: Start, penalty: Option<Penalty>) -> Result<Checked, Error> {
        // No x does better against the worst y than against the best. So an optimistic minimum
        // at which they are worth the same is a pessimistic one, as wherever y is unique.
        let (job, local) = (self.job, Strategy::Local);
        let solution = self.optimist(job, first)?;
        let best_case = Checked { worst: self.worst(0.0, (&solution.x, &solution.y))?, solution };
        let status = best_case.solution.status;
        if self.is_verified(&best_case) || status == Status::Infeasible || status.is_cut_short() {
            return Ok(best_case);
        }

        let margin = MARGIN / self.scale.lower[0];
        let Checked { solution, worst: robust } =
            self.descend((job, local, penalty), margin, &best_case.worst)?;
        let mut near = Checked { solution, worst: self.worst(0.0, (&robust.x, &robust.optimal))? };
        if near.solution.status.is_cut_short() {
            return Ok(near);
        }
        let mut exact =
            self.search((job.single_start(), local, Some(Penalty::MEDIUM)), 0.0, &robust)?;
        if self.is_verified(&exact) {
            let (value, beside) =
                (exact.worst.values[0], self.worst(margin, (&exact.worst.x, &robust.optimal))?);
            let attained = self.scale.upper[0] * (beside.values[0] - value) < JUMP;
            if attained
                && (self.is_small(0, value - near.worst.values[0])
                    || !self.is_feasible(&near.worst))
            {
                exact.solution.history = near.solution.history;
                return Ok(exact);
            }
        }
        let status = exact.solution.status;
        let both_failed = status == near.solution.status && status != Status::Converged;
        near.solution.status =
            if status.is_cut_short() || both_failed { status } else { Status::Stalled };
        Ok(near)
    }

    /// The solution's x with the worst case there. It is `Converged` only if it is verified.
    fn conclude(&self, checked: Checked) -> Result<Solution, Error> {
        let (model, verified, Checked { mut solution, worst }) =
            (self.model, self.is_verified(&checked), checked);
        let status = match solution.status {
            Status::Converged if !verified && worst.status.is_cut_short() => worst.status,
            Status::Converged if !verified => Status::Stalled,
            // A copy of y with too low a multiplier is unbounded too, so the worst case decides.
            Status::FollowerUnbounded if worst.status == Status::Converged => Status::Stalled,
            Status::FollowerUnbounded => worst.status,
            status => status,
        };
        let mut certificate = solution.certificate;
        certificate.worst_constraint =
            certificate.worst_constraint.map(|found| self.renamed(found));
        if certificate.holds() && !verified {
            certificate = Certificate::unknown(self.job.tolerance);
        }
        // In the primal form, the constraints on z follow the leader's own of each kind.
        let (multipliers, own) = (&mut solution.upper_multipliers, model.upper.inequalities);
        if multipliers.len() > model.upper.count() {
            multipliers.drain(own..own + model.lower.inequalities);
            multipliers.truncate(model.upper.count());
        }
        let (x, y) = (worst.x, worst.copies[..model.ny].to_vec());
        let objective =
            if worst.status == Status::Converged { worst.values[0] } else { f64::INFINITY };
        let minimum = |best: &Minimum| Minimum { x: x.clone(), y: y.clone(), objective, ..*best };
        Ok(Solution {
            minima: solution.minima.first().filter(|_| verified).map(minimum).into_iter().collect(),
            lower_objective: lower_objective(model, &x, &y)?,
            lower_multipliers: worst.multipliers,
            adjoint: vec![0.0; model.ny + model.lower.count()],
            bound: solution.bound.min(objective),
            x,
            y,
            objective,
            status,
            certificate,
            ..solution
        })
    }

    /// A violation in a lifted problem, by the part of the user's that it stems from.
    fn renamed(&self, violation: Violation) -> Violation {
        let (Model { ny, upper, lower, .. }, index) = (self.model, violation.index);
        let (part, index) = match violation.part {
            Part::UpperConstraints if index >= upper.inequalities => {
                (Part::LowerConstraints, index - upper.inequalities)
            }
            Part::UpperEqualities if index >= upper.equalities => {
                (Part::LowerEqualities, index - upper.equalities)
            }
            Part::YBounds => (Part::YBounds, index % ny),
            Part::LowerEqualities => (Part::LowerEqualities, index % lower.equalities),
            Part::LowerConstraints if lower.inequalities == 0 => (Part::Lower, 0),
            Part::LowerConstraints => (Part::LowerConstraints, index % lower.inequalities),
            part => (part, index),
        };
        Violation { part, index, ..violation }
    }
}
