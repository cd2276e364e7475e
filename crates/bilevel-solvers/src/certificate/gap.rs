//! The follower's gap against a fresh solve.
//!
//! For any valid multipliers, the minimum of the follower's Lagrangian is a lower bound on its
//! optimal value. The search for it starts away from y, where a follower that is not convex shows.

use crate::budget::Outcome;
use crate::follower::{HORIZON, Lagrangian};
use crate::minimise::{Ending, Goal, Minimiser};
use crate::oracle::Oracle;
use crate::rows::Augmented;

/// The distances of the fresh start, in scaled units. Later ones serve where the follower is undefined.
const DISTANCES: [f64; 4] = [1.0, 0.1, 1e-3, 0.0];
/// The iterations from the fresh start, and then from y. A convex follower is already certified
/// by its residual, so a long search would only repeat that.
const ITERATIONS: usize = 50;

/// The gap for each entry of y, and whether negative curvature was met. The follower must be
/// recorded at `v`.
pub(super) fn measure(oracle: &mut Oracle, v: &[f64], tolerance: f64) -> Outcome<(f64, bool)> {
    let (x, w) = v.split_at(oracle.model.nx);
    let (y, multipliers) = w.split_at(oracle.model.ny);
    let value = oracle.lower.values[0] + oracle.y.value(y);
    let mut rows = Augmented::new(oracle.model.lower, multipliers);
    let mut lagrangian = Lagrangian { function: &mut oracle.lower, x, rows: &mut rows, beta: 0.0 };
    let goal = Goal { tolerance: 10.0 * tolerance, iterations: ITERATIONS, fence: HORIZON };

    let (mut random, mut minimiser) = (fastrand::Rng::with_seed(3), Minimiser::new(8));
    let (mut least, mut concave, mut fresh) = (f64::INFINITY, false, true);
    for distance in DISTANCES {
        if !fresh && distance > 0.0 {
            continue;
        }
        let away = |(i, &y): (usize, &f64)| {
            let (low, high) = (oracle.y.low[i].max(y - 4.0), oracle.y.high[i].min(y + 4.0));
            let share = distance * (0.5 + 0.4 * random.f64());
            let side = if y - low == high - y { random.bool() } else { y - low > high - y };
            y + share * (if side { low } else { high } - y)
        };
        let mut z: Vec<f64> = y.iter().enumerate().map(away).collect();
        if minimiser.minimise(&mut lagrangian, &oracle.y, &mut z, goal, oracle.meter)? != Ending::Undefined {
            (least, fresh) = (least.min(minimiser.point.value), false);
            concave |= minimiser.least_curvature < 0.0;
        }
    }
    let rounding = 16.0 * f64::EPSILON * value.abs().min(least.abs());
    let gap = if least.is_finite() { (value - least - rounding) / y.len() as f64 } else { f64::NAN };
    Ok((if gap < 0.0 { 0.0 } else { gap }, concave))
}
