//! One run: the methods in their order, with the recoveries between them.

use super::weights;
use crate::Status;
use crate::lower::{Lower, LowerStatus};
use crate::method::{self, Finish, LocalMethod, METHODS, StartPolicy, WarmSolver, Workspace};
use crate::numerics::{Halt, Meter, Outcome, add_scaled, max_abs, settle};
use crate::problem::kkt::polish;
use crate::problem::{
    Candidate, Context, DIVERGENCE, Duals, Fit, Iterate, Monitor, Moving, NEARLY_FEASIBLE, Oracle,
    Penalty, ROUGHLY_FEASIBLE, Run, Scale, Scaled, Start, Tolerance, USABLE, rank,
};
use crate::report::recovery::Recovery;
use crate::verify::certificate::{self, Residuals};
use crate::verify::descent::{Found, LocalSearch, Probe};
use crate::verify::{farkas, witness};
use bilevel_core::Error;
use bilevel_core::internal::Wrt;
use std::borrow::Cow;

/// The evaluations that cost about as much as a refiner's descent does, and those that it costs for
/// each row of a dense matrix, whose factor takes that many times the work of a product.
const PATIENCE: (u64, u64) = (3000, 200);

#[derive(Clone)]
pub(crate) struct Runner<'a> {
    pub context: Context<'a>,
    /// The first choice and then the fallbacks.
    methods: Vec<(Fit, &'static dyn LocalMethod)>,
    refiner: Option<&'static dyn LocalMethod>,
}

impl LocalSearch for Runner<'_> {
    fn run(
        &self,
        start: Start,
        scale: &Scale,
        mut monitor: Monitor,
        meter: &Meter,
    ) -> Result<Run, Error> {
        let mut end = Candidate::unranked(start.iterate);
        let ending = settle(self.rescaling(start.penalty, scale, &mut end, &mut monitor, meter))?;
        let feasible =
            |best: &&Candidate| best.infeasibility < end.infeasibility.min(self.context.tolerance);
        let stalled = |best: &&Candidate| ending == Ok(Status::Stalled) && feasible(best);
        let best = monitor.best.as_ref().filter(|best| ending.is_err() || stalled(best));
        let (end, status) = (best.cloned().unwrap_or(end), ending.unwrap_or_else(|halt| halt));
        let run = monitor.finish(end, status);
        Ok(Run { evaluations: meter.evaluations(), work: meter.work(), ..run })
    }

    fn probe(&self, probe: &mut Probe) -> Outcome<Found> {
        let next = |found: Found, method: &&dyn LocalMethod| {
            found.or_else(|| method.probe(self.context, probe))
        };
        METHODS.iter().try_fold(Found::Nothing, next)
    }

    fn other_solution(
        &self,
        meter: &Meter,
        at: &Iterate,
        costs: &[f64],
    ) -> Outcome<Option<Iterate>> {
        let suggest = |method: &&dyn LocalMethod| {
            method.other_solution(self.context, meter, at, costs).transpose()
        };
        METHODS.iter().find_map(suggest).transpose()
    }
}

impl<'a> Runner<'a> {
    pub fn new(context: Context<'a>) -> Self {
        let mut methods = method::methods(&context);
        let refiner = methods.pop_if(|last| last.0 == Fit::Refiner).map(|last| last.1);
        Self { context, methods, refiner }
    }

    pub fn starts(&self) -> StartPolicy {
        self.methods[0].1.starts(self.context.model)
    }

    /// That of the first method that offers one.
    pub fn warm_solver(&self, meter: &'a Meter) -> Option<Box<dyn WarmSolver + 'a>> {
        METHODS.iter().find_map(|method| method.warm_solver(self.context, meter))
    }

    /// Moves `end` by the methods, and again if it outgrows or outlasts its scaling.
    fn rescaling(
        &self,
        mut penalty: Option<Penalty>,
        scale: &Scale,
        end: &mut Candidate,
        monitor: &mut Monitor,
        meter: &Meter,
    ) -> Outcome<Status> {
        let (context, model, mut scale) = (self.context, self.context.model, Cow::Borrowed(scale));
        // A restart beside a known point has that point's scaling already.
        if scale.margin > 0.0 && monitor.known.is_none() {
            let mut oracle = context.oracle(&scale, meter);
            let (mut iterate, mut lower) =
                (scale.scaled(&end.iterate), Lower::new(context, &oracle));
            if lower.update(&mut oracle, &mut iterate, USABLE)? == LowerStatus::Solved {
                drop((lower, oracle));
                end.iterate = scale.unscaled(iterate);
                scale = Cow::Owned(scale.narrowed(model, end.iterate.point(model), meter)?);
            }
        }
        let (mut last_fall, mut rescaled) = (0.0, false);
        loop {
            let (mut iterate, before) = (scale.scaled(&end.iterate), end.objective);
            iterate.duals.penalty =
                penalty.map_or(iterate.duals.penalty.clamp(0.1, 1e3), |p| p.rho);
            let status = {
                let oracle = &mut context.oracle(&scale, meter);
                let workspace = &mut Self::workspace(context, oracle, monitor);
                workspace.solve_lower = penalty.is_some_and(|penalty| penalty.solve_lower);
                self.fall_back(workspace, &mut iterate)?
            };
            *end = monitor.candidate(scale.unscaled(iterate));
            let (point, fall) = (end.iterate.point(model), before - end.objective);
            match status {
                Status::Stalled | Status::Infeasible if !std::mem::replace(&mut rescaled, true) => {
                    let here = context.scale.for_certificate(model, point, meter)?;
                    if here.resembles(&scale) {
                        return Ok(status);
                    }
                    context.watch.note(Recovery::Rescaling, "the start's scaling was poor");
                    scale = Cow::Owned(here);
                }
                Status::Unbounded => {
                    scale = Cow::Owned(scale.around(model, point, meter)?);
                    if context.is_beyond(point, |unit| DIVERGENCE * unit.max(1.0)) {
                        let oracle = &mut context.oracle(&scale, meter);
                        let scaled = scale.scaled(&end.iterate);
                        let found = certificate::residuals(oracle, &scaled, context.tolerance)?;
                        end.infeasibility = found.certificate.infeasibility();
                        // An objective that levels off has a limit, though no point may reach it.
                        let levels_off = fall < 0.1 * last_fall;
                        let falls = end.infeasibility <= NEARLY_FEASIBLE && !levels_off;
                        return Ok(if falls { Status::Unbounded } else { Status::Stalled });
                    }
                    context.watch.note(Recovery::Rescaling, "the point has outgrown its scaling");
                    last_fall = fall;
                }
                status => return Ok(status),
            }
            (end.iterate.duals, penalty) = (Duals::zero(model), Some(Penalty::MEDIUM));
        }
    }

    fn workspace<'r, 'o, 'w>(
        context: Context<'o>,
        oracle: &'r mut Oracle<'o>,
        monitor: &'r mut Monitor<'w>,
    ) -> Workspace<'r, 'o, 'w> {
        let (tolerance, lower) = (Tolerance::new(context.tolerance), Lower::new(context, oracle));
        let (solve_lower, patience) = (false, u64::MAX);
        Workspace { context, tolerance, oracle, lower, monitor, solve_lower, patience }
    }

    /// Gives each method a turn from the end of the last, until one concludes. If none does, the best
    /// end stands. `Unbounded` only says that the point has outgrown its scaling.
    fn fall_back(&self, workspace: &mut Workspace, iterate: &mut Scaled) -> Outcome<Status> {
        let Context { model, structure, watch, .. } = self.context;
        if model.is_weighted() && !structure.is_sparse() {
            weights::leave_plateau(workspace.oracle, &mut workspace.lower, iterate)?;
        }
        let mut best: Option<((f64, f64), Scaled)> = None;
        for (k, &(fit, method)) in self.methods.iter().enumerate() {
            if k > 0 {
                let last = self.methods[k - 1].1.name();
                watch.note(Recovery::Fallback, format_args!("{last} stalled"));
                iterate.duals = Duals { penalty: Penalty::MEDIUM.rho, ..Duals::zero(model) };
            }
            let mut finish = self.with_pauses(method, workspace, iterate)?;
            let mut status = Status::Stalled;
            if !matches!(finish, Finish::Solved | Finish::Diverged) {
                let (diagnosis, solved) = diagnose(workspace, iterate, finish)?;
                // Only a method that takes any problem has shown anything by giving up.
                if fit == Fit::General || diagnosis == Status::Converged {
                    status = diagnosis;
                }
                if matches!(status, Status::Stalled | Status::Infeasible) {
                    let reason = (method.name(), "stalled");
                    finish = self.refine_stalled(workspace, iterate, reason, solved)?;
                }
            }
            let last = workspace.monitor.last;
            match finish {
                Finish::Solved => return Ok(Status::Converged),
                Finish::Diverged => {
                    return self.follow_ray(workspace, iterate).map(|()| Status::Unbounded);
                }
                _ if status != Status::Stalled => return Ok(status),
                _ if best.as_ref().is_some_and(|(b, _)| rank(b.0, b.1) <= rank(last.0, last.1)) => {
                }
                _ => best = Some((last, iterate.clone())),
            }
        }
        best.into_iter().for_each(|best| (workspace.monitor.last, *iterate) = best);
        Ok(Status::Stalled)
    }

    /// Runs `method`. Whenever it has been slow, the refiner gets a turn.
    fn with_pauses(
        &self,
        method: &dyn LocalMethod,
        workspace: &mut Workspace,
        iterate: &mut Scaled,
    ) -> Outcome<Finish> {
        let patience = PATIENCE.0 + PATIENCE.1 * (self.context.structure.dense as u64).isqrt();
        workspace.patience = self.refiner.map_or(u64::MAX, |_| patience);
        loop {
            let finish = take_turn(method, workspace, iterate)?;
            if finish != Finish::Slow {
                return Ok(finish);
            }
            workspace.patience = workspace.patience.saturating_mul(10);
            let (scale, last) = (workspace.oracle.scale, workspace.monitor.last);
            let paused = workspace.monitor.candidate(scale.unscaled(iterate.clone()));
            let mut next = iterate.clone();
            let finish =
                self.refine_stalled(workspace, &mut next, (method.name(), "is slow"), false)?;
            // The refiner may leave for a worse minimum than the one that the method is approaching.
            let worse = self.context.is_clearly_below(&paused, workspace.monitor.last.0, scale);
            if finish != Finish::Stalled && !worse {
                *iterate = next;
                return Ok(finish);
            }
            workspace.monitor.last = last;
        }
    }

    /// Lets the refiner go on from the lower level's solution at the x of `iterate`, where it may be
    /// `solved` already. The iterate changes only if that does not stall.
    fn refine_stalled(
        &self,
        workspace: &mut Workspace,
        iterate: &mut Scaled,
        (who, what): (&str, &str),
        mut solved: bool,
    ) -> Outcome<Finish> {
        let (Some(refiner), context) = (self.refiner, self.context) else {
            return Ok(Finish::Stalled);
        };
        context.watch.note(Recovery::Refinement, format_args!("{who} {what}"));
        let Workspace { oracle, lower, monitor, .. } = workspace;
        let (mut next, last) =
            (Scaled { v: iterate.v.clone(), duals: Duals::zero(context.model) }, monitor.last);
        if !solved {
            next.v[context.model.nx + context.model.ny..].fill(0.0);
            solved = lower.update(oracle, &mut next, context.tolerance)? == LowerStatus::Solved;
        }
        // No method need try any further, once there is a witness.
        if !solved && farkas::refute(oracle, &mut next.point(context.model).to_vec(), Moving::Both)?
        {
            return Err(Halt::Status(Status::Infeasible));
        }
        let finish = take_turn(refiner, workspace, &mut next)?;
        if matches!(finish, Finish::Solved | Finish::Diverged) {
            *iterate = next;
            return Ok(finish);
        }
        let Oracle { scale, meter, .. } = *workspace.oracle;
        if (finish == Finish::Infeasible
            || (!solved && workspace.monitor.last.1 > ROUGHLY_FEASIBLE))
            && let Some(status) =
                witness::linear_witness(context, &scale.unscaled(next), scale, meter)?
        {
            return Err(Halt::Status(status));
        }
        workspace.monitor.last = last;
        Ok(Finish::Stalled)
    }

    /// Where the refiner leads `from` a point, and whether it has solved the problem in this `scale`.
    pub fn refine(
        &self,
        from: &Iterate,
        scale: &Scale,
        monitor: &mut Monitor,
        meter: &Meter,
    ) -> Outcome<Option<(Candidate, bool)>> {
        let Some(refiner) = self.refiner else { return Ok(None) };
        let (oracle, mut iterate) = (&mut self.context.oracle(scale, meter), scale.scaled(from));
        let finish =
            take_turn(refiner, &mut Self::workspace(self.context, oracle, monitor), &mut iterate)?;
        Ok(Some((monitor.candidate(scale.unscaled(iterate)), finish == Finish::Solved)))
    }

    /// Moves `iterate` far out if its piece has a ray. A method would lose its way there to rounding.
    fn follow_ray(&self, workspace: &mut Workspace, iterate: &mut Scaled) -> Outcome<()> {
        let (Context { model, scale, structure, .. }, oracle) =
            (self.context, &mut *workspace.oracle);
        let mut far = iterate.clone();
        if structure.quadratic
            && structure.piecewise
            && let Some(way) = polish::ray(oracle, &mut far)?
        {
            let share = |i: usize| way[i] * oracle.scale.units[i] / scale.units[i].max(1.0);
            let length = 2.0 * DIVERGENCE / max_abs((0..scale.units.len()).map(share));
            add_scaled(&mut far.v, length, &way);
            if max_abs(&far.v).is_finite() {
                let (x, w) = far.v.split_at(model.nx);
                oracle.record_upper(x, w, Wrt::Neither)?;
                workspace.monitor.last.0 = oracle.objective(x);
                *iterate = far;
            }
        }
        Ok(())
    }
}

fn take_turn(
    method: &dyn LocalMethod,
    workspace: &mut Workspace,
    iterate: &mut Scaled,
) -> Outcome<Finish> {
    workspace.monitor.names = [method.name(), workspace.lower.name];
    let finish = method.run(workspace, iterate)?;
    (workspace.monitor.usable, workspace.solve_lower) = (NEARLY_FEASIBLE, false);
    Ok(finish)
}

/// Solves the lower level where a method has given up. Says what stands in the way, and whether
/// that solve has succeeded.
fn diagnose(
    workspace: &mut Workspace,
    iterate: &mut Scaled,
    finish: Finish,
) -> Outcome<(Status, bool)> {
    let Workspace { oracle, lower, monitor, tolerance, .. } = workspace;
    let solve = lower.update(oracle, iterate, 0.1 * tolerance.feasibility)?;
    let Residuals { certificate, objective, .. } =
        certificate::residuals(oracle, iterate, tolerance.feasibility)?;
    let violation = certificate.upper_violation.max(certificate.lower_violation);
    let solved = solve == LowerStatus::Solved;
    let residual = max_abs([certificate.lower_residual, certificate.complementarity]);
    let error = max_abs([violation, if solved { 0.0 } else { residual }]);
    monitor.step(oracle, iterate, objective, error, certificate.stationarity)?;
    let stationary =
        violation <= tolerance.feasibility && certificate.stationarity <= tolerance.stationarity;
    let status = match solve {
        LowerStatus::Unbounded => Status::FollowerUnbounded,
        LowerStatus::NotConvex => Status::FollowerNotConvex,
        _ if finish == Finish::Infeasible && violation > tolerance.radius => Status::Infeasible,
        LowerStatus::Solved if stationary => Status::Converged,
        _ => Status::Stalled,
    };
    Ok((status, solved))
}
