//! The follower's optimality conditions, and Newton's equations for them.
//!
//! With `w = (y, λ)` and `H = (∇y L, -g)`, the conditions are `H + Σ sign q = 0` and `p q = 0`.
//! Each bound on an entry of `w` gives a pair: its distance p, and a partner q. For a bound on y
//! that is a multiplier, and for a multiplier's bound at zero it is the constraint's slack. The
//! subgradients at any breakpoints come last in `w`.

use super::breakpoints::Breakpoints;
use crate::numerics::saddle::{Blocks, Layout, Saddle};
use crate::numerics::{Bound, Meter, Outcome, max_abs, refill, step_to_boundary};
use crate::problem::{Pattern, arrange};
use bilevel_core::internal::{Evaluator, Level, Model, Sparse, Wrt};
use std::sync::Arc;

/// What reading one entry of the derivatives costs, in multiply-adds.
const ENTRY_WORK: usize = 60;
/// The most corrections of one solve by its residual.
const REFINEMENTS: usize = 4;

/// A point, or a step from one.
#[derive(Clone, Default)]
pub(crate) struct State {
    pub w: Vec<f64>,
    pub p: Vec<f64>,
    pub q: Vec<f64>,
}

impl State {
    /// The longest step length that keeps every pair positive.
    pub fn max_step(&self, step: &Self) -> f64 {
        step_to_boundary([&self.p, &step.p], [&self.q, &step.q])
    }
}

pub(crate) struct System<'a> {
    pub model: &'a Model<'a>,
    pub meter: &'a Meter,
    pub evaluator: Evaluator<'a>,
    pub breakpoints: Breakpoints<'a>,
    /// Whether all constraints are linear, in x too.
    linear: bool,
    /// Whether the objective is quadratic too.
    affine: bool,
    pub pairs: Vec<Bound>,
    /// The entries of y whose bounds are equal. They have no pair and no condition.
    pub fixed: Vec<usize>,
    /// At the last evaluation: `H + Σ sign q`, and the derivatives, once they are read.
    pub residual: Vec<f64>,
    pub sparse: Sparse,
    pub blocks: Blocks,
    pub saddle: Saddle,
    /// In the order of the saddle system: `Σ q / p`, and the last solution.
    diagonal: Vec<f64>,
    pub solution: Vec<f64>,
    buffers: [Vec<f64>; 2],
}

impl<'a> System<'a> {
    pub fn new(model: &'a Model<'a>, meter: &'a Meter, pattern: &Pattern) -> Self {
        let breakpoints = Breakpoints::new(model);
        let slopes = breakpoints.kinks.iter().map(|kink| (kink.corner.below, kink.corner.above));
        let bounds =
            (0..breakpoints.first).map(|index| model.bounds(model.nx + index)).chain(slopes);
        let pairs = Bound::all(bounds.clone()).collect();
        let fixed =
            bounds.enumerate().filter(|(_, (low, high))| low == high).map(|e| e.0).collect();
        let (evaluator, saddle) =
            (Evaluator::new(model, Level::Lower), Saddle::new(Arc::clone(&pattern.layout)));
        let (residual, sparse, blocks, diagonal, solution, buffers) = Default::default();
        Self {
            model,
            meter,
            evaluator,
            breakpoints,
            linear: !pattern.curved.contains(&true),
            affine: pattern.affine,
            pairs,
            fixed,
            residual,
            sparse,
            blocks,
            saddle,
            diagonal,
            solution,
            buffers,
        }
    }

    /// The index of entry `k` of `w` among the saddle system's unknowns, which the breakpoints
    /// follow.
    #[inline]
    pub fn place(&self, k: usize) -> usize {
        k + self.sparse.auxiliaries
            * (usize::from(k >= self.model.ny) + usize::from(k >= self.breakpoints.first))
    }

    /// Makes `w` and the distances agree. The distance from the nearer bound counts, since it has
    /// more digits than `w`, unless that bound is further away than the origin.
    pub fn align(&self, state: &mut State, before: &State) {
        let State { w, p, .. } = state;
        let mut first = 0;
        for group in self.pairs.chunk_by(|a, b| a.index == b.index) {
            let (own, index) = (&mut p[first..first + group.len()], group[0].index);
            let near = usize::from(own[own.len() - 1] < own[0]);
            if let [low, high] = group {
                let width = high.limit - low.limit;
                own[near] = own[near].min(0.5 * width);
                own[1 - near] = width - own[near];
            }
            let Bound { sign, limit, .. } = group[near];
            if own[near] <= 2.0 * w[index].abs() || sign * (limit - w[index]) < 0.5 * own[near] {
                w[index] = limit - sign * own[near];
            }
            first += group.len();
        }
        self.fixed.iter().for_each(|&j| w[j] = before.w[j]);
    }

    /// Records the follower's functions at `x` and `y`, and says whether their values are finite.
    pub fn record(&mut self, x: &[f64], y: &[f64]) -> Outcome<bool> {
        self.meter.charge(|counts| &mut counts.lower)?;
        let finite = max_abs(self.evaluator.record(x, y, Wrt::Both)?).is_finite();
        self.meter.add_work(2 * self.evaluator.work());
        self.breakpoints.weigh(x, y)?;
        Ok(finite)
    }

    /// The gradient by y of the recorded Lagrangian.
    pub fn gradient(&mut self, multipliers: &[f64]) -> &[f64] {
        refill(&mut self.buffers[0], [1.0].iter().chain(multipliers).copied());
        &self.evaluator.gradient(&self.buffers[0])[self.model.nx..]
    }

    /// Finds the residual at `state`, and says whether it is finite.
    pub fn evaluate(&mut self, x: &[f64], state: &State) -> Outcome<bool> {
        let (y, multipliers) = state.w.split_at(self.model.ny);
        let (finite, mut residual) = (self.record(x, y)?, std::mem::take(&mut self.residual));
        self.gradient(multipliers).clone_into(&mut residual);
        residual.extend(self.evaluator.values()[1..].iter().map(|g| -g));
        self.breakpoints.extend(&state.w, &mut residual);
        self.pairs.iter().zip(&state.q).for_each(|(pair, q)| residual[pair.index] += pair.sign * q);
        self.fixed.iter().for_each(|&j| residual[j] = 0.0);
        self.residual = residual;
        Ok(finite && max_abs(&self.residual).is_finite())
    }

    /// Reads the derivatives behind the last gradient, unless they are constant. A branch may have
    /// changed their pattern.
    pub fn read(&mut self) -> Option<()> {
        if !(self.affine && self.sparse.settled) {
            self.evaluator.sparse(&mut self.sparse)?;
        }
        arrange(self.model, &self.sparse, &mut self.blocks);
        let jacobian = if self.sparse.settled { 0 } else { self.blocks.jacobian.len() };
        self.meter.add_work(ENTRY_WORK * (self.blocks.half.len() + jacobian));
        self.sparse.settled = self.linear && self.sparse.auxiliaries == 0;
        if !self.saddle.layout.fits(&self.blocks) {
            self.saddle = Saddle::new(Layout::new(&self.blocks)?);
        }
        Some(())
    }

    /// Sets the diagonal from `state`, so that iterative refinement solves the system there.
    pub fn weigh(&mut self, state: &State) {
        self.diagonal.clear();
        let first = self.blocks.columns + self.blocks.rows;
        self.diagonal.resize(first + self.breakpoints.kinks.len(), 0.0);
        for (pair, (p, q)) in self.pairs.iter().zip(state.p.iter().zip(&state.q)) {
            let place = self.place(pair.index);
            self.diagonal[place] += q / p;
        }
        for &k in &self.fixed {
            let place = self.place(k);
            self.diagonal[place] = f64::MAX.sqrt();
        }
        for (kink, place) in self.breakpoints.kinks.iter().zip(first..) {
            self.diagonal[kink.index] += kink.weight * kink.weight / self.diagonal[place];
        }
    }

    /// Factorises Newton's matrix at `state`, with `damping` added to its diagonal.
    pub fn factorise(&mut self, state: &State, damping: impl Iterator<Item = f64>) -> bool {
        self.weigh(state);
        refill(&mut self.buffers[0], self.diagonal.iter().zip(damping).map(|(d, more)| d + more));
        self.meter.add_work(self.saddle.layout.work());
        self.saddle.factorise(&self.blocks, &self.buffers[0])
    }

    /// Appends the derivatives of `w` along the `width` directions in x that `rows` holds.
    pub fn sensitivities(&mut self, w: &[f64], width: usize, rows: &mut Vec<f64>) {
        let (nx, ny, auxiliaries) = (self.model.nx, self.model.ny, self.sparse.auxiliaries);
        let (Sparse { half, jacobian, definitions, .. }, n) = (&self.sparse, self.blocks.columns);
        rows.resize((nx + n + self.blocks.rows) * width, 0.0);
        let (moves, right) = rows.split_at_mut(nx * width);
        let mut subtract = |place: usize, i: u32, value: f64| {
            let terms =
                right[place * width..][..width].iter_mut().zip(&moves[i as usize * width..]);
            terms.for_each(|(right, moved)| *right -= value * moved);
        };
        for &(i, j, value) in half.iter().filter(|&&(i, j, _)| (i < nx as u32) != (j < nx as u32)) {
            subtract(i.max(j) as usize - nx, i.min(j), value);
        }
        for (entries, first) in [(jacobian, n), (definitions, n + self.model.lower.count())] {
            let by_x = entries.iter().filter(|e| e.1 < nx as u32);
            by_x.for_each(|&(i, j, value)| subtract(first + i as usize, j, value));
        }
        let pivots = &self.diagonal[self.diagonal.len() - self.breakpoints.kinks.len()..];
        let mut own = self.breakpoints.right_side(w, (moves, width), &mut right[..ny * width]);
        self.breakpoints.eliminate(pivots, -1.0, width, &own, right);
        self.saddle.solve_many(right, width);
        self.breakpoints.recover(pivots, -1.0, width, &mut own, right);
        self.meter.add_work(width * self.saddle.layout.solve_work() / 4);
        rows.truncate(rows.len() - auxiliaries * width);
        rows.drain((nx + ny) * width..(nx + n) * width);
        rows.append(&mut own);
    }

    /// Solves `(∇H + Σ q / p) d = right` in place, or the same with the transpose.
    ///
    /// With a `goal`, the damping's effect is removed until the residual times those weights, in
    /// the order of the saddle system, is below that number.
    pub fn solve(&mut self, right: &mut [f64], transposed: bool, goal: Option<(&[f64], f64)>) {
        let (ny, auxiliaries) = (self.model.ny, self.sparse.auxiliaries);
        let Self { saddle, solution, buffers: [given, left], .. } = self;
        // The saddle system is symmetric because its constraint rows have the other sign.
        let (before, after) = if transposed { (1.0, -1.0) } else { (-1.0, 1.0) };
        let pivots = &self.diagonal[self.diagonal.len() - self.breakpoints.kinks.len()..];
        let (right, own) = right.split_at_mut(self.breakpoints.first);
        self.breakpoints.eliminate(pivots, before, 1, own, right);
        right[..ny].clone_into(given);
        given.resize(ny + auxiliaries, 0.0);
        given.extend(right[ny..].iter().map(|r| before * r));
        given.resize(right.len() + 2 * auxiliaries, 0.0);
        solution.clone_from(given);
        saddle.solve(solution);
        self.meter.add_work(saddle.layout.solve_work());
        let mut last = f64::INFINITY;
        for (weights, enough) in goal.into_iter().cycle().take(REFINEMENTS) {
            left.clone_from(given);
            saddle.subtract_product(&self.blocks, &self.diagonal, solution, left);
            let error = max_abs(left.iter().zip(weights).map(|(left, weight)| left * weight));
            if !(error > enough && error < 0.5 * last) {
                break;
            }
            saddle.solve(left);
            self.meter.add_work(saddle.layout.solve_work());
            solution.iter_mut().zip(&*left).for_each(|(v, more)| *v += more);
            last = error;
        }
        right[..ny].copy_from_slice(&solution[..ny]);
        right[ny..].iter_mut().zip(&solution[ny + auxiliaries..]).for_each(|(r, v)| *r = after * v);
        self.breakpoints.recover(pivots, before, 1, own, right);
    }
}
