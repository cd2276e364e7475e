//! A block's first basis, which is triangular.
//!
//! Of the columns that have one row left without a pivot, it takes the one that prices that row
//! lowest. On a network this is Dijkstra's algorithm, and the basis is a tree of shortest paths.

use super::block::{Block, ENTRY_WORK, Variable};
use super::inverse::{Inverse, NONE};
use super::model::Model;
use super::polyhedron::Part;
use crate::numerics::{Columns, max_abs};
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// A guess is kept if it meets the constraints within this share of their terms. Further away, the
/// variables off their bounds would all be superbasic, and say little.
const FEASIBLE: f64 = 1e-7;
/// A value beyond its bound by this share of the terms is on it.
const ROUNDING: f64 = 1e-12;
/// The least pivot. The matrix is equilibrated.
const PIVOT: f64 = 0.05;

/// A key that sorts as the numbers do.
fn key(value: f64) -> i64 {
    let bits = value.to_bits() as i64;
    bits ^ ((bits >> 63) as u64 >> 1) as i64
}

impl Part {
    /// `b - A y`, for these `values` of the first columns.
    pub fn residual(&self, values: impl Iterator<Item = f64>) -> Vec<f64> {
        let mut residual = self.right.clone();
        for (j, value) in values.enumerate().filter(|entry| entry.1 != 0.0) {
            self.a.add_to(&mut residual, -value, j);
        }
        residual
    }

    /// The residual where the variables are as near to zero as their bounds allow.
    fn demand(&self) -> Vec<f64> {
        self.residual(self.bounds.iter().map(|&(low, high)| 0.0_f64.clamp(low, high)))
    }

    /// The mean distance by which its variables move to meet the constraints, if they must.
    pub fn length(&self) -> Option<f64> {
        let (mut residual, mut total, mut count) = (self.demand(), 0.0, 0.0);
        let least = ROUNDING * max_abs(&residual);
        for (row, column) in self.triangle(|_| 1.0, &residual).into_iter().rev() {
            let Some(j) = column.filter(|&j| j < self.variables.len()) else { continue };
            let step = residual[row] / self.a.column(j).find(|entry| entry.0 == row)?.1;
            let (low, high) = self.bounds[j];
            self.a.add_to(&mut residual, -step, j);
            if step.abs() > least {
                (total, count) = (total + step.abs().min(high - low), count + 1.0);
            }
        }
        Some(total / count).filter(|length: &f64| length.is_normal())
    }

    /// The `guess` at y if it is feasible, or else the point of the bounds that is nearest to zero.
    fn first_values(&self, guess: &[f64]) -> Vec<f64> {
        let own = self.variables.iter().zip(&self.bounds);
        let mut values =
            Vec::from_iter(own.map(|(&(j, unit), b)| (guess[j as usize] / unit).clamp(b.0, b.1)));
        let (residual, slacks) =
            (self.residual(values.iter().copied()), self.bounds.len() - values.len());
        let allowed = FEASIBLE * max_abs(values.iter().chain(&self.right));
        let (inequalities, equalities) = residual.split_at(slacks);
        if inequalities.iter().all(|&r| r >= -allowed) && max_abs(equalities) <= allowed {
            values.extend(inequalities.iter().map(|&r| if r > allowed { r } else { 0.0 }));
            return values;
        }
        self.bounds.iter().map(|&(low, high)| 0.0_f64.clamp(low, high)).collect()
    }

    /// The rows that need no price from the others, each with its column: the inequalities that hold,
    /// and the equalities that define a variable as a sum of others.
    fn settled(&self, rows: &Columns, demand: &[f64]) -> Vec<(usize, usize)> {
        let (own, n) = (self.variables.len(), self.bounds.len());
        let defines = |j: usize| {
            let (row, entry) = self.a.column(j).next().filter(|_| self.a.span(j).len() == 1)?;
            let mut others = rows.column(row).filter(|other| other.0 != j && other.0 < n);
            let is_sum =
                row >= n - own && demand[row] == 0.0 && others.all(|other| other.1 * entry < 0.0);
            (is_sum && rows.span(row).len() > 3).then_some((row, j))
        };
        (own..n)
            .enumerate()
            .filter(|entry| demand[entry.0] >= 0.0)
            .chain((0..own).filter_map(defines))
            .collect()
    }

    /// Each row with its column, if it has one, in the order of their choice.
    fn triangle(&self, cost: impl Fn(usize) -> f64, demand: &[f64]) -> Vec<(usize, Option<usize>)> {
        let (a, n, rows) = (&self.a, self.bounds.len(), self.a.transpose());
        let mut open = Vec::from_iter((0..n).map(|j| a.span(j).len()));
        let mut ready = Vec::from_iter((0..n).filter(|&j| open[j] == 1));
        let (mut prices, mut done) = (vec![f64::INFINITY; a.height], vec![false; a.height]);
        let (mut offers, mut order, mut settled) =
            (BinaryHeap::new(), Vec::new(), self.settled(&rows, demand));
        // Its sign tells which way the columns must move. Where none is ready, the row with the
        // largest demand becomes a source, and the first one's demand does not count.
        let mut total =
            demand.iter().sum::<f64>() - settled.iter().map(|entry| demand[entry.0]).sum::<f64>();
        let (mut sources, first) = (Vec::<usize>::new(), settled.len());
        while order.len() < a.height {
            for j in ready.drain(..if settled.is_empty() { ready.len() } else { 0 }) {
                let Some((row, entry)) = a.column(j).find(|entry| !done[entry.0]) else { continue };
                let paid: f64 =
                    a.column(j).filter(|e| e.0 != row).map(|(i, v)| v * prices[i]).sum();
                let (sign, (low, high)) = (1.0_f64.copysign(total), self.bounds[j]);
                let moves =
                    if entry * sign > 0.0 { high > low.max(0.0) } else { low < high.min(0.0) };
                let offer = sign * (cost(j) - paid) / entry;
                if moves && entry.abs() > PIVOT && offer < prices[row] {
                    prices[row] = offer;
                    offers.push(Reverse((key(offer), row as u32, j as u32)));
                }
            }
            let (row, column, price) = if let Some((row, j)) = settled.pop() {
                (
                    row,
                    Some(j),
                    if j < self.variables.len() {
                        cost(j) / a.values[a.span(j).start]
                    } else {
                        0.0
                    },
                )
            } else if let Some(Reverse((_, row, j))) = offers.pop() {
                (row as usize, Some(j as usize), prices[row as usize] * 1.0_f64.copysign(total))
            } else {
                if sources.is_empty() {
                    sources.extend((0..a.height).filter(|&i| !done[i]));
                    sources.sort_by_key(|&i| key(demand[i].abs()));
                }
                let Some(row) = sources.pop() else { break };
                total -= if order.len() == first { demand[row] } else { 0.0 };
                (row, None, 0.0)
            };
            if !std::mem::replace(&mut done[row], true) {
                prices[row] = price;
                order.push((row, column));
                for (j, _) in rows.column(row).filter(|entry| entry.0 < n) {
                    open[j] -= 1;
                    ready.extend((open[j] == 1).then_some(j));
                }
            }
        }
        order
    }
}

impl<'a> Block<'a> {
    /// At or near the `guess`, which covers all of y. The model has the gradient there.
    pub fn new(part: &'a Part, guess: &[f64], model: &mut Model) -> Self {
        let (a, n) = (&part.a, part.bounds.len());
        let mut values = part.first_values(guess);
        values.resize(a.width(), 0.0);
        let variable = |(j, &value): (usize, &f64)| {
            let (low, high) = part.bounds.get(j).copied().unwrap_or_default();
            // Multiples of the golden ratio spread evenly.
            let tie = 1.0 + (j as u32).wrapping_mul(0x9e37_79b9) as f32 / u32::MAX as f32;
            Variable { value, low, high, place: NONE, tie }
        };
        let mut variables = Vec::from_iter(values.iter().enumerate().map(variable));
        let (mut residual, near) = (
            part.residual(values.iter().copied()),
            ROUNDING * max_abs(values.iter().chain(&part.right)),
        );
        let (mut basic, mut inverse, mut infeasible) =
            (vec![NONE; a.height], Inverse::new(a.height), false);
        // An artificial variable takes a row that has no column, or whose column would pass a bound.
        for (row, column) in
            part.triangle(|j| part.t.dot(j, &model.gradient), &part.demand()).into_iter().rev()
        {
            let solved = column.and_then(|j| {
                let (Variable { value, low, high, .. }, entry) =
                    (variables[j], a.column(j).find(|e| e.0 == row)?.1);
                let value = value + residual[row] / entry;
                let snapped = [low, high].into_iter().find(|limit| (value - limit).abs() <= near);
                snapped.or((low..=high).contains(&value).then_some(value)).map(|value| (j, value))
            });
            let (j, value) = solved
                .unwrap_or((n + row, if residual[row].abs() > near { residual[row] } else { 0.0 }));
            let variable = &mut variables[j];
            if j >= n && value != 0.0 {
                *(if value > 0.0 { &mut variable.high } else { &mut variable.low }) =
                    f64::INFINITY.copysign(value);
                infeasible = true;
            }
            a.add_to(&mut residual, variable.value - value, j);
            (variable.value, variable.place, basic[row]) = (value, row as u32, j as u32);
            inverse.push(row, a.column(j));
        }
        model.work += 10 * ENTRY_WORK * a.rows.len();
        let (edges, moved, has_moved) = (Vec::new(), Vec::new(), vec![false; a.width()]);
        let mut block = Self {
            part,
            variables,
            basic,
            inverse,
            edges,
            moved,
            has_moved,
            infeasible,
            pivots: 0,
        };
        block.find_edges(model);
        block
    }

    /// Fixes the artificial variables that have reached zero, so that they cost nothing.
    pub fn fix_artificials(&mut self, model: &mut Model) {
        let (own, artificials) = self.variables.split_at_mut(self.part.bounds.len());
        let near =
            ROUNDING * max_abs(own.iter().map(|v| v.value).chain(self.part.right.iter().copied()));
        let mut fixed = false;
        for variable in artificials.iter_mut().filter(|v| v.side() != 0.0 && v.value.abs() <= near)
        {
            (variable.value, variable.low, variable.high, fixed) = (0.0, 0.0, 0.0, true);
        }
        self.infeasible = artificials.iter().any(|variable| variable.side() != 0.0);
        if fixed {
            self.find_edges(model);
        }
    }

    /// Removes the rounding that the steps have left in the constraints.
    pub fn refine(&mut self) {
        let mut residual = self.part.residual(self.variables.iter().map(|variable| variable.value));
        self.inverse.solve_dense(&mut residual);
        for (&j, change) in self.basic.iter().zip(residual) {
            let variable = &mut self.variables[j as usize];
            if variable.room() > 0.0 {
                variable.value = (variable.value + change).clamp(variable.low, variable.high);
            }
        }
    }
}
