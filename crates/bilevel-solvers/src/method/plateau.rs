//! Leaving a start where the leader's weights are so large that the follower no longer feels them.
//!
//! A lasso whose weight zeroes all of y is the usual case. The leader's objective is flat there,
//! so no descent method would move.

use crate::follower::{Follower, HORIZON, Response};
use crate::numerics::budget::Outcome;
use crate::numerics::minimise::{Goal, Minimiser, Objective};
use crate::numerics::vector::refill;
use crate::scaled::oracle::{Function, Oracle};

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
        let weights = self.weights.record(x, self.y, bilevel_core::internal::Wrt::Both)?;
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
