//! The sizes of the objectives and constraints at a point, from the terms of their derivatives.
//!
//! Values would count an added constant, and a gradient alone vanishes at a minimum.

use crate::numerics::{Outcome, STEEP, inwards, typical};
use crate::problem::{Function, Oracle, Scale};
use bilevel_core::internal::Wrt;

/// The scaled distance to a second point, which gives the size of what is flat at the first.
const NEARBY: f64 = 0.25;
/// A size that is this many times that of the second point belongs to a pole. Length scales are
/// short enough for any other function to change far less.
const POLE: f64 = 1e4;
/// A variable within this scaled distance of a bound is on it.
const NEAR: f64 = 1e-6;

/// The size of each entry of the objective's gradient, with its change over one length scale; and
/// the norm of each constraint's gradient.
fn sizes(
    function: &mut Function,
    (x, w): (&[f64], &[f64]),
    lengths: &[f64],
) -> Outcome<[Vec<f64>; 2]> {
    function.record(x, w, Wrt::Both)?;
    let mut terms = function.terms();
    let gradient = terms.gradient(&[]);
    let [change, constraints] = terms.change(lengths, &[])?;
    let entry = |((g, change), length): ((&f64, f64), &f64)| length * g.hypot(change);
    Ok([gradient.iter().zip(change).zip(lengths).map(entry).collect(), constraints])
}

/// What one level's functions are multiplied by, and then the size of each entry of its gradient.
#[derive(Default)]
pub(super) struct Measures {
    pub factors: Vec<f64>,
    pub gradient: Vec<f32>,
}

/// The factors that give each constraint a gradient of norm 1, and each objective a gradient whose
/// typical entry, with its change over one length scale, is 1. At a `solution`, large entries that
/// belong to strongly active bounds are not typical, however many they are.
pub(super) fn measure(
    oracle: &mut Oracle,
    point: &[f64],
    solution: bool,
) -> Outcome<[Measures; 2]> {
    let model = oracle.model;
    let domain = oracle.x.clone().join(&oracle.y);
    let moves: Vec<f64> =
        domain.low.iter().zip(&domain.high).map(|(low, high)| f64::from(low < high)).collect();
    let aside = |step: f64| inwards(point, 0, |i| (domain.low[i], domain.high[i]), |_| step);
    let nearby = aside(NEARBY);
    let (mut levels, mut multipliers) = (<[Measures; 2]>::default(), Vec::new());
    // The follower only cares about its gradient in y. It comes first, since its factors give the
    // size of the multipliers that a leader may take.
    let players = [(&mut oracle.upper, 0..model.nx), (&mut oracle.lower, model.nx..point.len())];
    for ((function, own), measures) in players.into_iter().zip(&mut levels).rev() {
        let factors = &mut measures.factors;
        let lengths = [&moves[..], &multipliers].concat();
        let mut measure = |v: &[f64]| {
            sizes(function, (&v[..model.nx], &[&v[model.nx..], &multipliers].concat()), &lengths)
        };
        let mut there = measure(&nearby)?;
        if there.iter().flatten().any(|size| size.is_nan()) {
            // The domain may end on that side.
            let other = measure(&aside(-NEARBY))?;
            let pairs = there.iter_mut().flatten().zip(other.into_iter().flatten());
            pairs.filter(|pair| pair.0.is_nan()).for_each(|(size, other)| *size = other);
        }
        let here = measure(point)?;
        // A gradient on a singular bound, or beside a pole, says nothing about the function's size.
        let singular = oracle.scale.margin > 0.0;
        let larger = |(&here, &there): (&f64, &f64)| {
            let grows = there > here && there.is_finite();
            let is_pole = there.is_normal() && here > POLE * there;
            if here.is_normal() && !singular && !grows && !is_pole { here } else { there }
        };
        let [entries, constraints] =
            [0, 1].map(|k| Vec::from_iter(here[k].iter().zip(&there[k]).map(larger)));
        let mut size = typical(&entries[own.start..]);
        if solution {
            let gradient = function.differentiate(1.0, &[]);
            let idle = |i: usize| {
                let [low, high] =
                    [domain.low[i], domain.high[i]].map(|limit| (point[i] - limit).abs() < NEAR);
                let strongly_active = if gradient[i] > 0.0 { low } else { high };
                strongly_active || (!own.contains(&i) && (low || high))
            };
            let active = (own.start..point.len()).filter(|&i| !idle(i)).map(|i| entries[i]);
            let active = typical(&Vec::from_iter(active));
            size = if STEEP * active < size { active } else { size };
        }
        for (i, size) in [size].into_iter().chain(constraints).enumerate() {
            // A constraint that depends on no variable is scaled by its value.
            let size = if size.is_normal() || i == 0 { size } else { function.values[i].abs() };
            factors.push(if size.is_normal() { size.recip() } else { 1.0 });
        }
        measures.gradient = entries.iter().map(|entry| (entry * factors[0]) as f32).collect();
        if model.takes_multipliers() {
            multipliers = Scale::multiplier_units(factors).collect();
        }
    }
    Ok(levels)
}
