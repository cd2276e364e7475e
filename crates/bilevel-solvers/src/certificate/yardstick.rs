//! What each residual is measured against.
//!
//! A slope is small if it is small beside the terms that cancel in it, or beside its own change
//! over one unit. Both belong to that entry alone, so steep or numerous others do not excuse it.

use crate::numerics::budget::Outcome;
use crate::numerics::vector::quantile;
use crate::scaled::oracle::Function;

/// The relative error of a computed term, with room for long sums and for a solve.
const ROUNDING: f64 = 100.0 * f64::EPSILON;
/// The least size, as a share of the median. Slopes much below that are lost in the others' rounding.
const LEAST: f64 = 1e-3;
/// The most that multipliers may enlarge a size. Dependent rows allow huge ones that cancel.
const MOST: f64 = 1e3;

/// One level's sizes, scaled.
pub(super) struct Yardstick {
    /// For each variable: the terms of the objective's slope, and of the Lagrangian's.
    own: Vec<f64>,
    terms: Vec<f64>,
    /// How that slope changes over one unit, and through the rounding of the point.
    change: Vec<f64>,
    noise: Vec<f64>,
    /// How each constraint changes through the rounding of the point.
    pub row_noise: Vec<f64>,
    /// The size of the slope for which the objective has the smallest terms. Variables that have
    /// no terms of their own, and multipliers, are measured against it.
    pub floor: f64,
}

impl Yardstick {
    /// For a `function` that is recorded at `point`, whose entries from `first` on are its player's
    /// concern. `moves` is 1 for each variable that can, and else 0.
    pub fn new(function: &mut Function, point: &[f64], moves: &[f64], multipliers: &[f64], first: usize) -> Outcome<Self> {
        let mut sizes = function.terms();
        let (own, terms) = (sizes.gradient(&[]), sizes.gradient(multipliers));
        let [change, _] = sizes.change(moves, &[])?;
        let [noise, row_noise] = sizes.change(point, &[])?.map(|sizes| sizes.iter().map(|size| ROUNDING * finite(*size)).collect());
        let mut entries: Vec<f64> = (first..own.len()).map(|j| moves[j] * (own[j] + change[j])).collect();
        let [least, median] = [0.0, 0.5].map(|share| quantile(&mut entries, share).unwrap_or(1.0));
        Ok(Self { own, terms, change, noise, row_noise, floor: least.max(crate::knob("LEAST", LEAST) * median).min(1.0) })
    }

    /// The size that slope `j` is measured against at this `tolerance`, if `more` terms join it.
    pub fn size(&self, j: usize, more: f64, tolerance: f64) -> f64 {
        let [own, terms, change, noise] = [&self.own, &self.terms, &self.change, &self.noise].map(|sizes| finite(*sizes.get(j).unwrap_or(&0.0)));
        let kappa = if tolerance > 1e-7 { crate::knob("KAPPA", 1.0) } else { 1.0 };
        terms.hypot(finite(more)).min(MOST * (own + 1.0)) + kappa * (change + self.floor) + noise / tolerance
    }
}

/// An infinite size, as on a singular bound, excuses nothing.
fn finite(size: f64) -> f64 {
    if size.is_finite() { size } else { 0.0 }
}
