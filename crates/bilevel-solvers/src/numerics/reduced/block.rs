//! One block's simplex basis and superbasic variables, and the steps along their edges.

use super::inverse::{Entries, Inverse, NONE};
use super::model::Model;
use super::polyhedron::Part;
use crate::numerics::refill;

/// What touching one entry of a sparse vector costs, in the multiply-adds of a dense product.
pub(super) const ENTRY_WORK: usize = 16;
/// Smaller entries of an edge never stop a step, as they would be poor pivots.
const PIVOT: f64 = 1e-8;
/// The least pivot of an exchange that is only for convenience.
const SOUND_PIVOT: f64 = 1e-2;
/// A variable that ends within this share of its step from a bound has reached it.
const REACHED: f64 = 1e-12;

#[derive(Clone, Copy)]
pub(super) struct Variable {
    pub value: f64,
    pub low: f64,
    pub high: f64,
    /// Its row in the basis, if it is basic.
    pub place: u32,
    /// Its infinitesimal distance from a bound on which it sits, which breaks ties.
    pub tie: f32,
}

impl Variable {
    #[inline]
    pub fn room(&self) -> f64 {
        (self.value - self.low).min(self.high - self.value)
    }

    /// For an artificial variable, the sign of the constraint's violation. It is 0 once it is fixed.
    pub fn side(&self) -> f64 {
        f64::from(self.high > 0.0) - f64::from(self.low < 0.0)
    }
}

/// What a unit of one nonbasic variable does to the block's variables, and to the aggregates.
#[derive(Clone)]
pub(super) struct Edge {
    /// The nonbasic variable comes last.
    pub z: Entries,
    pub w: Entries,
}

impl Edge {
    pub fn variable(&self) -> usize {
        self.z[self.z.len() - 1].0 as usize
    }

    fn basics(&self) -> &[(u32, f64)] {
        &self.z[..self.z.len() - 1]
    }
}

#[derive(Clone)]
pub(super) struct Block<'a> {
    pub part: &'a Part,
    pub variables: Vec<Variable>,
    /// The basic variable of each row.
    pub basic: Vec<u32>,
    pub inverse: Inverse,
    /// Those of the superbasic variables, which are the nonbasic ones off their bounds.
    pub edges: Vec<Edge>,
    /// The variables that have moved since the model's centre, each with its value there.
    pub moved: Entries,
    pub has_moved: Vec<bool>,
    /// Whether some artificial variable is not fixed at zero.
    pub infeasible: bool,
    pub pivots: usize,
}

impl Block<'_> {
    /// Row singletons go first, as they add no entries. A dependent column leaves the basis for an
    /// artificial variable.
    pub fn factorise(&mut self, model: &mut Model) {
        let Self { part: Part { a, bounds, .. }, variables, basic, inverse, .. } = self;
        // How many columns each row has left, and the exclusive or of their indices.
        let (mut left, columns) = (vec![(0_u32, 0_u32); a.height], basic.clone());
        inverse.clear();
        for &j in &columns {
            variables[j as usize].place = NONE;
            a.column(j as usize).for_each(|(i, _)| left[i] = (left[i].0 + 1, left[i].1 ^ j));
        }
        let mut ready = Vec::from_iter((0..a.height).filter(|&i| left[i].0 == 1));
        while let Some(row) = ready.pop() {
            let (1, j) = left[row] else { continue };
            inverse.push(row, a.column(j as usize));
            (basic[row], variables[j as usize].place) = (j, row as u32);
            for (i, _) in a.column(j as usize) {
                left[i] = (left[i].0 - 1, left[i].1 ^ j);
                ready.extend((left[i].0 == 1).then_some(i));
            }
        }
        let mut rest =
            Vec::from_iter(columns.into_iter().filter(|&j| variables[j as usize].place == NONE));
        rest.sort_by_key(|&j| a.span(j as usize).len());
        for j in rest {
            let column = inverse.solve(a.column(j as usize), &mut model.scratch);
            let open = column
                .iter()
                .filter(|&&(i, v)| !inverse.has_pivot(i as usize) && v.abs() > PIVOT * SOUND_PIVOT);
            if let Some(&(row, _)) = open.max_by(|a, b| a.1.abs().total_cmp(&b.1.abs())) {
                inverse.push(row as usize, column.iter().map(|&(i, v)| (i as usize, v)));
                (basic[row as usize], variables[j as usize].place) = (j, row);
            }
        }
        let open = Vec::from_iter((0..a.height).filter(|&row| !inverse.has_pivot(row)));
        for &row in &open {
            inverse.push(row, a.column(bounds.len() + row));
            (basic[row], variables[bounds.len() + row].place) =
                ((bounds.len() + row) as u32, row as u32);
        }
        model.work += 4 * ENTRY_WORK * inverse.size();
        if !open.is_empty() {
            self.find_edges(model);
        }
    }

    /// Finds the superbasic variables and their edges anew.
    pub fn find_edges(&mut self, model: &mut Model) {
        let free = (0..self.variables.len()).filter(|&j| self.is_superbasic(j));
        self.edges = free.map(|j| self.edge(j, model)).collect();
    }

    pub fn is_superbasic(&self, j: usize) -> bool {
        self.variables[j].place == NONE && self.variables[j].room() > 0.0
    }

    pub fn edge(&self, j: usize, model: &mut Model) -> Edge {
        let Model { scratch, least, .. } = model;
        let mut z = self.inverse.solve(self.part.a.column(j), scratch);
        z.iter_mut().for_each(|entry| *entry = (self.basic[entry.0 as usize], -entry.1));
        z.push((j as u32, 1.0));
        for &(j, a) in &z {
            self.part.t.column(j as usize).for_each(|(k, t)| scratch.add(k, a * t));
            if self.infeasible && j as usize >= self.part.bounds.len() {
                scratch.add(least.len() - 1, a * self.variables[j as usize].side());
            }
        }
        model.work += ENTRY_WORK * (32 + 8 * z.len());
        Edge { z, w: scratch.take(|k| least[k]) }
    }

    /// How far `edge` can go in the direction of `sign`, and the variable that stops it. Its own
    /// variable wins ties.
    pub fn reach(&self, edge: &Edge, sign: f64) -> (f64, usize) {
        let room = |j: usize, a: f64| {
            let Variable { value, low, high, .. } = self.variables[j];
            if a * sign < 0.0 { value - low } else { high - value }
        };
        let mut least = (room(edge.variable(), 1.0), edge.variable());
        for &(j, a) in edge.basics() {
            if room(j as usize, a) < (1.0 - REACHED) * least.0 * a.abs() && a.abs() > PIVOT {
                least = (room(j as usize, a) / a.abs(), j as usize);
            }
        }
        least
    }

    /// The ratio test of a step of length zero, on the infinitesimal distances. It prevents cycling.
    fn break_tie(&mut self, edge: &Edge, sign: f64, stop: usize) -> usize {
        let inwards = |v: &Variable, a: f64| if v.value == v.high { -a * sign } else { a * sign };
        let mut least = (f64::INFINITY, stop);
        for &(j, a) in edge.basics().iter().filter(|entry| entry.1.abs() > PIVOT) {
            let variable = &self.variables[j as usize];
            if variable.low == variable.high {
                return j as usize;
            }
            let length = f64::from(variable.tie) / a.abs();
            if variable.room() == 0.0 && inwards(variable, a) < 0.0 && length < least.0 {
                least = (length, j as usize);
            }
        }
        for &(j, a) in edge.basics() {
            let variable = &mut self.variables[j as usize];
            let tie = f64::from(variable.tie) + least.0 * inwards(variable, a);
            variable.tie = tie.abs().clamp(1e-6, 1e6) as f32;
        }
        self.variables[edge.variable()].tie = least.0.clamp(1e-6, 1e6) as f32;
        least.1
    }

    pub fn advance(&mut self, z: &[(u32, f64)], length: f64) {
        for &(j, a) in z {
            let Variable { value, low, high, .. } = &mut self.variables[j as usize];
            if !std::mem::replace(&mut self.has_moved[j as usize], true) {
                self.moved.push((j, *value));
            }
            let (new, near) = (
                *value + length * a,
                2.0 * REACHED * (length * a).abs() + f64::EPSILON * value.abs(),
            );
            *value = match length * a < 0.0 {
                true if new <= *low + near => *low,
                false if new >= *high - near => *high,
                _ => new,
            };
        }
    }

    /// Makes the variable of `edge` basic in place of `leaving`, and renews the edges that this changes.
    fn pivot(&mut self, edge: &Edge, leaving: usize, model: &mut Model) {
        let row = self.variables[leaving].place;
        let column =
            edge.basics().iter().map(|&(j, a)| (self.variables[j as usize].place as usize, -a));
        self.inverse.push(row as usize, column);
        self.variables[leaving].place = NONE;
        (self.basic[row as usize], self.variables[edge.variable()].place) =
            (edge.variable() as u32, row);
        self.pivots += 1;
        for k in 0..self.edges.len() {
            model.work += 2 * self.edges[k].z.len();
            if self.edges[k].z.iter().any(|entry| entry.0 as usize == leaving) {
                self.edges[k] = self.edge(self.edges[k].variable(), model);
            }
        }
        if self.variables[leaving].room() > 0.0 {
            self.edges.push(self.edge(leaving, model));
        }
        if self.inverse.is_worn() {
            self.factorise(model);
        }
    }

    /// Minimises the model along an `edge` that is not in the list, and keeps it if its variable
    /// ends off its bounds. A slope up to `noise` counts as zero.
    pub fn relax(&mut self, edge: Edge, model: &mut Model, noise: f64) {
        let (own, slope) = (edge.variable(), model.slope(&edge.w));
        model.work += 4 * ENTRY_WORK * edge.z.len();
        if slope.abs() > noise {
            let (sign, (reach, stop)) = (-slope.signum(), self.reach(&edge, -slope));
            if reach == 0.0 && stop != own {
                let leaving = self.break_tie(&edge, sign, stop);
                return self.pivot(&edge, leaving, model);
            }
            let free = slope.abs() / model.curvature(&edge.w);
            let length = if reach.is_finite() { reach.min(free) } else { free.min(model.radius) };
            self.advance(&edge.z, sign * length);
            model.advance(&edge.w, sign * length);
            if length == reach && stop != own {
                return self.pivot(&edge, stop, model);
            }
        }
        // The basis should hold the variables with most room, so that steps end at their own bounds.
        let mut tightest = (0.5 * self.variables[own].room(), own);
        if tightest.0 == 0.0 {
            return;
        }
        for &(j, a) in edge.basics() {
            let room = self.variables[j as usize].room();
            if room < tightest.0 * a.abs() && a.abs() > SOUND_PIVOT {
                tightest = (room / a.abs(), j as usize);
            }
        }
        if tightest.1 == own { self.edges.push(edge) } else { self.pivot(&edge, tightest.1, model) }
    }

    /// Relaxes each superbasic variable once.
    pub fn sweep(&mut self, model: &mut Model, noise: f64) {
        self.edges.reverse();
        for k in (0..self.edges.len()).rev() {
            if k < self.edges.len() {
                let edge = self.edges.swap_remove(k);
                self.relax(edge, model, noise);
            }
        }
    }

    /// Finds the shadow prices and the reduced costs, for this `gradient` by the aggregates.
    pub fn price(&self, gradient: &[f64], Pricing { prices, reduced, .. }: &mut Pricing) {
        let Part { a, t, bounds, .. } = self.part;
        reduced.resize(a.width(), 0.0);
        let (own, artificial) = reduced.split_at_mut(bounds.len());
        t.dots(gradient, own, |reduced, cost| *reduced = cost);
        artificial.fill(0.0);
        for (cost, variable) in
            artificial.iter_mut().zip(&self.variables[bounds.len()..]).filter(|_| self.infeasible)
        {
            *cost = gradient[gradient.len() - 1] * variable.side();
        }
        refill(prices, self.basic.iter().map(|&j| reduced[j as usize]));
        self.inverse.solve_transposed(prices);
        reduced.truncate(bounds.len());
        a.dots(prices, reduced, |reduced, paid| *reduced -= paid);
    }

    /// Lists the variables on bounds whose reduced costs have the wrong sign by more than `noise`.
    pub fn find_candidates(&self, noise: f64, Pricing { reduced, candidates, .. }: &mut Pricing) {
        const RUN: usize = 16;
        candidates.clear();
        let most = if self.part.capped { noise } else { f64::INFINITY };
        let is_large = |reduced: f64| (reduced < -noise) | (reduced > most);
        // Without an early exit, the test of a run vectorises.
        let runs = reduced
            .chunks(RUN)
            .enumerate()
            .filter(|run| run.1.iter().fold(false, |any, &r| any | is_large(r)));
        for (j, &reduced) in
            runs.flat_map(|(k, run)| (RUN * k..).zip(run)).filter(|entry| is_large(*entry.1))
        {
            let Variable { value, low, high, place, .. } = self.variables[j];
            if value == if reduced < 0.0 { low } else { high } && place == NONE && low < high {
                candidates.push((j as u32, reduced.abs()));
            }
        }
        candidates.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
    }
}

/// The results of pricing one block.
#[derive(Default)]
pub(super) struct Pricing {
    pub prices: Vec<f64>,
    reduced: Vec<f64>,
    /// With the sizes of their reduced costs, the largest first.
    pub candidates: Entries,
}
