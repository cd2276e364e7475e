//! The search for another solution of the lower level that is worse for the leader.
//!
//! An optimistic solution takes the best of them, so nearly any other one will do. The simplex method
//! finds the worst to first order. Other solvers start on the side that the leader likes least, and
//! an interior-point method ends in the middle of the solution set from anywhere.

use super::certificate;
use super::descent::{Centre, LocalSearch};
use crate::lower::{self, Accuracy, Guess, LowerStatus};
use crate::numerics::{Meter, Outcome, add_scaled, jitter, max_abs};
use crate::problem::{Context, Oracle, Scaled, violation};
use bilevel_core::internal::Wrt;

/// The scaled loss that counts. Without curvature, a residual of 1e-9 can leave y a thousandth off.
const LOSS: f64 = 1e-2;
/// The random part of the direction, which finds the solutions around a minimum of the objective.
const RANDOM: f64 = 0.01;

/// The leader's objective at such a solution, or infinity if it violates the leader's constraints.
pub(crate) fn search(
    context: Context,
    methods: &dyn LocalSearch,
    Centre { point, scale, .. }: Centre,
    meter: &Meter,
) -> Outcome<Option<f64>> {
    let (Context { model, tolerance, .. }, oracle) = (context, &mut context.oracle(scale, meter));
    let at = scale.scaled(&point.iterate);
    let (x, w) = at.v.split_at(model.nx);
    oracle.record_upper(x, w, Wrt::Both)?;
    let mut ascent = oracle.upper.differentiate(1.0, &at.duals.constraints)[model.nx..].to_vec();
    let (mut random, size) = (fastrand::Rng::with_seed(0), max_abs(&ascent).max(RANDOM));
    ascent.iter_mut().for_each(|entry| *entry = *entry / size + RANDOM * jitter(&mut random));

    let units = scale.all_units().skip(model.nx);
    let costs = Vec::from_iter(ascent.iter().zip(units).map(|(entry, unit)| -entry / unit));
    let other = match methods.other_solution(meter, &point.iterate, &costs)? {
        Some(other) => Some(scale.scaled(&other)),
        None => solve_from_aside(context, oracle, at.clone(), &ascent)?,
    };
    let Some(mut other) = other else { return Ok(None) };
    other.v[..model.nx].copy_from_slice(x);
    let (outputs, doubt) =
        (oracle.record_upper(x, &other.v[model.nx..], Wrt::Neither)?, &at.duals.adjoint);
    // The adjoint bounds what the residual of a unique solution can add.
    let least = LOSS + 10.0 * tolerance * doubt.iter().map(|u| u.abs()).sum::<f64>();
    let value =
        if violation(model.upper, outputs) > least { f64::INFINITY } else { oracle.objective(x) };
    let is_worse = scale.upper[0] * (value - point.objective) > least;
    let is_tie = is_worse
        && certificate::residuals(oracle, &other, tolerance)?.follower_error() <= 10.0 * tolerance;
    Ok(is_tie.then_some(value))
}

/// The solution that the lower level's solver reaches from a unit step along `ascent`. It stops at
/// the tolerance, as further digits would break a tie that x meets only as nearly as that.
fn solve_from_aside(
    context: Context,
    oracle: &mut Oracle,
    mut at: Scaled,
    ascent: &[f64],
) -> Outcome<Option<Scaled>> {
    let (x, w) = at.v.split_at_mut(context.model.nx);
    add_scaled(w, 1.0, ascent);
    oracle.lower_domain().clip(w);
    let accuracy = Accuracy { floor: context.tolerance, ..context.tolerance.into() };
    let mut solver = (lower::solvers(&context, Guess::Far)[0].build)(context, oracle);
    let status = solver.solve(oracle, x, w, accuracy)?;
    Ok((status == LowerStatus::Solved).then_some(at))
}
