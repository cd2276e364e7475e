//! Descent among points at which the follower is optimal.
//!
//! There, one side of every complementary pair is at its bound. Fixing the strongly active sides,
//! whose partners are positive, gives a face of each polyhedron on which the follower stays optimal.

use super::programs::{Aim, Alternation, GAIN};
use super::{FAR, LARGE_RHO, Reached, SMALL_RHO, STEPS};
use crate::numerics::Outcome;
use crate::numerics::simplex::{Ending, Simplex};
use crate::problem::kkt::FREE;
use crate::problem::{DUAL, PRIMAL};

/// The most consecutive tries of alternative duals that do not lower the objective.
const TRIES: usize = 40;
/// One try in this many runs the penalty method, from the relaxation and with this factor on ρ.
const STRIDE: usize = 4;
const GROWTH: f64 = 4.0;

impl Alternation<'_> {
    /// Minimises F over the two faces in turn, until neither lowers it.
    pub fn descend(&mut self) -> Outcome<Reached> {
        self.programs.iter_mut().for_each(Simplex::forget_rounding);
        for _ in 0..STEPS {
            // Any move at all would leave the other programme's multipliers out of date.
            match self.alternate(Aim::Face, PRIMAL, (0.0, 0.0))? {
                (_, Ending::Optimal) => {}
                (block, Ending::Unbounded) => {
                    self.follow_ray(block, FAR);
                    return Ok(Reached::Ray);
                }
                (_, Ending::Infeasible | Ending::Stuck) => return Ok(Reached::Nothing),
            }
            if self.split.couplings.is_empty() || !self.coordinate()? {
                break;
            }
        }
        Ok(Reached::Minimum)
    }

    /// Minimises the Lagrangian over one face, with the other programme's multipliers in place of the
    /// coupling constraints. Says whether the point is a minimum of that already.
    fn is_lagrangian_minimum(&mut self, block: usize) -> Outcome<bool> {
        self.aim(block, Aim::Face);
        for coupling in &self.split.couplings {
            let multiplier = self.programs[1 - block].multiplier(coupling.slacks[1 - block]);
            self.programs[block].set_cost(coupling.slacks[block], [-multiplier; 2]);
            self.programs[block].set_bounds(coupling.slacks[block], FREE);
        }
        let ending = self.minimise(block)?;
        Ok(ending == Ending::Optimal && self.programs[block].decrease <= GAIN * self.terms().1)
    }

    /// A minimum over each face is stationary only if both programmes can take the same multipliers
    /// for the coupling constraints. Where they cannot, one moves at the other's multipliers, and that
    /// restores the constraints. Says whether this has led lower.
    fn coordinate(&mut self) -> Outcome<bool> {
        let (centre, value) = (self.save(), self.objective());
        self.is_stationary = true;
        for block in [DUAL, PRIMAL] {
            self.step(1 - block, Aim::Face)?;
            if self.is_lagrangian_minimum(block)? {
                return Ok(false);
            } else if self.step(1 - block, Aim::Face)? == Ending::Optimal && self.is_below(value) {
                return Ok(true);
            }
            self.restore(&centre);
        }
        self.is_stationary = false;
        self.alternate(Aim::Face, PRIMAL, (0.0, 0.0)).map(|_| false)
    }

    /// From a minimum, looks for lower ones through alternative duals of the same lower-level solution.
    ///
    /// Each has another strongly active set, and so gives another face through the point. The search
    /// ends after `patience` work without a gain.
    pub fn search_duals(&mut self, patience: u64) -> Outcome<Reached> {
        if let reached @ (Reached::Ray | Reached::Nothing) = self.descend()? {
            return Ok(reached);
        }
        let (mut centre, mut value) = (self.save(), self.objective());
        let (mut random, mut idle, mut since) = (fastrand::Rng::with_seed(0), 0, self.meter.work());
        let mut wrong_signs = self.wrong_signs();
        wrong_signs.retain(|side| side.block == PRIMAL);
        if self.releasable(&wrong_signs)?.is_empty() {
            idle = TRIES;
        }
        while idle < TRIES && self.meter.work() - since < patience {
            idle += 1;
            self.randomise_weights(&mut random);
            let reached = if idle % STRIDE == 0 {
                self.on_dual_face(|this| {
                    this.step(PRIMAL, Aim::Upper)?;
                    this.close_gap(SMALL_RHO, GROWTH, &mut |_, _| Ok(()))
                })?
            } else {
                // Minimise a weighted sum of the multipliers, mostly of those that block a descent.
                self.on_dual_face(|this| {
                    this.aim(DUAL, Aim::Feasibility);
                    let unit = |this: &Self, k: usize| {
                        this.programs[DUAL].unit(this.split.pairs[k][DUAL].index)
                    };
                    for k in 0..this.split.pairs.len() {
                        this.push(DUAL, k, this.weight(k) / unit(this, k));
                    }
                    for side in wrong_signs.iter().filter(|side| side.block == PRIMAL) {
                        let priority = LARGE_RHO.powf(random.f64()) - 1.0;
                        this.push(
                            DUAL,
                            side.pair,
                            priority * this.weight(side.pair) / unit(this, side.pair),
                        );
                    }
                    this.minimise(DUAL).map(|_| Reached::Minimum)
                })?
            };
            match if reached == Reached::Minimum { self.descend()? } else { reached } {
                Reached::Minimum if self.is_below(value) => {
                    (centre, value, wrong_signs) =
                        (self.save(), self.objective(), self.wrong_signs());
                    (idle, since) = (0, self.meter.work());
                }
                Reached::Ray => return Ok(Reached::Ray),
                _ => self.restore(&centre),
            }
        }
        self.descend()
    }

    /// Minimises `costs` on y and the multipliers over the follower's solutions at the present x,
    /// whatever the leader's constraints say. Says whether the follower is still optimal.
    pub fn minimise_over_solutions(&mut self, costs: &[f64]) -> Outcome<bool> {
        let (split, (x, w)) = (self.split, self.split.places.split_at(self.split.nx));
        x.iter()
            .for_each(|&place| _ = self.set_bounds(place, (self.value(place), self.value(place))));
        self.drop_upper_constraints();
        let signs = split
            .lower_costs
            .iter()
            .map(|_| 1.0)
            .chain(split.lower_slacks.iter().map(|side| -side.sign));
        for block in [PRIMAL, DUAL] {
            self.aim(block, Aim::Solutions);
            let terms = w.iter().zip(costs).zip(signs.clone());
            for ((&(_, j), cost), sign) in terms.filter(|term| term.0.0.0 == block) {
                self.add_cost(block, j, [sign * cost; 2]);
            }
            match self.minimise(block)? {
                Ending::Optimal => {}
                Ending::Unbounded => self.follow_ray(block, 1.0),
                Ending::Infeasible | Ending::Stuck => return Ok(false),
            }
        }
        Ok(true)
    }

    /// Runs `work` with the dual polyhedron confined to its present face.
    fn on_dual_face<R>(&mut self, work: impl FnOnce(&mut Self) -> R) -> R {
        let variables = 0..self.programs[DUAL].len();
        let confine = |j: usize| self.set_bounds((DUAL, j), self.face_bounds(DUAL, j));
        let bounds = Vec::from_iter(variables.map(confine));
        let result = work(self);
        bounds
            .into_iter()
            .enumerate()
            .for_each(|(j, bounds)| _ = self.set_bounds((DUAL, j), bounds));
        result
    }
}
