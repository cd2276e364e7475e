//! Lu and Mei's value penalty as a function of x alone, for a lower level that falls into blocks.
//!
//! ```text
//! minimise P(x) = min over y of (F + ρ f) - ρ min over z of f
//! ```
//!
//! y and z range over the follower's feasible set, which does not depend on x. Each is a warm solve
//! of the reduced-space method, and together they give the gradient and the Hessian of P. P lies
//! below the leader's true objective, and rounds its kinks over a width of `1 / ρ`. A small ρ is near
//! the high-point relaxation, and leads to better minima than a descent from the start does. Each
//! stage minimises P, and then raises ρ. In the end `u = ρ (z - y)` is the certificate's adjoint.

mod newton;
mod value;

use super::{Finish, LocalMethod, StartPolicy, Workspace};
use crate::Status;
use crate::numerics::minimise::{Ending, Goal, Minimiser};
use crate::numerics::{CHEAP_WORK, Outcome, max_abs};
use crate::problem::{
    Context, ESCAPE, Fit, Monitor, Oracle, Penalty, ROUGHLY_FEASIBLE, Scaled, Tolerance,
};
use crate::verify::descent::{Found, Probe};
use bilevel_core::internal::Model;
use newton::Newton;
use value::Value;

/// The factor on ρ. Its square follows a stage that took at most this many evaluations.
const GROWTH: f64 = 10.0;
const EASY: usize = 2;
/// From this ρ on, the minima approach their limit in proportion to `1 / ρ`.
const ASYMPTOTIC: f64 = 50.0;
/// The certificate is asked from this ρ on, or sooner if y is near z. Beyond the largest, the rounding
/// of the two solves exceeds any tolerance on the gradient.
const EXPECTED_RHO: f64 = 1e7;
const MAX_RHO: f64 = 1e10;
/// The gradient at which a stage ends, unless it may be the last. It places x within each rounded
/// kink to a few per cent of its width, which the extrapolation needs. Costly stages before
/// those only pick a basin.
const LEVEL: f64 = 1e-2;
const ROUGH_LEVEL: f64 = 0.1;
/// The last stage aims to have y within this share of the certificate's radius from z.
const MARGIN: f64 = 0.6;
/// The multipliers of active upper constraints converge fast from this ρ on, as y can no longer
/// meet those constraints in place of x.
const CONSTRAINED_RHO: f64 = 1e5;
/// The most stages that may be the last, and the most steps in one stage.
const TRIES: usize = 15;
const STEPS: usize = 500;

pub(super) struct ValuePenalty;

impl LocalMethod for ValuePenalty {
    fn name(&self) -> &'static str {
        "penalty"
    }

    fn fit(&self, context: &Context) -> Option<Fit> {
        context.structure.decomposition.as_ref()?.upper.as_ref().map(|_| Fit::Preferred)
    }

    /// `iterate` stays as it is if the lower level has no solution at its x.
    fn run(&self, workspace: &mut Workspace, iterate: &mut Scaled) -> Outcome<Finish> {
        let Workspace { context, oracle, monitor, tolerance, .. } = workspace;
        let Some(mut stages) = Stages::new(*context, *tolerance, (oracle, monitor), iterate)?
        else {
            return Ok(Finish::Stalled);
        };
        let finish = stages.run()?;
        *iterate = stages.value.iterate;
        Ok(finish)
    }

    fn starts(&self, _: &Model) -> StartPolicy {
        StartPolicy { stays_feasible: true, ..StartPolicy::default() }
    }

    /// Descends on P from the point. P is below the true objective on every piece that meets there.
    fn probe(&self, context: Context, probe: &mut Probe) -> Outcome<Found> {
        if self.fit(&context).is_none() {
            return Ok(Found::Nothing);
        }
        let Probe { oracle, monitor, at, goal, searched, .. } = probe;
        let (mut iterate, tolerance) = (at.clone(), Tolerance::new(context.tolerance));
        iterate.duals.penalty = iterate.duals.penalty.clamp(Penalty::LARGE.rho, MAX_RHO);
        monitor.names = [self.name(), "reduced"];
        let Some(mut stages) = Stages::new(context, tolerance, (oracle, monitor), &iterate)? else {
            return Ok(Found::OutOfWork);
        };
        *searched = stages.run()? == Finish::Solved;
        let iterate = oracle.scale.unscaled(stages.value.iterate);
        let end = monitor.candidate(iterate);
        let lower = end.infeasibility <= tolerance.feasibility
            && oracle.scale.upper[0] * end.objective < *goal;
        Ok(match (lower, *searched) {
            (true, _) => Found::Improved(end, Status::Converged),
            (false, true) => Found::Nothing,
            (false, false) => Found::OutOfWork,
        })
    }
}

/// What the last stage is expected to need.
struct Last {
    rho: f64,
    /// The gradient of P.
    level: f64,
    /// The certificate's error in x at the last try, over its limit.
    error: f64,
}

struct Stages<'m, 'a, 't> {
    value: Value<'m, 'a, 't>,
    x: Vec<f64>,
    /// The minimum at the last smaller ρ, with that ρ.
    earlier: Option<(Vec<f64>, f64)>,
    tolerance: Tolerance,
    newton: Newton,
    /// For when the Hessian is not affordable, or the leader has a prox term.
    minimiser: Minimiser,
}

impl<'m, 'a, 't> Stages<'m, 'a, 't> {
    /// At the x of `from`, if the lower level has a solution there.
    fn new(
        context: Context<'a>,
        tolerance: Tolerance,
        (oracle, monitor): (&Oracle<'a>, &'m mut Monitor<'t>),
        from: &Scaled,
    ) -> Outcome<Option<Self>> {
        let value = Value::new(
            context,
            context.oracle(oracle.scale, oracle.meter),
            monitor,
            from,
            tolerance,
        )?;
        let (x, newton, minimiser) =
            (from.v[..context.model.nx].to_vec(), Newton::default(), Minimiser::thorough(true));
        Ok(value.map(|value| Self { value, x, earlier: None, tolerance, newton, minimiser }))
    }

    fn run(&mut self) -> Outcome<Finish> {
        let (tolerance, divergence) = (self.tolerance, ESCAPE * max_abs(&self.x).max(1.0));
        let rho = if self.value.rho > Penalty::LARGE.rho { self.value.rho } else { EXPECTED_RHO };
        let mut last = Last { rho, level: 0.5 * tolerance.stationarity, error: f64::INFINITY };
        let (mut tries, mut violation) = (0, 0.0);
        while tries < TRIES && self.value.rho < MAX_RHO {
            let (rho, calls) = (self.value.rho, self.value.calls);
            let may_be_last = rho >= last.rho && violation <= ROUGHLY_FEASIBLE;
            let early = match self.value.work as u64 {
                _ if rho >= Penalty::MEDIUM.rho => LEVEL,
                // At a small ρ, the gradient of P shrinks with it.
                work if work < CHEAP_WORK / 20 => 0.1 * LEVEL * rho,
                _ => ROUGH_LEVEL,
            };
            let ending = self.minimise(Goal::new(
                if may_be_last { last.level } else { early },
                STEPS,
                divergence,
            ))?;
            if ending == Ending::Undefined && rho >= Penalty::LARGE.rho {
                break;
            } else if ending == Ending::Undefined {
                // F outweighs f so much that y has no minimum, or none near z.
                (self.value.rho, self.earlier) = (GROWTH * rho, None);
                continue;
            }
            let easy = self.value.calls - calls <= EASY && !may_be_last;
            if may_be_last && self.is_solved(&mut last)? {
                return Ok(Finish::Solved);
            }
            let Some(found) = self.value.reunite()? else { break };
            violation = found;
            if ending == Ending::Diverged {
                return Ok(if violation <= ROUGHLY_FEASIBLE {
                    Finish::Diverged
                } else {
                    Finish::Stalled
                });
            } else if may_be_last || rho >= last.rho {
                // A failed try counts, though it may just have raised `last.rho`.
                tries += if ending == Ending::Converged { 1 } else { 3 };
            } else if tries == 0 && rho >= ASYMPTOTIC {
                // Rounding only adds to the distance of y from z, so the least estimate holds.
                last.rho = last.rho.min(rho * self.value.spread() / (MARGIN * tolerance.radius));
            }
            if self.value.update_multipliers() {
                last.rho = last.rho.max(CONSTRAINED_RHO);
                self.minimiser.forget_steps();
            }
            let growth = if easy { GROWTH * GROWTH } else { GROWTH };
            self.raise(if last.rho > 3.0 * growth * rho {
                growth * rho
            } else {
                last.rho.max(rho)
            });
        }
        Ok(Finish::Stalled)
    }

    /// Whether the certificate's residuals pass at the end of a stage. If not, `last` asks for more.
    fn is_solved(&mut self, last: &mut Last) -> Outcome<bool> {
        let found = self.value.residuals()?;
        let [in_x, in_w] = found.stationarity.map(|error| error / self.tolerance.stationarity);
        if self.value.residual > GROWTH * last.level.max(self.tolerance.stationarity) {
            // The descent has stopped early, and a larger ρ would only make it harder.
            return Ok(found.certificate.excess() <= 1.0);
        }
        // An error in x that a smaller gradient has not removed is of the order `1 / ρ`, as that in w is.
        let persists = in_x > 0.5 * std::mem::replace(&mut last.error, in_x);
        let excess = in_w.max(if persists { in_x } else { 0.0 });
        if excess > 1.0 {
            last.rho = self.value.rho * (2.0 * excess).min(3.0);
            self.value.stiffest *= (2.0 * in_w).clamp(1.0, GROWTH);
        }
        if in_x > 1.0 || in_w <= 1.0 {
            last.level = last.level.min(self.value.residual.max(0.1 * last.level))
                / (2.0 * in_x).clamp(2.0, GROWTH);
        }
        Ok(found.certificate.excess() <= 1.0)
    }

    /// Raises ρ to `next`, and extrapolates the last two minima in `1 / ρ`. A kink that narrows would
    /// otherwise leave x outside, where the Hessian does not see it.
    fn raise(&mut self, next: f64) {
        let rho = std::mem::replace(&mut self.value.rho, next);
        if next > rho
            && let Some((earlier, before)) = self.earlier.replace((self.x.clone(), rho))
            && next > ASYMPTOTIC
        {
            let share = (1.0 / next - 1.0 / rho) / (1.0 / rho - 1.0 / before);
            self.x.iter_mut().zip(earlier).for_each(|(x, earlier)| *x += share * (*x - earlier));
            self.value.oracle.x.prox(0.0, &mut self.x);
        }
    }

    /// Minimises P at the present ρ, and leaves it evaluated at the result.
    fn minimise(&mut self, goal: Goal) -> Outcome<Ending> {
        let Self { value, x, newton, minimiser, .. } = self;
        value.level = goal.tolerance;
        value.regularise();
        let (domain, meter) = (value.oracle.x.clone(), value.oracle.meter);
        match newton.minimise(value, &domain, x, goal)? {
            Some(ending) => Ok(ending),
            None => {
                minimiser.minimise(value, &domain, x, Goal { iterations: 5 * STEPS, ..goal }, meter)
            }
        }
    }
}
