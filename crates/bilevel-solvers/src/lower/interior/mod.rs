//! The follower's problem by a primal-dual interior-point method, on sparse factorisations.
//!
//! The path that it follows has `p q = μ`, and the first point's residual times `μ / μ₀`. Every
//! problem on that path has an interior, even where the follower's constraints leave none, so the
//! multipliers stay bounded.

mod breakpoints;
mod path;
mod scaling;
mod start;
mod step;
mod system;

use super::{Accuracy, Guess, Kind, LowerSolver, LowerStatus};
use crate::numerics::{Meter, Outcome, dot, max_abs};
use crate::problem::{Context, DIVERGENCE, ESCAPE, Fit, Oracle, Pattern, Scale};
use bilevel_core::internal::Model;
use breakpoints::{Breakpoints, Kink};
use scaling::Scaling;
pub(crate) use system::{State, System};

/// It cannot start warm, so on a tiny problem a first-order method is faster from a near guess.
pub(super) const KIND: Kind = Kind {
    name: "interior",
    fit: |Context { model, structure, .. }, guess| match structure.pattern {
        Some(_) if structure.is_sparse() || guess == Guess::Far => Some(Fit::Preferred),
        _ if !structure.is_readable(model) => None,
        _ => Some(if structure.splitting.is_some() { Fit::Preferred } else { Fit::Fallback }),
    },
    build: |context, _| Box::new(Cold { context, residual: f64::INFINITY, concave: false }),
};

/// From this work in one factorisation, a rough solve ends at this error.
const COSTLY: (usize, f64) = (50_000_000, 0.03);
/// The relative error that a solve aims for, a few digits above rounding.
pub(crate) const EXACT: f64 = 1e-12;
/// The error that is accepted once it has not halved in `PATIENCE` iterations.
const ACCEPTABLE: f64 = 1e-8;
const PATIENCE: usize = 4;
/// Several times what hard problems take.
const ITERATIONS: usize = 200;
/// The scaled distance within which the multipliers must rule out a feasible point.
const RULED_OUT: f64 = 1e8;

/// Each solve builds a new first point around its guess.
struct Cold<'a> {
    context: Context<'a>,
    residual: f64,
    concave: bool,
}

impl LowerSolver for Cold<'_> {
    fn solve(
        &mut self,
        oracle: &mut Oracle,
        x: &[f64],
        w: &mut [f64],
        accuracy: Accuracy,
    ) -> Outcome<LowerStatus> {
        let (model, scale) = (oracle.model, oracle.scale);
        (self.residual, self.concave) = (f64::INFINITY, false);
        let Some(pattern) = self.context.structure.any_pattern(model) else {
            return Ok(LowerStatus::Stalled);
        };
        let mut v =
            Vec::from_iter(x.iter().chain(&*w).zip(scale.all_units()).map(|(v, unit)| v * unit));
        let (x, end) = v.split_at_mut(model.nx);
        let mut interior = Interior::new(model, oracle.meter, pattern, scale);
        if !interior.start(x, &end[..model.ny])? {
            return Ok(LowerStatus::Stalled);
        }
        // The last digits take an iteration or two, so only a rough solve does without them.
        let rough =
            if pattern.layout.work() > COSTLY.0 { COSTLY.1 } else { accuracy.residual.sqrt() };
        let exact = if accuracy.floor >= accuracy.residual { accuracy.floor } else { EXACT };
        let status = interior.finish(x, end, if accuracy.rough { rough } else { exact });
        let scaled = end.iter().zip(scale.all_units().skip(model.nx)).map(|(v, unit)| v / unit);
        w.iter_mut().zip(scaled).for_each(|(w, scaled)| *w = scaled);
        (self.residual, self.concave) = (interior.least_error.min(f64::MAX), interior.concave);
        status
    }

    fn residual(&self) -> f64 {
        self.residual
    }

    fn met_negative_curvature(&self) -> bool {
        self.concave
    }
}

pub(crate) struct Interior<'a> {
    pub system: System<'a>,
    pub state: State,
    pub units: Scaling,
    pub pattern: &'a Pattern,
    /// The residual on the path, over μ.
    pub path_residual: Vec<f64>,
    /// Whether the Lagrangian was seen to have negative curvature at a feasible point.
    pub concave: bool,
    /// Of the last call of [`Self::finish`].
    least_error: f64,
    first_length: f64,
    /// The objective's gradient by y, where the scaling was last updated.
    gradient: Vec<f64>,
    step: State,
    trial: State,
    /// The residual before a step.
    previous: Vec<f64>,
}

impl<'a> Interior<'a> {
    pub fn new(
        model: &'a Model<'a>,
        meter: &'a Meter,
        pattern: &'a Pattern,
        scale: &Scale,
    ) -> Self {
        Self {
            system: System::new(model, meter, pattern),
            state: State::default(),
            units: Scaling::new(&scale.units[model.nx..]),
            pattern,
            path_residual: Vec::new(),
            concave: false,
            least_error: 0.0,
            first_length: 0.0,
            gradient: Vec::new(),
            step: State::default(),
            trial: State::default(),
            previous: Vec::new(),
        }
    }

    /// The mean of `p q`.
    pub fn mu(&self) -> f64 {
        dot(&self.state.p, &self.state.q) / self.state.p.len().max(1) as f64
    }

    /// Follows the path from the present point until the error is within `goal`. The end goes to `w`.
    pub fn finish(&mut self, x: &[f64], w: &mut [f64], goal: f64) -> Outcome<LowerStatus> {
        let (mut least, mut idle) = (f64::INFINITY, 0);
        for _ in 0..ITERATIONS {
            if self.renew().is_none() {
                break;
            }
            let error = self.error();
            if error < least || least > ACCEPTABLE {
                self.snap(w);
            }
            (idle, least) = (if error < 0.5 * least { 0 } else { idle + 1 }, least.min(error));
            self.least_error = least;
            if least <= goal || (least <= ACCEPTABLE && idle >= PATIENCE) {
                break;
            } else if let Some(response) = self.diverges() {
                return Ok(response);
            } else if self.iterate(x, 0.0)?.is_none() {
                break;
            }
        }
        Ok(match least <= ACCEPTABLE {
            _ if self.concave => LowerStatus::NotConvex,
            true => LowerStatus::Solved,
            false => LowerStatus::Stalled,
        })
    }

    fn read(&mut self) -> Option<()> {
        self.system.read()?;
        if self.units.columns.len() != self.system.blocks.columns {
            self.units.balance(&self.system);
            self.units.set(self.units.length, self.units.value);
        }
        Some(())
    }

    /// Reads the derivatives, and updates the scaling for the present point.
    fn renew(&mut self) -> Option<()> {
        let (y, multipliers) = self.state.w.split_at(self.system.model.ny);
        self.system.gradient(&[]).clone_into(&mut self.gradient);
        self.system.gradient(multipliers);
        // A solution at the origin has no length scale of its own.
        let length = self.units.extent(y).max(1e-3 * self.first_length);
        // A few diverging entries must not loosen the test on the others.
        let length = if length > ESCAPE * self.first_length {
            length.min(self.units.median_extent(y)).max(ESCAPE * self.first_length)
        } else {
            length
        };
        self.read()?;
        self.units.resize(&self.system, length, &self.gradient);
        Some(())
    }

    pub fn size(&self, k: usize) -> f64 {
        self.units.sizes[self.system.place(k)]
    }

    /// The largest relative residual of the constraints.
    fn infeasibility(&self) -> f64 {
        let primal = self.system.residual.iter().enumerate().skip(self.system.model.ny);
        max_abs(primal.map(|(k, residual)| residual * self.size(k))) / self.units.value
    }

    /// The largest relative error in the optimality conditions.
    fn error(&self) -> f64 {
        let (State { p, q, .. }, value) = (&self.state, self.units.value);
        let dual = self.gradient.iter().zip(&self.system.residual).zip(&self.units.sizes);
        let dual = dual.map(|((g, residual), size)| residual / (value / size + g.abs()));
        let sizes = self.system.pairs.iter().map(|pair| self.size(pair.index));
        let pairs =
            sizes.zip(p.iter().zip(q)).map(|(size, (p, q))| (p / size).min(q * size / value));
        max_abs([self.infeasibility(), max_abs(dual), max_abs(pairs)])
    }

    /// Writes the present `w`, with each entry on any bound or breakpoint that is clearly active.
    pub fn snap(&self, w: &mut [f64]) {
        w.copy_from_slice(&self.state.w[..w.len()]);
        for (pair, (p, q)) in self.system.pairs.iter().zip(self.state.p.iter().zip(&self.state.q)) {
            let size = self.size(pair.index);
            if p / size < (q * size / self.units.value).min(ACCEPTABLE) && pair.index < w.len() {
                w[pair.index] = pair.limit;
            }
        }
        let Breakpoints { kinks, first, .. } = &self.system.breakpoints;
        for (Kink { index, corner, weight, .. }, s) in kinks.iter().zip(&self.state.w[*first..]) {
            let (size, inside) = (self.size(*index), (s - corner.below).min(corner.above - s));
            let (low, high) = self.system.model.bounds(self.system.model.nx + index);
            let distance = (w[*index] - corner.at).abs() / size;
            if distance < (weight * inside * size / self.units.value).min(ACCEPTABLE) {
                w[*index] = corner.at.clamp(low, high);
            }
        }
    }

    /// Why there seems to be no solution, if the iterates suggest that.
    fn diverges(&mut self) -> Option<LowerStatus> {
        let model = self.system.model;
        let open = |(j, &y): (usize, &f64)| {
            let (low, high) = model.bounds(model.nx + j);
            if if y > 0.0 { high } else { low }.is_infinite() {
                self.units.distance(j, y)
            } else {
                0.0
            }
        };
        let distances = Vec::from_iter(self.state.w[..model.ny].iter().enumerate().map(open));
        if self.units.measure(&distances) > DIVERGENCE * self.first_length {
            return Some(LowerStatus::Unbounded);
        } else if self.infeasibility() <= ACCEPTABLE {
            return None;
        }
        // Convex constraints lie above their tangents, so `λ · g` is at least this on the box.
        let (y, multipliers) = self.state.w[..self.system.breakpoints.first].split_at(model.ny);
        let mut least = dot(multipliers, &self.system.evaluator.values()[1..]);
        let noise: f64 =
            (model.ny..self.state.w.len()).map(|k| self.state.w[k].abs() / self.size(k)).sum();
        let gradient = self.system.gradient(multipliers);
        for (j, (total, own)) in gradient.iter().zip(&self.gradient).enumerate() {
            let ((low, high), g) = (model.bounds(model.nx + j), total - own);
            let room = if g > 0.0 { y[j] - low } else { high - y[j] };
            least -=
                g.abs() * room.min(self.units.distance(j, y[j]) + RULED_OUT * self.units.sizes[j]);
        }
        (least > ACCEPTABLE * noise * self.units.value).then_some(LowerStatus::Infeasible)
    }
}
