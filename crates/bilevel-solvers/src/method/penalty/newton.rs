//! Newton's method on the value penalty, with a trust region and a line search.
//!
//! The Hessian knows only the kinks that x lies in. A step that crosses another is cut back to end
//! inside it, so that the next Hessian has that one too.

use super::value::Value;
use crate::numerics::minimise::{Ending, Goal, Objective, Sample, between};
use crate::numerics::trust_region::Quadratic;
use crate::numerics::{Domain, Outcome, dot, max_abs};
use crate::problem::Penalty;
use faer::{Mat, unzip, zip};

/// The first radius, in scaled units, and the factor by which a good step lets it grow.
const RADIUS: f64 = 0.3;
const GROWTH: f64 = 3.0;
/// A step that leaves this share of the slope has met no curvature, and the radius grows twice.
const STRAIGHT: f64 = 0.8;
/// The most trials of one line search, and those that are spent on ending inside a kink.
const TRIALS: (usize, usize) = (20, 4);
/// The share of the gradient that a step aims to leave. A longer one would leave a flat, curved valley.
const REDUCTION: f64 = 0.01;
/// Steps without a lower value or gradient, after which rounding is taken to be the cause.
const PATIENCE: usize = 15;

pub(super) struct Newton {
    radius: f64,
}

impl Default for Newton {
    fn default() -> Self {
        Self { radius: RADIUS }
    }
}

impl Newton {
    /// Improves `x`, and leaves `value` evaluated there. `None` if the Hessian cannot be had.
    pub fn minimise(
        &mut self,
        value: &mut Value,
        domain: &Domain,
        x: &mut [f64],
        goal: Goal,
    ) -> Outcome<Option<Ending>> {
        let mut gradient = vec![0.0; x.len()];
        if !domain.is_box() {
            return Ok(None);
        } else if value.evaluate(x, &mut gradient)?.is_nan() {
            return Ok(Some(Ending::Undefined));
        }
        self.radius = self.radius.max(goal.tolerance * RADIUS);
        let mut last = None::<(Vec<usize>, Mat<f64>)>;
        let (mut record, mut gained, mut idle) = (f64::INFINITY, 0.0, 0);
        for _ in 0..goal.iterations {
            let residual = domain.residual(x, &gradient, &mut Vec::new());
            if residual <= goal.tolerance {
                return Ok(Some(Ending::Converged));
            } else if max_abs(&*x) > goal.divergence {
                return Ok(Some(Ending::Diverged));
            } else if gained > goal.tolerance.powi(2).max(value.noise()) || residual < 0.5 * record
            {
                // That gain is what a unit curvature gives from a gradient of the tolerance.
                (record, gained, idle) = (residual.min(record), 0.0, 0);
            } else if idle == PATIENCE {
                return Ok(Some(Ending::Stuck));
            }
            idle += 1;
            let room = |i: usize| (domain.low[i] - x[i], domain.high[i] - x[i]);
            let free = value.free();
            let (slopes, rooms): (Vec<_>, Vec<_>) =
                free.iter().map(|&i| (gradient[i], room(i))).unzip();
            let (work, most) = (Quadratic::work(free.len()), value.affordable());
            let hessian = (work <= most).then(|| value.hessian(&free, most)).flatten();
            let Some(mut hessian) = hessian else { return Ok(None) };
            // Steps that go in and out of one kink gain nothing. A mean of their Hessians keeps it in view.
            if let Some((_, earlier)) = last.take().filter(|last| idle > 2 && last.0 == free) {
                zip!(&mut hessian, &earlier).for_each(|unzip!(new, old)| *new = new.midpoint(*old));
            }
            let Some(model) = Quadratic::new(slopes, hessian.as_ref()) else { return Ok(None) };
            last = Some((free.clone(), hessian));
            value.oracle.meter.add_work(work);
            let steps = model.step(self.radius, REDUCTION * residual, &rooms);
            let mut step = vec![0.0; x.len()];
            free.iter().zip(&steps).for_each(|(&i, &entry)| step[i] = entry);
            let (length, slope) = (dot(&step, &step).sqrt(), dot(&gradient, &step));
            let Some(Sample { alpha: share, rise, .. }) =
                search(value, domain, (x, &step), &mut gradient)?
            else {
                let defined = !value.has_jumped() && !value.evaluate(x, &mut gradient)?.is_nan();
                return Ok(Some(if defined { Ending::Stuck } else { Ending::Undefined }));
            };
            gained -= rise;
            if share < 1.0 {
                self.radius = length * (1.5 * share).max(0.2);
            } else if dot(&gradient, &step) < STRAIGHT * slope && length > 0.4 * self.radius {
                // The radius alone has stopped a step along a valley.
                self.radius = GROWTH * GROWTH * length;
            } else if -rise > 0.5 * model.gain(&steps) {
                self.radius = self.radius.max(GROWTH * length);
            }
        }
        Ok(Some(Ending::Iterations))
    }
}

/// Moves `x` by a share of `step` that lowers the value, and returns what it found there.
fn search(
    value: &mut Value,
    domain: &Domain,
    (x, step): (&mut [f64], &[f64]),
    gradient: &mut [f64],
) -> Outcome<Option<Sample>> {
    let (before, first) =
        (value.value, Sample { alpha: 0.0, rise: 0.0, slope: dot(gradient, step) });
    let (mut short, mut long, mut alpha, mut trial) = (first, None, 1.0, x.to_vec());
    for count in (0..TRIALS.0).take_while(|_| first.slope < 0.0) {
        for (i, trial) in trial.iter_mut().enumerate() {
            let (low, high) = (domain.low[i], domain.high[i]);
            let reached = [low, high].into_iter().find(|limit| limit - x[i] == alpha * step[i]);
            *trial = reached.unwrap_or((x[i] + alpha * step[i]).clamp(low, high));
        }
        let rise = value.evaluate(&trial, gradient)? - before;
        if value.has_jumped() && value.rho < Penalty::LARGE.rho {
            break;
        }
        let mut sample = Sample {
            alpha,
            rise: if rise.is_nan() { f64::INFINITY } else { rise },
            slope: dot(gradient, step),
        };
        if rise.abs() <= value.noise() {
            // The values differ by their errors alone, so use the trapezoidal rule on the slopes.
            sample.rise = 0.5 * alpha * (first.slope + sample.slope);
        }
        if sample.rise > 1e-4 * alpha * first.slope {
            long = Some(sample);
        } else if long.is_none() || sample.slope >= 0.9 * first.slope || count >= TRIALS.1 {
            x.copy_from_slice(&trial);
            return Ok(Some(sample));
        } else {
            short = sample;
        }
        alpha = long.map_or(alpha, |long| between(short, long, true));
    }
    Ok(None)
}
