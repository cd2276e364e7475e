//! Finding a [`Scale`] from the functions around a point.

mod equations;
mod factors;
mod lengths;

use crate::numerics::{Meter, Outcome, max_abs, power_of_two, settle};
use crate::problem::{Oracle, Scale};
use bilevel_core::Error;
use bilevel_core::internal::{Model, Wrt};
use lengths::LengthScales;
pub(crate) use lengths::WIDE;

/// How many of its scales a variable may travel before its scale grows.
const ROOM: f64 = 4.0;
/// The least scale at a solution, as a fraction of that at the start. Where all terms vanish, as at
/// the minimum of a square, the solution has no length scale of its own.
const LEAST: f64 = 1e-3;
/// Just enough to keep `sqrt` and `ln` finite on their bound.
const MARGIN: f64 = 1e-14;

impl Scale {
    /// The scale around `point`, from the functions there and nearby.
    pub fn at(model: &Model, point: &[f64], meter: &Meter) -> Outcome<Self> {
        Self::knowing(model, point, None, meter)
    }

    /// The same, where the lower level's constraints may have given the `lengths` of y.
    fn knowing(
        model: &Model,
        point: &[f64],
        lengths: Option<&[f64]>,
        meter: &Meter,
    ) -> Outcome<Self> {
        let identity = Self::identity(model);
        let oracle = &mut Oracle::new(model, &identity, meter);
        let units = match lengths {
            Some(lengths) => LengthScales::new(model, point).complete(oracle, lengths, None)?,
            None => LengthScales::new(model, &tidy(model, point)).estimate(oracle, None)?,
        };
        let (margin, from_constraints) = (margin(oracle, point, &units)?, lengths.is_some());
        Self { units, margin, from_constraints, ..Self::identity(model) }.measured(
            model,
            (point, false),
            meter,
        )
    }

    /// The scale at the start, or else the identity if the budget ends first. The next evaluation
    /// then reports that.
    pub fn or_identity(
        model: &Model,
        lengths: Option<&[f64]>,
        meter: &Meter,
    ) -> Result<Self, Error> {
        let scale = settle(Self::knowing(model, &model.start, lengths, meter))?;
        Ok(scale.unwrap_or_else(|_| Self::identity(model)))
    }

    /// These scales, widened to cover the distance from the start to `point`.
    fn widened(&self, model: &Model, point: &[f64]) -> Vec<f64> {
        let distances = point.iter().zip(&model.start).map(|(v, start)| (v - start).abs());
        self.units.iter().zip(distances).map(|(unit, distance)| unit.max(distance / ROOM)).collect()
    }

    /// For continuing from a `point` that is far from the start in these scales.
    pub fn around(&self, model: &Model, point: &[f64], meter: &Meter) -> Outcome<Self> {
        let (identity, mut lengths) = (Self::identity(model), LengthScales::new(model, point));
        lengths.lengths = self.widened(model, point);
        lengths.shorten(&mut Oracle::new(model, &identity, meter))?;
        Self { units: lengths.lengths, ..self.clone() }.measured(model, (point, false), meter)
    }

    /// For certifying `point`: its own scale, which may be much finer than this, but no coarser.
    pub fn for_certificate(&self, model: &Model, point: &[f64], meter: &Meter) -> Outcome<Self> {
        let (identity, mut widened) = (Self::identity(model), self.widened(model, point));
        // From a far start to a point near the origin, all lengths may have shrunk together.
        let extent = |v: &[f64]| max_abs(v.iter().zip(&self.units).map(|(v, unit)| v / unit));
        let far = ROOM * extent(&model.start) >= 1.0;
        let shrunk = (ROOM * extent(point)).max(max_abs(&self.units).recip()).min(1.0);
        let share = if far { shrunk } else { 1.0 };
        widened.iter_mut().for_each(|unit| *unit *= share);
        let limits =
            self.units.iter().zip(&widened).map(|(unit, &most)| (LEAST * share * unit, most));
        let oracle = &mut Oracle::new(model, &identity, meter);
        let lengths = LengthScales::new(model, point).within(limits);
        let units = match self.from_constraints {
            true => lengths.complete(oracle, &self.units[model.nx..], Some(&widened))?,
            false => lengths.estimate(oracle, Some(&widened))?,
        };
        Self { units, ..self.clone() }.measured(model, (point, true), meter)
    }

    /// Whether each variable's scale is similar to that in `other`.
    pub fn resembles(&self, other: &Self) -> bool {
        let ratios = self.units.iter().zip(&other.units).map(|(a, b)| (a / b).max(b / a));
        max_abs(ratios) < lengths::SIMILAR
    }

    /// These scales rounded, with the functions measured at a `point`, which may be a `solution`.
    pub fn measured(
        self,
        model: &Model,
        (point, solution): (&[f64], bool),
        meter: &Meter,
    ) -> Outcome<Self> {
        let Self { units, margin, from_constraints, .. } = self;
        let mut scale = Self { units, margin, from_constraints, ..Self::identity(model) };
        scale.round_units(model);
        let point: Vec<f64> = point.iter().zip(&scale.units).map(|(v, unit)| v / unit).collect();
        let [upper, lower] =
            factors::measure(&mut Oracle::new(model, &scale, meter), &point, solution)?;
        (scale.upper, scale.lower, scale.gradients) =
            (upper.factors, lower.factors, [upper.gradient, lower.gradient]);
        scale.weights.fill(scale.lower[0]);
        Ok(scale)
    }

    /// This scaling with the scales of y shrunk to its mean distance from its bounds. That is the
    /// distance over which a function that is singular on them changes.
    pub fn narrowed(&self, model: &Model, point: &[f64], meter: &Meter) -> Outcome<Self> {
        let room = |i: usize| {
            let (low, high) = model.bounds(i);
            ((point[i] - low).min(high - point[i]) / self.units[i]).min(1.0)
        };
        let share = (model.nx..point.len()).map(room).sum::<f64>() / model.ny as f64;
        let mut narrow = self.clone();
        narrow.units[model.nx..].iter_mut().for_each(|unit| *unit *= share.max(1e-6));
        narrow.measured(model, (point, false), meter)
    }

    /// Rounds to powers of two. A prox acts on its group as a whole, so a group shares one scale.
    fn round_units(&mut self, model: &Model) {
        let (x, y) = self.units.split_at_mut(model.nx);
        for (term, units) in [(&model.x, x), (&model.y, y)] {
            for group in term.groups() {
                let largest = max_abs(group.iter().map(|&i| units[i]));
                group.iter().for_each(|&i| units[i] = largest);
            }
        }
        for unit in &mut self.units {
            *unit = power_of_two(unit.clamp(2.0_f64.powi(-300), 2.0_f64.powi(300)));
        }
    }
}

/// `point` without the tiny entries that a method leaves in place of zeros, which would be taken
/// for length scales. If the model's own scales are that small, its constants still show them.
fn tidy(model: &Model, point: &[f64]) -> Vec<f64> {
    let zeroed = |&v: &f64| if v.abs() < lengths::ROUNDING { 0.0 } else { v };
    let inside = |(i, v): (usize, &f64)| {
        let (low, high) = model.bounds(i);
        if (low..=high).contains(&zeroed(v)) { zeroed(v) } else { *v }
    };
    let tidy: Vec<f64> = point.iter().enumerate().map(inside).collect();
    if tidy == point || model.check_finite(&tidy).is_ok() { tidy } else { point.to_vec() }
}

/// [`MARGIN`] if a function or gradient is not finite with all variables at one side of the box.
fn margin(oracle: &mut Oracle, point: &[f64], units: &[f64]) -> Outcome<f64> {
    let model = oracle.model;
    for side in [0, 1] {
        let place = |i: usize| {
            let limit = <[f64; 2]>::from(model.bounds(i))[side];
            if (limit - point[i]).abs() < WIDE * units[i] { limit } else { point[i] }
        };
        let vertex: Vec<f64> = (0..point.len()).map(place).collect();
        let functions = [&mut oracle.upper, &mut oracle.lower];
        for function in functions.into_iter().filter(|_| vertex != point) {
            let values = function.record(&vertex[..model.nx], &vertex[model.nx..], Wrt::Both)?;
            let (value, ones) = (max_abs(values), vec![1.0; values.len() - 1]);
            if !(value + max_abs(function.differentiate(1.0, &ones))).is_finite() {
                return Ok(MARGIN);
            }
        }
    }
    Ok(0.0)
}
