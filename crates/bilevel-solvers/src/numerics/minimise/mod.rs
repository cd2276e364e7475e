//! The proximal quasi-Newton routine that every method shares.
//!
//! It minimises a smooth [`Objective`] over a [`Domain`], and evaluates only inside that domain. A
//! proximal gradient step picks the active set. The free variables follow L-BFGS, whose initial
//! matrix is a factorised Hessian once that pays. The line search runs along a proximal arc.

mod cuts;
mod direction;
mod face;
pub(super) mod lbfgs;
mod objective;
mod restriction;
mod search;

use crate::numerics::{Domain, Meter, Outcome, max_abs, refill};
use cuts::Cuts;
use face::Face;
use lbfgs::Lbfgs;
pub(crate) use objective::{Objective, Point};
use search::Search;
pub(crate) use search::{Sample, between};

/// Evaluations without a lower value or residual, after which rounding is taken to be the cause.
const PATIENCE: usize = 25;
/// What one iteration's own arithmetic costs for each variable, in multiply-adds.
const ENTRY_WORK: usize = 300;
/// The steps that L-BFGS remembers: usually, and for an objective that is costly.
const MEMORY: usize = 8;
const LONG_MEMORY: usize = 40;

/// A reduction asks for no less than this, a few digits above rounding.
const LEAST_RESIDUAL: f64 = 1e-13;

/// When to stop.
#[derive(Clone, Copy)]
pub(crate) struct Goal {
    /// For [`Domain::residual`].
    pub tolerance: f64,
    pub iterations: usize,
    /// The magnitude past which the iterates count as diverging.
    pub divergence: f64,
    /// The share of the first residual to aim for, if that lies between the `floor` and the tolerance.
    pub reduction: f64,
    pub floor: f64,
}

impl Goal {
    pub fn new(tolerance: f64, iterations: usize, divergence: f64) -> Self {
        Self { tolerance, iterations, divergence, reduction: 1.0, floor: 0.0 }
    }

    /// Turns the reduction into a tolerance, once the `first` residual is known.
    pub fn fix(&mut self, first: f64) {
        if self.reduction < 1.0 {
            self.tolerance =
                self.tolerance.min((self.reduction * first).max(self.floor).max(LEAST_RESIDUAL));
            self.reduction = 1.0;
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Ending {
    Converged,
    Iterations,
    /// No step lowers the value.
    Stuck,
    Diverged,
    /// The objective is not finite at the start.
    Undefined,
}

/// Keeps its curvature and its buffers from one call to the next.
pub(crate) struct Minimiser {
    pub point: Point,
    pub residual: f64,
    /// The lowest `step · change / |step|²` over the steps of the last call, beyond rounding.
    pub least_curvature: f64,
    trial: Point,
    /// The best trial of the current line search.
    kept: Point,
    lbfgs: Lbfgs,
    face: Face,
    /// Those of this call, if the objective is costly and kinked.
    cuts: Option<Cuts>,
    /// Whether the objective's gradient may jump, and not only its curvature.
    kinked: bool,
    /// The first trial goes at most this many times the size of the point.
    max_step: f64,
    /// The longest first step, for a start that may be near a minimum. It is otherwise a tenth.
    pub first_step: Option<f64>,
    /// The inverse of the curvature last seen, and the step of the prox, which follows it loosely.
    length: f64,
    step: f64,
    /// The trust radius of a factorised step where the objective is flat.
    radius: f64,
    /// The evaluations in the last line search.
    trials: usize,
    /// The work of one evaluation.
    cost: usize,
    pinned: Vec<bool>,
    free: Vec<usize>,
    /// The gradient, plus a subgradient of the prox terms on their entries.
    subgradient: Vec<f64>,
    direction: Vec<f64>,
    /// How far each free variable can go down and up before it meets a bound or a kink.
    room: [Vec<f64>; 2],
    buffers: [Vec<f64>; 3],
}

impl Default for Minimiser {
    fn default() -> Self {
        Self::new(MEMORY)
    }
}

impl Minimiser {
    /// A minimiser that remembers `memory` steps.
    pub fn new(memory: usize) -> Self {
        Self {
            point: Point::default(),
            residual: f64::INFINITY,
            least_curvature: 0.0,
            trial: Point::default(),
            kept: Point::default(),
            lbfgs: Lbfgs::new(memory, false),
            face: Face::default(),
            cuts: None,
            kinked: false,
            max_step: 10.0,
            first_step: None,
            length: 0.0,
            step: 1.0,
            radius: 1.0,
            trials: 0,
            cost: 0,
            pinned: Vec::new(),
            free: Vec::new(),
            subgradient: Vec::new(),
            direction: Vec::new(),
            room: Default::default(),
            buffers: Default::default(),
        }
    }

    /// A minimiser for an objective so costly that its own arithmetic does not count.
    /// It takes shorter steps, which keep that objective's own warm starts useful.
    pub fn thorough(kinked: bool) -> Self {
        Self { lbfgs: Lbfgs::new(LONG_MEMORY, true), kinked, max_step: 0.5, ..Self::new(0) }
    }

    /// Drops the remembered steps, after the objective's penalty weights have changed.
    pub fn forget_steps(&mut self) {
        self.lbfgs.clear();
    }

    /// Drops all curvature, after the objective has changed throughout.
    pub fn forget(&mut self) {
        self.lbfgs.clear();
        self.face.expire();
    }

    /// Improves `v`. Unless it is halted, the objective's last evaluation is at the result.
    pub fn minimise(
        &mut self,
        objective: &mut impl Objective,
        domain: &Domain,
        v: &mut [f64],
        goal: Goal,
        meter: &Meter,
    ) -> Outcome<Ending> {
        refill(&mut self.point.v, v.iter().copied());
        domain.prox(0.0, &mut self.point.v);
        let ending = self.descend(objective, domain, goal, meter);
        v.copy_from_slice(&self.point.v);
        ending
    }

    fn descend(
        &mut self,
        objective: &mut impl Objective,
        domain: &Domain,
        mut goal: Goal,
        meter: &Meter,
    ) -> Outcome<Ending> {
        let before = meter.work();
        self.least_curvature = 0.0;
        self.cuts = (self.kinked && objective.is_inexact() && domain.is_box()).then(Cuts::default);
        if !self.point.evaluate(objective, domain)? {
            self.residual = f64::INFINITY;
            return Ok(Ending::Undefined);
        }
        self.cost = (meter.work() - before) as usize + ENTRY_WORK * domain.len();
        self.pinned.resize(domain.len(), false);

        let (mut record, mut idle) = ((f64::INFINITY, f64::INFINITY), 0);
        for iteration in 0.. {
            let point = &self.point;
            self.residual = domain.residual(&point.v, &point.gradient, &mut self.buffers[0]);
            goal.fix(self.residual);
            let gained = point.value < record.0 - point.noise || self.residual < 0.9 * record.1;
            (record, idle) = if gained {
                ((point.value, self.residual.min(record.1)), 0)
            } else {
                (record, idle + self.trials.max(1))
            };
            if self.residual <= goal.tolerance {
                break;
            } else if max_abs(&point.v) > goal.divergence {
                return Ok(Ending::Diverged);
            } else if iteration >= goal.iterations {
                return Ok(Ending::Iterations);
            } else if idle > PATIENCE + domain.len().min(200) || objective.has_jumped() {
                return Ok(Ending::Stuck);
            }
            if self.length == 0.0 {
                let size = self.residual.max(max_abs(&point.gradient).min(1e3 * self.residual));
                self.length = self.first_step.map_or(0.1 / size, |step| (step / size).min(1.0));
            }

            self.find_face(domain);
            self.choose_direction(objective, domain, meter)?;
            let mut found = self.search(objective, domain, goal.divergence)?;
            if found == Search::Failed && (self.face.is_ready() || !self.lbfgs.is_empty()) {
                self.lbfgs.clear();
                self.face.distrust();
                self.steepest_direction();
                found = self.search(objective, domain, goal.divergence)?;
            }
            if found == Search::Failed {
                self.point.evaluate(objective, domain)?;
                return Ok(Ending::Stuck);
            } else if found == Search::Corrected {
                continue;
            }
            self.cuts.iter_mut().for_each(|cuts| cuts.add(&self.point));
            std::mem::swap(&mut self.point, &mut self.trial);
            self.learn(domain);
            meter.add_work(ENTRY_WORK * domain.len());
        }
        Ok(Ending::Converged)
    }
}

impl Point {
    /// Fills in the value and gradient, and says whether they are finite.
    fn evaluate(&mut self, objective: &mut impl Objective, domain: &Domain) -> Outcome<bool> {
        self.gradient.resize(self.v.len(), 0.0);
        let (smooth, terms) =
            (objective.evaluate(&self.v, &mut self.gradient)?, domain.value(&self.v));
        self.value = smooth + terms;
        // Variables and gradients are near 1, so terms of that size may have cancelled.
        self.noise = 1e-13 * (1.0 + smooth.abs() + terms.abs()) + objective.noise();
        Ok(self.value.is_finite() && max_abs(&self.gradient).is_finite())
    }
}
