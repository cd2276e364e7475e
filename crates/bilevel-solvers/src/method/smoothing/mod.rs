//! The smoothed implicit-function method, for a sparse lower level with constraints.
//!
//! ```text
//! minimise F(x, w(x, μ))   where w solves   H(x, w) + Σ sign q = 0,   p q = μ
//! ```
//!
//! On the central path of the interior-point method, the lower level's solution is smooth in x, as
//! in Facchinei, Jiang and Qi (1999). A large μ also smooths away shallow minima. Each stage
//! descends for one μ, and then lowers it. The upper constraints join by the method of multipliers.

mod hessian;
mod newton;
mod objective;
mod upper;
mod upper_only;

use super::{Finish, LocalMethod, Workspace, grid};
use crate::lower::LowerStatus;
use crate::lower::interior::{EXACT, Interior};
use crate::numerics::minimise::{Ending, Goal, Minimiser};
use crate::numerics::{CHEAP_WORK, Domain, Outcome, max_abs};
use crate::problem::{
    Context, ESCAPE, Fit, Monitor, Oracle, ROUGHLY_FEASIBLE, Scale, Scaled, Tolerance, violation,
};
use crate::verify::certificate::{self, Residuals};
use bilevel_core::internal::Wrt;
use newton::Newton;
use objective::Smoothed;
use std::mem::take;
use upper::UpperLagrangian;
use upper_only::UpperOnly;

/// The relative μ, `mu_ratio`, is μ over a typical term of f. The first is this over ρ.
const FIRST_MU: f64 = 1e-3;
/// The factor on μ from one stage to the next.
const MU_STEP: f64 = 0.1;
/// Below this relative μ, the minima are near enough to their limit to test for convergence.
const SMALL_MU: f64 = 1e-5;
/// Kinks are about `√μ` wide, so at this relative μ they are narrower than any tolerance.
const MIN_MU: f64 = 1e-20;
/// A stage ends at a projected gradient of this times `√μ`, about what the next stage changes.
const LEVEL: f64 = 3.0;
/// It also ends once a step gains less than this fraction of what the barrier adds to the value.
const BIAS: f64 = 0.01;
/// The most steps in one descent, and descents in one stage.
const STEPS: usize = 40;
const ROUNDS: usize = 12;
/// Eliminating the upper-only variables turns each upper constraint into a kink. The penalty weight
/// `KINK / √μ` smooths it as widely as the lower level's kinks, and a violation of `KINK √μ` passes.
const KINK: f64 = 3.0;
/// A scaled `|∇x gᵀ λ|` above this means that the multipliers diverge. It is the geometric mean of
/// an ordinary value and that of a slack as small as rounding.
const DIVERGED: f64 = 1e7;
/// The points of a grid search, and a relative μ at which their values are accurate enough to rank.
const SAMPLES: usize = 7;
const GRID_MU: f64 = 1e-4;

struct Stages<'o, 'a, 't> {
    oracle: &'o mut Oracle<'a>,
    monitor: &'o mut Monitor<'t>,
    tolerance: Tolerance,
    smooth: Smoothed<'a>,
    /// Newton's method if its dense matrices are affordable, or else a quasi-Newton one.
    newton: Option<Newton>,
    minimiser: Minimiser,
    /// Scaled, as are its box and its divergence threshold. Upper-only variables stay fixed here.
    x: Vec<f64>,
    domain: Domain<'a>,
    divergence: f64,
    mu_ratio: f64,
    /// The certificate's scaling at an earlier minimum, reused until an exact solution fails in it.
    certificate_scale: Option<Scale>,
    /// The last stationary point on the central path, with its relative μ.
    central: Option<(Vec<f64>, f64)>,
    /// The meter's work at which the method pauses. Its patience counts factorisations.
    pause: u64,
}

pub(super) struct Smoothing;

impl LocalMethod for Smoothing {
    fn name(&self) -> &'static str {
        "smoothing"
    }

    fn fit(&self, Context { model, structure, .. }: &Context) -> Option<Fit> {
        let split = structure.splitting.is_some() && structure.is_readable(model);
        let valid = (structure.pattern.is_some() || structure.decomposition.is_some() || split)
            && model.x.groups().len() == 0;
        valid.then_some(if structure.is_sparse() || split { Fit::Preferred } else { Fit::Fallback })
    }

    /// `iterate` stays as it is if the lower level has no solution at its x.
    fn run(&self, workspace: &mut Workspace, iterate: &mut Scaled) -> Outcome<Finish> {
        let Workspace { context, oracle, monitor, tolerance, patience, .. } = workspace;
        let Some(pattern) = context.structure.any_pattern(context.model) else {
            return Ok(Finish::Stalled);
        };
        let (model, mut mu_ratio) = (oracle.model, FIRST_MU / iterate.duals.penalty);
        let interior = Interior::new(model, oracle.meter, pattern, oracle.scale);
        monitor.names[1] = "interior";
        let Some(mut smooth) = Smoothed::new(interior, oracle, iterate, mu_ratio)? else {
            return Ok(Finish::Stalled);
        };
        smooth.is_thorough = context.structure.tiny && !pattern.affine;
        let (mut x, mut domain) = (iterate.v[..model.nx].to_vec(), oracle.x.clone());
        smooth.upper_only = UpperOnly::take(&smooth.upper, pattern, &x, &mut domain);
        let is_outer = |&i: &usize| smooth.upper_only.is_none() || pattern.seen[i];
        let outer = Vec::from_iter((0..model.nx).filter(is_outer));
        if smooth.upper_only.is_some() {
            if mu_ratio > FIRST_MU && outer.len() <= grid::MAX_VARIABLES {
                mu_ratio = GRID_MU;
                x = best_of_grid(&mut smooth, x, &outer)?;
            }
            if !smooth.restart(&x, mu_ratio)? {
                return Ok(Finish::Stalled);
            }
        }
        let factor_work = (pattern.layout.work() as u64).max(CHEAP_WORK / 100);
        let mut stages = Stages {
            pause: oracle.meter.work().saturating_add(patience.saturating_mul(factor_work)),
            newton: Newton::if_affordable(model, pattern, outer.len()),
            minimiser: Minimiser::thorough(true),
            divergence: ESCAPE * max_abs(&x).max(1.0),
            tolerance: *tolerance,
            certificate_scale: None,
            central: None,
            oracle,
            monitor,
            smooth,
            x,
            domain,
            mu_ratio,
        };
        stages.run(iterate)
    }
}

/// The best of `x` and of samples on the diagonal of these `entries`. Variables of the upper level
/// only make the objective piecewise linear, as a validation hinge loss is, with many shallow minima.
fn best_of_grid(smooth: &mut Smoothed, x: Vec<f64>, entries: &[usize]) -> Outcome<Vec<f64>> {
    let UpperLagrangian { model, scale, meter, .. } = smooth.upper;
    let mut points = grid::points(model, scale, SAMPLES, true);
    for point in &mut points {
        (0..x.len()).filter(|i| !entries.contains(i)).for_each(|i| point[i] = x[i]);
    }
    if let Some(&i) = entries.first() {
        points.sort_by(|a, b| a[i].total_cmp(&b[i]));
    }
    points.insert(0, x.clone());
    points.dedup();
    let evaluate =
        |x: Vec<f64>| Ok(smooth.restart(&x, GRID_MU)?.then_some(((0.0, smooth.value), x)));
    Ok(grid::search([points], (u64::MAX, 0), meter, evaluate)?.pop().unwrap_or(x))
}

impl Stages<'_, '_, '_> {
    fn run(&mut self, iterate: &mut Scaled) -> Outcome<Finish> {
        let (mut earlier, mut failures) = (self.x.clone(), 0);
        loop {
            let mut level = LEVEL * self.mu_ratio.sqrt();
            if self.newton.is_some() && self.mu_ratio > SMALL_MU {
                // A small gradient may still be far from the minimum, and steps are cheapest now.
                level = level.min(MU_STEP * self.smooth.residual(&self.domain, &self.x));
            }
            let ending = self.stage(level.max(0.3 * self.tolerance.stationarity), false)?;
            *iterate = self.smooth.iterate(&self.smooth.interior.state.w);
            if ending == Ending::Diverged {
                let met = self.smooth.upper.infeasibility() <= ROUGHLY_FEASIBLE;
                return Ok(if met { Finish::Diverged } else { Finish::Stalled });
            } else if self.has_diverging_multipliers(iterate)? {
                iterate.v[self.x.len() + self.oracle.model.ny..].fill(0.0);
                return Ok(Finish::Stalled);
            } else if self.mu_ratio < SMALL_MU && self.is_solved(iterate)? {
                return Ok(Finish::Solved);
            } else if self.oracle.meter.work() > self.pause {
                iterate.duals.penalty = FIRST_MU / self.mu_ratio;
                return Ok(Finish::Slow);
            }
            failures = if ending == Ending::Converged { 0 } else { failures + 1 };
            // The minima approach their limit in proportion to `√μ` on a kink, and faster elsewhere.
            let rate = if self.mu_ratio < FIRST_MU && failures == 0 { MU_STEP.sqrt() } else { 0.0 };
            let ahead = |rate: f64| {
                Vec::from_iter(
                    self.x.iter().zip(&earlier).map(|(x, earlier)| x + rate * (x - earlier)),
                )
            };
            // At a jump they do so in proportion to μ, which is also the width of their valley.
            let (guess, other) = (ahead(rate), self.central.is_some().then(|| ahead(rate * rate)));
            earlier.clone_from(&self.x);
            let steps = self.newton.as_mut().map_or(usize::MAX, |newton| take(&mut newton.steps));
            // A minimum that hardly moves with μ can skip a stage.
            let skip = steps < 2 && failures == 0 && self.mu_ratio < SMALL_MU;
            let factor = if skip { MU_STEP * MU_STEP } else { MU_STEP };
            if self.mu_ratio < MIN_MU
                || failures > 2
                || !(self.reduce_mu(guess, other, factor)?
                    || self.reduce_mu(self.x.clone(), None, MU_STEP / factor)?)
            {
                return Ok(Finish::Stalled);
            }
        }
    }

    /// Descends at the present μ to a projected gradient of `level`, updating the upper multipliers.
    /// Unless this may be the `last` stage, it also ends at gains that the next stage would undo.
    fn stage(&mut self, level: f64, last: bool) -> Outcome<Ending> {
        let rough = self.smooth.upper_only.is_some() && !last;
        let enough = if rough { KINK * self.mu_ratio.sqrt() } else { self.mu_ratio };
        let enough = enough.max(0.1 * self.tolerance.feasibility);
        self.smooth.upper.constraints.last = f64::INFINITY;
        let iterations = if last { STEPS / 4 } else { STEPS };
        let mut goal = Goal::new(level, iterations, self.divergence);
        for _ in 0..ROUNDS {
            let Self { oracle, smooth, x, domain, .. } = self;
            let ending = match &mut self.newton {
                Some(newton) => {
                    let least = if last { 0.0 } else { BIAS * smooth.bias() };
                    newton.minimise(smooth, domain, x, goal, least)?
                }
                None => {
                    let goal = Goal { iterations: 10 * STEPS, ..goal };
                    self.minimiser.minimise(smooth, domain, x, goal, oracle.meter)?
                }
            };
            let (residual, error) = (smooth.residual(domain, x), smooth.upper.infeasibility());
            let outputs = &smooth.upper.outputs;
            let infeasibility = violation(oracle.model.upper, outputs).max(self.mu_ratio.sqrt());
            let objective = outputs[0] / oracle.scale.upper[0];
            let here = smooth.iterate(&smooth.interior.state.w);
            self.monitor.step(oracle, &here, objective, infeasibility, residual)?;
            let failed = !matches!(ending, Ending::Converged | Ending::Iterations);
            if error <= enough || failed || oracle.meter.work() > self.pause {
                return Ok(ending);
            }
            if smooth.upper.constraints.update(&mut smooth.upper.beta, enough) {
                self.minimiser.forget_steps();
            }
            goal.tolerance = level.min(0.1 * smooth.upper.beta * error);
            smooth.differentiate()?;
        }
        Ok(Ending::Stuck)
    }

    /// Whether x is on the boundary of the set where the lower level is feasible. The multipliers
    /// diverge there, so any point looks stationary, and this method cannot move along it.
    fn has_diverging_multipliers(&mut self, iterate: &Scaled) -> Outcome<bool> {
        let (x, w) = iterate.v.split_at(self.x.len());
        let (y, multipliers) = w.split_at(self.oracle.model.ny);
        if max_abs(multipliers) <= DIVERGED {
            return Ok(false);
        }
        self.oracle.lower.record(x, y, Wrt::Both)?;
        Ok(max_abs(&self.oracle.lower.differentiate(0.0, multipliers)[..x.len()]) > DIVERGED)
    }

    /// The residuals at the last x with this `w`, as the certificate will see them.
    fn residuals(&mut self, w: &[f64]) -> Outcome<Residuals> {
        self.residuals_at(self.smooth.iterate(w))
    }

    fn residuals_at(&mut self, iterate: Scaled) -> Outcome<Residuals> {
        let (model, meter, scale) = (self.oracle.model, self.oracle.meter, self.oracle.scale);
        let iterate = scale.unscaled(iterate);
        let own = match &mut self.certificate_scale {
            Some(own) => own,
            empty => empty.insert(scale.for_certificate(model, iterate.point(model), meter)?),
        };
        let oracle = &mut Oracle::new(model, own, meter);
        certificate::residuals(oracle, &own.scaled(&iterate), self.tolerance.feasibility)
    }

    /// Whether the exact lower-level solution passes the certificate, or else the central path's limit
    /// or its last point. That replaces `iterate` if the smoothed point is stationary.
    fn is_solved(&mut self, iterate: &mut Scaled) -> Outcome<bool> {
        let (tolerance, limit) = (self.tolerance, 0.5 * self.tolerance.stationarity);
        if self.smooth.interior.pattern.curved.contains(&true) {
            // With nonlinear constraints, a step lands beside the central path.
            for _ in 0..2 {
                self.smooth.visit(&self.x)?;
            }
        }
        let mut w = self.smooth.interior.state.w.clone();
        let mut found = self.residuals(&w)?;
        if found.stationarity[0] > limit && found.stationarity[1] <= limit {
            // μ is small enough, and only the descent was too rough.
            let residual = self.smooth.residual(&self.domain, &self.x);
            self.stage(0.5 * residual * limit / found.stationarity[0], true)?;
            w.clone_from(&self.smooth.interior.state.w);
            found = self.residuals(&w)?;
        }
        let stationary = max_abs(found.stationarity) <= limit;
        if !stationary {
            return Ok(false);
        }
        let central = self.smooth.iterate(&w);
        // Without curvature or multipliers the exact solution has no adjoint, so try this one first.
        let mut solved =
            found.certificate.excess() <= 1.0 && self.mu_ratio < 1e-3 * tolerance.feasibility;
        if !solved {
            let Smoothed { interior, x, upper, upper_only, .. } = &mut self.smooth;
            let before = (interior.state.clone(), interior.units.clone());
            let response = interior.finish(x, &mut w, EXACT.min(tolerance.feasibility))?;
            (interior.state, interior.units) = before;
            if let Some(upper_only) = upper_only {
                upper_only.solve(upper, x, &w)?;
            }
            found = self.residuals(&w)?;
            let certificate = &found.certificate;
            let infeasibility = certificate.upper_violation.max(certificate.complementarity);
            solved = response == LowerStatus::Solved
                && infeasibility <= 0.5 * tolerance.feasibility
                && certificate.stationarity <= 0.7 * tolerance.stationarity;
            self.certificate_scale = None;
        }
        *iterate = self.smooth.iterate(&w);
        let others = [self.extrapolate(central.clone()), Some(central)];
        for other in others.into_iter().flatten() {
            if !solved {
                let there = self.residuals_at(other.clone())?;
                if there.certificate.excess() <= 1.0 {
                    (*iterate, found, solved) = (other, there, true);
                }
                self.certificate_scale = None;
            }
        }
        let Residuals { certificate, objective, .. } = found;
        let (infeasibility, stationarity) = (certificate.infeasibility(), certificate.stationarity);
        self.monitor.step(self.oracle, iterate, objective, infeasibility, stationarity)?;
        Ok(solved)
    }

    /// The limit for μ = 0 of this `central` point and the last one, by Richardson's extrapolation.
    ///
    /// Where a linear follower's solution jumps, the minimum may lie inside a face of solutions. That
    /// face belongs to one x alone, so an exact solve at any other x ends at one of its vertices.
    fn extrapolate(&mut self, mut central: Scaled) -> Option<Scaled> {
        let (earlier, ratio) = self.central.replace((central.v.clone(), self.mu_ratio))?;
        let share = self.mu_ratio / (ratio - self.mu_ratio);
        central.v.iter_mut().zip(earlier).for_each(|(v, earlier)| *v += share * (*v - earlier));
        self.oracle.x.clone().join(&self.oracle.lower_domain()).clip(&mut central.v);
        Some(central)
    }

    /// Multiplies μ by `factor`, and moves to `guess` or a lower `other`, if the lower level can be solved there.
    fn reduce_mu(
        &mut self,
        mut guess: Vec<f64>,
        other: Option<Vec<f64>>,
        factor: f64,
    ) -> Outcome<bool> {
        (self.mu_ratio, self.smooth.mu) = (factor * self.mu_ratio, factor * self.smooth.mu);
        if self.smooth.upper_only.is_some() {
            self.smooth.upper.constraints.accept();
            self.smooth.upper.beta = KINK / self.mu_ratio.sqrt();
        }
        self.domain.prox(0.0, &mut guess);
        let mut bar = f64::INFINITY;
        if let Some(mut other) = other {
            self.domain.prox(0.0, &mut other);
            if self.smooth.visit(&other)? {
                (self.x, bar) = (other, self.smooth.value);
            }
        }
        if self.smooth.visit(&guess)? && self.smooth.value < bar {
            self.x = guess;
            return Ok(true);
        }
        self.smooth.visit(&self.x)
    }
}
