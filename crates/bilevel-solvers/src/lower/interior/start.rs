//! The first point: nearly feasible, well inside the bounds, and on the central path.

use super::breakpoints::Breakpoints;
use super::{Interior, State};
use crate::numerics::{Outcome, PERTURBATION, inwards, max_abs, median, refill};
use crate::problem::scaling::WIDE;

/// The damping of the projection onto the constraints, which may be dependent.
const DAMPING: f64 = 1e-8;
/// How often the point is moved halfway back to the guess, if some function is not finite there
/// or a curved constraint is violated.
const RETREATS: usize = 40;

impl Interior<'_> {
    /// Builds the first point around `guess`, and says whether the functions are finite there.
    pub fn start(&mut self, x: &[f64], guess: &[f64]) -> Outcome<bool> {
        let model = self.system.model;
        let moved;
        let guess = if self.pattern.curved.contains(&true) {
            // Steps from outside a curved constraint stay short, so a point inside is worth more.
            let first = &model.start[model.nx..];
            let is_better =
                first != guess && !self.is_inside(x, guess)? && self.is_inside(x, first)?;
            // A guess at the centre of a ball would give that constraint no gradient to be scaled by.
            moved = inwards(
                if is_better { first } else { guess },
                0,
                |j| model.bounds(model.nx + j),
                |j| PERTURBATION * self.units.given[j],
            );
            &moved
        } else {
            guess
        };
        self.units.anchor(guess);
        let Some(shift) = self.projection(x, guess)? else { return Ok(false) };
        self.first_length = self.length(guess, &shift);
        let inside = |j: usize| {
            let (low, high) = model.bounds(model.nx + j);
            let margin = (self.first_length * self.units.columns[j]).min(0.5 * (high - low));
            (guess[j] + shift[j]).max(low + margin).min(high - margin)
        };
        let mut y: Vec<f64> = (0..model.ny).map(inside).collect();
        // The curved inequalities that seem out of reach by their gradients. A
        // first point far outside one would put its violation on the whole path.
        let slack = |i: usize| -self.system.evaluator.values()[1 + i] / self.units.rows[i];
        let is_distant = |&i: &usize| self.pattern.curved[i] && slack(i) > self.first_length;
        let distant = Vec::from_iter((0..model.lower.inequalities).filter(is_distant));
        for _ in 0..RETREATS {
            if self.system.record(x, &y)? && max_abs(self.system.gradient(&[])).is_finite() {
                let values = &self.system.evaluator.values()[1..];
                if distant.iter().all(|&i| values[i] <= 0.0) {
                    return self.complete(x, y);
                }
                self.first_length *= 0.5;
            }
            y.iter_mut().zip(guess).for_each(|(y, guess)| *y = 0.5 * (*y + guess));
        }
        Ok(false)
    }

    /// Whether `y` is clearly inside every curved inequality, also when it moves a little.
    fn is_inside(&mut self, x: &[f64], y: &[f64]) -> Outcome<bool> {
        let (model, mut is_inside) = (self.system.model, true);
        for side in [PERTURBATION, -PERTURBATION] {
            let moved =
                inwards(y, 0, |j| model.bounds(model.nx + j), |j| side * self.units.given[j]);
            is_inside = is_inside && self.system.record(x, &moved)? && {
                let values = self.system.evaluator.values()[1..].iter().zip(&self.pattern.curved);
                values
                    .take(model.lower.inequalities)
                    .all(|(&value, &curved)| value < 0.0 || !curved)
            };
        }
        Ok(is_inside)
    }

    /// The shortest step from `guess` that meets the equalities, and roughly the inequalities.
    fn projection(&mut self, x: &[f64], guess: &[f64]) -> Outcome<Option<Vec<f64>>> {
        let (constraints, system) = (self.system.model.lower, &mut self.system);
        system.record(x, guess)?;
        system.gradient(&[]);
        let Some(()) = system.read() else { return Ok(None) };
        if !system.blocks.settled {
            self.units.balance(system);
        }
        self.units.set(1.0, 1.0);
        let (mut diagonal, first) =
            (Vec::from_iter(self.units.diagonal(1.0, 1.0)), system.blocks.columns);
        diagonal[first + constraints.inequalities..].iter_mut().for_each(|q| *q *= DAMPING);
        system.fixed.iter().for_each(|&j| diagonal[j] /= DAMPING);
        let mut shift = vec![0.0; first + system.blocks.rows];
        for (i, &g) in system.evaluator.values()[1..].iter().enumerate() {
            shift[first + i] = -g.signum() * constraints.violation(i, g);
        }
        system.blocks.half.iter_mut().for_each(|entry| entry.2 = 0.0);
        let factorised = system.saddle.factorise(&system.blocks, &diagonal);
        system.saddle.solve(&mut shift);
        system.meter.add_work(system.saddle.layout.work());
        shift.truncate(guess.len());
        Ok((factorised && max_abs(&shift).is_finite()).then_some(shift))
    }

    /// The distance to the constraints and breakpoints, or if that is tiny, the typical slack.
    fn length(&self, guess: &[f64], shift: &[f64]) -> f64 {
        let (system, units) = (&self.system, &self.units);
        let pairs = system.pairs.iter().filter(|pair| pair.index < system.breakpoints.first);
        let slacks = pairs.map(|pair| match pair.index.checked_sub(guess.len()) {
            None => (guess[pair.index] - pair.limit).abs() / units.columns[pair.index],
            Some(i) => system.evaluator.values()[1 + i].abs() / units.rows[i],
        });
        let mut breakpoints = vec![0.0; guess.len()];
        for kink in &system.breakpoints.kinks {
            breakpoints[kink.index] = kink.corner.at - guess[kink.index];
        }
        let length = units.measure(shift).max(units.extent(guess)).max(units.measure(&breakpoints));
        let given = units.given_length();
        if length * WIDE > given {
            return length;
        }
        median(&mut slacks.collect()).unwrap_or(given).clamp(given / WIDE, given)
    }

    /// Gives the recorded `y` its slacks and multipliers.
    fn complete(&mut self, x: &[f64], y: Vec<f64>) -> Outcome<bool> {
        let (ny, length) = (y.len(), self.first_length);
        self.state.w = y;
        let Breakpoints { kinks, first, .. } = &self.system.breakpoints;
        let first = *first;
        self.state.w.resize(first, 0.0);
        self.state.w.extend(kinks.iter().map(|kink| 0.5 * (kink.corner.below + kink.corner.above)));
        let Some(()) = self.renew() else { return Ok(false) };
        // Multipliers that start too small shorten the steps, and large ones cost little.
        let steepest =
            max_abs(self.gradient.iter().zip(&self.units.columns).map(|(g, unit)| g * unit));
        let kinks = self.system.breakpoints.kinks.iter();
        let breakpoints = kinks.map(|kink| {
            kink.weight * (kink.corner.above - kink.corner.below) * self.units.columns[kink.index]
        });
        let mu = (steepest.max(max_abs(breakpoints)) * length).max(self.units.value);
        let State { w, p, q } = &mut self.state;
        [&mut *p, q].into_iter().for_each(Vec::clear);
        for pair in &self.system.pairs {
            if let Some(i) = pair.index.checked_sub(ny).filter(|_| pair.index < first) {
                let slack = -self.system.evaluator.values()[1 + i];
                w[pair.index] = mu / slack.max(length * self.units.rows[i]);
            }
            let distance = pair.sign * (pair.limit - w[pair.index]);
            p.push(distance);
            q.push(mu / distance);
        }
        let finite = self.system.evaluate(x, &self.state)?;
        // Without pairs there is no path, and Newton's method goes straight for the solution.
        let share = if self.system.pairs.is_empty() { 0.0 } else { mu.recip() };
        refill(&mut self.path_residual, self.system.residual.iter().map(|r| r * share));
        // A free entry with curvature meets its equation for any multipliers.
        for &(i, j, half) in &self.system.blocks.half {
            let (j, model) = (j as usize, self.system.model);
            let free = || model.bounds(model.nx + j) == (f64::NEG_INFINITY, f64::INFINITY);
            if i as usize == j && j < ny && half > 0.0 && self.pattern.affine_in_w && free() {
                self.path_residual[j] = 0.0;
            }
        }
        Ok(finite)
    }
}
