//! Sequential quadratic programming over the pieces of the follower's KKT conditions.
//!
//! Choosing the side of each complementary pair that is zero leaves an ordinary sparse problem,
//! a *piece*: minimise `F` subject to `G <= 0`, `H + Σ sign q = 0` and bounds. Each step minimises
//! its quadratic model within a trust region. Where both sides of a pair are zero, several pieces
//! meet, and the relaxation of those pairs chooses among them, many at once. A point is strongly
//! stationary if that relaxation does not descend, and then no piece does.
//!
//! This is the piecewise SQP of Luo, Pang and Ralph (1996), with a choice of pieces like that of
//! Leyffer and Munson (2007). It needs no interior, so x may slide along the edge of the set at
//! which the follower is feasible.

mod alternatives;

use super::{Finish, LocalMethod, Workspace};
use crate::Status;
use crate::numerics::{Outcome, distance, dot};
use crate::problem::kkt::step::{NOISE, PROJECTION, Region, Step, Subproblem};
use crate::problem::kkt::{Kkt, Point};
use crate::problem::{
    Candidate, Context, Duals, ESCAPE, Fit, Monitor, NEARLY_FEASIBLE, Oracle, ROUGHLY_FEASIBLE,
    Scaled, Tolerance,
};
use crate::verify::certificate;
use crate::verify::descent::{Found, Probe};

/// The most steps. One step may change many pairs, but moves each across one kink only.
const STEPS: usize = 200;
/// One call may raise the run's work by this factor, or to a few seconds' worth. Far from a
/// solution of a nonconvex problem, other methods do better.
const LONGEST: (u64, u64) = (5, 30_000_000_000);
/// The most consecutive steps without a gain, which polish the point.
const IDLE: usize = 3;
/// The first trust-region radius of an inexact model, and that around a possible saddle point; the
/// least radius; and the factor by which it changes.
const RADIUS: f64 = 1.0;
const SADDLE_RADIUS: f64 = 0.1;
const LEAST_RADIUS: f64 = 1e-9;
const RESIZE: f64 = 4.0;
/// The damping of an inexact model. Its error is far below any tolerance on stationarity.
const DAMPING: f64 = 1e-6;
/// The first and the largest weight of the ℓ1 penalty. Scaled multipliers are near 1.
const PENALTIES: (f64, f64) = (1e3, 1e7);
/// The weight rises after a step that removes less than this fraction of the violation.
const STUCK: f64 = 1e-3;
/// It aims for this fraction of the tolerances, as the certificate may scale more finely.
const MARGIN: f64 = 1e-3;
/// The least work of one step for each variable and multiplier: a few dozen factorisations.
const STEP_WORK: u64 = 200_000;

pub(super) struct Sqp;

impl LocalMethod for Sqp {
    fn name(&self) -> &'static str {
        "sqp"
    }

    fn fit(&self, context: &Context) -> Option<Fit> {
        context.structure.piecewise.then_some(Fit::Refiner)
    }

    fn run(&self, workspace: &mut Workspace, iterate: &mut Scaled) -> Outcome<Finish> {
        let Workspace { oracle, monitor, tolerance, .. } = workspace;
        let kkt = Kkt::new(oracle, tolerance.stationarity);
        monitor.names[1] = "kkt";
        let Some(point) = kkt.nearest(oracle, &iterate.v)? else { return Ok(Finish::Stalled) };
        let mut descent = Descent::new(oracle, &kkt, *tolerance, monitor);
        descent.until = (LONGEST.0 * descent.oracle.meter.work()).max(LONGEST.1);
        let (point, duals, finish) = descent.descend(point, iterate.duals.clone())?;
        *iterate = descent.iterate(&point, duals);
        monitor.last = (point.objective / oracle.scale.upper[0], point.infeasibility());
        let found = certificate::residuals(oracle, iterate, tolerance.feasibility)?.certificate;
        Ok(if found.excess() <= 1.0 { Finish::Solved } else { finish })
    }

    /// The least-squares multipliers.
    fn multipliers(
        &self,
        context: Context,
        oracle: &mut Oracle,
        at: &Scaled,
    ) -> Outcome<Vec<Scaled>> {
        if !context.structure.piecewise {
            return Ok(Vec::new());
        }
        let tolerance = Tolerance::new(context.tolerance);
        let mut kkt = Kkt::new(oracle, tolerance.stationarity);
        let Some(mut point) = kkt.nearest(oracle, &at.v)? else { return Ok(Vec::new()) };
        point.residual.fill(0.0);
        // A constraint that is not active gets no multiplier, however near it is.
        let inactive = |&k: &usize| point.z[k] > 10.0 * tolerance.feasibility;
        for k in (kkt.slacks()..point.z.len()).filter(inactive) {
            kkt.bounds[k].0 = f64::NEG_INFINITY;
        }
        let Some(mut model) = kkt.linearise(oracle, &point, &at.duals)? else {
            return Ok(Vec::new());
        };
        model.blocks.half.clear();
        let mut subproblem = Subproblem::new(&kkt, &point, model, PROJECTION, oracle.meter);
        let Some(step) = subproblem.step(tolerance.stationarity)? else { return Ok(Vec::new()) };
        Ok(vec![Scaled { v: at.v.clone(), duals: step.duals(&kkt, at.duals.penalty) }])
    }

    /// Tries the pieces that multipliers of the wrong sign point to.
    fn probe(&self, context: Context, probe: &mut Probe) -> Outcome<Found> {
        let Probe { oracle, monitor, at, goal, gain, work, until: last, searched } = probe;
        let (structure, tolerance) = (context.structure, Tolerance::new(context.tolerance));
        let kkt = Kkt::new(oracle, tolerance.radius);
        let until = oracle.meter.work().saturating_add(*work);
        let stands_back = *searched && STEP_WORK * at.v.len() as u64 > *work;
        if kkt.pairs.is_empty() || !oracle.x.is_box() || !oracle.y.is_box() || stands_back {
            return Ok(Found::Nothing);
        }
        monitor.names = [self.name(), "kkt"];
        let Some(mut point) = kkt.nearest(oracle, &at.v)? else { return Ok(Found::OutOfWork) };
        let mut duals = at.duals.clone();
        let mut signs = kkt.signs(oracle, &point, &duals)?;
        let mut descent = Descent::new(oracle, &kkt, tolerance, monitor);
        // A bilinear objective may have a saddle on the point's own piece, and higher minima further off.
        let saddle = structure.bilinear.is_some() && !structure.convex;
        if saddle {
            descent.region.radius = SADDLE_RADIUS;
        }
        (descent.until, descent.target) = (*last, *goal);
        if saddle || kkt.has_wrong_sign(&point, &signs, tolerance.radius) {
            let end = descent.descend(point.clone(), duals.clone())?;
            if let Some(found) = descent.improvement(&end) {
                return Ok(found);
            } else if descent.cut_short {
                return Ok(Found::OutOfWork);
            } else if descent.is_feasible(&end.0) && end.0.objective < *goal + 2.0 * *gain {
                (point, duals, _) = end;
                kkt.record(descent.oracle, &point)?;
                signs = kkt.signs(descent.oracle, &point, &duals)?;
            }
        }
        descent.search_alternatives((&point, &duals, &signs), structure.flat, until)
    }
}

struct Descent<'o, 'a, 't> {
    oracle: &'o mut Oracle<'a>,
    monitor: &'o mut Monitor<'t>,
    kkt: &'o Kkt,
    tolerance: Tolerance,
    /// The trust region of a first step.
    region: Region,
    /// Once the meter's work passes `until`, a descent goes on only if it predicts passing `target`.
    until: u64,
    target: f64,
    /// Whether one has ended for that reason, or for want of sparse derivatives or of a sparse factor.
    cut_short: bool,
}

impl<'o, 'a, 't> Descent<'o, 'a, 't> {
    /// Both levels must have been recorded by all their variables.
    fn new(
        oracle: &'o mut Oracle<'a>,
        kkt: &'o Kkt,
        tolerance: Tolerance,
        monitor: &'o mut Monitor<'t>,
    ) -> Self {
        // The quadratic model of a quadratic problem is exact.
        let exact = oracle.upper.is_quadratic() && oracle.lower.is_quadratic();
        let (radius, damping) = if exact { (ESCAPE, 0.0) } else { (RADIUS, DAMPING) };
        let region = Region { radius, damping, penalty: PENALTIES.0 };
        let (until, target) = (u64::MAX, f64::NEG_INFINITY);
        Self { oracle, monitor, kkt, tolerance, region, until, target, cut_short: false }
    }

    /// A probe's result, if a descent has ended below the target.
    fn improvement(&self, (point, duals, finish): &(Point, Duals, Finish)) -> Option<Found> {
        let status =
            if *finish == Finish::Diverged { Status::Unbounded } else { Status::Converged };
        let iterate = self.oracle.scale.unscaled(self.iterate(point, duals.clone()));
        let objective = point.objective / self.oracle.scale.upper[0];
        let lower = Candidate { iterate, objective, infeasibility: 0.0 };
        self.is_improved(point).then_some(Found::Improved(lower, status))
    }

    fn iterate(&self, point: &Point, duals: Duals) -> Scaled {
        Scaled { v: point.z[..self.kkt.variables].to_vec(), duals }
    }

    fn is_feasible(&self, point: &Point) -> bool {
        point.infeasibility() <= self.tolerance.feasibility
    }

    fn is_improved(&self, point: &Point) -> bool {
        self.is_feasible(point) && point.objective < self.target
    }

    /// Descends from `point` until no piece leads lower. Only the certificate can say `Solved`.
    fn descend(&mut self, mut point: Point, mut duals: Duals) -> Outcome<(Point, Duals, Finish)> {
        let (kkt, tolerance, meter) = (self.kkt, self.tolerance, self.oracle.meter);
        let (start, mut region, mut idle) = (point.z[..kkt.primal].to_vec(), self.region, 0);
        let (mut predicted, mut best) = (f64::NEG_INFINITY, None);
        for _ in 0..STEPS {
            let spent = meter.work() >= self.until && predicted > self.target;
            let model = if spent { None } else { kkt.linearise(self.oracle, &point, &duals)? };
            let Some(model) = model else {
                self.cut_short = true;
                break;
            };
            let mut subproblem = Subproblem::new(kkt, &point, model, region, meter);
            let mut step = subproblem.step(tolerance.stationarity)?;
            if step.is_none() && !subproblem.too_large && subproblem.convexify() {
                step = subproblem.step(tolerance.stationarity)?;
            }
            if subproblem.too_large {
                self.cut_short = true;
                break;
            }
            predicted = point.objective - step.as_ref().map_or(0.0, |step| step.decrease.max(0.0));
            let next = match &step {
                Some(step) => kkt.point(self.oracle, step.z.clone())?,
                None => None,
            };
            let trial = step.as_ref().zip(next.as_ref());
            let ratio = trial.map(|(step, next)| ratio(&point, step, next, region.penalty));
            let fraction = step.as_ref().map_or(RESIZE.powi(-3), |step| step.fraction.min(1.0));
            let (Some(step), Some(next), Some(ratio @ 0.01..)) = (step, next, ratio) else {
                region.radius *= fraction / RESIZE;
                if region.radius < LEAST_RADIUS {
                    break;
                }
                continue;
            };
            if ratio < 0.25 {
                region.radius *= fraction.max(0.5);
            } else if ratio > 0.7 && fraction > 0.9 {
                region.radius *= RESIZE;
            }
            let infeasibility = point.infeasibility();
            let gain = if infeasibility <= NEARLY_FEASIBLE { step.decrease } else { step.gain };
            let halved = next.infeasibility() < 0.5 * infeasibility;
            idle = if gain > NOISE || halved { 0 } else { idle + 1 };
            let stuck = step.violation >= (1.0 - STUCK) * point.l1_violation();
            (point, duals) = (next, step.duals(kkt, duals.penalty));
            predicted = predicted.min(point.objective);
            if self.is_improved(&point) {
                best = Some((point.clone(), duals.clone()));
            }

            let signs = kkt.signs(self.oracle, &point, &duals)?;
            let objective = point.objective / self.oracle.scale.upper[0];
            let here = self.iterate(&point, duals.clone());
            self.monitor.step(self.oracle, &here, objective, point.infeasibility(), signs.error)?;
            let stationary = point.infeasibility() <= MARGIN * tolerance.feasibility
                && signs.error <= MARGIN * tolerance.stationarity + 2.0 * DAMPING;
            let wrong_sign = || kkt.has_wrong_sign(&point, &signs, tolerance.stationarity);
            if distance(&point.z[..kkt.primal], &start) > 0.9 * ESCAPE && step.violation == 0.0 {
                return Ok((point, duals, Finish::Diverged));
            } else if step.violation > tolerance.feasibility
                && (stuck || step.gain <= STUCK * region.penalty * step.violation)
            {
                region.penalty *= 1e2;
                if region.penalty > PENALTIES.1 {
                    return Ok((point, duals, Finish::Infeasible));
                }
            } else if idle >= IDLE || (stationary && (idle > 0 || !wrong_sign())) {
                break;
            }
        }
        (point, duals) = best.filter(|_| !self.is_improved(&point)).unwrap_or((point, duals));
        Ok((point, duals, Finish::Stalled))
    }
}

/// The ratio of the actual to the predicted reduction of a merit function.
///
/// While the linearised constraints stay violated, that is the ℓ1 penalty function. Afterwards it is
/// the augmented Lagrangian, which accepts Newton's steps along curved constraints.
fn ratio(point: &Point, step: &Step, next: &Point, penalty: f64) -> f64 {
    let (before, after) = (&point.residual, &next.residual);
    let decrease = point.objective - next.objective;
    // Degenerate constraints have multipliers of any size, which could pay for a step that only harms.
    if decrease < 0.0 && next.infeasibility() > point.infeasibility().max(ROUGHLY_FEASIBLE) {
        return 0.0;
    }
    let (predicted, actual) = if step.violation > 0.0 {
        (step.gain, decrease + penalty * (point.l1_violation() - next.l1_violation()))
    } else {
        let (square, linear) = (dot(before, before), dot(&step.multipliers, before));
        let lagrangian = step.decrease + linear;
        let weight = if square > 0.0 { (-2.0 * lagrangian / square).clamp(1.0, 1e12) } else { 1.0 };
        let change = linear - dot(&step.multipliers, after) + weight * (square - dot(after, after));
        (lagrangian + weight * square, decrease + change)
    };
    let noise = NOISE + 1e2 * f64::EPSILON * point.objective.abs();
    if predicted < -noise { 0.0 } else { (actual + noise) / (predicted.max(0.0) + noise) }
}
