//! The least violation of the constraints: a feasible point, or evidence that there is none.

use crate::numerics::minimise::{Goal, Minimiser, Objective};
use crate::numerics::{Outcome, PERTURBATION, add_scaled, dot, inwards, jitter, max_abs, refill};
use crate::problem::{DIVERGENCE, Moving, Oracle};
use bilevel_core::internal::{Constraints, Degree, Wrt};

/// A scaled violation below this counts as zero.
const MET: f64 = 1e-11;
/// A scaled violation above this cannot be due to a tolerance.
pub(crate) const CLEAR: f64 = 1e-6;
/// At a minimum, the gradient is below this fraction of the violation. Constraints that are less
/// than about this angle from parallel are thus taken for parallel.
const FLAT: f64 = 1e-7;
/// Each round tightens the gradient tolerance by a factor of 1000.
const ROUNDS: usize = 5;
/// The scaled radii of consecutive restarts: the first two around the point, and the others around
/// the start. Each fixes about half of the violations that depend on a choice of sign.
const RADII: [f64; 10] = [PERTURBATION, 1.0, 1.0, 3.0, 1.0, 3.0, 10.0, 1.0, 3.0, 10.0];
/// The relative decrease of the violation for which a restart is kept, and that for which the
/// sequence of radii begins again.
const GAIN: f64 = 1e-6;
const PROGRESS: f64 = 1e-3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Least {
    Feasible,
    /// A local minimum that is clearly positive.
    Positive,
    Unknown,
}

/// Half the sum of the squared violations.
struct Squares<'o, 'a> {
    oracle: &'o mut Oracle<'a>,
    levels: usize,
    /// At the last point: the largest violation, and all of them by level.
    largest: f64,
    residuals: [Vec<f64>; 2],
}

impl Objective for Squares<'_, '_> {
    fn evaluate(&mut self, v: &[f64], gradient: &mut [f64]) -> Outcome<f64> {
        let Oracle { model, upper, lower, .. } = &mut *self.oracle;
        let (mut value, levels) = (0.0, [(lower, model.lower), (upper, model.upper)]);
        let levels = levels.into_iter().zip(&mut self.residuals).take(self.levels);
        self.largest = 0.0;
        gradient.fill(0.0);
        let constrained = levels.filter(|level| level.0.1 != Constraints::default());
        for ((function, counts), residuals) in constrained {
            let values = &function.record(&v[..model.nx], &v[model.nx..], Wrt::Both)?[1..];
            let residual = |(i, &g): (usize, &f64)| counts.violation(i, g).copysign(g);
            refill(residuals, values.iter().enumerate().map(residual));
            self.largest = max_abs([self.largest, max_abs(&*residuals)]);
            value += 0.5 * dot(residuals, residuals);
            add_scaled(gradient, 1.0, function.differentiate(0.0, residuals));
        }
        Ok(value)
    }
}

impl<'o, 'a> Squares<'o, 'a> {
    fn new(oracle: &'o mut Oracle<'a>, moving: Moving) -> Self {
        let levels = moving.levels(oracle.model);
        Self { oracle, levels, largest: 0.0, residuals: Default::default() }
    }

    /// The value at `point`, and which variables occur in a violated constraint. That list is
    /// empty if all constraints are linear.
    fn involved(&mut self, point: &[f64]) -> Outcome<(f64, Vec<bool>)> {
        let value = self.evaluate(point, &mut point.to_vec())?;
        let mut involved = vec![false; point.len()];
        let (Oracle { upper, lower, model, .. }, mut nonlinear) = (&mut *self.oracle, false);
        let mut random = fastrand::Rng::with_seed(0);
        // A gradient that vanishes at the point does not do so nearby.
        let nearby = inwards(point, 0, |_| (f64::NEG_INFINITY, f64::INFINITY), |_| PERTURBATION);
        let levels = [lower, upper].into_iter().zip(&self.residuals).take(self.levels);
        for (function, residuals) in levels.filter(|level| !level.1.is_empty()) {
            nonlinear |= function.degrees()[1..].iter().any(|&degree| degree != Degree::Linear);
            let violated = |r: &f64| f64::from(r.abs() > CLEAR) * jitter(&mut random);
            let weights = Vec::from_iter(residuals.iter().map(violated));
            function.record(&nearby[..model.nx], &nearby[model.nx..], Wrt::Both)?;
            let gradient = function.differentiate(0.0, &weights);
            involved.iter_mut().zip(gradient).for_each(|(is, &partial)| *is |= partial != 0.0);
        }
        Ok((value, if nonlinear { involved } else { Vec::new() }))
    }
}

/// As [`minimise`], but a positive minimum must survive restarts, unless the violation is convex.
///
/// The gradient also vanishes on maxima, saddles and plateaus of the violation. Each restart moves
/// only the variables of the violated constraints, so the others keep their values.
pub(crate) fn minimise_with_restarts(
    oracle: &mut Oracle,
    point: &mut [f64],
    moving: Moving,
) -> Outcome<Least> {
    let mut least = minimise(oracle, point, moving)?;
    let (domain, units, mut idle) = (moving.domain(oracle, point), &oracle.scale.units, 0);
    let start = Vec::from_iter(oracle.model.start.iter().zip(units).map(|(v, unit)| v / unit));
    let mut random = fastrand::Rng::with_seed(0);
    while least != Least::Feasible && moving == Moving::Both && idle < RADII.len() {
        let (value, involved) = Squares::new(oracle, moving).involved(point)?;
        if involved.is_empty() {
            break;
        }
        let (centre, mut trial) = (if idle < 2 { &*point } else { &start }, point.to_vec());
        let limits = |i: usize| (domain.low[i], domain.high[i]);
        let moved = inwards(centre, random.u64(..1 << 32), limits, |_| RADII[idle]);
        (0..trial.len()).filter(|&i| involved[i]).for_each(|i| trial[i] = moved[i]);
        domain.prox(0.0, &mut trial);
        let found = minimise(oracle, &mut trial, moving)?;
        idle += 1;
        let there = Squares::new(oracle, moving).evaluate(&trial, &mut point.to_vec())?;
        if there < (1.0 - GAIN) * value {
            point.copy_from_slice(&trial);
            (least, idle) = (found, if there < (1.0 - PROGRESS) * value { 0 } else { idle });
        }
    }
    Ok(least)
}

/// Moves the scaled `point` to a local minimum of the violation.
pub(crate) fn minimise(oracle: &mut Oracle, point: &mut [f64], moving: Moving) -> Outcome<Least> {
    let (meter, domain) = (oracle.meter, moving.domain(oracle, point));
    let (mut squares, mut minimiser) = (Squares::new(oracle, moving), Minimiser::default());
    let iterations = 100 + 5 * point.len().min(200);
    let mut goal = Goal::new(1e-3, iterations, DIVERGENCE);
    for _ in 0..ROUNDS {
        minimiser.minimise(&mut squares, &domain, point, goal, meter)?;
        if squares.largest <= MET {
            return Ok(Least::Feasible);
        } else if !squares.largest.is_finite() {
            return Ok(Least::Unknown);
        } else if squares.largest > CLEAR && minimiser.residual <= FLAT * squares.largest {
            return Ok(Least::Positive);
        }
        goal.tolerance *= 1e-3;
    }
    Ok(if squares.largest <= CLEAR { Least::Feasible } else { Least::Unknown })
}
