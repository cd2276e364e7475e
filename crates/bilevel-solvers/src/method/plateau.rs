//! Leaving a stretch on which the follower does not feel what the leader does.
//!
//! The leader's objective is flat there, so no descent method would move. The usual cases are a
//! price at which nobody buys, and a lasso whose weight zeroes all of y.

use crate::follower::{Follower, HORIZON, Response};
use crate::numerics::budget::Outcome;
use crate::numerics::minimise::{Goal, Minimiser, Objective};
use crate::numerics::nudge::jitter;
use crate::numerics::vector::{dot, max_abs, refill};
use crate::scaled::function::Function;
use crate::scaled::iterate::Iterate;
use crate::scaled::oracle::Oracle;
use bilevel_core::internal::Wrt;

/// The follower's residual from which it counts as feeling a change of the weights.
const FELT: f64 = 1e-4;
/// How often the weights are halved before the follower is taken not to depend on them.
const HALVINGS: i32 = 60;

/// The squared distance between the logarithms of the weights and of their targets.
struct Shrink<'f, 'a> {
    weights: &'f mut Function<'a>,
    y: &'f [f64],
    targets: Vec<f64>,
    slopes: Vec<f64>,
}

impl Objective for Shrink<'_, '_> {
    fn evaluate(&mut self, x: &[f64], gradient: &mut [f64]) -> Outcome<f64> {
        let weights = self.weights.record(x, self.y, Wrt::Both)?;
        let misses = weights
            .iter()
            .zip(&self.targets)
            .map(|(c, &target)| if target > 0.0 { ((c / target).ln(), *c) } else { (0.0, 1.0) });
        refill(&mut self.slopes, misses.clone().map(|(miss, c)| miss / c));
        let value = misses.map(|(miss, _)| 0.5 * miss * miss).sum();
        gradient.copy_from_slice(
            &self.weights.differentiate(self.slopes[0], &self.slopes[1..])[..x.len()],
        );
        Ok(value)
    }
}

/// If `v` is on a plateau, moves its x to where the weights have shrunk just past the edge.
pub(crate) fn leave(oracle: &mut Oracle, follower: &mut Follower, v: &mut [f64]) -> Outcome<()> {
    if follower.answer(oracle, v, 0.1 * FELT)? != Response::Solved {
        return Ok(());
    }
    let ((x, w), mut scratch) = (v.split_at_mut(oracle.model.nx), Vec::new());
    let (y, weights) = (&w[..oracle.model.ny], oracle.weights.values.clone());
    let edge = (1..=HALVINGS).find(|&halvings| {
        oracle.y.weigh(|k| weights[k] * 0.5_f64.powi(halvings));
        oracle.y.residual(y, &oracle.lower.gradient, &mut scratch) > FELT
    });
    oracle.y.weigh(|k| 2.0 * weights[k]);
    let flat = oracle.y.residual(y, &oracle.lower.gradient, &mut scratch) <= FELT;
    let Some(edge) = edge.filter(|_| flat) else { return Ok(()) };

    let targets = weights.iter().map(|weight| weight * 0.5_f64.powi(edge)).collect();
    let mut shrink = Shrink { weights: &mut oracle.weights, y, targets, slopes: Vec::new() };
    let goal = Goal { tolerance: 1e-3, iterations: 50, fence: HORIZON };
    Minimiser::default().minimise(&mut shrink, &oracle.x, x, goal, oracle.meter).map(drop)
}

/// Half the sum of the squared forces that hold some entries of `w` on their bounds.
struct Pressure<'o, 'a> {
    oracle: &'o mut Oracle<'a>,
    w: &'o [f64],
    /// The sign of each force, or zero if the entry is free.
    sides: Vec<f64>,
    forces: Vec<f64>,
}

impl Objective for Pressure<'_, '_> {
    fn evaluate(&mut self, x: &[f64], gradient: &mut [f64]) -> Outcome<f64> {
        self.oracle.field(x, self.w, &mut self.forces)?;
        self.forces
            .iter_mut()
            .zip(&self.sides)
            .for_each(|(f, side)| *f = side * (side * *f).max(0.0));
        let (along_y, along_rows) = self.forces.split_at(self.oracle.model.ny);
        gradient.copy_from_slice(&self.oracle.lower.curvature(along_y, along_rows)?[..x.len()]);
        Ok(0.5 * dot(&self.forces, &self.forces))
    }
}

/// If some entries of x do not matter to the leader at the scaled `iterate`, the point at which
/// they have moved `beyond` where the follower lets go of its bounds. It is in the user's units.
pub(crate) fn edge(
    oracle: &mut Oracle,
    iterate: &Iterate,
    beyond: f64,
) -> Outcome<Option<Vec<f64>>> {
    let (model, scale, meter) = (oracle.model, oracle.scale, oracle.meter);
    let ((x, w), limits, mut forces) =
        (iterate.v.split_at(model.nx), oracle.follower_domain(), Vec::new());
    oracle.field(x, w, &mut forces)?;
    let side = |i: usize| {
        let limit = if forces[i] > 0.0 { limits.low[i] } else { limits.high[i] };
        let held = forces[i].abs() > FELT && (w[i] - limit).abs() < FELT;
        if held && limits.low[i] < limits.high[i] { forces[i].signum() } else { 0.0 }
    };
    let sides: Vec<f64> = (0..w.len()).map(side).collect();
    if max_abs(&sides) == 0.0 || !oracle.x.is_box() {
        return Ok(None);
    }

    let mut random = fastrand::Rng::with_seed(0);
    let fixed = |i: usize| sides[i] != 0.0 || limits.low[i] == limits.high[i];
    let u: Vec<f64> =
        (0..w.len()).map(|i| if fixed(i) { 0.0 } else { jitter(&mut random) }).collect();
    let pulls = oracle.lower.curvature(&u[..model.ny], &u[model.ny..])?.to_vec();
    oracle.record_upper(x, w, Wrt::Both)?;
    let mut terms = oracle.upper.terms();
    let slopes = terms.gradient(&iterate.duals.constraints);
    let [bends, _] =
        terms.change(&Vec::from_iter((0..slopes.len()).map(|i| f64::from(i < model.nx))), &[])?;
    let (mut domain, mut moved) = (oracle.x.clone(), x.to_vec());
    for i in (0..model.nx).filter(|&i| slopes[i] + bends[i] + pulls[i].abs() > FELT) {
        (domain.low[i], domain.high[i]) = (x[i], x[i]);
    }
    if domain.low == domain.high {
        return Ok(None);
    }

    let goal = Goal { tolerance: 0.1 * FELT, iterations: 50, fence: HORIZON };
    let pressure = &mut Pressure { oracle, w, sides, forces };
    Minimiser::default().minimise(pressure, &domain, &mut moved, goal, meter)?;
    let past =
        |(new, old): (&f64, &f64)| if new == old { *old } else { new + beyond.copysign(new - old) };
    let point = moved.iter().zip(x).map(past).chain(w.iter().copied());
    Ok((moved != x).then(|| point.zip(&scale.units).map(|(v, unit)| v * unit).collect()))
}
