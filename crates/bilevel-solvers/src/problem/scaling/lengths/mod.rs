//! Each variable's length scale: the distance over which the functions change markedly.
//!
//! Each equation gives an estimate: the distance over which a variable changes it by its own size.
//! Estimates scale with the variable's unit, and ignore its offset. Their median ignores an
//! outlying `x >= 1e-9` or `y <= 1e9`. The scales are then balanced, and cut where curvature grows
//! sharply.

mod estimates;

use super::equations::Equations;
use crate::numerics::{Outcome, inwards, max_abs, median, quantile};
use crate::problem::Oracle;
use bilevel_core::internal::Model;
use std::ops::Range;

/// Lengths within this factor of each other count as equal, as estimates are no more precise.
pub(super) const SIMILAR: f64 = 30.0;
/// The factor within which variables matter equally.
const EVEN: f64 = 4.0;
/// The fraction of a level's variables that must agree on a scale, if not all do.
const MOST: f64 = 0.8;
/// An equation that is zero within this fraction of the point, or of an earlier length, gives no
/// estimate. Its value is what rounding or a method has left.
pub(super) const ROUNDING: f64 = 1e-8;
const SOLVED: f64 = 1e-7;
/// A box wider than this many length scales is treated as unbounded.
pub(crate) const WIDE: f64 = 100.0;
/// Over a smaller share of its own magnitude, a variable's rounding exceeds the default tolerance.
const RESOLVED: f64 = 2e-5;
/// The most passes of any kind. Each carries a length across one equation, or corrects a factor of
/// up to `LEAP` in it.
const PASSES: usize = 8;
const LEAP: f64 = 1e3;

#[derive(Clone)]
pub(super) struct LengthScales<'p> {
    model: &'p Model<'p>,
    point: &'p [f64],
    /// Zero while unknown.
    pub lengths: Vec<f64>,
    /// The least and the most that each may be.
    limits: Vec<(f64, f64)>,
    /// Half the width of each box that is known not to be wide.
    boxes: Vec<Option<f64>>,
    /// Whether only inactive constraints give each an estimate. Like a box, they give only a guess.
    only_inactive: Vec<bool>,
}

fn equations<'f, 'a>(oracle: &'f mut Oracle<'a>, v: &[f64]) -> Outcome<[Equations<'f, 'a>; 2]> {
    let &Model { nx, upper, lower, .. } = oracle.model;
    Ok([
        Equations::new(&mut oracle.upper, v.split_at(nx), (0, upper.inequalities))?,
        Equations::new(&mut oracle.lower, v.split_at(nx), (nx, lower.inequalities))?,
    ])
}

/// Half the width of a box that has one.
fn half(model: &Model, i: usize) -> Option<f64> {
    let (low, high) = model.bounds(i);
    Some(0.5 * (high - low)).filter(|half| half.is_normal())
}

impl<'p> LengthScales<'p> {
    pub fn new(model: &'p Model<'p>, point: &'p [f64]) -> Self {
        let limits = |(i, v): (usize, &f64)| {
            let (low, high) = model.bounds(i);
            let width = if low < high { high - low } else { f64::INFINITY };
            ((RESOLVED * v.abs()).min(width), width)
        };
        let limits = point.iter().enumerate().map(limits).collect();
        let n = point.len();
        let (lengths, boxes, only_inactive) = (vec![0.0; n], vec![None; n], vec![false; n]);
        Self { model, point, lengths, limits, boxes, only_inactive }
    }

    /// Narrows the limits of each length.
    pub fn within(mut self, limits: impl Iterator<Item = (f64, f64)>) -> Self {
        for ((least, most), (low, high)) in self.limits.iter_mut().zip(limits) {
            *most = most.min(high).max(*least);
            *least = least.max(low).min(*most);
        }
        self
    }

    /// Sets a length as far as its limits allow, and says whether that changed it much.
    fn set(&mut self, i: usize, length: f64) -> bool {
        let length = length.max(self.limits[i].0).min(self.limits[i].1);
        !(0.5..2.0).contains(&(std::mem::replace(&mut self.lengths[i], length) / length))
    }

    /// `oracle` is in the user's units. There may be `earlier` lengths, from a method's start.
    pub fn estimate(mut self, oracle: &mut Oracle, earlier: Option<&[f64]>) -> Outcome<Vec<f64>> {
        let n = self.point.len();
        let mut levels = equations(oracle, self.point)?;
        let error =
            |i: usize| ROUNDING * self.point[i].abs() + earlier.map_or(0.0, |e| SOLVED * e[i]);
        let errors: Vec<f64> = (0..n).map(error).collect();
        for level in levels.iter_mut().filter(|_| max_abs(&errors) > 0.0) {
            level.zero_solved(&errors)?;
        }
        let mut estimated = self.first_lengths(&mut levels, earlier)?;
        if self.ignore_loose_constraints(&mut levels, earlier)? {
            estimated = self.first_lengths(&mut levels, earlier)?;
        }
        if earlier.is_none() {
            self.adopt_boxes(&mut levels)?;
        }
        let uniform = self.snap_both(earlier, 1.0);
        // Most lengths need no shortening, so this is done ahead while the equations are at hand.
        levels.iter_mut().for_each(Equations::restore);
        let here = self.rates(&mut levels)?;
        let (before, mut even) = (self.limits.clone(), self.clone());
        let mut uneven =
            even.even_out(&mut levels, &estimated, if uniform { SIMILAR } else { EVEN })?;
        drop(levels);
        let shortened = self.shorten_from(oracle, here)?;
        if shortened {
            self.follow(oracle, &estimated)?;
        }
        if !shortened && self.limits == before {
            self = even;
        } else {
            let slack = if shortened || !uniform { EVEN } else { SIMILAR };
            uneven = self.even_out(&mut equations(oracle, self.point)?, &estimated, slack)?;
        }
        if uneven {
            self.snap_both(earlier, MOST);
            if self.shorten(oracle)? || shortened {
                self.follow(oracle, &estimated)?;
            }
        }
        Ok(self.lengths)
    }

    /// As [`Self::estimate`], where the lower level's constraints have given the lengths `of_y`.
    /// Those constraints do not depend on x, whose lengths then take only a few sweeps.
    pub fn complete(
        mut self,
        oracle: &mut Oracle,
        of_y: &[f64],
        earlier: Option<&[f64]>,
    ) -> Outcome<Vec<f64>> {
        let model = self.model;
        of_y.iter().enumerate().for_each(|(j, &length)| _ = self.set(model.nx + j, length));
        let (mut levels, mut rates) = (equations(oracle, self.point)?, vec![0.0_f64; model.nx]);
        for level in levels.iter_mut().filter(|_| model.x.low != model.x.high) {
            let sizes = level.sizes(&self.lengths)?;
            let own = level.rates(self.point.len(), sizes.into_iter())?;
            rates.iter_mut().zip(own).for_each(|(rate, own)| *rate = rate.max(own));
        }
        for (i, rate) in rates.into_iter().enumerate() {
            let guess = earlier.map_or(half(model, i), |earlier| Some(earlier[i]));
            self.set(i, if rate.is_normal() { rate.recip() } else { guess.unwrap_or(1.0) });
        }
        if earlier.is_none() {
            let typical = median(&mut self.lengths[..model.nx].to_vec()).unwrap_or(0.0);
            for i in 0..model.nx {
                self.boxes[i] =
                    half(model, i).filter(|&half| half <= WIDE * self.lengths[i].max(typical));
            }
        }
        self.snap(0..model.nx, earlier, MOST);
        let here = self.rates(&mut levels)?;
        drop(levels);
        self.shorten_from(oracle, here)?;
        Ok(self.lengths)
    }

    /// Lengthens each variable until it matters to some function as much as the others do, and
    /// shortens those along which an objective curves more. It only begins if one is out by
    /// more than the `slack`, and says whether one was.
    fn even_out(
        &mut self,
        levels: &mut [Equations; 2],
        estimated: &[bool],
        mut slack: f64,
    ) -> Outcome<bool> {
        let n = self.point.len();
        for pass in 0..PASSES {
            // How much each variable matters, and the part of that which a shorter length may cure.
            let (mut weights, mut excesses) = (vec![0.0_f64; n], vec![0.0_f64; n]);
            for level in &mut *levels {
                let (changes, lengths) = (level.changes(&self.lengths)?, &self.lengths);
                let shares: Vec<f64> =
                    (0..n).map(|i| lengths[i] * changes[i].hypot(level.values[i])).collect();
                let median = |counts: &dyn Fn(usize) -> bool| {
                    quantile(&mut (0..n).filter(|&i| counts(i)).map(|i| shares[i]).collect(), 0.5)
                };
                let typical = median(&|i| estimated[i] && changes[i] > 0.0)
                    .or_else(|| median(&|i| estimated[i]))
                    .or_else(|| median(&|_| true))
                    .unwrap_or(f64::NAN);
                let (first, m) = (level.first, changes.len() - n);
                let entries = (0..n).map(|i| if i < first { 0.0 } else { typical / lengths[i] });
                let sizes = Vec::from_iter((n..n + m).map(|k| changes[k].hypot(level.values[k])));
                let curvatures = level.rates(n, entries.chain(vec![0.0; m]))?;
                let effects = level.rates(n, vec![0.0; n].into_iter().chain(sizes))?;
                for i in 0..n {
                    let (own, curvature) = (shares[i] / typical, curvatures[i] * lengths[i]);
                    weights[i] = weights[i].max(own).max(curvature).max(effects[i] * lengths[i]);
                    excesses[i] =
                        excesses[i].max(curvature).max(if estimated[i] { 0.0 } else { own });
                }
            }
            let mut changed = false;
            for i in 0..n {
                let factor = if excesses[i] > slack { excesses[i] } else { weights[i].min(1.0) };
                if factor.is_normal() && !(slack.recip()..slack).contains(&factor) {
                    // Curvature counts with the square of the length.
                    changed |= self.set(i, self.lengths[i] / factor.sqrt());
                }
            }
            if !changed {
                return Ok(pass > 0);
            }
            slack = EVEN;
        }
        Ok(true)
    }

    /// Most models are well scaled as written, which is less noisy than the estimates. So if this
    /// `share` of a level's lengths are similar, as they are or relative to the `earlier` ones,
    /// they are made equal. A box that is not wide counts too. Says whether that held on both
    /// levels.
    fn snap_both(&mut self, earlier: Option<&[f64]>, share: f64) -> bool {
        let nx = self.model.nx;
        self.snap(0..nx, earlier, share) & self.snap(nx..self.point.len(), earlier, share)
    }

    /// The same for the variables of one level.
    fn snap(&mut self, block: Range<usize>, earlier: Option<&[f64]>, share: f64) -> bool {
        let unit = |i: usize| earlier.map_or(1.0, |earlier| earlier[i]);
        let length = |i: usize| self.boxes[i].unwrap_or(self.lengths[i]);
        let mut ratios = block.clone().map(|i| length(i) / unit(i)).collect();
        let common =
            median(&mut ratios).filter(|m| !(SIMILAR.recip()..1.0).contains(m)).unwrap_or(1.0);
        let is_similar =
            |i: usize| (SIMILAR.recip()..SIMILAR).contains(&(length(i) / unit(i) / common));
        let count = block.clone().filter(|&i| is_similar(i)).count();
        let fitting = count as f64 >= share * block.len() as f64;
        let snapped =
            block.clone().map(|i| if is_similar(i) { common * unit(i) } else { length(i) });
        for (i, length) in block.zip(Vec::from_iter(snapped)).filter(|_| fitting) {
            self.set(i, length);
        }
        fitting
    }

    /// Shortens each length until, that far to either side, the variable acts on the equations not
    /// much faster than at the point. An exponential would otherwise dominate all that is nearby.
    /// Says whether that changed any.
    pub fn shorten(&mut self, oracle: &mut Oracle) -> Outcome<bool> {
        let here = self.rates(&mut equations(oracle, self.point)?)?;
        self.shorten_from(oracle, here)
    }

    /// For each level, how fast each variable changes the equations, and their sizes. It is empty if
    /// both are quadratic, as those rates are then the same everywhere.
    fn rates(&self, levels: &mut [Equations; 2]) -> Outcome<Vec<[Vec<f64>; 2]>> {
        let count = if levels.iter().all(Equations::is_quadratic) { 0 } else { 2 };
        let measure = |level: &mut Equations| {
            let sizes = level.sizes(&self.lengths)?;
            Ok([level.rates(self.point.len(), sizes.iter().copied())?, sizes])
        };
        levels[..count].iter_mut().map(measure).collect()
    }

    /// As [`Self::shorten`], with the [`Self::rates`] at the point.
    fn shorten_from(&mut self, oracle: &mut Oracle, mut here: Vec<[Vec<f64>; 2]>) -> Outcome<bool> {
        let n = self.point.len();
        for pass in 0..2 * PASSES {
            if here.is_empty() {
                return Ok(pass > 0);
            } else if pass > 0 {
                here = self.rates(&mut equations(oracle, self.point)?)?;
            }
            let mut growth = vec![0.0_f64; n];
            for side in [1.0, -1.0] {
                let limits = |i: usize| self.model.bounds(i);
                let nearby = inwards(self.point, 0, limits, |i| side * 0.5 * self.lengths[i]);
                for (level, [rates, sizes]) in equations(oracle, &nearby)?.iter_mut().zip(&here) {
                    let there = level.rates(n, sizes.iter().copied())?;
                    for i in 0..n {
                        growth[i] = growth[i].max(there[i] / rates[i].max(self.lengths[i].recip()));
                    }
                }
            }
            let mut changed = false;
            for (i, growth) in growth.into_iter().enumerate().filter(|entry| entry.1 > SIMILAR) {
                // The cube root corrects a fourth power at once, but would overdo an exponential.
                let steep = growth > LEAP.powi(3) && (pass < PASSES / 2 || growth.is_infinite());
                changed |=
                    self.set(i, self.lengths[i] / if steep { SIMILAR } else { growth.cbrt() });
                self.limits[i].1 = self.lengths[i];
            }
            if !changed {
                return Ok(pass > 0);
            }
        }
        Ok(true)
    }
}
