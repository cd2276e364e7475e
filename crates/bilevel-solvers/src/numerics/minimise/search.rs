//! A weak Wolfe line search along a proximal arc.

use super::{Minimiser, Objective};
use crate::numerics::{Domain, Outcome, dot, max_abs, refill};
use std::mem::swap;

/// Armijo's constant: the fraction of the predicted decrease that a step must achieve.
const DECREASE: f64 = 1e-4;
/// Wolfe's curvature constant: a step is too short while this fraction of the slope remains.
const CURVATURE: f64 = 0.9;
/// The prox of a term with curvature shortens steps unevenly, which would spoil a Newton step. Its
/// arc takes only this fraction of the prox's step.
const PROX_FRACTION: f64 = 1e-4;
/// With only this fraction of the slope left, a rise within the model's error is ignored.
const FLAT: f64 = 0.1;
const MAX_TRIALS: usize = 30;
/// Trials spent on the slope condition once both a short and a long step are known.
const MAX_REFINEMENTS: usize = 3;

/// After this many failed trials, an inexact objective is asked for a better start. The search
/// begins anew if that changes the slope by this share.
const DOUBT: (usize, f64) = (3, 0.3);

#[derive(PartialEq)]
pub(super) enum Search {
    Found,
    Failed,
    /// The start was evaluated again, and last, since its gradient or value had been wrong.
    Corrected,
}

/// A step length, with the change in value and the slope there.
#[derive(Clone, Copy)]
pub(crate) struct Sample {
    pub alpha: f64,
    pub rise: f64,
    pub slope: f64,
}

impl Minimiser {
    /// Looks for a better point along `direction`, and leaves it in `trial`, evaluated last.
    pub(super) fn search(
        &mut self,
        objective: &mut impl Objective,
        domain: &Domain,
        divergence: f64,
    ) -> Outcome<Search> {
        let first =
            Sample { alpha: 0.0, rise: 0.0, slope: dot(&self.subgradient, &self.direction) };
        let (norm, size) = (max_abs(&self.direction), max_abs(&self.point.v).max(1.0));
        if !(first.slope < 0.0 && norm.is_finite()) {
            return Ok(Search::Failed);
        }
        let (mut short, mut long, mut refinements) = (first, None, 0);
        let mut alpha = (self.max_step * size / norm).min(1.0);
        let mut last = 0.0;
        for trial in 1..=MAX_TRIALS {
            self.trials = trial;
            if let Some(cuts) = self.cuts.as_mut().filter(|_| long.is_none()) {
                alpha = cuts.limit((&self.point.v, &self.direction), short.alpha, alpha);
            }
            let (sample, lower) = self.try_step(objective, domain, alpha)?;
            last = alpha;
            if lower && (short.alpha == 0.0 || sample.rise <= short.rise + self.point.noise) {
                short = sample;
                swap(&mut self.trial, &mut self.kept);
                if sample.slope >= CURVATURE * first.slope || max_abs(&self.kept.v) > divergence {
                    break;
                }
            } else {
                long = Some(sample);
                self.cuts.iter_mut().for_each(|cuts| cuts.add(&self.trial));
            }
            if trial == DOUBT.0 && short.alpha == 0.0 && objective.is_inexact() {
                let (value, slope) = (self.point.value, dot(&self.point.gradient, &self.direction));
                self.point.evaluate(objective, domain)?;
                let change = dot(&self.point.gradient, &self.direction) - slope;
                if change.abs() > -DOUBT.1 * first.slope
                    || self.point.value - value > sample.rise.max(self.point.noise)
                {
                    return Ok(Search::Corrected);
                }
            }
            refinements += usize::from(short.alpha > 0.0 && long.is_some());
            alpha = long.map_or(4.0 * alpha, |long| between(short, long, self.kinked));
            if refinements > MAX_REFINEMENTS || (alpha - short.alpha) * norm < 1e-17 * size {
                break;
            }
        }
        if short.alpha == 0.0 {
            return Ok(Search::Failed);
        }
        swap(&mut self.trial, &mut self.kept);
        if last != short.alpha {
            self.trial.evaluate(objective, domain)?;
        }
        if self.face.is_ready() {
            let factor = if short.alpha >= 1.0 { 3.0 } else { short.alpha.max(0.3) };
            self.radius = (factor * self.radius).clamp(1e-3, 1e3 * size);
        } else if self.lbfgs.is_empty() {
            self.length *= short.alpha;
        }
        Ok(Search::Found)
    }

    /// Evaluates the path at `alpha`, and says whether the value fell enough.
    fn try_step(
        &mut self,
        objective: &mut impl Objective,
        domain: &Domain,
        alpha: f64,
    ) -> Outcome<(Sample, bool)> {
        let (point, trial, [moved, inputs, _]) = (&self.point, &mut self.trial, &mut self.buffers);
        refill(&mut trial.v, point.v.iter().zip(&self.direction).map(|(v, d)| v + alpha * d));
        // The terms' subgradient undoes their prox, so the arc starts along `direction`.
        let step = alpha * self.step * if self.face.is_curved() { PROX_FRACTION } else { 1.0 };
        let grouped = domain.grouped();
        grouped
            .iter()
            .for_each(|&i| trial.v[i] += step * (self.subgradient[i] - point.gradient[i]));
        refill(inputs, grouped.iter().map(|&i| trial.v[i]));
        domain.prox(step, &mut trial.v);
        if !trial.evaluate(objective, domain)? {
            return Ok((Sample { alpha, rise: f64::INFINITY, slope: f64::NAN }, false));
        }

        refill(moved, trial.v.iter().zip(&point.v).map(|(new, old)| new - old));
        let before = dot(&self.subgradient, moved);
        let term = |(&i, input): (&usize, &f64)| (input - trial.v[i]) / step * moved[i];
        let after =
            dot(&trial.gradient, moved) + grouped.iter().zip(&*inputs).map(term).sum::<f64>();
        let mut rise = trial.value - point.value;
        let flat =
            after.abs() < FLAT * before.abs() && (0.0..objective.model_error()).contains(&rise);
        if flat || rise.abs() <= point.noise.max(trial.noise) {
            // The values differ by their errors alone, so use the trapezoidal rule on the slopes.
            rise = 0.5 * (before + after);
        }
        let slope = if domain.is_box() {
            let bounds = domain.low.iter().zip(&domain.high);
            for ((moved, v), (low, high)) in moved.iter_mut().zip(&trial.v).zip(bounds) {
                *moved = if v > low && v < high { *moved } else { 0.0 };
            }
            dot(&trial.gradient, moved)
        } else {
            after
        };
        let sufficient = rise < 0.0 && rise <= DECREASE * before.min(0.0);
        Ok((Sample { alpha, rise, slope: slope / alpha }, sufficient))
    }
}

/// A guess at the minimiser between a step that is too short and one that is too long.
pub(crate) fn between(short: Sample, long: Sample, kinked: bool) -> f64 {
    let width = long.alpha - short.alpha;
    let excess = long.rise - short.rise - short.slope * width;
    // Fit a line that turns into a parabola, as where a penalty becomes active; else one parabola.
    let bend = long.slope - short.slope;
    let wall = 2.0 * excess / bend;
    let distance = if kinked && (wall / width - 1.0).abs() > 0.2 && wall > 0.0 && wall < 2.0 * width
    {
        // Two lines that meet.
        width - 0.5 * wall
    } else if wall > 0.0 && wall < width {
        width - wall + wall * -short.slope / bend
    } else {
        -0.5 * short.slope * width * width / excess
    };
    short.alpha
        + if distance > 0.0 { distance.clamp(1e-3 * width, 0.9 * width) } else { 0.25 * width }
}
