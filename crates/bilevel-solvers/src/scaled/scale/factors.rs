//! The sizes of the objectives and constraints at a point, from the terms of their derivatives.
//!
//! Values would count an added constant, and a gradient alone vanishes at a minimum.

use super::{Scale, jitter};
use crate::numerics::budget::Outcome;
use crate::numerics::vector::typical;
use crate::scaled::oracle::{Function, Oracle};
use bilevel_core::internal::Wrt;

/// How far the second point lies, in units. It tells the size of what is flat at the first.
const NEARBY: f64 = 0.25;

/// For each variable, the objective's slope and its change over one unit; and each row's slope.
fn sizes(function: &mut Function, (x, w): (&[f64], &[f64]), lengths: &[f64]) -> Outcome<[Vec<f64>; 2]> {
    function.record(x, w, Wrt::Both)?;
    let mut terms = function.terms();
    let slopes = terms.gradient(&[]);
    let [change, rows] = terms.change(lengths, &[])?;
    let entries = slopes.iter().zip(change).zip(lengths).map(|((slope, change), length)| length * slope.hypot(change));
    Ok([entries.collect(), rows])
}

/// The factors that give each constraint a gradient of norm 1, and each objective a gradient whose
/// typical entry, with its change over one unit, is 1.
pub(super) fn measure(oracle: &mut Oracle, point: &[f64], judging: bool) -> Outcome<[Vec<f64>; 2]> {
    let (model, mut random) = (oracle.model, fastrand::Rng::with_seed(1));
    let domain = oracle.x.clone().join(&oracle.y);
    let moves: Vec<f64> = domain.low.iter().zip(&domain.high).map(|(low, high)| f64::from(low < high)).collect();
    let step = |(i, &v): (usize, &f64)| {
        let (low, high) = (domain.low[i], domain.high[i]);
        let by = jitter(&mut random) * NEARBY.min(0.5 * (high - low));
        (if (low..=high).contains(&(v + by)) { v + by } else { v - by }).clamp(low, high)
    };
    let nearby: Vec<f64> = point.iter().enumerate().map(step).collect();
    let (mut factors, mut prices) = ([Vec::new(), Vec::new()], Vec::new());
    // The follower only cares about its gradient in y. It comes first, since its factors give the
    // size of the multipliers that a leader may take.
    for ((function, skip), factors) in [(&mut oracle.upper, 0), (&mut oracle.lower, model.nx)].into_iter().zip(&mut factors).rev() {
        let lengths = [&moves[..], &prices].concat();
        let mut measure = |v: &[f64]| {
            let [entries, rows] = sizes(function, (&v[..model.nx], &[&v[model.nx..], &prices].concat()), &lengths)?;
            Outcome::Ok([vec![typical(&entries[skip..])], rows].concat())
        };
        let (there, here) = (measure(&nearby)?, measure(point)?);
        // A slope on a singular bound says nothing about the function's size.
        let singular = oracle.scale.margin > 0.0 && !judging;
        for (i, (here, there)) in here.into_iter().zip(there).enumerate() {
            let most = if i > 0 { crate::knob("GROWR", 1e6) } else if judging { 1.0 } else { crate::knob("GROWF", 30.0) };
            let size = if here.is_normal() && !singular { there.max(here).min(most * here) } else { there };
            // What no variable moves is as large as its value.
            let size = if size.is_normal() || i == 0 { size } else { function.values[i].abs() };
            factors.push(if size.is_normal() { size.recip() } else { 1.0 });
        }
        if model.is_priced() {
            prices = Scale::price_units(factors).collect();
        }
    }
    Ok(factors)
}
