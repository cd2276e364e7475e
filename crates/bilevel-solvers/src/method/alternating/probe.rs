//! The search for a lower point beside a stationary one, by the simplex method.
//!
//! A feasible direction on any piece through the point is the sum of one on each face. So a minimum
//! over both faces is B-stationary, provided that they agree on the multipliers of the coupling
//! constraints. What remains are saddles between the faces, and the pieces that other solutions of
//! the lower level and of its dual reach.

use super::neighbours::{Centre, WrongSign};
use super::programs::{Aim, Alternation};
use super::{GROWTH, LARGE_RHO, Reached};
use crate::Status;
use crate::numerics::simplex::Ending;
use crate::numerics::{Outcome, jitter};
use crate::problem::{Bilinear, Candidate, DUAL, PRIMAL};
use crate::verify::descent::{Found, Probe};

/// The random costs that move a point along its level edges, in typical terms of the objective: far
/// above the simplex method's tolerance, and far below any real cost.
const TILT: f64 = 1e-6;
/// The random directions in which each face is searched for a saddle, each with both signs.
const TILTS: u64 = 2;
/// The starts have tried the likeliest neighbours already, so the search takes one part in this many
/// of the work that it is offered.
const SHARE: u64 = 4;

pub(super) fn probe(split: &Bilinear, probe: &mut Probe) -> Outcome<Found> {
    let (meter, scale) = (probe.oracle.meter, probe.oracle.scale);
    let mut method = Alternation::placed(split, meter, &scale.unscaled(probe.at.clone()).v);
    let mut reached = match method.is_feasible() {
        true => method.descend()?,
        false => method.close_gap(LARGE_RHO, GROWTH, &mut |_, _| Ok(()))?,
    };
    let [goal, ceiling] =
        [0.0, 2.0].map(|gains| (probe.goal + gains * probe.gain) / scale.upper[0]);
    if reached == Reached::Nothing || method.objective() > ceiling {
        // This is no longer the point, so the search is left to other methods.
        return Ok(Found::Nothing);
    }
    let (patience, mut finished) = (method.patience(probe.work / SHARE), true);
    while reached == Reached::Minimum && method.objective() >= goal {
        let has_gained;
        (has_gained, finished) = method.search_around(patience)?;
        if !has_gained {
            probe.searched |= method.is_stationary;
            break;
        }
        reached = method.descend()?;
    }
    if reached == Reached::Nothing || method.objective() >= goal {
        return Ok(if finished && !method.has_stuck { Found::Nothing } else { Found::OutOfWork });
    }
    let (iterate, objective) = (method.iterate(probe.oracle.model), method.objective());
    Ok(Found::Improved(Candidate { iterate, objective, infeasibility: 0.0 }, Status::from(reached)))
}

impl Alternation<'_> {
    /// From a minimum over both faces, says whether a lower point has been reached, and whether the
    /// search has finished before `patience` work has passed without a gain.
    fn search_around(&mut self, patience: u64) -> Outcome<(bool, bool)> {
        let mut until = self.meter.work() + patience;
        let sides = self.wrong_signs();
        let (mut centre, mut has_gained) = (Centre::new(self), false);
        for (seed, block) in (0..TILTS).flat_map(|seed| [(seed, PRIMAL), (seed, DUAL)]) {
            for sign in [1.0, -1.0] {
                let succeeded = self.tilt(block, (seed, sign), centre.size)?;
                has_gained |= centre.accepts(self, succeeded);
            }
        }
        for side in self.releasable(&sides)? {
            if self.meter.work() >= until {
                return Ok((has_gained, false));
            }
            let succeeded = self.cross(side, Aim::Face, centre.size)?;
            if centre.accepts(self, succeeded) {
                (has_gained, until) = (true, self.meter.work() + patience);
            }
        }
        Ok((has_gained, true))
    }

    /// Moves the factors of the leader's products in one polyhedron as far as its objective is level,
    /// and then descends from the other. Says whether that has reached a minimum.
    fn tilt(&mut self, block: usize, (seed, sign): (u64, f64), size: f64) -> Outcome<bool> {
        let (split, mut random) = (self.split, fastrand::Rng::with_seed(seed));
        let functions = split.couplings.iter().map(|c| &c.function).chain([&split.objective]);
        let products = functions.flat_map(|function| &function.products);
        let across = products.filter(|([a, b], _)| a.0 != b.0).flat_map(|product| product.0);
        self.aim(block, Aim::Face);
        for (_, j) in across.filter(|place| place.0 == block) {
            let cost =
                sign * TILT * jitter(&mut random) * split.typical / self.programs[block].unit(j);
            self.add_cost(block, j, [cost; 2]);
        }
        if self.minimise(block)? == Ending::Unbounded {
            self.follow_ray(block, 1.0);
        }
        self.try_descent(Aim::Face, 1 - block, size)
    }

    /// Those of the `sides` whose partners are not constant on their faces, first those that were seen
    /// at their bounds. If there is none, the leader's multipliers hold at all other solutions of the lower level and of its dual.
    pub fn releasable(&mut self, sides: &[WrongSign]) -> Outcome<Vec<WrongSign>> {
        let (mut centre, mut moves) = (Centre::new(self), vec![(false, false); sides.len()]);
        for block in
            [PRIMAL, DUAL].into_iter().filter(|&b| sides.iter().any(|side| side.block != b))
        {
            let partners = || sides.iter().enumerate().filter(move |entry| entry.1.block != block);
            // A random cost is level in no direction, so a point that minimises it and its negative
            // is the only one.
            for sign in [1.0, -1.0] {
                let mut random = fastrand::Rng::with_seed(0);
                self.aim(block, Aim::Solutions);
                for (_, side) in partners() {
                    let j = self.split.pairs[side.pair][block].index;
                    self.add_cost(
                        block,
                        j,
                        [sign * jitter(&mut random) / self.programs[block].unit(j); 2],
                    );
                }
                let is_known = self.minimise(block)? == Ending::Optimal;
                for (k, side) in partners() {
                    let j = self.split.pairs[side.pair][block].index;
                    moves[k].0 |= !is_known || centre.has_moved(self, block, j);
                    moves[k].1 |= self.distance(block, side.pair) == 0.0;
                }
                centre.accepts(self, false);
            }
        }
        let with = |wanted| sides.iter().zip(&moves).filter(move |e| *e.1 == wanted).map(|e| *e.0);
        Ok(with((true, true)).chain(with((true, false))).collect())
    }
}
