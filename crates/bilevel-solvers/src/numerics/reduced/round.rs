//! One round: pricing, steps on the superbasic variables, and the check of their sum against the objective.

use super::block::{Block, ENTRY_WORK, Pricing};
use super::model::Model;
use super::{Objective, ROUNDING, Reduced, inverse};
use crate::numerics::{CHEAP_WORK, Meter, Outcome, clip, dot, max_abs, refill};

/// The Newton steps on one model, which end once the reduced gradient has fallen to this share.
const STEPS: usize = 4;
const REDUCTION: f64 = 0.03;
/// What an evaluation costs for each aggregate, and what a pivot costs, in multiply-adds.
const EXPANSION_WORK: usize = 600;
const PIVOT_WORK: usize = 20_000;

impl Reduced<'_> {
    /// The largest entry of the model's reduced gradient.
    pub(super) fn face_error(&self) -> f64 {
        max_abs(
            self.blocks.iter().flat_map(|block| &block.edges).map(|edge| self.model.slope(&edge.w)),
        )
    }

    /// Lowers the model, unless its centre is optimal within the `goal`. Says whether it did.
    pub(super) fn round(&mut self, goal: f64, meter: &Meter) -> Outcome<bool> {
        // Pricing waits while the superbasic variables are unsettled, and their steps have cost less.
        if self.error <= goal || self.unpriced >= self.polyhedron.size * ENTRY_WORK {
            self.price_blocks(goal, meter)?;
        }
        let began = self.model.work;
        if self.error > goal {
            for step in 0..=STEPS {
                self.blocks.iter_mut().for_each(|block| block.sweep(&mut self.model, 0.1 * goal));
                if step == STEPS || self.face_error() <= (REDUCTION * self.error).max(0.3 * goal) {
                    break;
                }
                self.newton();
            }
        }
        self.unpriced += self.model.work - began + self.model.shift.len() * EXPANSION_WORK;
        meter.add_work(std::mem::take(&mut self.model.work));
        Ok(self.error > goal || self.blocks.iter().any(|block| !block.moved.is_empty()))
    }

    /// Lets the variables leave their bounds that lower the model, block after block.
    fn price_blocks(&mut self, goal: f64, meter: &Meter) -> Outcome<()> {
        let mut pricing = Pricing::default();
        (self.price, self.unpriced) = (0.0, 0);
        for block in &mut self.blocks {
            // After many pivots, other variables have become attractive.
            for _ in 0..2 {
                let (model, began) = (&mut self.model, block.pivots);
                block.price(&model.gradient, &mut pricing);
                let price = max_abs(&pricing.prices);
                let noise =
                    goal.max(10.0 * ROUNDING * price).max(0.01 * self.error.min(1e-3 * price));
                block.find_candidates(noise, &mut pricing);
                model.work += ENTRY_WORK
                    * (block.inverse.size() + block.part.a.rows.len() + block.part.t.rows.len());
                self.price = self.price.max(price);
                for &(j, reduced) in &pricing.candidates {
                    self.error = self.error.max(reduced);
                    let (j, variable) = (j as usize, &block.variables[j as usize]);
                    if variable.place == inverse::NONE && variable.room() == 0.0 {
                        block.relax(block.edge(j, model), model, 0.5 * noise);
                    }
                }
                if block.pivots == began {
                    break;
                }
                self.unpriced += PIVOT_WORK * (block.pivots - began);
            }
            if self.model.work as u64 > CHEAP_WORK {
                meter.add_work(std::mem::take(&mut self.model.work));
                meter.check_clock()?;
            }
        }
        Ok(())
    }

    /// Takes the round's step, or as much of it as the objective's slopes allow, and says whether
    /// it is finite there.
    pub(super) fn search(&mut self, objective: &mut impl Objective) -> Outcome<bool> {
        let (from, first) =
            (self.aggregates.clone(), dot(&self.model.centre.gradient, &self.model.shift));
        let terms = self.model.centre.gradient.iter().zip(&self.model.shift);
        let rounding = 10.0 * ROUNDING * terms.map(|(g, s)| (g * s).abs()).sum::<f64>();
        let (mut length, mut finite, mut walls) = (1.0, false, Vec::new());
        let start = self.model.centre.gradient.clone();
        let between = |before: f64, after: f64, length: f64| {
            if length == 1.0 { after } else { before + length * (after - before) }
        };
        for _ in 0..30 {
            let moves = from.iter().zip(&self.model.shift);
            self.aggregates
                .iter_mut()
                .zip(moves)
                .for_each(|(t, (from, shift))| *t = from + length * shift);
            for Block { part, variables, moved, .. } in &self.blocks {
                for &(j, before) in moved {
                    if let Some(&(index, unit)) = part.variables.get(j as usize) {
                        self.y[index as usize] =
                            unit * between(before, variables[j as usize].value, length);
                    }
                }
            }
            finite = self.expand(objective)?;
            let last = if finite {
                dot(&self.model.centre.gradient, &self.model.shift)
            } else {
                f64::INFINITY
            };
            // On a parabola, the objective falls as long as the last slope is below minus the first.
            if last <= rounding + 0.8 * first.abs() {
                break;
            }
            if finite {
                // The curvature that the model lacked, as a power does at zero, holds back the next step.
                let Model { centre, gradient, shift, .. } = &self.model;
                let lack = |k: usize| {
                    ((centre.gradient[k] - start[k]) / length - (gradient[k] - start[k])) / shift[k]
                };
                refill(&mut walls, (0..start.len()).map(lack));
            }
            length *= (first / (first - last)).clamp(0.3, 0.9);
        }
        for (own, wall) in self
            .model
            .centre
            .diagonal
            .iter_mut()
            .zip(walls)
            .filter(|entry| entry.1.is_finite() && entry.1 > 0.0)
        {
            *own = own.max(wall);
        }
        self.was_cut = length < 1.0;
        let mut longest = 0.0_f64;
        for block in &mut self.blocks {
            for (j, before) in std::mem::take(&mut block.moved) {
                let (j, was_listed) = (j as usize, block.is_superbasic(j as usize));
                let variable = &mut block.variables[j];
                variable.value =
                    clip(between(before, variable.value, length), variable.low, variable.high);
                (block.has_moved[j], longest) =
                    (false, longest.max((variable.value - before).abs()));
                if !was_listed && block.is_superbasic(j) {
                    block.edges.push(block.edge(j, &mut self.model));
                }
            }
        }
        self.model.radius = self.model.radius.max(if length == 1.0 { 3.0 * longest } else { 0.0 });
        Ok(finite)
    }
}
