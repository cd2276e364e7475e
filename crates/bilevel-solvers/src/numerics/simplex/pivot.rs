//! One step of the simplex method: a ratio test that passes breakpoints, and the exchange.

use super::sparse::Entries;
use super::{FEASIBLE, NONBASIC, Simplex, Variable};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::mem::take;

/// Smaller entries of the entering column are taken for rounding, and never block it.
const PIVOT: f64 = 1e-9;
/// The relative disagreement between two computations of a pivot that calls for new factors.
const ACCURATE: f64 = 1e-8;
/// What updating a variable's value or price costs, in the entries of a solve.
const UPDATE_WORK: usize = 4;

pub(super) struct Step {
    pub length: f64,
    /// Whether the factors are still accurate.
    pub accurate: bool,
}

/// A value of a variable at which the cost's slope along a direction rises by `jump`.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Breakpoint {
    pub variable: usize,
    pub rate: f64,
    at: f64,
    length: f64,
    jump: f64,
}

#[derive(Clone, Default)]
pub(super) struct Buffers {
    /// The variables that the last step moved, with their rates.
    pub direction: Entries,
    /// A row of the basis's inverse; the same times the nonbasic columns; and the nonzeros of that.
    pub duals: Entries,
    pub row: Vec<f64>,
    touched: Vec<u32>,
    breakpoints: Vec<Breakpoint>,
    queue: Vec<Reverse<(u64, usize)>>,
    pub settling: (Vec<usize>, Entries, Entries),
}

impl Buffers {
    pub fn new(len: usize) -> Self {
        Self { row: vec![0.0; len], ..Self::default() }
    }
}

impl Variable {
    /// How fast the cost falls as a nonbasic variable moves down, and as it moves up.
    #[inline]
    pub fn gains(&self) -> [f64; 2] {
        [self.slopes[0] - self.price, self.price - self.slopes[1]]
    }

    /// The squared slope for each unit of its edge's length, if that descends.
    #[inline]
    pub fn merit(&self, tolerance: f64) -> f64 {
        let [down, up] = self.gains();
        let gain = if up > down { up } else { down };
        if gain > tolerance { (gain * gain / self.weight).max(f64::MIN_POSITIVE) } else { 0.0 }
    }
}

impl Simplex {
    /// Descends along the edge of variable `j`, unless that has no end.
    pub(super) fn step(&mut self, j: usize) -> Option<Step> {
        if self.curvature.wants_conjugate(&self.variables[j]) {
            return self.conjugate_step(j);
        }
        let [down, up] = self.variables[j].gains();
        let (sign, gain) = if up > down { (1.0, up) } else { (-1.0, down) };
        self.follow(&[(j as u32, 1.0)]);
        self.buffers.direction.iter_mut().for_each(|entry| entry.1 *= sign);
        let (length, block) = self.advance(gain)?;
        self.curvature.note(j, block.is_some());
        let Some(block) = block.filter(|block| block.variable != j) else {
            return Some(Step { length, accurate: true });
        };
        let slope = self.variables[j].slopes[usize::from(sign > 0.0)];
        let value = self.variables[j].value;
        self.variables[j].above = value + sign * 2.0 * FEASIBLE > 0.0;
        let accurate = self.exchange((j, slope), block.variable, -sign * block.rate);
        Some(Step { length, accurate })
    }

    /// Sets the direction in which the basic variables follow these nonbasic `rates`.
    pub(super) fn follow(&mut self, rates: &[(u32, f64)]) {
        let mut direction = take(&mut self.buffers.direction);
        direction.clear();
        rates.iter().for_each(|&(j, rate)| self.append_column(j as usize, rate, &mut direction));
        self.basis.solve(&mut direction);
        let variables = &self.basis.variables;
        direction.iter_mut().for_each(|entry| *entry = (variables[entry.0 as usize], -entry.1));
        direction.extend(rates);
        self.buffers.direction = direction;
    }

    /// Goes to the minimum along the direction, on which the cost first falls at this `gain`.
    /// Returns the length of the step and the breakpoint that ends it, unless it has no end.
    pub(super) fn advance(&mut self, gain: f64) -> Option<(f64, Option<Breakpoint>)> {
        self.work += UPDATE_WORK * self.buffers.direction.len();
        self.find_breakpoints(gain);
        let (length, block) = self.pass_breakpoints(gain)?;
        self.decrease += if length > FEASIBLE { length * gain } else { 0.0 };
        if length > 0.0 {
            self.shift(length);
        }
        if let Some(block) = block {
            self.move_to(block.variable, block.at);
            self.unsettled.insert(block.variable);
        }
        Some((length, block))
    }

    /// After [`Ending::Unbounded`](super::Ending::Unbounded), the variables on the ray and their rates.
    pub fn ray(&self) -> impl Iterator<Item = (usize, f64)> {
        self.buffers.direction.iter().map(|&(j, rate)| (j as usize, rate * self.units[j as usize]))
    }

    /// Goes this many units along that ray.
    pub fn follow_ray(&mut self, length: f64) {
        // Far out, what rounding has left in place of a zero would count.
        self.buffers.direction.retain(|entry| entry.1.abs() > FEASIBLE);
        self.shift(length);
    }

    fn shift(&mut self, length: f64) {
        let direction = take(&mut self.buffers.direction);
        for &(j, rate) in &direction {
            let variable = &self.variables[j as usize];
            let value = variable.value + length * rate;
            let is_outside =
                (value < variable.limits[0] - FEASIBLE) | (value > variable.limits[1] + FEASIBLE);
            let has_crossed =
                (variable.slopes[0] < variable.slopes[1]) & (variable.above != (value > 0.0));
            if is_outside | has_crossed | (variable.violation != 0) | (variable.place == NONBASIC) {
                self.unsettled.insert(j as usize);
            }
            self.move_to(j as usize, value);
        }
        self.buffers.direction = direction;
    }

    /// Lists the breakpoints along the direction, up to one that alone ends a descent at this `gain`.
    fn find_breakpoints(&mut self, gain: f64) {
        let Buffers { direction, breakpoints, .. } = &mut self.buffers;
        breakpoints.clear();
        let mut longest = f64::INFINITY;
        for &(j, rate) in direction.iter().filter(|entry| entry.1.abs() > PIVOT) {
            let (j, variable) = (j as usize, &self.variables[j as usize]);
            let (rises, speed, sign) = (rate > 0.0, rate.abs(), 1.0_f64.copysign(rate));
            let mut add = |at: f64, jump: f64, applies: bool| {
                let room = (at - variable.value) * sign;
                if applies & (room < longest * speed) {
                    let (length, jump) = (room.max(0.0) / speed, jump * speed);
                    if jump >= gain {
                        longest = longest.min(length + 0.5 * FEASIBLE / speed);
                    }
                    breakpoints.push(Breakpoint { variable: j, rate, at, length, jump });
                }
            };
            add(variable.limits[usize::from(rises)], f64::INFINITY, true);
            let jump = variable.slopes[1] - variable.slopes[0];
            add(0.0, jump, (jump > 0.0) & (variable.above != rises) & (variable.place != NONBASIC));
            if variable.violation != 0 {
                let returns = rises == (variable.violation < 0);
                add(self.bounds[j][usize::from(!rises)], self.costing.penalty(), returns);
            }
        }
        breakpoints.retain(|breakpoint| breakpoint.length <= longest);
    }

    /// Passes breakpoints until the slope turns. Each may be overshot by half of the tolerance, and
    /// of those that can then end the step, the fastest is the best pivot (Harris, 1973).
    fn pass_breakpoints(&mut self, gain: f64) -> Option<(f64, Option<Breakpoint>)> {
        let curvature = self.curvature_along_direction();
        let Buffers { breakpoints, queue, .. } = &mut self.buffers;
        let relaxed = |b: &Breakpoint| b.length + 0.5 * FEASIBLE / b.rate.abs();
        queue.clear();
        queue.extend(
            breakpoints.iter().enumerate().map(|(k, b)| Reverse((relaxed(b).to_bits(), k))),
        );
        self.work += UPDATE_WORK * queue.len();
        let (mut heap, mut left) = (BinaryHeap::from(take(queue)), gain);
        let (mut passed, mut end) = (0.0, None);
        while let Some(Reverse((_, k))) = heap.pop() {
            let next = breakpoints[k];
            if curvature * next.length > left {
                break;
            }
            // The sum of the violations has a minimum, whatever rounding says of its slope.
            let is_last = self.costing.phase_one && heap.is_empty();
            if is_last || next.jump + curvature * next.length >= left - ACCURATE * gain {
                let rivals = heap.iter().map(|entry| breakpoints[entry.0.1]);
                let within = rivals.filter(|rival| rival.length <= relaxed(&next));
                end =
                    Some(within.fold(next, |a, b| if b.rate.abs() > a.rate.abs() { b } else { a }));
                break;
            }
            (left, passed) = (left - next.jump, next.length);
            self.variables[next.variable].above = next.rate > 0.0;
            self.unsettled.insert(next.variable);
        }
        *queue = heap.into_vec();
        match end {
            Some(end) => Some((end.length, Some(end))),
            None => (curvature > 0.0).then(|| ((left / curvature).max(passed), None)),
        }
    }

    /// Lets a variable enter the basis at this `slope`, in place of `leaving`, whose entry in the last
    /// solved column is the `pivot`. Says whether the factors are still accurate.
    pub(super) fn exchange(
        &mut self,
        (entering, slope): (usize, f64),
        leaving: usize,
        pivot: f64,
    ) -> bool {
        let (place, mut duals) = (self.variables[leaving].place, take(&mut self.buffers.duals));
        let check = self.basis.exchange(place, entering as u32, &mut duals);
        for (i, _) in self.columns.column(entering) {
            self.work += self.rows.get(i).len() / 4;
            self.rows.remove(i, entering as u32);
        }
        // Devex estimates only grow, but the length of the entering variable's edge is known.
        let squares: f64 = self.buffers.direction.iter().map(|entry| entry.1 * entry.1).sum();
        let weight = self.variables[entering].weight.min(squares) / (pivot * pivot);
        let change = (slope - self.variables[entering].price) / pivot;
        self.reprice(&duals, change, weight);
        self.buffers.duals = duals;
        self.variables[leaving].price += change;
        self.variables[leaving].is_listed = false;

        let variable = &mut self.variables[entering];
        (variable.place, variable.price) = (self.basis.variables.len() as u32 - 1, slope);
        let variable = &mut self.variables[leaving];
        (variable.place, variable.weight) = (NONBASIC, weight.max(1.0));
        self.unsettled.insert(entering);
        self.unsettled.insert(leaving);
        (check - pivot).abs() <= ACCURATE * pivot.abs()
    }

    /// Adds `factor` times these `duals` to those of the rows. If they are the row of a pivot, then
    /// `weight` is the squared length of the leaving variable's edge.
    pub(super) fn reprice(&mut self, duals: &[(u32, f64)], factor: f64, weight: f64) {
        let Buffers { row, touched, .. } = &mut self.buffers;
        let mut count = 0;
        for &(i, dual) in duals {
            self.duals[i as usize] += factor * dual;
            let entries = self.rows.get(i as usize);
            if touched.len() < count + entries.len() {
                touched.resize(count + entries.len(), 0);
            }
            self.work += 1 + entries.len();
            for &(j, entry) in entries {
                // Without a branch, which would be mispredicted about every other time.
                touched[count] = j;
                count += usize::from(row[j as usize] == 0.0);
                row[j as usize] += dual * entry;
            }
        }
        self.work += UPDATE_WORK * count;
        for j in touched[..count].iter().map(|&j| j as usize) {
            let (entry, variable) = (take(&mut row[j]), &mut self.variables[j]);
            let grown = weight * entry * entry;
            variable.price += factor * entry;
            variable.weight = if grown > variable.weight { grown } else { variable.weight };
            self.merits.set(j, variable.merit(self.costing.tolerance));
        }
    }
}
