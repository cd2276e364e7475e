//! The main loop, and the upkeep of values and prices between its steps.

use super::basis::TINY;
use super::pivot::Step;
use super::sparse::Entries;
use super::{Ending, FEASIBLE, NONBASIC, Outdated, Simplex};
use crate::numerics::{Meter, Outcome};
use std::mem::take;

/// The slope that counts as zero, relative to the median cost.
const OPTIMAL: f64 = 1e-9;
/// The rounding in prices, relative to the largest cost that has gone into them.
const ROUNDING: f64 = 1e2 * f64::EPSILON;
/// The factor by which the tolerance may be off before all variables are priced again.
const SLACK: f64 = 8.0;
/// The cost of violating a bound, in median costs. Feasibility comes first, and costs break its ties.
const PENALTY: f64 = 64.0;
/// What touching one entry of a sparse vector costs, in the multiply-adds of a dense product.
const ENTRY_WORK: usize = 12;
/// Values and prices are computed anew once their updates have cost this many times as much.
const REFRESH: usize = 16;
/// The updates after which a basis is factorised anew to bound their rounding, beside one for each row.
const MAX_AGE: usize = 50;
/// Degenerate steps in a row, after which the right-hand side is perturbed by about `SPREAD`.
const STALL: usize = 30;
const SPREAD: f64 = 1e-6;
/// The pivots of one solve, for each variable and slack: far more than it needs without cycling.
const PIVOTS: usize = 20;

/// The scale on which prices were last computed.
#[derive(Clone, Default)]
pub(super) struct Costing {
    /// The median cost, and the slope that counts as zero.
    unit: f64,
    pub tolerance: f64,
    /// Whether the costs are left out, so that the sum of the violations is minimised.
    pub phase_one: bool,
    /// The work since then.
    spent: usize,
}

impl Costing {
    pub fn penalty(&self) -> f64 {
        if self.phase_one { self.unit } else { PENALTY * self.unit }
    }
}

impl Simplex {
    /// Minimises the costs.
    pub fn minimise(&mut self, meter: &Meter) -> Outcome<Ending> {
        let (new, old) = (self.new_costing(false), &self.costing);
        let is_near = |a: f64, b: f64| a <= SLACK * b && b <= SLACK * a;
        if old.phase_one || !is_near(new.tolerance, old.tolerance) {
            self.forget_rounding();
        }
        self.decrease = 0.0;
        let mut offsets = Vec::new();
        let ending = self.iterate(&mut offsets, meter);
        if !offsets.is_empty() {
            self.remove(&mut offsets);
        }
        self.book(meter);
        ending
    }

    fn new_costing(&self, phase_one: bool) -> Costing {
        let curved = self.curvature.size();
        let [unit, largest] =
            self.magnitudes.summary().unwrap_or([if curved > 0.0 { curved } else { 1.0 }; 2]);
        let rounding = if phase_one { 0.0 } else { ROUNDING * largest.max(curved) };
        Costing { unit, tolerance: (OPTIMAL * unit).max(rounding), phase_one, spent: 0 }
    }

    fn book(&mut self, meter: &Meter) {
        let work = take(&mut self.work) + self.basis.take_work();
        self.costing.spent += work;
        meter.add_work(ENTRY_WORK * work);
    }

    /// `offsets` holds the perturbations of the right-hand side.
    fn iterate(&mut self, offsets: &mut Entries, meter: &Meter) -> Outcome<Ending> {
        let (mut stalled, mut random) = (0, fastrand::Rng::with_seed(0));
        // Whether the values and the prices were computed anew since the last step.
        let (mut fresh, mut phase_one) = (false, false);
        self.curvature.restart();
        for iteration in 0..PIVOTS * self.len() + 100 {
            if iteration % 16 == 0 {
                meter.check_clock()?;
            }
            if self.outdated != Outdated::Nothing {
                self.refresh(phase_one, meter);
                fresh = true;
            }
            self.settle();
            let feasible = self.violated == 0;
            if phase_one && feasible {
                (phase_one, self.outdated) = (false, Outdated::Values);
                continue;
            }
            let ending = match self.merits.best().map(|j| self.step(j)) {
                None if feasible => Ending::Optimal,
                None => Ending::Infeasible,
                Some(None) if feasible => Ending::Unbounded,
                Some(None) => Ending::Stuck,
                Some(Some(Step { length, accurate })) => {
                    (fresh, stalled) = (false, if length > FEASIBLE { 0 } else { stalled + 1 });
                    if stalled > STALL {
                        self.perturb(offsets, &mut random);
                    }
                    let is_old = self.basis.age() > MAX_AGE + self.right.len();
                    if !accurate || is_old || self.basis.is_worn() {
                        self.outdated = Outdated::Factors;
                    }
                    continue;
                }
            };
            self.book(meter);
            let is_recent = self.costing.spent < REFRESH * self.refresh_work();
            if !offsets.is_empty() {
                self.remove(offsets);
                fresh = false;
            } else if !feasible && !phase_one {
                (phase_one, self.outdated) = (true, Outdated::Values);
            } else if fresh || (ending == Ending::Optimal && is_recent) {
                return Ok(ending);
            } else {
                self.forget_rounding();
            }
        }
        Ok(Ending::Stuck)
    }

    fn refresh_work(&self) -> usize {
        self.columns.rows.len() + 4 * self.len()
    }

    fn factorise(&mut self) {
        let Self { variables, columns, basis, .. } = self;
        let is_basic = |&j: &u32| variables[j as usize].place != NONBASIC;
        let chosen = Vec::from_iter((0..variables.len() as u32).filter(is_basic));
        basis.factorise(columns, &chosen);
        chosen.iter().for_each(|&j| variables[j as usize].place = NONBASIC);
        basis.variables.iter().zip(0..).for_each(|(&j, place)| variables[j as usize].place = place);
        let mut entries = Vec::new();
        for j in 0..self.len() {
            let is_listed = self.variables[j].place == NONBASIC && self.needs_listing(j);
            self.variables[j].is_listed = is_listed;
            if is_listed {
                entries.extend(self.columns.column(j).map(|(i, v)| (i as u32, j as u32, v)));
            }
        }
        self.rows.refill(self.right.len(), entries.iter().copied());
    }

    /// Computes the basic values and all prices anew.
    fn refresh(&mut self, phase_one: bool, meter: &Meter) {
        if std::mem::replace(&mut self.outdated, Outdated::Nothing) == Outdated::Factors {
            self.factorise();
        }
        for j in 0..self.len() {
            let (variable, [low, high]) = (&mut self.variables[j], self.bounds[j]);
            variable.price = 0.0;
            if variable.place == NONBASIC {
                let value = variable.value.clamp(low, high);
                let near = [low, high, 0.0].into_iter().find(|at| (value - at).abs() <= FEASIBLE);
                if variable.value != near.unwrap_or(value) {
                    variable.value = near.unwrap_or(value);
                    self.moved.insert(j);
                }
            }
            self.unsettled.insert(j);
        }
        self.duals.fill(0.0);
        self.work += self.refresh_work();
        self.book(meter);
        self.costing = self.new_costing(phase_one);
        self.bend_all(self.curvature.weight);
        // Correcting the present values is a step of iterative refinement.
        let residual = (0..).zip(self.residual()).filter(|entry| entry.1.abs() > TINY);
        self.correct(&mut residual.collect());
    }

    /// Moves the basic variables so that they make up for a `residual` in the rows, and empties that.
    fn correct(&mut self, residual: &mut Entries) {
        self.basis.solve(residual);
        for (place, change) in residual.drain(..) {
            let j = self.basis.variables[place as usize] as usize;
            self.move_to(j, self.variables[j].value + change);
            self.unsettled.insert(j);
        }
    }

    /// Brings the slopes, the limits and the prices in line with all changes since the last call.
    fn settle(&mut self) {
        let (mut list, mut residual, mut errors) = take(&mut self.buffers.settling);
        loop {
            self.unsettled.drain_into(&mut list);
            if list.is_empty() {
                break;
            }
            self.work += 4 * list.len();
            for &j in &list {
                if self.variables[j].place == NONBASIC {
                    self.settle_nonbasic(j, &mut residual);
                } else {
                    self.settle_basic(j, &mut errors);
                }
            }
            if !residual.is_empty() {
                self.correct(&mut residual);
            }
        }
        if !errors.is_empty() {
            self.basis.solve_transposed(&mut errors);
            self.reprice(&errors, self.costing.unit, 0.0);
            errors.clear();
        }
        self.buffers.settling = (list, residual, errors);
    }

    #[inline]
    fn slopes(&self, j: usize) -> [f64; 2] {
        if self.costing.phase_one { [0.0; 2] } else { self.costs[j] }
    }

    /// Adds to the `residual` of the rows if the variable has to move into its bounds.
    #[inline]
    fn settle_nonbasic(&mut self, j: usize, residual: &mut Entries) {
        let ([low, high], [below, above]) = (self.bounds[j], self.slopes(j));
        if !self.variables[j].is_listed && self.needs_listing(j) {
            (self.variables[j].price, self.variables[j].is_listed) = (self.price(j), true);
            self.columns.column(j).for_each(|(i, entry)| self.rows.push(i, (j as u32, entry)));
        }
        let (old, value) = (self.variables[j].value, self.variables[j].value.clamp(low, high));
        if (old - value).abs() > FEASIBLE {
            self.move_to(j, value);
            self.append_column(j, old - value, residual);
        }
        let (positive, negative) = (value > FEASIBLE, value < -FEASIBLE);
        let variable = &mut self.variables[j];
        variable.slopes =
            [if positive { above } else { below }, if negative { below } else { above }];
        variable.limits = [low, high];
        if below < above && (positive || negative) {
            variable.limits[usize::from(negative)] = 0.0_f64.clamp(low, high);
        }
        if value <= low + FEASIBLE {
            variable.slopes[0] = f64::NEG_INFINITY;
        }
        if value >= high - FEASIBLE {
            variable.slopes[1] = f64::INFINITY;
        }
        self.violated -= usize::from(take(&mut variable.violation) != 0);
        self.merits.set(j, variable.merit(self.costing.tolerance));
    }

    /// Adds to the `errors`, by place and in median costs, if its price is no longer its slope.
    #[inline]
    fn settle_basic(&mut self, j: usize, errors: &mut Entries) {
        let ([low, high], [below, above]) = (self.bounds[j], self.slopes(j));
        let variable = &mut self.variables[j];
        let value = variable.value;
        let violation = i8::from(value > high + FEASIBLE) - i8::from(value < low - FEASIBLE);
        self.violated += usize::from(violation != 0);
        self.violated -= usize::from(std::mem::replace(&mut variable.violation, violation) != 0);
        variable.limits = match violation {
            0 => [low, high],
            1 => [low, f64::INFINITY],
            _ => [f64::NEG_INFINITY, high],
        };
        variable.slopes = [
            if low >= 0.0 { above } else { below },
            if high <= 0.0 && low < 0.0 { below } else { above },
        ];
        if value.abs() > FEASIBLE {
            variable.above = value > 0.0;
        }
        let penalty = f64::from(violation) * self.costing.penalty();
        let slope = variable.slopes[usize::from(variable.above)] + penalty;
        if slope != variable.price {
            errors.push((variable.place, (slope - variable.price) / self.costing.unit));
            variable.price = slope;
        }
        self.merits.set(j, 0.0);
    }

    /// Moves the basic variables of the last step off their breakpoints, so that no two steps tie.
    fn perturb(&mut self, offsets: &mut Entries, random: &mut fastrand::Rng) {
        self.settle();
        for k in 0..self.buffers.direction.len() {
            let j = self.buffers.direction[k].0 as usize;
            let variable = self.variables[j];
            let [mut low, mut high] = variable.limits;
            if variable.slopes[0] < variable.slopes[1] {
                *(if variable.above { &mut low } else { &mut high }) = 0.0;
            }
            let is_at = |limit: f64| f64::from((variable.value - limit).abs() <= FEASIBLE);
            let by = (is_at(low) - is_at(high))
                * (SPREAD * (1.0 + random.f64())).min(0.5 * (high - low));
            if by != 0.0 && variable.place != NONBASIC {
                self.move_to(j, variable.value + by);
                self.columns.add_to(&mut self.right, by, j);
                self.append_column(j, -by, offsets);
            }
        }
    }

    /// Takes the perturbations back.
    fn remove(&mut self, offsets: &mut Entries) {
        offsets.iter().for_each(|&(i, offset)| self.right[i as usize] += offset);
        self.correct(offsets);
    }
}
