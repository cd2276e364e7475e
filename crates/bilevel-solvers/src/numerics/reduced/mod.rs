//! A reduced-space active-set method, for a convex function of the aggregates `t = T y`.
//!
//! ```text
//! minimise φ(T y)   subject to   A y + s = b   and bounds
//! ```
//!
//! As in MINOS (Murtagh and Saunders, 1978), the variables are basic, superbasic, or on a bound. But
//! each connected block of A has a basis of its own, and the blocks meet only in φ. A round prices
//! every block on a quadratic model of φ, minimises that model over the superbasic variables, and
//! then checks the step against φ. It is fast while the edges `B⁻¹ a` are sparse.

mod block;
mod crash;
mod face;
mod inverse;
mod model;
mod newton;
mod polyhedron;
mod round;
mod sensitivity;
#[cfg(test)]
mod tests;

use super::{Meter, Outcome, clip, max_abs};
use block::{Block, ENTRY_WORK, Pricing};
use inverse::Scratch;
pub(crate) use model::Derivatives;
use model::Model;
pub(crate) use polyhedron::{Polyhedron, blocks};
pub(crate) use sensitivity::Sensitivity;

/// Several times the rounds that a cold solve takes.
const ROUNDS: usize = 200;
/// A rough solve ends at this share of the largest price.
const ROUGH: f64 = 0.1;
/// The relative rounding of a reduced cost.
const ROUNDING: f64 = 4.0 * f64::EPSILON;
/// The factor from the other costs to that of the artificial variables. It is applied this many times
/// more while some remain.
const PENALTY: (f64, usize) = (1e3, 2);
/// A point that has grown by this factor diverges.
const DIVERGENCE: f64 = 1e12;

pub(crate) trait Objective {
    /// Writes the derivatives by the `aggregates` of this `y`, and says whether they are finite.
    fn expand(&mut self, y: &[f64], aggregates: &[f64], out: &mut Derivatives) -> Outcome<bool>;

    /// It counts the method's own work too.
    fn meter(&self) -> &Meter;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Ending {
    Solved,
    Infeasible,
    Unbounded,
    /// The objective is not finite at the first point.
    Undefined,
    Stuck,
}

/// A point with its bases, from which each solve goes on.
#[derive(Clone)]
pub(crate) struct Reduced<'a> {
    polyhedron: &'a Polyhedron,
    blocks: Vec<Block<'a>>,
    model: Model,
    y: Vec<f64>,
    aggregates: Vec<f64>,
    /// The cost of a unit of an artificial variable.
    penalty: f64,
    /// The largest shadow price, and the largest reduced cost of the wrong sign, at the last pricing.
    price: f64,
    pub error: f64,
    /// The work of this solve since then, with the pivots that it caused.
    unpriced: usize,
    /// Whether every Hessian was diagonal and nonnegative.
    plain: bool,
    /// Whether the last step was cut short, so that the model has more curvature than the objective.
    was_cut: bool,
}

impl<'a> Reduced<'a> {
    /// At a `guess` within the bounds if that is feasible, or else at a vertex that is cheap by the
    /// gradient there. `None` if that gradient is not finite.
    pub fn new(
        polyhedron: &'a Polyhedron,
        guess: &[f64],
        objective: &mut impl Objective,
    ) -> Outcome<Option<Self>> {
        let (count, parts) = (polyhedron.aggregates() + 1, &polyhedron.parts);
        let (mut aggregates, mut least) = (vec![0.0; count - 1], vec![0.0_f64; count]);
        for part in parts {
            for (j, &(index, unit)) in part.variables.iter().enumerate() {
                part.t.add_to(&mut aggregates, guess[index as usize] / unit, j);
                part.t
                    .column(j)
                    .for_each(|(k, t)| least[k] = least[k].max(1e3 * ROUNDING * t.abs()));
            }
        }
        let scratch = Scratch::new(parts.iter().map(|part| part.a.height).fold(count, usize::max));
        let (centre, shift, gradient) = (Derivatives::default(), vec![0.0; count], Vec::new());
        let model =
            Model { centre, shift, gradient, least, radius: 0.0, concave: false, scratch, work: 0 };
        let (blocks, y) = (Vec::new(), guess.to_vec());
        let mut this = Self {
            polyhedron,
            blocks,
            model,
            y,
            aggregates,
            penalty: 0.0,
            price: 0.0,
            error: f64::INFINITY,
            unpriced: 0,
            plain: true,
            was_cut: false,
        };
        if !this.expand(objective)? {
            return Ok(None);
        }
        this.model.recentre();
        this.blocks = parts.iter().map(|part| Block::new(part, guess, &mut this.model)).collect();
        this.synchronise();
        Ok(Some(this))
    }

    pub fn y(&self) -> &[f64] {
        &self.y
    }

    pub fn aggregates(&self) -> &[f64] {
        &self.aggregates
    }

    /// Whether the last solve met a feasible direction of negative curvature.
    pub fn is_concave(&self) -> bool {
        self.model.concave
    }

    /// Removes the rounding that the steps have left in the constraints and in the aggregates.
    pub fn refine(&mut self) {
        self.blocks.iter_mut().for_each(Block::refine);
        self.synchronise();
    }

    /// Computes y and the aggregates from the blocks.
    fn synchronise(&mut self) {
        self.aggregates.fill(0.0);
        for Block { part, variables, .. } in &self.blocks {
            for (j, (&(index, unit), variable)) in part.variables.iter().zip(variables).enumerate()
            {
                self.y[index as usize] = unit * variable.value;
                if variable.value != 0.0 {
                    part.t.add_to(&mut self.aggregates, variable.value, j);
                }
            }
        }
        self.model.work += ENTRY_WORK * self.y.len();
    }

    /// Writes the multipliers of the constraints at the last solution.
    pub fn multipliers(&self, multipliers: &mut [f64]) {
        let mut pricing = Pricing::default();
        for block in &self.blocks {
            block.price(&self.model.centre.gradient, &mut pricing);
            for (&(i, unit), price) in block.part.constraints.iter().zip(&pricing.prices) {
                multipliers[i as usize] = 0.0 - price / unit;
            }
        }
        multipliers[..self.polyhedron.shape.2].iter_mut().for_each(|m| *m = m.max(0.0));
    }

    /// Makes the present point the model's centre.
    fn expand(&mut self, objective: &mut impl Objective) -> Outcome<bool> {
        // Rounding must not take a flow of zero below zero, where its power may be undefined.
        let ranges = self.aggregates.iter_mut().zip(&self.polyhedron.ranges);
        ranges.for_each(|(t, &(low, high))| *t = clip(*t, low, high));
        let centre = &mut self.model.centre;
        let finite = objective.expand(&self.y, &self.aggregates, centre)?;
        self.plain &=
            centre.coupling.is_none() && centre.diagonal.iter().all(|&entry| entry >= 0.0);
        centre.gradient.push(self.penalty);
        centre.diagonal.push(0.0);
        centre.coupling.iter_mut().for_each(|coupling| coupling.push([]));
        Ok(finite)
    }

    fn is_infeasible(&self) -> bool {
        self.blocks.iter().any(|block| block.infeasible)
    }

    fn set_penalty(&mut self, penalty: f64) {
        let last = self.aggregates.len();
        (self.penalty, self.model.centre.gradient[last]) = (penalty, penalty);
    }

    /// Goes on until no reduced cost is wrong by more than the `tolerance`, or than rounding explains.
    /// Without one, it only looks for negative curvature: it ends once they are small beside the
    /// prices, or at the first feasible point if every Hessian so far was diagonal and nonnegative.
    pub fn minimise(
        &mut self,
        objective: &mut impl Objective,
        tolerance: Option<f64>,
    ) -> Outcome<Ending> {
        (self.error, self.model.concave) = (f64::INFINITY, false);
        if !self.expand(objective)? {
            return Ok(Ending::Undefined);
        }
        self.unpriced = if self.price == 0.0 { usize::MAX / 2 } else { 0 };
        if self.is_infeasible() {
            // More than the sum of the costs along any edge with entries near 1.
            let costs = |Block { part, .. }: &Block| -> f64 {
                (0..part.variables.len())
                    .map(|j| part.t.dot(j, &self.model.centre.gradient).abs())
                    .sum()
            };
            let sum = max_abs(self.blocks.iter().map(costs));
            self.set_penalty(if sum.is_normal() { PENALTY.0 * sum } else { 1.0 });
        }
        if self.model.radius == 0.0 {
            let values = self.blocks.iter().flat_map(|block| &block.variables).map(|v| v.value);
            self.model.radius = 10.0 * max_abs(values).max(1.0);
        }
        let (farthest, mut raised) = (DIVERGENCE * self.model.radius, 0);
        for round in 0..ROUNDS {
            for block in self.blocks.iter_mut().filter(|block| block.infeasible) {
                block.fix_artificials(&mut self.model);
            }
            if tolerance.is_none() && self.plain && !self.is_infeasible() {
                self.error = max_abs(&self.model.centre.gradient);
                return Ok(Ending::Solved);
            }
            self.model.recentre();
            let mut goal =
                tolerance.unwrap_or(ROUGH * self.price).max(0.25 * ROUNDING * self.price);
            // Near rounding, the reduced gradient is as small as it gets once it no longer halves.
            let error = self.face_error();
            if error > 0.5 * self.error && error <= self.rounding() {
                goal = goal.max(error);
            }
            self.error = error;
            if round >= ROUNDS / 4 {
                goal = goal.max(self.rounding());
            }
            let moved = self.round(goal, objective.meter())?;
            if moved && !self.search(objective)? {
                return Ok(Ending::Stuck);
            } else if self.model.radius > farthest {
                return Ok(Ending::Unbounded);
            } else if moved {
                continue;
            } else if !self.is_infeasible() {
                if tolerance.is_none() {
                    self.measure_edges(objective.meter())?;
                }
                return Ok(Ending::Solved);
            } else if raised == PENALTY.1 {
                return Ok(Ending::Infeasible);
            }
            raised += 1;
            self.set_penalty(PENALTY.0 * self.penalty);
        }
        Ok(Ending::Stuck)
    }

    /// Finds the curvature along every edge that is a feasible direction, to see if any is negative.
    fn measure_edges(&mut self, meter: &Meter) -> Outcome<()> {
        for block in &self.blocks {
            for j in
                (0..block.part.bounds.len()).filter(|&j| block.variables[j].place == inverse::NONE)
            {
                let edge = block.edge(j, &mut self.model);
                if [1.0, -1.0].into_iter().any(|sign| block.reach(&edge, sign).0 > 0.0) {
                    self.model.curvature(&edge.w);
                }
            }
            meter.add_work(std::mem::take(&mut self.model.work));
            meter.check_clock()?;
        }
        Ok(())
    }

    /// A generous bound on the rounding of a reduced cost, from that of the prices and of the aggregates.
    fn rounding(&self) -> f64 {
        let Model { centre, least, .. } = &self.model;
        let term = |(k, t): (usize, &f64)| {
            least[k]
                * (centre.gradient[k].abs()
                    + if self.was_cut { 0.0 } else { (centre.diagonal[k] * t).abs() })
        };
        (100.0 * ROUNDING * self.price)
            .max(0.1 * max_abs(self.aggregates.iter().enumerate().map(term)))
    }
}
