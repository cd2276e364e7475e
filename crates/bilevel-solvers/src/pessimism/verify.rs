//! The checks of a pessimistic minimum that rest on the true worst case.
//!
//! The dual form is only an upper bound beside its minimum. Where the slack has many multipliers,
//! another one may lead down, so the true values decide.

use super::{AGREEMENT, Checked, LEAST_MULTIPLIER, MARGIN, Pessimist, Worst};
use crate::driver::certify;
use crate::driver::{ALLOWANCE, WITHOUT_SUCCESS};
use crate::problem::{Penalty, lower_objective, violation};
use crate::tree::Strategy;
use crate::{Certificate, Descent, Status};
use bilevel_core::Error;
use bilevel_core::internal::{Evaluator, Level, Model, Wrt};
use bilevel_prox::Prox;

/// The scaled step of a probe. A gradient within the tolerance gains a negligible amount over it.
const STEP: f64 = 1e-3;
/// The most restarts from points that a probe has found.
const DESCENTS: usize = 40;

impl Pessimist<'_> {
    /// Whether the functions are finite at `x` and `y`, and the leader's constraints hold there. The
    /// guarded ones are checked in their own worst cases.
    pub(super) fn allows(&self, x: &[f64], y: &[f64]) -> Result<bool, Error> {
        let mut outputs =
            Evaluator::new(self.model, Level::Upper).record(x, y, Wrt::Neither)?.to_vec();
        outputs.iter_mut().zip(&self.scale.upper).for_each(|(v, factor)| *v *= factor);
        self.guarded.iter().for_each(|k| outputs[1 + k] = 0.0);
        Ok(violation(self.model.upper, &outputs) <= self.job.tolerance
            && self.model.check_finite(&[x, y].concat()).is_ok())
    }

    /// Moves each continuous entry of x a little to either side, while that lowers the worst case.
    /// It may cost as much as all work so far.
    fn probe(&self, slack: f64, centre: &Worst) -> Result<(Descent, Option<Worst>), Error> {
        let (model, meter, mut lower) = (self.model, self.job.meter, None::<Worst>);
        let until = meter.work() + meter.work().max(WITHOUT_SUCCESS * ALLOWANCE);
        let mut descent = Descent::NoneFound;
        'entries: for i in (0..model.nx).filter(|i| model.integers.binary_search(i).is_err()) {
            for side in [-STEP, STEP] {
                let from = lower.as_ref().unwrap_or(centre);
                let mut x = from.x.clone();
                x[i] += side * self.scale.units[i];
                model.x.prox(0.0, &mut x);
                if x == from.x || !self.allows(&x, &from.optimal)? {
                    continue;
                }
                let there = self.worst(slack, (&x, &from.optimal))?;
                if self.is_feasible(&there) && !self.is_small(0, from.values[0] - there.values[0]) {
                    lower = Some(there);
                    break;
                } else if there.status.is_cut_short() || meter.work() > until {
                    descent = Descent::OutOfWork;
                    break 'entries;
                }
            }
        }
        Ok((if lower.is_some() { Descent::Found } else { descent }, lower))
    }

    /// Searches again from any lower worst case beside `best`, until there is none.
    pub(super) fn descend_by_values(
        &self,
        slack: f64,
        mut best: Checked,
    ) -> Result<Checked, Error> {
        let settings = (self.job.single_start(), Strategy::Local, Some(Penalty::LARGE));

        for _ in 0..DESCENTS {
            if best.solution.status.is_cut_short() || !self.is_feasible(&best.worst) {
                return Ok(best);
            }
            let (descent, lower) = self.probe(slack, &best.worst)?;
            let Some(lower) = lower else {
                if descent == Descent::OutOfWork {
                    best.solution.certificate.descent = descent;
                } else if best.solution.certificate.descent != Descent::OutOfWork {
                    return Ok(best);
                }
                // Both copies of y have the same kinks, which hides pieces. A smoothed run crosses them.
                let smoothed = (settings.0, settings.1, Some(Penalty::MEDIUM));
                let next = self.search(smoothed, slack, &best.worst)?;
                let gain = best.worst.values[0] - next.worst.values[0];
                if self.is_feasible(&next.worst) && !self.is_small(0, gain) {
                    best = next.after(best);
                    continue;
                } else if next.solution.status.is_cut_short() {
                    best.solution.status = next.solution.status;
                }
                return Ok(best);
            };
            let next = self.search(settings, slack, &lower)?;
            if self.is_feasible(&next.worst)
                && self.is_small(0, next.worst.values[0] - lower.values[0])
            {
                best = next.after(best);
            } else {
                let halt = Some(next.solution.status).filter(|status| status.is_cut_short());
                best.solution.status = halt.unwrap_or(Status::Stalled);
                (best.solution.certificate.descent, best.worst) = (descent, lower);
            }
        }
        best.solution.status = Status::Stalled;
        Ok(best)
    }

    /// The certificate of `x` in the dual form, whose `lower_gap` also tells how far `y` is from
    /// being a worst case within the slack.
    pub fn certify(&self, x: &[f64], y: &[f64]) -> Result<Certificate, Error> {
        let (job, model, slack) = (self.job, self.model, self.model.slack().unwrap_or(0.0));
        let plain = certify::certify(job, &model.optimistic(), (x, y))?.0;
        let worst = self.worst(slack, (x, model.start.split_at(model.nx).1))?;
        if worst.status != Status::Converged {
            return Ok(Certificate { lower_gap: f64::NAN, ..plain });
        }
        let own = Evaluator::new(model, Level::Upper).record(x, y, Wrt::Neither)?[0];
        let shortfall = self.scale.upper[0] * (worst.values[0] - own - model.leader_term(x));
        let excess =
            lower_objective(model, x, y)? - lower_objective(model, x, &worst.optimal)? - slack;
        // y and the worst case come from different solves.
        let error = shortfall.max(self.scale.lower[0] * excess).max(0.0) * 10.0 / AGREEMENT;
        let mut certificate = if slack == 0.0 && plain.holds() && self.is_feasible(&worst) {
            plain.clone()
        } else {
            self.certify_dual_form(slack, &worst)?
        };
        certificate.lower_gap = certificate.lower_gap.max(error);
        if plain.lower_violation > AGREEMENT * job.tolerance {
            certificate.lower_violation = plain.lower_violation;
        }
        if certificate.holds()
            && let (descent @ (Descent::Found | Descent::OutOfWork), _) =
                self.probe(slack, &worst)?
        {
            certificate.descent = descent;
        }
        Ok(certificate)
    }

    fn certify_dual_form(&self, slack: f64, worst: &Worst) -> Result<Certificate, Error> {
        let units = self.multiplier_units();
        // Without slack, any multiplier above that of a small one holds the worst case.
        let found = match slack {
            0.0 => {
                let beside =
                    self.worst(MARGIN / self.scale.lower[0], (&worst.x, &worst.optimal))?;
                beside.slack_multipliers.iter().map(|multiplier| 2.0 * multiplier).collect()
            }
            _ => worst.slack_multipliers.clone(),
        };
        let multiplier =
            |k: usize| found.get(k).map_or(1.0, |m| m / units[k]).max(LEAST_MULTIPLIER);
        let x = Vec::from_iter(worst.x.iter().copied().chain((0..units.len()).map(multiplier)));
        let form = self.dual_form(slack, &self.free_bounds());
        let guess = [&worst.copies[..], &worst.optimal].concat();
        let mut certificate = certify::certify(self.job, &form, (&x, &guess))?.0;
        if !certificate.is_feasible() {
            let optimal = self.job.respond(&Model::new(&form, Some((&x, &guess)))?, &x)?;
            let y = &optimal.iterate.v[x.len()..][..guess.len()];
            certificate = certify::certify(self.job, &form, (&x, y))?.0;
        }
        certificate.worst_constraint =
            certificate.worst_constraint.map(|found| self.renamed(found));
        Ok(certificate)
    }
}
