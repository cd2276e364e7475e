//! The two programmes, each with the costs and the bounds that the other's point gives it.
//!
//! A step updates only what the variables that have moved reach, so a change in one hour of a
//! market costs nothing in the others.

use crate::numerics::simplex::{Ending, Set, Simplex, Vertex};
use crate::numerics::{Meter, Outcome};
use crate::problem::bilinear::Coupling;
use crate::problem::kkt::FREE;
use crate::problem::{Bilinear, DUAL, PRIMAL};

/// The least decrease that counts, relative to the magnitudes of the objective's terms.
pub(super) const GAIN: f64 = 1e-10;
/// The cost of violating a coupling constraint by one unit, in typical terms of the objective, up to
/// ρ = 1. Scaled multipliers are near 1, so this penalty is mostly exact.
const ELASTIC: f64 = 1e2;
/// The work of reading one term, and of setting one variable's cost and bounds.
const TERM_WORK: usize = 20;
const UPDATE_WORK: usize = 100;

/// What a programme minimises.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Aim {
    /// Nothing, unless the caller sets costs.
    Feasibility,
    /// F, as in the high-point relaxation.
    Upper,
    /// `F / ρ + gap`.
    Penalty(f64),
    Gap,
    /// F, with the strongly active sides fixed, so that the follower stays optimal.
    Face,
    /// Nothing, on that face.
    Solutions,
}

impl Aim {
    /// The weights of F, of the gap, and of the violation of coupling constraints.
    pub fn weights(self) -> [f64; 3] {
        match self {
            Self::Feasibility | Self::Solutions => [0.0, 0.0, 0.0],
            Self::Upper => [1.0, 0.0, ELASTIC],
            Self::Penalty(rho) => [rho.recip(), 1.0, ELASTIC / rho.min(1.0)],
            Self::Gap => [0.0, 1.0, 0.0],
            Self::Face => [1.0, 0.0, 0.0],
        }
    }

    fn is_on_face(self) -> bool {
        matches!(self, Self::Face | Self::Solutions)
    }
}

pub(super) struct Alternation<'a> {
    pub split: &'a Bilinear,
    pub meter: &'a Meter,
    pub programs: [Simplex; 2],
    /// Whether those have yet to get their first bases, and whether both have been feasible.
    pub is_cold: bool,
    pub is_prepared: bool,
    /// Whether the last descent has found multipliers that suit both programmes.
    pub is_stationary: bool,
    /// Whether some solve has ended without a result.
    pub has_stuck: bool,
    bounds: [Vec<(f64, f64)>; 2],
    /// The weight of each pair's product in the gap.
    weights: Vec<f64>,
    /// What each programme's costs stand for, but for those of its `outdated` variables.
    aims: [Aim; 2],
    outdated: [Set; 2],
    /// The variables that have moved since this was last emptied.
    changed: [Set; 2],
    list: Vec<usize>,
}

impl<'a> Alternation<'a> {
    pub fn new(split: &'a Bilinear, meter: &'a Meter) -> Self {
        let polyhedra = split.polyhedra.each_ref();
        let sets = polyhedra.map(|polyhedron| Set::new(polyhedron.bounds.len()));
        Self {
            split,
            meter,
            programs: polyhedra.map(|polyhedron| polyhedron.simplex.clone()),
            is_cold: true,
            is_prepared: false,
            is_stationary: true,
            has_stuck: false,
            bounds: polyhedra.map(|polyhedron| polyhedron.bounds.clone()),
            weights: vec![1.0; split.pairs.len()],
            aims: [Aim::Feasibility; 2],
            outdated: sets.clone(),
            changed: sets,
            list: Vec::new(),
        }
    }

    pub fn value(&self, (block, j): (usize, usize)) -> f64 {
        self.programs[block].value(j)
    }

    /// How far one side of pair `k` is from its bound.
    #[inline]
    pub fn distance(&self, block: usize, k: usize) -> f64 {
        let (side, program) = (self.split.pairs[k][block], &self.programs[block]);
        if program.is_at(side.index, side.limit) {
            0.0
        } else {
            (side.sign * (side.limit - program.value(side.index))).max(0.0)
        }
    }

    /// The pairs in which variable `j` has a side.
    pub fn pairs_of(&self, block: usize, j: usize) -> impl Iterator<Item = usize> + use<> {
        self.split.polyhedra[block].pairs[j].into_iter().flatten().map(|k| k as usize)
    }

    pub fn product(&self, k: usize) -> f64 {
        let dual = self.distance(DUAL, k);
        if dual > 0.0 { self.weights[k] * dual * self.distance(PRIMAL, k) } else { 0.0 }
    }

    pub fn gap(&self) -> f64 {
        self.meter.add_work(TERM_WORK * self.weights.len());
        (0..self.weights.len()).map(|k| self.product(k)).sum()
    }

    /// The largest violation of a coupling constraint, in its units.
    pub fn violation(&self) -> f64 {
        let program = &self.programs[PRIMAL];
        let violation = |&Coupling { slacks: [j, _], is_equality, .. }: &Coupling| {
            let holds = program.is_at(j, 0.0) || (program.value(j) > 0.0 && !is_equality);
            if holds { 0.0 } else { program.value(j).abs() / program.unit(j) }
        };
        self.split.couplings.iter().map(violation).fold(0.0, f64::max)
    }

    /// Whether the follower is optimal, and the coupling constraints hold.
    pub fn is_feasible(&self) -> bool {
        self.violation() == 0.0 && (0..self.weights.len()).all(|k| self.product(k) == 0.0)
    }

    /// The leader's objective, and the sum of its terms' magnitudes.
    pub fn terms(&self) -> (f64, f64) {
        let objective = &self.split.objective;
        self.meter.add_work(TERM_WORK * (objective.linear.len() + objective.products.len()));
        objective.evaluate(|place| self.value(place))
    }

    pub fn objective(&self) -> f64 {
        self.terms().0
    }

    /// Whether the leader's objective is clearly below this `value`.
    pub fn is_below(&self, value: f64) -> bool {
        let (objective, size) = self.terms();
        objective < value - 1e2 * GAIN * size
    }

    pub fn bounds(&self, (block, j): (usize, usize)) -> (f64, f64) {
        self.bounds[block][j]
    }

    /// Replaces the bounds of a variable and of its copy, and returns the earlier ones.
    pub fn set_bounds(&mut self, (block, j): (usize, usize), bounds: (f64, f64)) -> (f64, f64) {
        let shared = &self.split.shared;
        if let Ok(k) = shared.binary_search_by_key(&j, |copies| copies[block]) {
            let copy = shared[k][1 - block];
            self.bounds[1 - block][copy] = bounds;
            self.outdated[1 - block].insert(copy);
        }
        self.outdated[block].insert(j);
        std::mem::replace(&mut self.bounds[block][j], bounds)
    }

    /// The bounds of a variable on the present face.
    pub fn face_bounds(&self, block: usize, j: usize) -> (f64, f64) {
        let (mut low, mut high) = self.bounds[block][j];
        for k in self.pairs_of(block, j).filter(|&k| self.distance(1 - block, k) > 0.0) {
            let side = self.split.pairs[k][block];
            *(if side.sign > 0.0 { &mut low } else { &mut high }) = side.limit;
        }
        (low.min(high), high)
    }

    /// Gives each pair's product a new `weight`, from its number and its old one. The weights change
    /// the order in which the pairs close.
    pub fn set_weights(&mut self, mut weight: impl FnMut(usize, f64) -> f64) {
        for (k, (old, pair)) in self.weights.iter_mut().zip(&self.split.pairs).enumerate() {
            if std::mem::replace(old, weight(k, *old)) != *old {
                self.outdated.iter_mut().zip(pair).for_each(|(set, side)| set.insert(side.index));
            }
        }
    }

    /// Notes what the variables that have moved affect in the other programme.
    fn absorb(&mut self, block: usize) {
        let (split, other) = (self.split, 1 - block);
        let (polyhedron, outdated) = (&split.polyhedra[block], &mut self.outdated[other]);
        self.programs[block].moved.sweep::<true>(|_, j| {
            self.changed[block].insert(j);
            let pairs = polyhedron.pairs[j].into_iter().flatten();
            pairs.for_each(|k| outdated.insert(split.pairs[k as usize][other].index));
            polyhedron.products.column(j).for_each(|(i, _)| outdated.insert(i));
        });
    }

    /// The variables of each programme that have moved since the last call.
    pub fn take_changes(&mut self, changes: &mut [Vec<usize>; 2]) {
        for (block, list) in changes.iter_mut().enumerate() {
            self.absorb(block);
            self.changed[block].drain_into(list);
        }
    }

    /// The slopes of a variable's cost below and above zero. A dual side counts only on its own half.
    pub fn cost(&self, block: usize, j: usize, aim: Aim) -> [f64; 2] {
        let ([upper, gap, _], polyhedron) = (aim.weights(), &self.split.polyhedra[block]);
        let products = polyhedron.products.column(j).map(|(i, c)| c * self.value((1 - block, i)));
        let mut slopes = [upper * products.fold(polyhedron.costs[j], |sum, term| sum + term); 2];
        for k in self.pairs_of(block, j).filter(|_| gap > 0.0) {
            let sign = self.split.pairs[k][block].sign;
            let slope = -sign * self.split.unit * self.weights[k] * self.distance(1 - block, k);
            slopes[0] += if block == PRIMAL || sign > 0.0 { slope } else { 0.0 };
            slopes[1] += if block == PRIMAL || sign < 0.0 { slope } else { 0.0 };
        }
        slopes
    }

    /// Gives one programme the costs, the bounds and the coupling rows for this `aim`.
    pub fn aim(&mut self, block: usize, aim: Aim) {
        let (polyhedron, mut list) = (&self.split.polyhedra[block], std::mem::take(&mut self.list));
        self.absorb(1 - block);
        match (std::mem::replace(&mut self.aims[block], aim), aim) {
            (old, new) if old == new => {}
            (Aim::Penalty(_) | Aim::Gap, Aim::Penalty(_) | Aim::Gap)
            | (Aim::Face | Aim::Solutions, Aim::Face | Aim::Solutions)
            | (Aim::Feasibility | Aim::Upper, Aim::Feasibility | Aim::Upper) => {
                polyhedron.support.iter().for_each(|&j| self.outdated[block].insert(j));
            }
            _ => {
                (0..polyhedron.bounds.len()).for_each(|j| self.outdated[block].insert(j));
                self.programs[block].forget_rounding();
            }
        }
        self.outdated[block].drain_into(&mut list);
        for &j in &list {
            let bounds =
                if aim.is_on_face() { self.face_bounds(block, j) } else { self.bounds[block][j] };
            let cost = self.cost(block, j, aim);
            self.programs[block].set_cost(j, cost);
            self.programs[block].set_bounds(j, bounds);
        }
        self.meter.add_work(UPDATE_WORK * list.len());
        self.list = list;
        self.programs[block].set_hessian_weight(aim.weights()[0]);
        self.split.couplings.iter().for_each(|coupling| self.couple(block, coupling));
    }

    /// Writes the row of a `coupling` constraint. Off a face it is elastic: it may be violated at a cost.
    fn couple(&mut self, block: usize, Coupling { function, slacks, is_equality }: &Coupling) {
        let (slack, aim) = (slacks[block], self.aims[block]);
        let row = slack - self.split.polyhedra[block].first_slack;
        let mut terms = function.terms_in(block, |place| self.value(place));
        terms.sort_by_key(|term| term.0);
        let others = function.linear.iter().filter(|term| term.0.0 != block);
        let constant =
            others.fold(function.constant, |sum, &(place, c)| sum + c * self.value(place));
        let elastic =
            aim.weights()[2] * self.split.typical / self.programs[PRIMAL].unit(slacks[PRIMAL]);
        let program = &mut self.programs[block];
        for terms in terms.chunk_by(|a, b| a.0 == b.0) {
            program.set_entry(row, terms[0].0, terms.iter().map(|term| term.1).sum());
        }
        program.set_right(row, -constant);
        program.set_cost(slack, [-elastic, if *is_equality { elastic } else { 0.0 }]);
        program.set_bounds(slack, if aim.is_on_face() { self.bounds[block][slack] } else { FREE });
        self.meter.add_work(UPDATE_WORK * terms.len());
    }

    /// Adds `slopes` to the cost of a variable, until the next [`Self::aim`].
    pub fn add_cost(&mut self, block: usize, j: usize, slopes: [f64; 2]) {
        self.programs[block].add_cost(j, slopes);
        self.outdated[block].insert(j);
    }

    /// Likewise, replaces its bounds.
    pub fn restrict(&mut self, block: usize, j: usize, bounds: (f64, f64)) {
        self.programs[block].set_bounds(j, bounds);
        self.outdated[block].insert(j);
    }

    /// Likewise, adds a cost for the distance of one side of pair `k` from its bound.
    pub fn push(&mut self, block: usize, k: usize, cost: f64) {
        let side = self.split.pairs[k][block];
        let on = |applies: bool| if applies || block == PRIMAL { -side.sign * cost } else { 0.0 };
        self.add_cost(block, side.index, [on(side.sign > 0.0), on(side.sign < 0.0)]);
    }

    pub fn minimise(&mut self, block: usize) -> Outcome<Ending> {
        let ending = self.programs[block].minimise(self.meter);
        self.has_stuck |= matches!(ending, Ok(Ending::Stuck));
        self.share(block);
        ending
    }

    /// Goes this many units along the ray of an unbounded programme.
    pub fn follow_ray(&mut self, block: usize, length: f64) {
        self.programs[block].follow_ray(length);
        self.share(block);
    }

    /// Passes the values of the shared variables on to their copies.
    fn share(&mut self, block: usize) {
        for copies in &self.split.shared {
            let value = self.value((block, copies[block]));
            self.programs[1 - block].set_value(copies[1 - block], value);
        }
    }

    pub fn weight(&self, k: usize) -> f64 {
        self.weights[k]
    }

    pub fn step(&mut self, block: usize, aim: Aim) -> Outcome<Ending> {
        self.aim(block, aim);
        self.minimise(block)
    }

    pub fn save(&self) -> [Vertex; 2] {
        self.programs.each_ref().map(Simplex::save)
    }

    pub fn restore(&mut self, vertices: &[Vertex; 2]) {
        self.programs
            .iter_mut()
            .zip(vertices)
            .for_each(|(program, vertex)| program.restore(vertex));
    }
}
