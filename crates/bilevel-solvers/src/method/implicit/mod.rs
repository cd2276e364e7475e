//! Implicit differentiation, for an unconstrained lower level with one solution z(x).
//!
//! ```text
//! ∇Φ(x) = ∇x F - ∇²xy f u   where   ∇²yy f u = ∇y F
//! ```
//!
//! Where bounds or a prox term put kinks in z, the adjoint u comes from Lu and Mei's value penalty
//! instead, which smooths them. The steps are those of L-BFGS. Each stage asks for a smaller
//! gradient, smooths over a shorter distance, and updates the multipliers of the upper constraints.

mod accuracy;
mod adjoint;
mod bundle;
mod rprop;
mod value;

use super::{Finish, LocalMethod, StartPolicy, Workspace};
use crate::numerics::minimise::{Ending, Goal, Minimiser, Objective};
use crate::numerics::{Outcome, max_abs};
use crate::problem::{Context, ESCAPE, Fit, MAX_BETA, ROUGHLY_FEASIBLE, Scaled, Tolerance, USABLE};
use bilevel_core::internal::Model;

use value::{LOOSEST, ValuePenalty};

/// The factor on the gradient tolerance from one stage to the next.
const LEVEL_STEP: f64 = 1e-3;

/// The first step from the best point of a grid search, which is about a quarter of its spacing.
const FIRST_STEP: f64 = 0.025;

/// The certificate has a scaling of its own. So with few entries of x, the last stage aims for this
/// share of the tolerance, which takes about one step.
const SPARE: f64 = 0.03;

pub(super) struct Implicit;

impl LocalMethod for Implicit {
    fn name(&self) -> &'static str {
        "implicit"
    }

    fn fit(&self, Context { model, structure, .. }: &Context) -> Option<Fit> {
        let fit = if structure.reducible { Fit::Preferred } else { Fit::Fallback };
        (structure.reducible || model.lower.count() == 0).then_some(fit)
    }

    fn run(&self, workspace: &mut Workspace, iterate: &mut Scaled) -> Outcome<Finish> {
        let Workspace { context, oracle, lower, monitor, tolerance, solve_lower, .. } = workspace;
        if oracle.model.upper.count() == 0 {
            monitor.usable = USABLE;
        }
        let resumed =
            !context.structure.tiny && !*solve_lower && max_abs(&iterate.duals.adjoint) > 0.0;
        if monitor.known.is_none() && rprop::suits(oracle) {
            rprop::descend(oracle, lower, iterate, monitor)?;
        }
        descend(
            ValuePenalty::new(oracle, lower, iterate, monitor, *tolerance),
            iterate,
            *tolerance,
            resumed,
        )
    }

    /// With many entries of x, the first start crosses much of the box, and a few more would sample little.
    fn starts(&self, model: &Model) -> StartPolicy {
        let (grid, single) = (model.nx > 0, model.nx >= rprop::MANY);
        StartPolicy { grid, single, stays_feasible: true, ..StartPolicy::default() }
    }
}

/// A `resumed` descent only lacks digits.
fn descend(
    mut penalty: ValuePenalty,
    iterate: &mut Scaled,
    tolerance: Tolerance,
    resumed: bool,
) -> Outcome<Finish> {
    let (model, meter, domain) =
        (penalty.oracle.model, penalty.oracle.meter, penalty.oracle.x.clone());
    let mut x = iterate.v[..model.nx].to_vec();

    if resumed {
        penalty.stationarity = tolerance.stationarity;
        penalty.smooths = penalty.is_split();
        if penalty.smooths {
            // This is the certificate's own scaling, and a longer secant has less rounding.
            penalty.share = 0.6;
        }
        penalty.set_tolerance(tolerance.stationarity);
    }
    let mut gradient = vec![0.0; x.len()];
    let value = penalty.evaluate(&x, &mut gradient)?;
    if value.is_nan() {
        return Ok(Finish::Stalled);
    }
    // Without smoothing or multipliers, one stage is enough.
    let direct = penalty.is_linear && model.upper.count() == 0;
    penalty.first = direct.then_some((value, gradient));

    let mut minimiser = Minimiser::thorough(penalty.kinked);
    let mut goal = Goal::new(0.0, 200 + 10 * x.len().min(200), ESCAPE * max_abs(&x).max(1.0));
    let costly = penalty.is_inexact();
    if costly && (resumed || (model.is_weighted() && model.nx < rprop::MANY)) {
        minimiser.first_step = Some(if resumed { tolerance.radius } else { FIRST_STEP });
    }
    let first = if direct || resumed { 0.0 } else { LOOSEST.min(penalty.stationarity) };
    let (mut level, mut failures) = (first.max(tolerance.stationarity), 0);
    let finish = loop {
        penalty.set_tolerance(level);
        goal.tolerance = 0.9 * level;
        // With several entries, the smoothed steps to such a goal would be too many.
        let few = if penalty.smooths { 2 } else { rprop::MANY };
        if costly && level <= tolerance.stationarity && model.nx < few {
            goal.tolerance *= SPARE;
            penalty.level = goal.tolerance;
        }
        let ending = minimiser.minimise(&mut penalty, &domain, &mut x, goal, meter)?;
        if matches!(ending, Ending::Stuck | Ending::Iterations) && penalty.suspect_kinks() {
            minimiser = Minimiser::thorough(true);
            minimiser.first_step = penalty.is_split().then_some(LEVEL_STEP);
            level = level.max(LEVEL_STEP.sqrt() * LOOSEST);
            continue;
        }
        let violation = penalty.constraints.infeasibility(penalty.beta);
        let near = penalty.is_tight();
        let settled = near
            && minimiser.residual <= 0.9 * tolerance.stationarity
            && level <= tolerance.stationarity;
        failures += usize::from(ending != Ending::Converged && !settled);
        let exhausted = penalty.beta >= MAX_BETA || penalty.iterate.duals.penalty > 1e12;
        match ending {
            Ending::Diverged if violation <= ROUGHLY_FEASIBLE => break Finish::Diverged,
            Ending::Diverged | Ending::Undefined => return Ok(Finish::Stalled),
            // A large gradient without descent means a jump in the follower's solution.
            Ending::Stuck if minimiser.residual > 10.0 * LOOSEST => break Finish::Stalled,
            _ if settled
                && violation <= 0.5 * tolerance.feasibility
                && (penalty.feasibility < 1.0
                    || penalty.residual <= 0.3 * tolerance.feasibility) =>
            {
                break Finish::Solved;
            }
            _ if failures > 3 || exhausted => break Finish::Stalled,
            _ if settled => penalty.feasibility = 0.3 * tolerance.feasibility,
            _ => {}
        }
        let open = violation > 0.5 * tolerance.feasibility;
        if penalty.constraints.update(&mut penalty.beta, 0.5 * tolerance.feasibility) {
            minimiser.forget_steps();
        }
        let floor =
            if open { tolerance.stationarity.min(violation) } else { tolerance.stationarity };
        level = (LEVEL_STEP * level).max(floor).max(violation.min(level));
    };
    iterate.clone_from(&penalty.iterate);

    if finish == Finish::Solved && penalty.oracle.is_cheap() {
        let accepted =
            if penalty.kinked { 0.5 * tolerance.stationarity } else { minimiser.residual };
        goal = Goal { tolerance: tolerance.aim(true), iterations: 15 + 2 * x.len(), ..goal };
        penalty.set_tolerance(goal.tolerance);
        minimiser.minimise(&mut penalty, &domain, &mut x, goal, meter)?;
        let feasible =
            penalty.constraints.infeasibility(penalty.beta) <= 0.5 * tolerance.feasibility;
        if penalty.is_tight() && minimiser.residual <= accepted && feasible {
            iterate.clone_from(&penalty.iterate);
        }
    }
    Ok(finish)
}
