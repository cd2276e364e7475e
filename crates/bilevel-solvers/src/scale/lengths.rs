//! A typical magnitude for each variable.
//!
//! Each entry of an objective's gradient, and each constraint, votes for the distance over which
//! a variable changes it by its own size. Votes scale with the variable's units and with nothing
//! else, and their median ignores a stray `x >= 1e-9` or `y <= 1e9`.

use super::{PROBES, probe};
use crate::budget::Outcome;
use crate::oracle::{Function, Oracle};
use crate::vector::max_abs;
use bilevel_core::internal::Wrt;

/// Lengths within this factor of each other count as equal: votes are no more precise than that.
const SIMILAR: f64 = 30.0;
/// A box wider than this many typical lengths only stands in for no bounds.
const WIDE: f64 = 100.0;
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
    let (mut lengths, mut highest) = (vec![0.0; n], vec![0.0_f64; n]);
    for pass in 0..4 {
        let mut votes: Vec<Vec<f32>> = Vec::new();
        poll(&mut oracle.upper, 0, pass == 2, &lengths, &mut votes)?;
        poll(&mut oracle.lower, nx, pass == 2, &lengths, &mut votes)?;
        votes.extend(bends.iter().cloned());
        let mut ballot = Vec::new();
        for (i, length) in lengths.iter_mut().enumerate() {
            ballot.clear();
            ballot.extend(votes.iter().map(|votes| f64::from(votes[i])));
            let (voted, (low, high)) = (median(&mut ballot).unwrap_or(0.0), model.bounds(i));
            highest[i] = highest[i].max(voted);
            if *length * SIMILAR < voted {
                *length = voted;
            }
            let half = 0.5 * (high - low);
            if half > 0.0
                && half.is_finite()
                && (half <= WIDE * length.max(1.0) || (*length == 0.0 && pass == 1))
            {
                *length = half.min(if *length == 0.0 { 1e9 } else { half });
            }
            *length = length.max(
                centre[i].abs() * if half.is_finite() { 1.0 / WIDE } else { f64::from(pass > 0) },
            );
        }
        if pass > 0 && lengths.iter().all(|&length| length > 0.0) {
            break;
        }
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
                lengths[i] = typical;
            }
        }
    }
    Ok(lengths)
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

/// Collects one level's votes. Its voters are the entries of the objective's gradient from `skip`
/// on, then the constraints. As a last resort, entries with no size `borrow` that of the others.
fn poll(
    function: &mut Function,
    skip: usize,
    borrow: bool,
    lengths: &[f64],
    votes: &mut Vec<Vec<f32>>,
) -> Outcome<()> {
    let (n, mut random) = (lengths.len(), fastrand::Rng::with_seed(2));
    let mut squares: Vec<f64> =
        function.gradient[skip..].iter().chain(&function.values[1..]).map(|v| v * v).collect();
    for k in 0..PROBES.min(n) {
        let direction: Vec<f64> =
            probe(k, n, &mut random).iter().zip(lengths).map(|(p, length)| p * length).collect();
        if max_abs(&direction) > 0.0 {
            function.curvature(&direction, &[])?;
            let changes = function.change[skip..].iter().chain(&function.slopes[1..]);
            squares.iter_mut().zip(changes).for_each(|(total, change)| *total += change * change);
        }
    }
    if borrow {
        let largest = max_abs(&squares[..n - skip]);
        squares[..n - skip]
            .iter_mut()
            .filter(|square| **square == 0.0)
            .for_each(|square| *square = largest);
    }
    for k in 0..PROBES.min(squares.len()) {
        let mut weights = probe(k, squares.len(), &mut random);
        for (weight, square) in weights.iter_mut().zip(&squares) {
            *weight = if square.is_normal() { *weight / square.sqrt() } else { 0.0 };
        }
        if max_abs(&weights) > 0.0 {
            let (direction, pull) = weights.split_at(n - skip);
            votes.push(
                function
                    .curvature(direction, pull)?
                    .iter()
                    .map(|change| change.abs().recip() as f32)
                    .collect(),
            );
        }
    }
    Ok(())
}

/// The constraints' joint vote by their curvature: the distance to their centre, or from there to
/// their edge. A curved constraint's slope alone would overstate it.
fn bend(function: &mut Function) -> Outcome<Vec<f32>> {
    let (n, mut random) = (function.gradient.len(), fastrand::Rng::with_seed(3));
    let weights: Vec<f64> = function.values[1..]
        .iter()
        .map(|g| if g.is_normal() { g.abs().recip() } else { 0.0 })
        .collect();
    let mut votes = vec![0.0; n];
    function.differentiate(0.0, &weights);
    let everywhere: Vec<f64> = (0..n).map(|_| super::jitter(&mut random)).collect();
    let curved = !weights.is_empty() && max_abs(function.curvature(&everywhere, &[])?) > 0.0;
    for k in (0..PROBES.min(n)).filter(|_| curved) {
        function.curvature(&probe(k, n, &mut random), &[])?;
        for i in (k..n).step_by(PROBES) {
            let (slope, curvature) = (function.gradient[i].abs(), function.change[i].abs());
            votes[i] =
                if slope > 0.0 { slope / curvature } else { (2.0 / curvature).sqrt() } as f32;
        }
    }
    function.differentiate(1.0, &[]);
    Ok(votes)
}

/// The median of the positive, finite values. Between two middle ones, the nearest to 1.
fn median(values: &mut Vec<f64>) -> Option<f64> {
    values.retain(|v| v.is_normal());
    values.sort_unstable_by(f64::total_cmp);
    let high = *values.get(values.len() / 2)?;
    Some(1.0_f64.clamp(values[(values.len() - 1) / 2], high))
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
