//! Newton's method with a trust region, for a leader with few enough variables.
//!
//! A quasi-Newton method must learn the curvature of each kink anew as μ falls. The exact Hessian
//! costs one solve with the lower level's factorisation for each entry of x.

use super::hessian::Sensitivities;
use super::objective::Smoothed;
use crate::numerics::minimise::{Ending, Goal};
use crate::numerics::trust_region::Quadratic;
use crate::numerics::{Domain, Outcome, dot, max_abs};
use crate::problem::Pattern;
use bilevel_core::internal::Model;

/// The first radius, in scaled units, and the factor by which it follows the model's success.
const RADIUS: f64 = 0.3;
const RESIZE: f64 = 3.0;
/// The trials of one step, over which the radius shrinks a million times.
const TRIALS: usize = 12;
/// A step may cost this many factorisations, which is about what it saves, or else this much work.
const FACTORISATIONS: f64 = 30.0;
const CHEAP: f64 = 3e8;
/// The most entries of the sensitivity matrix: 256 MiB of them.
const MAX_ENTRIES: f64 = (1 << 25) as f64;

enum Step {
    Taken,
    Negligible,
    Failed,
}

pub(super) struct Newton {
    radius: f64,
    sensitivities: Sensitivities,
    pub steps: usize,
}

impl Newton {
    /// For this `count` of entries of x.
    pub fn if_affordable(model: &Model, pattern: &Pattern, count: usize) -> Option<Self> {
        let (width, height) = (count as f64, (model.nx + model.ny + model.lower.count()) as f64);
        let work = width
            * (Quadratic::work(count) as f64 / width + pattern.layout.solve_work() as f64 / 4.0);
        let affordable = work <= CHEAP.max(FACTORISATIONS * pattern.layout.work() as f64)
            && width * height <= MAX_ENTRIES;
        let sensitivities = Sensitivities::default();
        affordable.then_some(Self { radius: RADIUS, sensitivities, steps: 0 })
    }

    /// Improves `x`, where `smooth` is and stays. A step that gains less than `least` is the last.
    pub fn minimise(
        &mut self,
        smooth: &mut Smoothed,
        domain: &Domain,
        x: &mut Vec<f64>,
        goal: Goal,
        least: f64,
    ) -> Outcome<Ending> {
        let (mut before, mut radius) = (f64::INFINITY, f64::INFINITY);
        for _ in 0..goal.iterations {
            let residual = smooth.residual(domain, x);
            let gain = std::mem::replace(&mut before, smooth.value) - smooth.value;
            // A step that the radius cut short says nothing about what is left to gain.
            let growing = self.radius > std::mem::replace(&mut radius, self.radius);
            if residual <= goal.tolerance || (gain.abs() < least && !growing) {
                return Ok(Ending::Converged);
            } else if max_abs(&*x) > goal.divergence {
                return Ok(Ending::Diverged);
            }
            match self.step(smooth, domain, x, (0.5 * goal.tolerance, least))? {
                Step::Taken => self.steps += 1,
                Step::Negligible if smooth.restore_tape()? => return Ok(Ending::Converged),
                Step::Negligible => return Ok(Ending::Undefined),
                Step::Failed => {
                    self.radius = RADIUS * goal.tolerance;
                    return Ok(if smooth.visit(x)? { Ending::Stuck } else { Ending::Undefined });
                }
            }
        }
        Ok(Ending::Iterations)
    }

    /// Takes one step towards a gradient of `tolerance`, unless none gains, or would gain `least`.
    fn step(
        &mut self,
        smooth: &mut Smoothed,
        domain: &Domain,
        x: &mut Vec<f64>,
        (tolerance, least): (f64, f64),
    ) -> Outcome<Step> {
        let room = |i: usize| (domain.low[i] - x[i], domain.high[i] - x[i]);
        let strongly_active =
            |i: usize| if smooth.gradient[i] > 0.0 { room(i).0 == 0.0 } else { room(i).1 == 0.0 };
        let free: Vec<usize> = (0..x.len()).filter(|&i| !strongly_active(i)).collect();
        if free.is_empty() {
            return Ok(Step::Failed);
        }
        let (gradient, rooms): (Vec<_>, Vec<_>) =
            free.iter().map(|&i| (smooth.gradient[i], room(i))).unzip();
        smooth.interior.system.meter.add_work(Quadratic::work(free.len()));
        let hessian = smooth.hessian(&free, &mut self.sensitivities)?;
        let model = hessian.and_then(|hessian| Quadratic::new(gradient.clone(), hessian.as_ref()));
        let Some(model) = model else { return Ok(Step::Failed) };

        let (centre, value, noise) = (smooth.interior.state.clone(), smooth.value, smooth.noise);
        for trial in 0..TRIALS {
            let step = model.step(self.radius, tolerance, &rooms);
            let (gain, length) = (model.gain(&step), dot(&step, &step).sqrt());
            if gain < least && trial == 0 && length < 0.5 * self.radius {
                return Ok(Step::Negligible);
            }
            let mut trial = x.clone();
            for ((&i, step), room) in free.iter().zip(&step).zip(&rooms) {
                let (low, high) = (domain.low[i], domain.high[i]);
                let bound = [(room.0, low), (room.1, high)].into_iter().find(|b| b.0 == *step);
                trial[i] = bound.map_or((x[i] + step).clamp(low, high), |bound| bound.1);
            }
            let change = |k: usize| dot(self.sensitivities.row(x.len() + k), &step);
            smooth.interior.predict(&centre, &Vec::from_iter((0..centre.w.len()).map(change)));
            let ratio = match smooth.visit(&trial)? {
                false => f64::NEG_INFINITY,
                true if gain > noise => (value - smooth.value) / gain,
                // Where rounding hides the gain, the trapezoidal rule on the gradients gives it.
                true => {
                    let term = |k: usize| step[k] * (gradient[k] + smooth.gradient[free[k]]);
                    -0.5 * (0..free.len()).map(term).sum::<f64>() / gain
                }
            };
            if ratio < 0.1 {
                self.radius = length.min(self.radius) / RESIZE;
            } else if ratio > 0.6 {
                self.radius = self.radius.max(RESIZE * length);
            }
            if ratio > 0.0 {
                *x = trial;
                return Ok(Step::Taken);
            }
        }
        smooth.interior.state = centre;
        Ok(Step::Failed)
    }
}
