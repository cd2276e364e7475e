//! A scaling in which variables, gradients and constraints are all near 1.

use super::iterate::{Iterate, Scaled};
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
    /// The size of each entry of each level's scaled gradient, at the point or nearby.
    pub gradients: [Vec<f32>; 2],
    /// How far inside the bounds methods stay, because some function is singular on them.
    pub margin: f64,
    /// Whether the units of y were read from linear constraints, and so hold at every point.
    pub from_constraints: bool,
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
            gradients: Default::default(),
            margin: 0.0,
            from_constraints: false,
        }
    }

    /// Whether this was measured, and is not the identity that replaces an interrupted set-up.
    pub fn is_measured(&self) -> bool {
        !self.gradients[0].is_empty()
    }

    /// The units of the follower's multipliers, given the factors on its functions.
    pub fn multiplier_units(lower: &[f64]) -> impl Iterator<Item = f64> {
        lower[1..].iter().map(|factor| factor / lower[0])
    }

    /// The units of x, y and the follower's multipliers.
    pub fn all_units(&self) -> impl Iterator<Item = f64> {
        self.units.iter().copied().chain(Self::multiplier_units(&self.lower))
    }

    pub fn scaled(&self, iterate: &Iterate) -> Scaled {
        self.convert(iterate.clone(), |value, unit| value / unit)
    }

    pub fn unscaled(&self, iterate: Scaled) -> Iterate {
        self.convert(iterate, |value, unit| value * unit)
    }

    fn convert<const FROM: bool, const TO: bool>(
        &self,
        Iterate { v, duals }: Iterate<FROM>,
        apply: impl Fn(f64, f64) -> f64,
    ) -> Iterate<TO> {
        let mut iterate = Iterate { v, duals };
        let each = |values: &mut [f64], units: &mut dyn Iterator<Item = f64>| {
            values.iter_mut().zip(units).for_each(|(value, unit)| *value = apply(*value, unit));
        };
        let (upper, lower) = (self.upper[0], self.lower[0]);

        let nx = iterate.v.len() - iterate.duals.adjoint.len();
        each(&mut iterate.v, &mut self.all_units());
        let mut adjoint_units = self.all_units().skip(nx).map(|unit| unit * lower / upper);
        each(&mut iterate.duals.adjoint, &mut adjoint_units);
        each(
            &mut iterate.duals.constraints,
            &mut self.upper[1..].iter().map(|factor| factor / upper),
        );
        iterate.duals.penalty = apply(iterate.duals.penalty, lower / upper);
        iterate
    }
}
