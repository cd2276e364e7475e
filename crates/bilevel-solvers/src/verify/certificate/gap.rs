//! The follower's gap against fresh solves.
//!
//! A convex follower is certified by its residual already. The fresh solves start away from y, where
//! a follower that is not convex shows. Only feasible points count as witnesses.

use crate::lower;
use crate::lower::lagrangian::Lagrangian;
use crate::lower::{Accuracy, Guess, LowerStatus};
use crate::numerics::conjugate::{self, Found};
use crate::numerics::minimise::Objective;
use crate::numerics::{Outcome, distance, dot, max_abs, settle};
use crate::problem::{Augmented, Context, Oracle, Pattern, Tolerance, violation};
use bilevel_core::internal::{Entry, Evaluator, Level, Sparse, Wrt};

/// Where fresh solves start: a fraction of the way to the far side of the box, or to the near side
/// if it is negative, with the box cut off at a scaled radius. A costly follower gets only the
/// first start at which it is defined, and the last two are used only if no other is defined.
const STARTS: [(f64, f64); 8] = [
    (1.0, 4.0),
    (-1.0, 4.0),
    (0.3, 30.0),
    (-0.3, 30.0),
    (0.6, 300.0),
    (-0.6, 300.0),
    (0.02, 4.0),
    (1e-3, 4.0),
];
/// The evaluations of a fresh solve by first-order steps, without constraints and with them.
const EVALUATIONS: [u64; 2] = [80, 300];
/// A fresh solve has returned to y at this share of its first distance.
const RETURNED: f64 = 0.1;
/// The most Hessian products in a Newton step.
const PRODUCTS: usize = 20;
/// The points between y and a witness at which the directional derivative must keep rising.
const SHARES: [f64; 4] = [0.0, 0.1, 0.6, 1.0];
/// The relative fall in that derivative that counts as negative curvature.
const CONCAVITY: f64 = 1e-9;

/// The gap, relative to the `sizes` of the gradient entries along the step, and whether the
/// follower has negative curvature. It must be recorded at `v`.
pub(super) fn measure(
    context: Context,
    oracle: &mut Oracle,
    v: &[f64],
    sizes: &[f64],
) -> Outcome<(f64, bool)> {
    let (pattern, tolerance) = (&context.structure.pattern, Tolerance::new(context.tolerance));
    let (x, w) = v.split_at(oracle.model.nx);
    let (y, multipliers) = w.split_at(oracle.model.ny);
    // A quadratic has the same curvature everywhere.
    let wanted = match oracle.is_cheap() && pattern.is_none() {
        true if oracle.lower.is_quadratic() => 2,
        true => STARTS.len() - 2,
        false => 0,
    };
    let feasible = violation(oracle.model.lower, &oracle.lower.values) <= tolerance.radius;
    oracle.lower.differentiate(1.0, multipliers);
    // A sum of squares has no other minimum for a fresh solve to find.
    let convex = wanted == 0 && oracle.lower.is_quadratic() && oracle.lower.is_sum_of_squares();
    let (mut gap, mut concave, mut tried) = (0.0_f64, false, false);
    if let Some(z) = newton(oracle, v)? {
        (gap, concave) = compare(oracle, v, &z, sizes, tolerance)?;
    }
    for (index, place) in STARTS.into_iter().enumerate() {
        if convex || (tried && index >= wanted) {
            break;
        }
        let start = [&away(oracle, y, place), multipliers].concat();
        let Some((end, negative)) = solve(context, oracle, (x, y), &start)? else { continue };
        (tried, concave) = (true, concave || negative);
        for z in [&start[..y.len()], &end[..y.len()]] {
            let (gain, negative) = compare(oracle, v, z, sizes, tolerance)?;
            (gap, concave) = (gap.max(gain), concave || negative);
        }
    }
    Ok((gap, concave && feasible))
}

/// Whether the follower has linear constraints, and a diagonal, nonnegative Hessian.
pub(super) fn is_evidently_convex(
    oracle: &mut Oracle,
    v: &[f64],
    pattern: Option<&Pattern>,
) -> Outcome<bool> {
    let model = oracle.model;
    if !pattern.is_some_and(|pattern| pattern.affine_in_w) {
        return Ok(false);
    }
    let point = Vec::from_iter(v.iter().zip(&oracle.scale.units).map(|(v, unit)| v * unit));
    let (mut lower, mut sparse) = (Evaluator::new(model, Level::Lower), Sparse::default());
    oracle.meter.charge(|counts| &mut counts.lower)?;
    lower.record(&point[..model.nx], &point[model.nx..], Wrt::Y)?;
    lower.gradient(&[1.0]);
    let square = |&(i, j, half): &Entry| i == j && (i as usize) < model.ny && half >= 0.0;
    Ok(lower.sparse(&mut sparse).is_some() && sparse.half.iter().all(square))
}

/// Where Newton's step on the free entries of y leads. In a narrow valley, the minimum can be far
/// although the gradient is small beside its terms.
fn newton(oracle: &mut Oracle, v: &[f64]) -> Outcome<Option<Vec<f64>>> {
    let (model, domain) = (oracle.model, &oracle.y);
    let (x, w) = v.split_at(model.nx);
    let (y, multipliers) = w.split_at(model.ny);
    let mut free: Vec<f64> =
        (0..y.len()).map(|i| f64::from(domain.low[i] < y[i] && y[i] < domain.high[i])).collect();
    domain.grouped().iter().for_each(|&i| free[i] = 0.0);
    if max_abs(multipliers) > 0.0 || model.lower.equalities > 0 || max_abs(&free) == 0.0 {
        return Ok(None);
    }
    let masked =
        |values: &[f64]| Vec::from_iter(values.iter().zip(&free).map(|(v, free)| v * free));
    oracle.lower.record(x, y, Wrt::Y)?;
    let gradient = masked(oracle.lower.differentiate(1.0, &[]));
    let products = PRODUCTS.min(3 * y.len());
    let found =
        conjugate::minimise(&gradient, products, |d| Ok(masked(oracle.lower.curvature(d, &[])?)))?;
    let (d, length) = match found {
        Found::Step(step) => (step, 1.0),
        Found::NegativeCurvature(direction) => {
            let length = max_abs(&direction).recip();
            (direction, length)
        }
    };
    let mut z: Vec<f64> = y.iter().zip(d).map(|(y, d)| y + length * d).collect();
    domain.prox(0.0, &mut z);
    Ok(Some(z))
}

fn away(oracle: &Oracle, y: &[f64], (distance, radius): (f64, f64)) -> Vec<f64> {
    let mut random = fastrand::Rng::with_seed(distance.abs().to_bits());
    // A costly follower would spend its steps on coming back from far beyond its own size.
    let size = (dot(y, y) / y.len() as f64).sqrt();
    let radius = if oracle.is_cheap() || size == 0.0 { radius } else { radius.min(size) };
    let moved = |(i, &y): (usize, &f64)| {
        // Near a minimum, the scales are short and say little of where another may be.
        let radius = if radius > 100.0 { radius.max(4.0 * y.abs()) } else { radius };
        let (down, up) = ((oracle.y.low[i] - y).max(-radius), (oracle.y.high[i] - y).min(radius));
        let (share, coin) = (distance.abs() * (0.5 + 0.4 * random.f64()), random.bool());
        let far_is_down = if up == -down { coin } else { up < -down };
        y + share * if far_is_down == (distance > 0.0) { down } else { up }
    };
    let mut z: Vec<f64> = y.iter().enumerate().map(moved).collect();
    oracle.y.prox(0.0, &mut z);
    z
}

/// Where a short solve from `start` ends, and whether it met negative curvature at a feasible
/// point. `None` if the follower is undefined at the start.
fn solve(
    context: Context,
    oracle: &Oracle,
    (x, y): (&[f64], &[f64]),
    start: &[f64],
) -> Outcome<Option<(Vec<f64>, bool)>> {
    let evaluations = EVALUATIONS[usize::from(context.model.lower.count() > 0)];
    oracle.meter.spend(oracle.meter.share(1).capped(evaluations), |meter| {
        let (fresh, mut w) = (&mut context.oracle(oracle.scale, meter), start.to_vec());
        let mut solver = (lower::solvers(&context, Guess::Far)[0].build)(context, fresh);
        let mut accuracy = Accuracy { rough: true, ..context.tolerance.into() };
        // A costly solve goes digit by digit, and ends once it has come back to y.
        let stepwise = context.structure.reducible && !oracle.is_cheap();
        if stepwise {
            (accuracy.residual, accuracy.reduction) = (f64::MAX, RETURNED);
        }
        let halted = loop {
            let status = settle(solver.solve(fresh, x, &mut w, accuracy))?;
            let away = stepwise && distance(&w, y) > RETURNED * distance(start, y);
            if !(status == Ok(LowerStatus::Solved) && away && solver.residual() > context.tolerance)
            {
                break status;
            }
        };
        let defined = halted.is_err() || solver.residual().is_finite();
        Ok(defined.then(|| (w, solver.met_negative_curvature())))
    })
}

/// The decrease of the follower's Lagrangian at `z`, and whether it curves down on the way.
fn compare(
    oracle: &mut Oracle,
    v: &[f64],
    z: &[f64],
    sizes: &[f64],
    tolerance: Tolerance,
) -> Outcome<(f64, bool)> {
    let (model, domain, costly) = (oracle.model, &oracle.y, !oracle.is_cheap());
    let (x, w) = v.split_at(model.nx);
    let (y, multipliers) = w.split_at(model.ny);
    let constraints = &mut Augmented::new(model.lower, multipliers);
    let mut lagrangian = Lagrangian { function: &mut oracle.lower, x, constraints, beta: 0.0 };
    let d: Vec<f64> = z.iter().zip(y).map(|(z, y)| z - y).collect();
    let (mut gradient, mut values, mut slopes) = (vec![0.0; y.len()], Vec::new(), Vec::new());
    let short = max_abs(&d) < tolerance.radius;
    let mut terms: f64 = d.iter().zip(sizes).map(|(d, size)| d.abs() * size).sum();
    for share in SHARES.into_iter().rev() {
        // The directional derivative of a quadratic is linear in between, and nearly so on a short step.
        if 0.0 < share && share < 1.0 && costly && (short || lagrangian.function.is_quadratic()) {
            continue;
        }
        let point: Vec<f64> = y.iter().zip(&d).map(|(y, d)| y + share * d).collect();
        values
            .insert(0, lagrangian.evaluate(if share == 1.0 { z } else { &point }, &mut gradient)?);
        let feasible = violation(model.lower, &lagrangian.function.values) <= tolerance.radius;
        if share == 1.0 && !feasible {
            return Ok((0.0, false));
        }
        slopes.insert(0, dot(&gradient, &d));
        terms += slopes[0].abs();
    }
    let concave = slopes.windows(2).any(|pair| pair[1] < pair[0] - CONCAVITY * terms);
    // The derivative at y bounds a convex function's decrease, without the values' rounding.
    let (fall, term) = (values[0] - values[values.len() - 1], domain.value(y) - domain.value(z));
    let gain = term + if concave { fall } else { fall.min(-slopes[0]) };
    let rounding = 16.0 * f64::EPSILON * (values[0].abs() + domain.value(y).abs());
    let size: f64 = d.iter().zip(sizes).map(|(d, size)| d.abs().min(1.0) * size).sum();
    Ok(((gain - rounding).max(0.0) / size.max(1.0), concave))
}
