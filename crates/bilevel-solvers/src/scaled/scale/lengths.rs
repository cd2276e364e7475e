//! A typical magnitude for each variable, from its box and from the functions' votes.

use super::votes::{Sizes, bend, poll};
use crate::numerics::budget::Outcome;
use crate::numerics::vector::{max_abs, median, refill};
use crate::scaled::oracle::{Function, Oracle};
use bilevel_core::internal::Wrt;

/// Lengths within this factor of each other count as equal: votes are no more precise than that.
pub(super) const SIMILAR: f64 = 30.0;
/// A box wider than this many typical lengths only stands in for no bounds.
const WIDE: f64 = 100.0;
/// The most that a box alone is believed to say.
const NO_BOUND: f64 = 1e9;
/// Just enough to keep `sqrt` and `ln` finite on their bound.
const MARGIN: f64 = 1e-14;

/// The projection of the origin if the problem is defined there, else the start. It is recorded.
pub(super) fn centre(oracle: &mut Oracle) -> Outcome<Vec<f64>> {
    let mut centre = vec![0.0; oracle.model.start.len()];
    oracle.model.project(&mut centre);
    if !is_defined(oracle, &centre)? {
        centre.clone_from(&oracle.model.start);
        is_defined(oracle, &centre)?;
    }
    Ok(centre)
}

/// Both levels must be recorded at `centre`.
pub(super) fn estimate(oracle: &mut Oracle, centre: &[f64]) -> Outcome<Vec<f64>> {
    let model = oracle.model;
    let (nx, n) = (model.nx, centre.len());
    let bends = [bend(&mut oracle.upper)?, bend(&mut oracle.lower)?];

    // Zero means unknown. Later passes spread what is known through the functions.
    let (mut lengths, mut highest, mut seeded) = (vec![0.0; n], vec![0.0_f64; n], false);
    for pass in 0..4 {
        if pass == 2 && max_abs(&lengths) == 0.0 {
            // Without any constant, the constraints still tell the ratios between the variables.
            (lengths[n - 1], seeded) = (1.0, true);
        }
        let (mut votes, mut ballot) = (bends.to_vec(), Vec::new());
        poll(&mut oracle.upper, 0, Sizes::Own, &lengths, &mut votes)?;
        poll(&mut oracle.lower, nx, Sizes::Own, &lengths, &mut votes)?;
        for (i, length) in lengths.iter_mut().enumerate() {
            refill(&mut ballot, votes.iter().map(|votes| f64::from(votes[i])));
            let (voted, (low, high)) = (median(&mut ballot).unwrap_or(0.0), model.bounds(i));
            highest[i] = highest[i].max(voted);
            *length = if *length * SIMILAR < voted { voted } else { *length };
            *length = boxed(*length, 0.5 * (high - low), centre[i], pass > 0);
        }
        if pass > 0 && lengths.iter().all(|&length| length > 0.0) {
            break;
        }
    }
    if seeded {
        let factor = turning_point(&mut oracle.upper, &lengths)?
            .or(turning_point(&mut oracle.lower, &lengths)?);
        lengths.iter_mut().chain(&mut highest).for_each(|length| *length *= factor.unwrap_or(1.0));
    }

    for block in [0..nx, nx..n] {
        // Most models are written in units near 1, and small constants in them prove little.
        let typical = median(&mut lengths[block.clone()].to_vec())
            .filter(|m| !(1.0 / SIMILAR..1.0).contains(m))
            .unwrap_or(1.0);
        for i in block {
            let (low, high) = model.bounds(i);
            let longest = lengths[i].max(highest[i].min(high - low));
            if lengths[i] == 0.0 || (lengths[i] < SIMILAR * typical && longest * SIMILAR > typical)
            {
                lengths[i] = if low < high { typical.min(high - low) } else { typical };
            }
        }
    }
    lift(oracle, &mut lengths)?;
    Ok(lengths)
}

/// A voted length, given half the width of its box and the centre. Until the votes have `spread`,
/// a wide box or a one-sided bound is not trusted.
fn boxed(length: f64, half: f64, centre: f64, spread: bool) -> f64 {
    if half.is_infinite() {
        return if spread { length.max(centre.abs()) } else { length };
    }
    let trusted = half > 0.0 && (half <= WIDE * length.max(1.0) || (length == 0.0 && spread));
    (if trusted { half.min(if length == 0.0 { NO_BOUND } else { half }) } else { length })
        .max(centre.abs() / WIDE)
}

/// The multiple of `lengths` over which the objective's gradient changes by its own size.
fn turning_point(function: &mut Function, lengths: &[f64]) -> Outcome<Option<f64>> {
    let size = |values: &[f64]| max_abs(values.iter().zip(lengths).map(|(v, length)| v * length));
    let mut random = fastrand::Rng::with_seed(4);
    let direction: Vec<f64> =
        lengths.iter().map(|length| length * super::jitter(&mut random)).collect();
    Ok(Some(size(&function.gradient) / size(function.curvature(&direction, &[])?))
        .filter(|factor| factor.is_normal()))
}

/// Lengthens each variable, at most to the longest on its level, until it matters to some function
/// as much as the others do. A variable that is merely small would otherwise drop out of every test.
fn lift(oracle: &mut Oracle, lengths: &mut [f64]) -> Outcome<()> {
    let (model, n) = (oracle.model, lengths.len());
    let longest = [max_abs(&lengths[..model.nx]), max_abs(&lengths[model.nx..])];
    let limit = |i: usize| longest[usize::from(i >= model.nx)];
    if (0..n).all(|i| lengths[i] == limit(i)) {
        return Ok(());
    }
    let mut votes = Vec::new();
    poll(&mut oracle.upper, 0, Sizes::Equal, lengths, &mut votes)?;
    poll(&mut oracle.lower, model.nx, Sizes::Equal, lengths, &mut votes)?;
    for (i, length) in lengths.iter_mut().enumerate() {
        let least = votes.iter().map(|votes| f64::from(votes[i])).fold(f64::INFINITY, f64::min);
        // Curvature counts with the square of the length.
        let (wanted, (low, high)) = ((least * *length).sqrt(), model.bounds(i));
        if wanted.is_finite() {
            *length = length.max(wanted.min(limit(i)).min(high - low));
        }
    }
    Ok(())
}

/// Records both levels at `point`, with their objectives' gradients, and says whether they are finite.
fn is_defined(oracle: &mut Oracle, point: &[f64]) -> Outcome<bool> {
    let (x, y) = point.split_at(oracle.model.nx);
    let mut defined = true;
    for function in [&mut oracle.upper, &mut oracle.lower] {
        let ones = vec![1.0; function.record(x, y, Wrt::Both)?.len() - 1];
        defined &= max_abs(&function.values).is_finite()
            && max_abs(function.differentiate(1.0, &ones)).is_finite();
        function.differentiate(1.0, &[]);
    }
    Ok(defined)
}

/// [`MARGIN`] if some function or slope is not finite with all variables at one side of their box.
pub(super) fn margin(oracle: &mut Oracle, units: &[f64]) -> Outcome<f64> {
    let model = oracle.model;
    for side in [0, 1] {
        let limit = |i: usize| <[f64; 2]>::from(model.bounds(i))[side];
        let near = |i: usize| {
            (limit(i) - model.start[i]).abs() < WIDE * units[i].max(model.start[i].abs())
        };
        let corner: Vec<f64> =
            (0..units.len()).map(|i| if near(i) { limit(i) } else { model.start[i] }).collect();
        if corner != model.start && !is_defined(oracle, &corner)? {
            return Ok(MARGIN);
        }
    }
    Ok(0.0)
}
