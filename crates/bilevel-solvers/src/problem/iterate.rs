//! A primal-dual point.

use crate::{Certificate, Solution, Status};
use bilevel_core::Error;
use bilevel_core::internal::{Evaluator, Level, Model, Wrt};

/// An iterate in scaled units, as methods take it. Only [`Scale`](super::scale::Scale) converts.
pub(crate) type Scaled = Iterate<true>;

/// By default, in the user's units.
#[derive(Clone, Debug)]
pub(crate) struct Iterate<const SCALED: bool = false> {
    /// x, y, and the follower's multipliers. The last two together are called `w`.
    pub v: Vec<f64>,
    pub duals: Duals,
}

/// The leader's multipliers.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Duals {
    /// `ν`, for the leader's constraints.
    pub constraints: Vec<f64>,
    /// `u`, for the follower's optimality conditions: one for each entry of `w`.
    pub adjoint: Vec<f64>,
    /// `ρ`, the weight of the follower's gap.
    pub penalty: f64,
}

impl Duals {
    pub fn zero(model: &Model) -> Self {
        let adjoint = vec![0.0; model.ny + model.lower.count()];
        Self { constraints: vec![0.0; model.upper.count()], adjoint, penalty: 1.0 }
    }
}

impl Iterate {
    /// `point` with all multipliers at zero.
    pub fn new(model: &Model, point: &[f64]) -> Self {
        let v = point.iter().copied().chain(std::iter::repeat_n(0.0, model.lower.count()));
        Self { v: v.collect(), duals: Duals::zero(model) }
    }

    /// The point and multipliers of a `solution`, without the leader's if its problem was another.
    pub fn of(model: &Model, solution: &Solution) -> Result<Self, Error> {
        let mut iterate = Self::new(model, &model.join(&solution.x, &solution.y)?);
        let multipliers = &solution.lower_multipliers;
        iterate.v[model.nx + model.ny..][..multipliers.len()].copy_from_slice(multipliers);
        if solution.upper_multipliers.len() == model.upper.count() {
            iterate.duals = solution.iterate().duals;
        }
        Ok(iterate)
    }
}

impl<const SCALED: bool> Iterate<SCALED> {
    /// x followed by y.
    pub fn point(&self, model: &Model) -> &[f64] {
        &self.v[..model.nx + model.ny]
    }
}

/// The follower's objective with its weighted prox term, in the user's units. No budget counts it.
pub(crate) fn lower_objective(model: &Model, x: &[f64], y: &[f64]) -> Result<f64, Error> {
    let outputs =
        |level| Evaluator::new(model, level).record(x, y, Wrt::Neither).map(<[f64]>::to_vec);
    let weights = outputs(Level::Weights)?;
    let term = |k| weights.get(k).unwrap_or(&1.0) * model.y.group_value(k, y, &mut Vec::new());
    Ok(outputs(Level::Lower)?[0] + (0..model.y.groups().len()).map(term).sum::<f64>())
}

impl Solution {
    /// One start's result at `iterate`, in the user's units, with no work or time counted yet.
    pub(crate) fn new(
        model: &Model,
        iterate: Iterate,
        objective: f64,
        status: Status,
        certificate: Certificate,
    ) -> Result<Self, Error> {
        let Iterate { v: mut x, duals: Duals { constraints, adjoint, penalty } } = iterate;
        let lower_multipliers = x.split_off(model.nx + model.ny);
        let y = x.split_off(model.nx);
        let (evaluations, time, minima, history) = Default::default();
        Ok(Self {
            lower_objective: lower_objective(model, &x, &y)?,
            bound: f64::NEG_INFINITY,
            tie: None,
            x,
            y: model.visible(&y).to_vec(),
            objective,
            status,
            lower_multipliers: model.visible(&lower_multipliers).to_vec(),
            upper_multipliers: constraints,
            certificate,
            evaluations,
            time,
            starts: 1,
            minima,
            history,
            adjoint,
            penalty,
        })
    }

    /// Without the entries that users do not see.
    pub(crate) fn iterate(&self) -> Iterate {
        let duals = Duals {
            constraints: self.upper_multipliers.clone(),
            adjoint: self.adjoint.clone(),
            penalty: self.penalty,
        };
        Iterate { v: [&self.x[..], &self.y, &self.lower_multipliers].concat(), duals }
    }
}
