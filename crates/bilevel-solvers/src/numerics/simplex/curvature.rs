//! A convex quadratic in the cost, as in the reduced-gradient method of Murtagh and Saunders (1978).
//!
//! A step may now end between breakpoints, which leaves its variable *superbasic*. Single edges are
//! cheap to follow, and suffice while superbasic variables hardly affect each other. Once those take
//! turns without reaching a breakpoint, they move together along conjugate directions.

use super::pivot::Step;
use super::sparse::Entries;
use super::{NONBASIC, Simplex, Variable};
use crate::numerics::{Columns, max_abs};
use std::sync::Arc;

/// A curvature below this share of its terms' magnitudes is what rounding has left of zero.
const FLAT: f64 = 1e-12;

#[derive(Clone, Default)]
pub(super) struct Curvature {
    hessian: Arc<Columns>,
    /// The variables that it has entries for, and the largest of those.
    support: Arc<[usize]>,
    largest: f64,
    /// The factor on it.
    pub weight: f64,
    /// The variables whose steps have ended between breakpoints since the last one that did not, how
    /// many such steps there were, and whether each variable is listed.
    superbasic: Vec<usize>,
    steps: usize,
    listed: Vec<bool>,
    /// The last conjugate direction in those variables, and its squared preconditioned gradient.
    last: (Vec<f64>, f64),
}

impl Curvature {
    /// The size of its entries.
    pub fn size(&self) -> f64 {
        self.weight * self.largest
    }

    pub fn restart(&mut self) {
        self.superbasic.drain(..).for_each(|j| self.listed[j] = false);
        self.last.0.clear();
        self.steps = 0;
    }

    /// Notes that a step along the edge of `j` has been `blocked` by a breakpoint, or has not.
    pub fn note(&mut self, j: usize, blocked: bool) {
        self.last.0.clear();
        if blocked {
            self.restart();
        } else {
            self.steps += 1;
            self.list(j);
        }
    }

    fn list(&mut self, j: usize) {
        if !std::mem::replace(&mut self.listed[j], true) {
            self.superbasic.push(j);
        }
    }

    /// Whether this variable is superbasic, and those have had two turns each.
    pub fn wants_conjugate(&self, variable: &Variable) -> bool {
        self.steps > 2 * self.superbasic.len() && variable.slopes[0] == variable.slopes[1]
    }
}

impl Simplex {
    /// Adds `w vᵀ H v / 2` to the costs, for a positive semidefinite `hessian` H of all variables and
    /// slacks. The weight w is zero until it is set.
    pub fn with_hessian(mut self, mut hessian: Columns) -> Self {
        for j in 0..hessian.width() {
            for k in hessian.span(j) {
                hessian.values[k] *= self.units[j] * self.units[hessian.rows[k] as usize];
            }
        }
        self.curvature = Curvature {
            support: (0..hessian.width()).filter(|&j| !hessian.span(j).is_empty()).collect(),
            largest: max_abs(&hessian.values),
            listed: vec![false; self.len()],
            hessian: Arc::new(hessian),
            ..Curvature::default()
        };
        self
    }

    pub fn set_hessian_weight(&mut self, weight: f64) {
        if !self.curvature.support.is_empty() && weight != self.curvature.weight {
            self.bend_all(weight - self.curvature.weight);
            self.curvature.weight = weight;
        }
    }

    /// Takes `factor` times column `j` of the Hessian off the prices.
    pub(super) fn bend(&mut self, j: usize, factor: f64) {
        for (i, entry) in self.curvature.hessian.column(j).filter(|_| !self.costing.phase_one) {
            self.variables[i].price -= factor * entry;
            self.unsettled.insert(i);
            self.work += 1;
        }
    }

    /// Takes `factor` times the quadratic's gradient off the prices.
    pub(super) fn bend_all(&mut self, factor: f64) {
        for &j in self.curvature.support.clone().iter() {
            self.bend(j, factor * self.variables[j].value);
        }
    }

    /// The cost's second derivative along the direction of a step.
    pub(super) fn curvature_along_direction(&mut self) -> f64 {
        if self.curvature.weight == 0.0 || self.costing.phase_one {
            return 0.0;
        }
        let (direction, rates) = (&self.buffers.direction, &mut self.buffers.row);
        direction.iter().for_each(|&(j, rate)| rates[j as usize] = rate);
        let (mut sum, mut size) = (0.0, 0.0);
        for &(j, rate) in direction {
            for (i, entry) in self.curvature.hessian.column(j as usize) {
                let term = rate * entry * rates[i];
                (sum, size, self.work) = (sum + term, size + term.abs(), self.work + 1);
            }
        }
        direction.iter().for_each(|&(j, _)| rates[j as usize] = 0.0);
        let noise = FLAT * size.max(FLAT * self.curvature.largest);
        if sum > noise { self.curvature.weight * sum } else { 0.0 }
    }

    /// One step of conjugate gradients on the superbasic variables, of which `j` is one.
    pub(super) fn conjugate_step(&mut self, j: usize) -> Option<Step> {
        self.curvature.list(j);
        let Curvature { superbasic, last: (rates, last), steps, .. } = &mut self.curvature;
        let gain = |&j: &usize| {
            let variable = &self.variables[j];
            let is_free = variable.slopes[0] == variable.slopes[1] && variable.place == NONBASIC;
            if is_free { variable.gains()[1] } else { 0.0 }
        };
        let gains = Vec::from_iter(superbasic.iter().map(gain));
        let square: f64 = gains.iter().map(|gain| gain * gain).sum();
        // A variable that joins, or comes to rest on a breakpoint, restarts the iteration.
        let goes_on = rates.len() == gains.len()
            && rates.iter().zip(&gains).map(|(r, g)| r * g).sum::<f64>().abs() < 0.1 * *last
            && superbasic
                .iter()
                .all(|&j| self.variables[j].slopes[0] == self.variables[j].slopes[1]);
        let momentum = if goes_on { square / *last } else { 0.0 };
        rates.resize(gains.len(), 0.0);
        rates.iter_mut().zip(&gains).for_each(|(rate, gain)| *rate = gain + momentum * *rate);
        (*last, *steps) = (square, *steps + 2);
        let norm = max_abs(&*rates);
        let gain = rates.iter().zip(&gains).map(|(rate, gain)| rate * gain).sum::<f64>() / norm;
        let moves = superbasic.iter().zip(&*rates).filter(|entry| *entry.1 != 0.0);
        let rates = Entries::from_iter(moves.map(|(&j, rate)| (j as u32, rate / norm)));

        self.follow(&rates);
        let (length, block) = self.advance(gain)?;
        let Some(block) = block else {
            return Some(Step { length: f64::INFINITY, accurate: true });
        };
        self.curvature.restart();
        let accurate = self.variables[block.variable].place == NONBASIC
            || self.replace_by_one_of(block.variable, &rates);
        Some(Step { length, accurate })
    }

    /// Exchanges `leaving` for the one of these `candidates` that has the largest pivot.
    fn replace_by_one_of(&mut self, leaving: usize, candidates: &[(u32, f64)]) -> bool {
        let mut row = vec![(self.variables[leaving].place, 1.0)];
        self.basis.solve_transposed(&mut row);
        let duals = &mut self.buffers.row;
        row.iter().for_each(|&(i, dual)| duals[i as usize] = dual);
        let pivots = candidates.iter().map(|&(j, _)| (j, self.columns.dot(j as usize, duals)));
        let best = pivots.max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()));
        row.iter().for_each(|&(i, _)| duals[i as usize] = 0.0);
        best.is_some_and(|(j, pivot)| {
            self.follow(&[(j, 1.0)]);
            self.exchange((j as usize, self.variables[j as usize].slopes[0]), leaving, pivot)
        })
    }
}
