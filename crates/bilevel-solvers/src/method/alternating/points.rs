//! From the problem's variables to the two programmes, and back.

use super::programs::{Aim, Alternation};
use super::{Alternating, LARGE_RHO};
use crate::Status;
use crate::method::LocalMethod;
use crate::numerics::simplex::Ending;
use crate::numerics::{Bound, Outcome};
use crate::problem::bilinear::Place;
use crate::problem::kkt::FREE;
use crate::problem::{DUAL, Duals, Iterate, Monitor, Oracle, PRIMAL, Scaled};
use bilevel_core::internal::Model;

impl Alternation<'_> {
    /// Finds a vertex of each polyhedron within the bounds of the `model`'s integer entries, or else
    /// says why the problem has no solution.
    pub fn prepare(&mut self, model: &Model) -> Outcome<Option<Status>> {
        for &i in &model.integers {
            self.set_bounds(self.split.places[i], model.bounds(i));
        }
        if self.is_cold {
            self.solve_cold(model)?;
        } else if model.integers.is_empty() && self.is_prepared {
            return Ok(None);
        }
        let constrains_duals = self.split.upper_slacks.iter().any(|slack| slack.0 == DUAL);
        let no_dual = if constrains_duals { Status::Infeasible } else { Status::FollowerUnbounded };
        for (block, status) in [(PRIMAL, Status::Infeasible), (DUAL, no_dual)] {
            if self.step(block, Aim::Feasibility)? == Ending::Infeasible {
                return Ok(Some(status));
            }
        }
        self.is_prepared = true;
        Ok(None)
    }

    /// Minimises the follower's first costs over the primal polyhedron. The multipliers of that
    /// programme are a vertex of the dual one, which then needs no pivots of its own.
    fn solve_cold(&mut self, model: &Model) -> Outcome<()> {
        let split = self.split;
        self.aim(PRIMAL, Aim::Feasibility);
        let (x, y) = split.places.split_at(split.nx);
        y.iter()
            .zip(&split.lower_costs)
            .for_each(|(&(_, j), &cost)| self.add_cost(PRIMAL, j, [cost; 2]));
        // At a fixed x, and without the leader's constraints, the follower may fall into parts.
        let fixed = x.iter().zip(&model.start).map(|(&place, &x)| (place, (x, x)));
        let freed = split.upper_slacks.iter().map(|&place| (place, FREE));
        for ((_, j), bounds) in fixed.chain(freed).filter(|change| change.0.0 == PRIMAL) {
            self.restrict(PRIMAL, j, bounds);
        }
        self.programs[PRIMAL].start(self.meter)?;
        if self.minimise(PRIMAL)? == Ending::Optimal {
            let multiplier = |i: usize| self.lower_multiplier(i);
            let multipliers = (0..split.lower_slacks.len()).map(multiplier);
            let point = Vec::from_iter(model.start.iter().copied().chain(multipliers));
            self.place(DUAL, &point);
        }
        self.is_cold = false;
        Ok(())
    }

    /// The multiplier that the primal programme has for one of the follower's constraints.
    fn lower_multiplier(&self, i: usize) -> f64 {
        let Bound { index, sign, limit } = self.split.lower_slacks[i];
        let ((low, high), program) = (self.bounds((PRIMAL, index)), &self.programs[PRIMAL]);
        let is_nearer = (program.value(index) - limit).abs() <= 0.5 * (high - low);
        if is_nearer || low == high { -sign * program.multiplier(index) } else { 0.0 }
    }

    /// Puts one programme at its part of `point`, which holds x, y and the multipliers.
    pub fn place(&mut self, block: usize, point: &[f64]) {
        let (split, mut values) = (self.split, point.to_vec());
        values.resize(split.places.len(), 0.0);
        for &(i, k, c) in &split.definitions {
            values[point.len() + i as usize] += c * values[k as usize];
        }
        let multipliers = &mut values[point.len() - split.lower_slacks.len()..];
        multipliers.iter_mut().zip(&split.lower_slacks).for_each(|(m, side)| *m *= -side.sign);
        let polyhedron = &split.polyhedra[block];
        let mut own = vec![0.0; polyhedron.first_slack];
        let places = split.places.iter().zip(values).filter(|entry| entry.0.0 == block);
        places.for_each(|(&(_, j), value)| own[j] += value);
        for copies in split
            .shared
            .iter()
            .filter(|copies| block == DUAL && copies[DUAL] < polyhedron.first_slack)
        {
            own[copies[DUAL]] = self.value((PRIMAL, copies[PRIMAL]));
        }
        own.into_iter().enumerate().for_each(|(j, value)| self.programs[block].set_value(j, value));
        self.aim(block, Aim::Feasibility);
        self.programs[block].crash(|j| block == DUAL && polyhedron.pairs[j] != [None; 2]);
    }

    /// Goes as near to these `targets` as one polyhedron allows.
    fn approach(&mut self, block: usize, targets: &[(Place, f64)]) -> Outcome<()> {
        let mut changes = Vec::new();
        // Each entry is bounded by its target, and its cost drives it there.
        for &(place, target) in targets.iter().filter(|entry| entry.0.0 == block) {
            let (low, high) = self.bounds(place);
            let (target, rises) = (target.clamp(low, high), self.value(place) < target);
            self.set_bounds(place, if rises { (low, target) } else { (target, high) });
            changes.push((place, (low, high), if rises { -1.0 } else { 1.0 }));
        }
        if changes.is_empty() {
            return Ok(());
        }
        self.aim(block, Aim::Feasibility);
        for &((_, j), _, sign) in &changes {
            self.add_cost(block, j, [sign / self.programs[block].unit(j); 2]);
        }
        let ending = self.minimise(block);
        changes.into_iter().for_each(|(place, bounds, _)| _ = self.set_bounds(place, bounds));
        ending.map(drop)
    }

    /// Goes as near to the x of `point` as the polyhedra allow, and solves the lower level there. If
    /// `point` also holds a y that solves it, that y is kept.
    pub fn solve_lower(&mut self, point: &[f64]) -> Outcome<()> {
        let targets = Vec::from_iter(self.split.places.iter().copied().zip(point.iter().copied()));
        let (x, y) = targets.split_at(self.split.nx);
        [PRIMAL, DUAL].into_iter().try_for_each(|block| self.approach(block, x))?;
        let fix = |&(place, _): &(Place, f64)| {
            let value = self.value(place);
            (place, self.set_bounds(place, (value, value)))
        };
        let bounds = Vec::from_iter(x.iter().map(fix));
        self.approach(PRIMAL, y)?;
        self.minimise_gap()?;
        bounds.into_iter().for_each(|(place, bounds)| _ = self.set_bounds(place, bounds));
        Ok(())
    }

    /// Frees the slacks of the leader's constraints, and returns their bounds.
    pub fn drop_upper_constraints(&mut self) -> Vec<(Place, (f64, f64))> {
        let slacks = self.split.upper_slacks.iter();
        slacks.map(|&place| (place, self.set_bounds(place, FREE))).collect()
    }

    pub fn minimise_gap(&mut self) -> Outcome<()> {
        [DUAL, PRIMAL].into_iter().try_for_each(|block| self.step(block, Aim::Gap).map(drop))
    }

    /// The present point in the user's units. After [`Self::descend`], the programmes' multipliers
    /// are those of the leader.
    pub fn iterate(&self, model: &Model) -> Iterate {
        let (split, n, m) = (self.split, model.nx + model.ny, model.lower.count());
        let value = |k: usize| {
            let ((low, high), value) = (model.bounds(k), self.value(split.places[k]));
            let sign = k.checked_sub(n).map_or(1.0, |i| -split.lower_slacks[i].sign);
            (sign * value).clamp(low, high) + 0.0
        };
        let multiplier = |(block, j): Place| self.programs[block].multiplier(j);
        let along_y =
            (0..model.ny).map(|j| -multiplier((DUAL, split.polyhedra[DUAL].first_slack + j)));
        let adjoint = along_y.chain((0..m).map(|i| self.lower_multiplier(i))).collect();
        let constraints = split.upper_slacks.iter().copied().map(multiplier).collect();
        let duals = Duals { constraints, adjoint, penalty: LARGE_RHO * split.unit };
        Iterate { v: (0..n + m).map(value).collect(), duals }
    }

    /// Tells `monitor` of the present point, and returns it.
    pub fn report(
        &self,
        oracle: &Oracle,
        monitor: &mut Monitor,
        rho: f64,
        stationarity: f64,
    ) -> Outcome<Scaled> {
        let mut iterate = self.iterate(oracle.model);
        iterate.duals.penalty = rho * self.split.unit;
        let infeasibility = (self.gap() * oracle.scale.lower[0]).max(self.violation());
        let iterate = oracle.scale.scaled(&iterate);
        monitor.names = [Alternating.name(), "simplex"];
        monitor
            .step(oracle, &iterate, self.objective(), infeasibility, stationarity)
            .map(|()| iterate)
    }
}
