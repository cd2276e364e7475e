//! The faces next to a minimum's own, tried one complementary pair at a time.
//!
//! A try that fails is undone by resetting the values that it has changed, so it costs only as much
//! as the part of the problem that it reaches.

use super::programs::{Aim, Alternation};
use super::{LARGE_RHO, Reached};
use crate::numerics::Outcome;
use crate::numerics::simplex::Ending;
use crate::problem::{DUAL, PRIMAL};

/// A side is driven to its bound as if its partner were this many units from its own.
const PUSH: f64 = 1e2;
/// A gain of this share of the objective earns a search all of its patience again, and a smaller one a part.
const PROGRESS: f64 = 1e-3;

/// A strongly active side along which the leader's objective would fall.
#[derive(Clone, Copy)]
pub(super) struct WrongSign {
    pub block: usize,
    pub pair: usize,
}

/// A feasible point to compare tries with, and to return to.
pub(super) struct Centre {
    values: [Vec<f64>; 2],
    pub objective: f64,
    pub size: f64,
    /// The variables that the last try has moved.
    pub changes: [Vec<usize>; 2],
}

impl Centre {
    pub fn new(method: &mut Alternation) -> Self {
        let mut changes = Default::default();
        method.take_changes(&mut changes);
        let values = method.programs.each_ref().map(|p| (0..p.len()).map(|j| p.value(j)).collect());
        let (objective, size) = method.terms();
        Self { values, objective, size, changes }
    }

    /// Whether the last try has moved this variable.
    pub fn has_moved(&self, method: &Alternation, block: usize, j: usize) -> bool {
        !method.programs[block].is_at(j, self.values[block][j])
    }

    /// Ends a try. Moves here if that has `succeeded` in reaching a lower feasible point, or else
    /// returns the `method`, and says which.
    pub fn accepts(&mut self, method: &mut Alternation, succeeded: bool) -> bool {
        method.take_changes(&mut self.changes);
        let is_closed = |block: usize| {
            let mut pairs = self.changes[block].iter().flat_map(|&j| method.pairs_of(block, j));
            pairs.all(|k| method.product(k) == 0.0)
        };
        let is_feasible =
            succeeded && is_closed(PRIMAL) && is_closed(DUAL) && method.violation() == 0.0;
        let is_lower = is_feasible && method.is_below(self.objective);
        for (block, program) in method.programs.iter_mut().enumerate() {
            for &j in &self.changes[block] {
                match is_lower {
                    true => self.values[block][j] = program.value(j),
                    false => program.set_value(j, self.values[block][j]),
                }
            }
        }
        if is_lower {
            (self.objective, self.size) = method.terms();
        }
        method.take_changes(&mut Default::default());
        is_lower
    }
}

impl Alternation<'_> {
    /// After [`Self::descend`], the strongly active sides whose upper-level multipliers have the
    /// wrong sign. Those come first that a falling ρ would free first.
    pub fn wrong_signs(&self) -> Vec<WrongSign> {
        let mut found = Vec::new();
        for (pair, sides) in self.split.pairs.iter().enumerate() {
            for (block, (side, program)) in sides.iter().zip(&self.programs).enumerate() {
                let partner = self.distance(1 - block, pair);
                let gain =
                    if partner > 0.0 { side.sign * program.reduced_cost(side.index) } else { 0.0 };
                if gain > 0.0 {
                    found.push((gain / partner, WrongSign { block, pair }));
                }
            }
        }
        found.sort_by(|a, b| b.0.total_cmp(&a.0));
        found.into_iter().map(|entry| entry.1).collect()
    }

    /// Drives the partner of a `side` to its bound, and then minimises the `aim` with that side free.
    /// Says whether that has reached a minimum.
    pub fn cross(
        &mut self,
        WrongSign { block, pair }: WrongSign,
        aim: Aim,
        size: f64,
    ) -> Outcome<bool> {
        let (other, unit) =
            (1 - block, self.programs[block].unit(self.split.pairs[pair][block].index));
        self.aim(other, aim);
        self.push(
            other,
            pair,
            PUSH * self.split.unit * unit * if aim == Aim::Face { LARGE_RHO } else { 1.0 },
        );
        let is_free = self.minimise(other)? == Ending::Optimal && self.distance(other, pair) == 0.0;
        Ok(is_free && self.try_descent(aim, block, size)?)
    }

    /// Minimises the `aim` from the `first` programme on, and says whether that has reached a minimum.
    /// A point along a ray of a face counts too, as it is lower, and [`Self::descend`] finds the ray again.
    pub fn try_descent(&mut self, aim: Aim, first: usize, size: f64) -> Outcome<bool> {
        let (block, ending) = self.alternate(aim, first, (size, 0.0))?;
        let is_ray = ending == Ending::Unbounded && aim == Aim::Face;
        if is_ray {
            self.follow_ray(block, LARGE_RHO);
        }
        Ok(is_ray || ending == Ending::Optimal)
    }

    /// From a minimum, moves to lower ones on adjacent faces, until there is none or `patience` work
    /// has passed without progress.
    pub fn explore(&mut self, patience: u64) -> Outcome<Reached> {
        let (mut tried, mut until) =
            (vec![false; self.split.pairs.len()], self.meter.work() + patience);
        loop {
            let mut sides = self.wrong_signs();
            sides.retain(|side| !tried[side.pair]);
            if sides.is_empty() {
                return Ok(Reached::Minimum);
            }
            let (mut centre, mut has_gained) = (Centre::new(self), false);
            while !sides.is_empty() && self.meter.work() < until && !has_gained {
                // Once a try has changed the duals of some part, the other parts have their turn first.
                let mut visited = [PRIMAL, DUAL].map(|_| vec![false; tried.len()]);
                self.meter.add_work(tried.len() + sides.len());
                for side in std::mem::take(&mut sides) {
                    if self.meter.work() >= until {
                        break;
                    } else if visited[side.block][side.pair] {
                        sides.push(side);
                        continue;
                    }
                    tried[side.pair] = true;
                    let before = centre.objective;
                    let succeeded = self.cross(side, Aim::Penalty(LARGE_RHO), centre.size)?;
                    if centre.accepts(self, succeeded) {
                        let enough = PROGRESS * (before - self.split.objective.constant).abs();
                        let earned =
                            patience as f64 * ((before - centre.objective) / enough).min(1.0);
                        let now = self.meter.work();
                        (has_gained, until) =
                            (true, (until.max(now) + earned as u64).min(now + patience));
                    }
                    let pairs = centre.changes[DUAL].iter().flat_map(|&j| self.pairs_of(DUAL, j));
                    pairs.for_each(|k| visited[side.block][k] = true);
                }
            }
            let reached = self.descend()?;
            if reached != Reached::Minimum || !has_gained || self.meter.work() >= until {
                return Ok(reached);
            }
        }
    }
}
