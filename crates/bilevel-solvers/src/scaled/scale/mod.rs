//! Units in which variables, slopes and constraints are all near 1.

mod factors;
mod lengths;
mod votes;

use crate::numerics::budget::{Meter, Outcome, settle};
use crate::numerics::vector::max_abs;
use crate::scaled::iterate::Iterate;
use crate::scaled::oracle::Oracle;
use bilevel_core::Error;
use bilevel_core::internal::{Model, Threads};

/// How many units a variable may measure before its unit is widened.
const ROOM: f64 = 4.0;

#[derive(Clone, Debug)]
pub(crate) struct Scale {
    /// A variable is its unit times the scaled variable. Units are powers of two, so that bounds
    /// and kinks map exactly.
    pub units: Vec<f64>,
    /// What each level's objective and constraints are multiplied by.
    pub upper: Vec<f64>,
    pub lower: Vec<f64>,
    pub weights: Vec<f64>,
    /// How far inside the bounds methods stay, because some function is singular on them.
    pub margin: f64,
}

impl Scale {
    /// The user's own units.
    pub fn identity(model: &Model) -> Self {
        let ones = |count| vec![1.0; count];
        Self {
            units: ones(model.nx + model.ny),
            upper: ones(1 + model.upper.count()),
            lower: ones(1 + model.lower.count()),
            weights: ones(if model.is_weighted() { model.y.groups().len() } else { 0 }),
            margin: 0.0,
        }
    }

    /// The problem's own scale, taken near the origin if it is defined there, and the scale around
    /// the start.
    pub fn of(model: &Model, meter: &Meter, threads: &Threads) -> Outcome<[Self; 2]> {
        let identity = Self::identity(model);
        let mut oracle = Oracle::new(model, &identity, meter, threads);
        let centre = lengths::centre(&mut oracle)?;
        let units = lengths::estimate(&mut oracle, &centre)?;
        let margin = lengths::margin(&mut oracle, &units)?;
        let scale =
            Self { units, margin, ..identity.clone() }.around(model, &centre, meter, threads)?;
        let start = if centre == model.start {
            scale.clone()
        } else {
            scale.around(model, &model.start, meter, threads)?
        };
        Ok([scale, start])
    }

    /// As [`Self::of`], or else the user's own units if the budget ends first. The next evaluation
    /// then reports that.
    pub fn or_identity(
        model: &Model,
        meter: &Meter,
        threads: &Threads,
    ) -> Result<[Self; 2], Error> {
        let scales = settle(Self::of(model, meter, threads))?;
        Ok(scales.unwrap_or_else(|_| [(); 2].map(|()| Self::identity(model))))
    }

    /// These units widened to hold `point`, with the functions measured around it.
    pub fn around(
        &self,
        model: &Model,
        point: &[f64],
        meter: &Meter,
        threads: &Threads,
    ) -> Outcome<Self> {
        self.measured(model, point, meter, threads, false)
    }

    fn measured(&self, model: &Model, point: &[f64], meter: &Meter, threads: &Threads, judging: bool) -> Outcome<Self> {
        let mut scale = Self { margin: self.margin, ..Self::identity(model) };
        let widened = self.units.iter().zip(point).map(|(&unit, v)| unit.max(v.abs() / ROOM));
        scale.units = widened.collect();
        scale.round_units(model);
        let point: Vec<f64> = point.iter().zip(&scale.units).map(|(v, unit)| v / unit).collect();
        [scale.upper, scale.lower] =
            factors::measure(&mut Oracle::new(model, &scale, meter, threads), &point, judging)?;
        scale.weights.fill(scale.lower[0]);
        Ok(scale)
    }

    /// As [`Self::around`], for judging `point`. Large units loosen every test, so they shrink
    /// together as far as the point itself is smaller.
    pub fn judging(
        &self,
        model: &Model,
        point: &[f64],
        meter: &Meter,
        threads: &Threads,
    ) -> Outcome<Self> {
        let extent = max_abs(point.iter().zip(&self.units).map(|(v, unit)| v / unit));
        let share = (ROOM * extent).max(lengths::SIMILAR / max_abs(&self.units)).min(1.0);
        let units = self.units.iter().map(|unit| share * unit).collect();
        Self { units, ..self.clone() }.measured(model, point, meter, threads, false)
    }

    /// As [`Self::around`], with the units of y shrunk to its mean distance from its bounds. That is
    /// the distance over which a function that is singular on them changes.
    pub fn narrowed(
        &self,
        model: &Model,
        point: &[f64],
        meter: &Meter,
        threads: &Threads,
    ) -> Outcome<Self> {
        let room = |i: usize| {
            let (low, high) = model.bounds(i);
            ((point[i] - low).min(high - point[i]) / self.units[i]).min(1.0)
        };
        let share = (model.nx..point.len()).map(room).sum::<f64>() / model.ny as f64;
        let mut narrow = self.clone();
        narrow.units[model.nx..].iter_mut().for_each(|unit| *unit *= share.max(1e-6));
        narrow.around(model, point, meter, threads)
    }

    /// A prox acts on its group as a whole, so a group shares one unit.
    fn round_units(&mut self, model: &Model) {
        let (x, y) = self.units.split_at_mut(model.nx);
        for (term, units) in [(&model.x, x), (&model.y, y)] {
            for group in term.groups() {
                let largest = max_abs(group.iter().map(|&i| units[i]));
                group.iter().for_each(|&i| units[i] = largest);
            }
        }
        self.units
            .iter_mut()
            .for_each(|unit| *unit = unit.log2().round().clamp(-300.0, 300.0).exp2());
    }

    /// The units of the follower's multipliers, given the factors on its functions.
    pub fn price_units(lower: &[f64]) -> impl Iterator<Item = f64> {
        lower[1..].iter().map(|row| row / lower[0])
    }

    /// An iterate in the user's units, in these.
    pub fn scaled(&self, iterate: &Iterate) -> Iterate {
        let mut scaled = iterate.clone();
        self.convert(&mut scaled, |value, unit| value / unit);
        scaled
    }

    pub fn to_user(&self, iterate: &mut Iterate) {
        self.convert(iterate, |value, unit| value * unit);
    }

    fn convert(&self, iterate: &mut Iterate, apply: impl Fn(f64, f64) -> f64) {
        let each = |values: &mut [f64], units: &mut dyn Iterator<Item = f64>| {
            values.iter_mut().zip(units).for_each(|(value, unit)| *value = apply(*value, unit));
        };
        let (upper, lower) = (self.upper[0], self.lower[0]);
        let w_units = || self.units.iter().copied().chain(Self::price_units(&self.lower));
        let nx = iterate.v.len() - iterate.duals.adjoint.len();
        each(&mut iterate.v, &mut w_units());
        each(&mut iterate.duals.adjoint, &mut w_units().skip(nx).map(|unit| unit * lower / upper));
        each(&mut iterate.duals.constraints, &mut self.upper[1..].iter().map(|row| row / upper));
        iterate.duals.penalty = apply(iterate.duals.penalty, lower / upper);
    }
}

/// The number of probes that measure a linear map. Up to this size they are exact.
const PROBES: usize = 12;

/// A weight of random sign and of mean square 1. Unequal sizes keep two entries from cancelling.
pub(crate) fn jitter(random: &mut fastrand::Rng) -> f64 {
    let bits = random.u32(..);
    (0.7 + 0.57 * f64::from(bits >> 1) / f64::from(u32::MAX >> 1))
        * if bits & 1 == 0 { 1.0 } else { -1.0 }
}

/// Probe `k` of a vector with `len` entries. The probes cover disjoint entries, so the squares of
/// their images add up to the squared row norms, on average.
fn probe(k: usize, len: usize, random: &mut fastrand::Rng) -> Vec<f64> {
    let mut vector = vec![0.0; len];
    for entry in vector.iter_mut().skip(k).step_by(PROBES) {
        *entry = if len <= PROBES { 1.0 } else { jitter(random) };
    }
    vector
}
