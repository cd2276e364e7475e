//! One descent with the integer entries of x taken as continuous, within a node's bounds.

use super::screen::Screen;
use crate::Status;
use crate::driver::run::Runner;
use crate::method::WarmSolver;
use crate::numerics::{Meter, Outcome};
use crate::problem::{
    Candidate, Context, Iterate, Monitor, Moving, NEARLY_FEASIBLE, Penalty, Start,
};
use crate::verify::descent::LocalSearch as _;
use crate::verify::violation::{self, Least};
use bilevel_core::internal::Model;

/// What a node costs beside its pivots or evaluations: this work, and a hundredth for each entry.
const OVERHEAD: usize = 30_000;

/// Where a descent ends, and whether that is on an unbounded ray.
pub(super) type End = (Candidate, bool);

pub(super) struct Relaxation<'a> {
    /// The root node's context.
    pub context: Context<'a>,
    meter: &'a Meter,
    warm: Option<Box<dyn WarmSolver + 'a>>,
    /// The most evaluations of one descent.
    pub max_evaluations: u64,
    /// Whether any solution of the follower will do where x is fixed, and the solver for those.
    pub screens: bool,
    screen: Option<Screen<'a>>,
}

impl<'a> Relaxation<'a> {
    pub fn new(context: Context<'a>, meter: &'a Meter, max_evaluations: u64) -> Self {
        let warm = Runner::new(context).warm_solver(meter);
        Self { context, meter, warm, max_evaluations, screens: false, screen: None }
    }

    /// Whether descents keep their factors, and so cost little.
    pub fn is_warm(&self) -> bool {
        self.warm.is_some()
    }

    /// Whether the integers are all of x that may move.
    pub fn is_pure(&self) -> bool {
        let model = self.context.model;
        let is_given = |i: usize| {
            model.x.low[i] == model.x.high[i] || model.integers.binary_search(&i).is_ok()
        };
        (0..model.nx).all(is_given)
    }

    /// Whether screening is not used, or the follower has curvature and so one solution.
    pub fn screens_exactly(&self) -> bool {
        let Context { model, structure, .. } = self.context;
        self.warm.is_some() || !self.is_pure() || !(structure.flat || model.takes_multipliers())
    }

    /// Descends `from` the end of an earlier descent, with these `bounds` on the integer entries.
    /// `None` means that the node is infeasible, and an infinite objective that the descent failed.
    pub fn solve(&mut self, bounds: &[(f64, f64)], from: &Iterate) -> Outcome<Option<End>> {
        self.meter.charge(|counts| &mut counts.upper)?;
        self.meter.add_work(OVERHEAD + OVERHEAD / 100 * from.v.len());
        let Ok(model) = &self.context.model.restricted(bounds) else { return Ok(None) };
        let ended = match &mut self.warm {
            Some(warm) => warm.resolve(model)?,
            None if self.screens && model.x.low == model.x.high => {
                let screen =
                    self.screen.get_or_insert_with(|| Screen::new(self.context, self.meter));
                screen.respond(&model.x.low, from)?.map(|end| (end, Status::Converged))
            }
            None => self.descend(model, from)?,
        };
        Ok(ended.map(|(end, status)| {
            let failed = matches!(status, Status::FollowerUnbounded | Status::FollowerNotConvex);
            match !failed && end.infeasibility <= NEARLY_FEASIBLE && end.objective.is_finite() {
                true => (end, status == Status::Unbounded),
                false => (Candidate { objective: f64::INFINITY, ..end }, false),
            }
        }))
    }

    /// Moves to `point`, as the start of the next descent.
    pub fn jump(&mut self, point: &[f64]) -> Outcome<Iterate> {
        let model = self.context.model;
        if let Some(warm) = &mut self.warm {
            warm.move_to(model, &point[..model.nx])?;
        }
        Ok(Iterate::new(model, point))
    }

    fn descend(&self, model: &Model, from: &Iterate) -> Outcome<Option<(Candidate, Status)>> {
        let context @ Context { scale, watch, .. } = Context { model, ..self.context };
        let (n, mut iterate) = (model.start.len(), from.clone());
        model.project(&mut iterate.v[..n]);
        // Detecting infeasibility directly is far cheaper than raising a penalty to its limit.
        let (oracle, mut scaled) = (&mut context.oracle(scale, self.meter), scale.scaled(&iterate));
        let least = violation::minimise_with_restarts(oracle, &mut scaled.v[..n], Moving::Both)?;
        if least == Least::Positive {
            return Ok(None);
        }
        let run = self.meter.spend(self.meter.share(1).capped(self.max_evaluations), |meter| {
            let monitor = Monitor::new(watch, 0, meter.evaluations());
            Runner::new(context).run(Start::with(iterate, Penalty::MEDIUM), scale, monitor, meter)
        })?;
        Ok(Some((run.end, run.status)))
    }
}
