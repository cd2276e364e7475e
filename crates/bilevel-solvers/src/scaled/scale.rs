//! Units in which variables, slopes and constraints are all near 1.

use super::iterate::Iterate;
use bilevel_core::internal::Model;

#[derive(Clone, Debug)]
pub(crate) struct Scale {
    /// A variable is its unit times the scaled variable. Units are powers of two, so that bounds
    /// and kinks map exactly.
    pub units: Vec<f64>,
    /// What each level's objective and constraints are multiplied by.
    pub upper: Vec<f64>,
    pub lower: Vec<f64>,
    pub weights: Vec<f64>,
    /// The size of each level's scaled slope in each variable, at the point or nearby.
    pub slopes: [Vec<f32>; 2],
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
            slopes: Default::default(),
            margin: 0.0,
        }
    }

    /// Whether this is more than the stand-in for a set-up that was cut short.
    pub fn is_measured(&self) -> bool {
        !self.slopes[0].is_empty()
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
