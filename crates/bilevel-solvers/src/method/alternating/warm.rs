//! Starts and tree nodes, each warm-started from the vertices of the last.

use super::programs::{Aim, Alternation};
use super::{GROWTH, LARGE_RHO, Reached, SMALL_RHO};
use crate::Status;
use crate::method::{Turn, WarmSolver};
use crate::numerics::Outcome;
use crate::numerics::simplex::Vertex;
use crate::problem::{Candidate, DUAL, Iterate, Monitor, Oracle, PRIMAL, sample_x};
use bilevel_core::internal::Model;

/// The range of the first ρ of a random start: from forgetting the start to staying near it.
const PENALTIES: (f64, f64) = (0.1, 10.0);
/// The first ρ of a tree's node, and its growth. At 1 both levels weigh the same, which frees the
/// point from its last face, and is exact in a zero-sum game.
const NODE: (f64, f64) = (1.0, 3.0);
/// The factor on ρ in the first start, which is the only one that a large problem gets.
const FIRST_GROWTH: f64 = 1.2;
/// The weight of the pairs that are to close last: enough for the others to close before they count.
const PAID: f64 = 0.01;
/// The divisors on the work of a start, and of all starts, that give the patience of the searches of
/// adjacent faces and of alternative duals. Their gains come early or not at all.
const EXPLORING: u64 = 3;
const LAST: u64 = 16;

/// Where a seeded start begins. Different kinds end in different places far more often than seeds do.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// At the high-point relaxation, where the leader picks y too.
    Relaxed,
    /// Likewise, with random weights on the products, which change the order in which they close.
    Weighted,
    /// At the highest x, where prices or capacities are at their limits.
    Highest,
    /// At a random vertex of the box, or at a random point.
    BoxVertex,
    Sampled,
    /// At the best minimum so far, with random weights.
    Perturbed,
}

pub(super) struct Vertices<'a> {
    pub method: Alternation<'a>,
    pub oracle: Oracle<'a>,
    /// The lowest minimum.
    pub best: Option<(f64, [Vertex; 2])>,
}

impl WarmSolver for Vertices<'_> {
    fn start(&mut self, turn: Turn, monitor: &mut Monitor) -> Outcome<(Iterate, Status)> {
        if let Some(status) = self.method.prepare(self.oracle.model)? {
            return Ok((self.method.iterate(self.oracle.model), status));
        }
        let reached = match turn {
            Turn::Given(point) => {
                self.method.solve_lower(point)?;
                self.close_gap(LARGE_RHO, GROWTH, monitor)?
            }
            Turn::Seeded(index) => self.seeded(index, monitor)?,
            Turn::Last => {
                self.method.set_weights(|_, _| 1.0);
                self.best.iter().for_each(|(_, vertices)| self.method.restore(vertices));
                self.method.search_duals(self.method.patience(self.oracle.meter.work() / LAST))?
            }
        };
        let stationarity = if reached == Reached::Minimum { 0.0 } else { f64::INFINITY };
        self.method.report(&self.oracle, monitor, LARGE_RHO, stationarity)?;
        let lowest = self.best.as_ref().map_or(f64::INFINITY, |best| best.0);
        if reached == Reached::Minimum && self.method.is_below(lowest) {
            self.best = Some((self.method.objective(), self.method.save()));
        }
        let end = self.method.iterate(self.oracle.model);
        if reached == Reached::Ray {
            // So far along a ray, the vertices are too inaccurate for a warm start.
            self.method = Alternation::new(self.method.split, self.oracle.meter);
        }
        Ok((end, reached.into()))
    }

    fn respond(&mut self, x: &[f64]) -> Outcome<Option<Candidate>> {
        let (method, model) = (&mut self.method, self.oracle.model);
        if method.prepare(model)?.is_some() {
            return Ok(None);
        }
        method.solve_lower(x)?;
        let (iterate, objective) = (method.iterate(model), method.objective());
        Ok(method.is_feasible().then_some(Candidate { iterate, objective, infeasibility: 0.0 }))
    }

    fn move_to(&mut self, model: &Model, x: &[f64]) -> Outcome<()> {
        let method = &mut self.method;
        if method.prepare(model)?.is_some() {
            return Ok(());
        }
        let bounds = method.drop_upper_constraints();
        let solved = method.solve_lower(x);
        bounds.into_iter().rev().for_each(|(place, bounds)| _ = method.set_bounds(place, bounds));
        solved?;
        // Each polyhedron becomes feasible again as the other's point would have it.
        let first = model.integers.first().map_or(PRIMAL, |&i| method.split.places[i].0);
        [first, 1 - first]
            .into_iter()
            .try_for_each(|block| method.step(block, Aim::Penalty(NODE.0)).map(drop))
    }

    fn resolve(&mut self, model: &Model) -> Outcome<Option<(Candidate, Status)>> {
        let method = &mut self.method;
        if method.prepare(model)?.is_some() {
            return Ok(None);
        }
        let is_free = |i: &usize| model.x.low[*i] < model.x.high[*i];
        let mut end = method.descend_from(NODE, model)?;
        // Other integers may call for quite different prices, which a descent from the last ones misses.
        if !model.integers.iter().any(is_free)
            && (0..model.nx).any(|i| is_free(&i))
            && end.1 == Status::Converged
        {
            method.step(PRIMAL, Aim::Upper)?;
            let fresh = method.descend_from((SMALL_RHO, GROWTH), model)?;
            if fresh.1 != Status::Stalled && fresh.0.objective < end.0.objective {
                end = fresh;
            }
        }
        Ok(Some(end))
    }
}

impl Alternation<'_> {
    /// Closes the gap from this ρ by this growth, and returns where that ends.
    fn descend_from(
        &mut self,
        (rho, growth): (f64, f64),
        model: &Model,
    ) -> Outcome<(Candidate, Status)> {
        let status = Status::from(self.close_gap(rho, growth, &mut |_, _| Ok(()))?);
        let infeasibility = if status == Status::Stalled { f64::INFINITY } else { 0.0 };
        let (iterate, objective) = (self.iterate(model), self.objective());
        Ok((Candidate { iterate, objective, infeasibility }, status))
    }

    /// Where F holds a price times a quantity, lets the pairs of that quantity close last. By strong
    /// duality, such a payment plus the products of all the other pairs is linear in a market.
    fn spare_paid_quantities(&mut self) {
        let (split, mut is_price) = (self.split, vec![false; self.programs[DUAL].len()]);
        let multipliers = &split.places[split.nx + split.lower_costs.len()..];
        multipliers[..split.lower_slacks.len()].iter().for_each(|&(_, j)| is_price[j] = true);
        self.set_weights(|k, weight| {
            let mut factors = split.polyhedra[PRIMAL].products.column(split.pairs[k][PRIMAL].index);
            if factors.any(|(j, _)| is_price[j]) { PAID * weight } else { weight }
        });
    }
}

impl Vertices<'_> {
    /// Goes to the beginning of start number `index`, and returns its first ρ.
    fn begin(&mut self, index: usize) -> Outcome<f64> {
        use Kind::*;
        let later = [Weighted, Perturbed, BoxVertex, Weighted, Perturbed, Sampled];
        let kind =
            if index < 2 { [Relaxed, Highest][index] } else { later[(index - 2) % later.len()] };
        let Self { method, oracle, best } = self;
        let (model, mut random) = (oracle.model, fastrand::Rng::with_seed(index as u64));
        let penalty = PENALTIES.0 * (PENALTIES.1 / PENALTIES.0).powf(random.f64());
        match kind {
            Weighted | Perturbed => method.randomise_weights(&mut random),
            _ => method.set_weights(|_, _| 1.0),
        }
        if kind == Relaxed || (kind == Weighted && index % 2 == 1) {
            method.spare_paid_quantities();
        }
        match kind {
            Relaxed | Weighted => method.step(PRIMAL, Aim::Upper).map(|_| SMALL_RHO),
            Perturbed => {
                best.iter().for_each(|(_, vertices)| method.restore(vertices));
                Ok(penalty)
            }
            Highest | BoxVertex | Sampled => {
                let mut x = sample_x(model, oracle.scale, index, false);
                for (i, x) in x.iter_mut().enumerate().filter(|_| kind != Sampled) {
                    let high = kind == Highest || random.bool();
                    let limit = if high { model.x.high[i] } else { model.x.low[i] };
                    *x = if limit.is_finite() { limit } else { *x };
                }
                method.solve_lower(&x).map(|()| if kind == Highest { LARGE_RHO } else { penalty })
            }
        }
    }

    /// Closes the gap from `rho` by this `growth`.
    fn close_gap(&mut self, rho: f64, growth: f64, monitor: &mut Monitor) -> Outcome<Reached> {
        let Self { method, oracle, .. } = self;
        let report = &mut |method: &Alternation, rho| {
            method.report(oracle, monitor, rho, f64::INFINITY).map(drop)
        };
        method.close_gap(rho, growth, report)
    }

    /// Takes start number `index`, and then searches the adjacent faces.
    fn seeded(&mut self, index: usize, monitor: &mut Monitor) -> Outcome<Reached> {
        let (began, rho) = (self.oracle.meter.work(), self.begin(index)?);
        let reached =
            self.close_gap(rho, if index == 0 { FIRST_GROWTH } else { GROWTH }, monitor)?;
        if reached != Reached::Minimum {
            return Ok(reached);
        }
        let Self { method, oracle, .. } = self;
        method.report(oracle, monitor, LARGE_RHO, 0.0)?;
        method.set_weights(|_, _| 1.0);
        // The first start has paid for the scaling and the first bases too.
        let cost = oracle.meter.work() - if index == 0 { 0 } else { began };
        method.explore(method.patience(cost / EXPLORING))
    }
}
