//! A linear follower's optimality conditions, as two polyhedra.
//!
//! The primal one holds y and the follower's constraints. The dual one holds the multipliers, and
//! has a stationarity equation for each entry of y, whose slack is the multiplier of that entry's
//! bounds. Each entry of x that the follower sees must fit in one of the two. With either polyhedron
//! fixed, the leader's objective must be a convex quadratic in the other, and its constraints linear.

mod build;
mod leader;
mod sides;

use crate::numerics::simplex::Simplex;
use crate::numerics::{Bound, Columns};
use crate::problem::Expansion;
use bilevel_core::Error;
use bilevel_core::internal::{Degree, Entry, Level, Model};
use leader::Leader;
use sides::Sides;

pub(crate) const PRIMAL: usize = 0;
pub(crate) const DUAL: usize = 1;

/// A polyhedron, and the index of a variable or a slack in it.
pub(crate) type Place = (usize, usize);

pub(crate) struct Bilinear {
    pub nx: usize,
    /// The place of each entry of x, y and the multipliers, and then of each auxiliary variable.
    pub places: Vec<Place>,
    /// The terms of each auxiliary variable, in the variables before it.
    pub definitions: Vec<Entry>,
    /// The slack of each of the follower's constraints, and the sign of its multiplier. Two opposite
    /// inequalities share a slack with two bounds, and a multiplier of either sign.
    pub lower_slacks: Vec<Bound>,
    /// The place of the slack of each of the leader's constraints.
    pub upper_slacks: Vec<Place>,
    /// Complementary bounds in the two polyhedra. The gap is the sum of their slacks' products.
    pub pairs: Vec<[Bound; 2]>,
    pub objective: Quadratic,
    pub couplings: Vec<Coupling>,
    /// The indices of the variables and slacks that have a copy in each polyhedron.
    pub shared: Vec<[usize; 2]>,
    /// The follower's cost of each entry of y, at the first x.
    pub lower_costs: Vec<f64>,
    /// The typical size of the objective's terms, and the ρ at which the gap's are as large. Every ρ
    /// is a multiple of that.
    pub typical: f64,
    pub unit: f64,
    pub polyhedra: [Polyhedron; 2],
}

#[derive(Default)]
pub(crate) struct Quadratic {
    pub constant: f64,
    pub linear: Vec<(Place, f64)>,
    pub products: Vec<([Place; 2], f64)>,
}

/// A constraint of the leader that involves both polyhedra. It has a row in each, whose coefficients
/// follow the other.
pub(crate) struct Coupling {
    /// Without the terms of shared variables, which never change.
    pub function: Quadratic,
    pub slacks: [usize; 2],
    pub is_equality: bool,
}

pub(crate) struct Polyhedron {
    /// Not yet at a feasible point.
    pub simplex: Simplex,
    pub bounds: Vec<(f64, f64)>,
    pub first_slack: usize,
    /// The pairs in which each variable has its lower side and its upper side.
    pub pairs: Vec<[Option<u32>; 2]>,
    /// The objective's linear terms, its products with the other polyhedron in a column for each
    /// variable here, and the variables that have either.
    pub costs: Vec<f64>,
    pub products: Columns,
    pub support: Vec<usize>,
}

impl Quadratic {
    /// Its value, and the sum of its terms' magnitudes.
    pub fn evaluate(&self, value: impl Fn(Place) -> f64) -> (f64, f64) {
        let linear = self.linear.iter().map(|&(place, c)| c * value(place));
        let products = self.products.iter().map(|&([a, b], c)| c * value(a) * value(b));
        let terms = linear.chain(products);
        terms.fold((self.constant, 0.0), |(sum, size), term| (sum + term, size + term.abs()))
    }

    /// The terms in the variables of one polyhedron, with the other's at these values.
    pub fn terms_in(&self, block: usize, value: impl Fn(Place) -> f64) -> Vec<(usize, f64)> {
        let linear = self.linear.iter().filter(|e| e.0.0 == block).map(|&((_, j), c)| (j, c));
        let products = self.products.iter().map(|&([a, b], c)| {
            if a.0 == block { (a.1, c * value(b)) } else { (b.1, c * value(a)) }
        });
        linear.chain(products).collect()
    }
}

impl Bilinear {
    /// For a follower with a quadratic objective and linear constraints, under a leader whose
    /// functions have these `degrees`, if the problem splits.
    pub fn of(model: &Model, degrees: &[Degree]) -> Result<Option<Self>, Error> {
        if degrees.contains(&Degree::Other) {
            return Ok(None);
        }
        let origin = vec![0.0; model.nx + model.ny + model.lower.count()];
        let Some(lower) = Expansion::of(model, Level::Lower, &origin)? else { return Ok(None) };
        if lower.products().any(|product| product.0 >= model.nx) {
            return Ok(None);
        }
        // An auxiliary variable may tie together what would otherwise split.
        for auxiliaries in [true, false] {
            let Some(leader) = Leader::of(model, degrees, auxiliaries)? else { break };
            if let Some(sides) = Sides::of(model, &leader, &lower) {
                return Ok(Some(build::build(model, &leader, &lower, &sides)));
            } else if leader.variables() == leader.inputs {
                break;
            }
        }
        Ok(None)
    }

    /// Whether each half is a linear programme over a fixed polyhedron.
    pub fn is_plain(&self) -> bool {
        self.couplings.is_empty() && self.objective.products.iter().all(|([a, b], _)| a.0 != b.0)
    }
}
