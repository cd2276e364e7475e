//! The follower's gap against a fresh solve.
//!
//! For any valid multipliers, the minimum of the follower's Lagrangian is a lower bound on its
//! optimal value. The search for it starts away from y, where a follower that is not convex shows.

use crate::follower::{HORIZON, Lagrangian};
use crate::numerics::budget::Outcome;
use crate::numerics::minimise::{Ending, Goal, Minimiser, Objective};
use crate::scaled::oracle::Oracle;
use crate::scaled::rows::Augmented;

/// How far the fresh starts lie towards the far side of the box; negative is the near side. A
/// costly follower gets only the first at which it is defined.
const DISTANCES: [f64; 6] = [1.0, -1.0, 0.3, -0.3, 0.02, 1e-3];
/// The furthest that a fresh start lies from y, in scaled units.
const REACH: f64 = 4.0;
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
    let (smooth, cheap) = (rows.value(&oracle.lower.values, 0.0), oracle.is_cheap());
    let here = smooth + oracle.y.value(y);
    let mut lagrangian = Lagrangian { function: &mut oracle.lower, x, rows: &mut rows, beta: 0.0 };
    let goal = Goal { tolerance: 10.0 * tolerance, iterations: ITERATIONS, fence: HORIZON };

    let (mut minimiser, mut gradient) = (Minimiser::default(), vec![0.0; y.len()]);
    let (mut least, mut concave) = (f64::INFINITY, false);
    for distance in DISTANCES.into_iter().chain([0.0]) {
        if least.is_finite() && distance != 0.0 && !(cheap && distance.abs() > 0.1) {
            continue;
        }
        let mut random = fastrand::Rng::with_seed(distance.abs().to_bits());
        let away = |(i, &y): (usize, &f64)| {
            let (down, up) = ((oracle.y.low[i] - y).max(-REACH), (oracle.y.high[i] - y).min(REACH));
            let (share, coin) = (distance.abs() * (0.5 + 0.4 * random.f64()), random.bool());
            let far_is_down = if up == -down { coin } else { up < -down };
            y + share * if far_is_down == (distance > 0.0) { down } else { up }
        };
        let mut z: Vec<f64> = y.iter().enumerate().map(away).collect();
        oracle.y.prox(0.0, &mut z);
        // A convex function lies above its tangents.
        let tangent = lagrangian.evaluate(&z, &mut gradient)?
            + (0..y.len()).map(|i| gradient[i] * (y[i] - z[i])).sum::<f64>();
        let exceeds = |high: f64, low: f64| {
            high.is_finite() && high - low > 1e-9 * (y.len() as f64 + high.abs() + low.abs())
        };
        concave |= exceeds(tangent, smooth);
        if minimiser.minimise(&mut lagrangian, &oracle.y, &mut z, goal, oracle.meter)?
            == Ending::Undefined
        {
            continue;
        }
        // Between two separate wells lies a ridge.
        z.iter_mut().zip(y).for_each(|(z, y)| *z = 0.5 * (*z + y));
        let (end, middle) =
            (minimiser.point.value, lagrangian.evaluate(&z, &mut gradient)? + oracle.y.value(&z));
        concave |= minimiser.least_curvature < 0.0 || exceeds(middle, 0.5 * (end + here));
        least = least.min(end);
    }
    let rounding = 16.0 * f64::EPSILON * value.abs().min(least.abs());
    let gap =
        if least.is_finite() { (value - least - rounding) / y.len() as f64 } else { f64::NAN };
    Ok((if gap < 0.0 { 0.0 } else { gap }, concave))
}
