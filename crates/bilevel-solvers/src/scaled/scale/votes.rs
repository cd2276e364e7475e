//! Evidence on the variables' lengths.
//!
//! Each entry of an objective's gradient, and each constraint, votes for the distance over which
//! a variable changes it by its own size. Votes scale with the variable's units and with nothing
//! else, and their median ignores a stray `x >= 1e-9` or `y <= 1e9`.

use super::{PROBES, probe};
use crate::numerics::budget::Outcome;
use crate::numerics::vector::max_abs;
use crate::scaled::oracle::Function;

/// What size an entry of an objective's gradient has as a voter.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sizes {
    Own,
    /// Every entry, times its variable's length, is as large as the largest.
    Equal,
}

/// Collects one level's votes. Its voters are the entries of the objective's gradient from `skip`
/// on, then the constraints.
pub(super) fn poll(
    function: &mut Function,
    skip: usize,
    sizes: Sizes,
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
    let (entries, own) = (&mut squares[..n - skip], &lengths[skip..]);
    if sizes == Sizes::Equal {
        let largest =
            max_abs(entries.iter().zip(own).map(|(square, length)| square * length * length));
        entries
            .iter_mut()
            .zip(own)
            .for_each(|(square, length)| *square = largest / (length * length));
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
pub(super) fn bend(function: &mut Function) -> Outcome<Vec<f32>> {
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
