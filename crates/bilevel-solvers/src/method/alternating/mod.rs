//! The penalty alternating direction method of Kleinert and Schmidt (2021), for a linear lower level.
//!
//! ```text
//! minimise F + ρ Σ pₖ qₖ   over the primal polyhedron, and then over the dual one
//! ```
//!
//! Each pₖ and qₖ is a distance from a bound, one in either polyhedron, and their sum of products is
//! the duality gap. So each half is a linear programme, or a convex quadratic one, for a warm-started
//! simplex method. ρ grows until the gap closes. The point then descends over the face that it has
//! reached, and over the faces next to it.

mod faces;
mod neighbours;
mod points;
mod probe;
mod programs;
mod warm;

use super::{Finish, LocalMethod, WarmSolver, Workspace};
use crate::Status;
use crate::numerics::simplex::Ending;
use crate::numerics::{CHEAP_WORK, Meter, Outcome};
use crate::problem::{Bilinear, Context, DUAL, Fit, Iterate, Oracle, PRIMAL, Scaled};
use crate::verify::descent::{Found, Probe};
use programs::{Aim, Alternation, GAIN};

/// A ρ at which F dominates the gap, one at which the gap dominates F, and the largest, beyond
/// which F is lost in rounding.
const SMALL_RHO: f64 = 0.01;
const LARGE_RHO: f64 = 1e3;
const MAX_RHO: f64 = 1e7;
/// The factor on ρ. Slow growth finds better minima, and steps that change no vertex cost little.
const GROWTH: f64 = 1.5;
/// The factor on the least ρ that bounds the penalty. Just above it, prices are still free to spike.
const MARGIN: f64 = 1.05;
/// The most steps at one ρ. Each lowers the penalty, so this only guards against rounding.
const STEPS: usize = 60;
/// Steps that gain less than this share of the best at their ρ are left to the next ρ.
const TAIL: f64 = 0.3;
/// The most patience of a search: a few tries' worth for each variable, or some hundredths of a second.
const SEARCH_WORK: (u64, u64) = (3000, 30 * CHEAP_WORK);
/// The work between two reports, for each variable: ten times what a report takes.
const REPORT_WORK: u64 = 2000;
/// How far the point follows an unbounded ray, in scaled units.
const FAR: f64 = 1e13;
/// The logarithm of the largest random weight on a pair's product.
const SPREAD: f64 = 2.0;

/// How a descent ended.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Reached {
    /// A partial minimum: neither linear programme lowers the objective.
    Minimum,
    /// A ray on which the follower is optimal and the leader's objective falls.
    Ray,
    /// The gap did not close.
    Nothing,
}

impl From<Reached> for Status {
    fn from(reached: Reached) -> Self {
        match reached {
            Reached::Minimum => Self::Converged,
            Reached::Ray => Self::Unbounded,
            Reached::Nothing => Self::Stalled,
        }
    }
}

/// The two polyhedra. A tiny problem whose halves are not plain linear programmes is left to the many
/// cheap starts of other methods.
fn split(Context { structure, .. }: Context<'_>) -> Option<&Bilinear> {
    structure.bilinear.as_deref().filter(|split| !structure.tiny || split.is_plain())
}

pub(super) struct Alternating;

impl LocalMethod for Alternating {
    fn name(&self) -> &'static str {
        "alternating"
    }

    fn fit(&self, Context { structure, .. }: &Context) -> Option<Fit> {
        (structure.bilinear.is_some() && !structure.tiny).then_some(Fit::Preferred)
    }

    fn run(&self, workspace: &mut Workspace, iterate: &mut Scaled) -> Outcome<Finish> {
        let Workspace { context, oracle, monitor, .. } = workspace;
        let Some(mut method) = Alternation::at(*context, oracle, iterate)? else {
            return Ok(Finish::Stalled);
        };
        let reached = method.close_gap(LARGE_RHO, GROWTH, &mut |_, _| Ok(()))?;
        *iterate = method.report(oracle, monitor, LARGE_RHO, f64::INFINITY)?;
        Ok(match reached {
            Reached::Minimum => Finish::Solved,
            Reached::Ray => Finish::Diverged,
            Reached::Nothing => Finish::Stalled,
        })
    }

    fn warm_solver<'a>(
        &self,
        context: Context<'a>,
        meter: &'a Meter,
    ) -> Option<Box<dyn WarmSolver + 'a>> {
        let method = Alternation::new(split(context)?, meter);
        let oracle = context.oracle(context.scale, meter);
        Some(Box::new(warm::Vertices { method, oracle, best: None }))
    }

    /// The duals of the two linear programmes.
    fn multipliers(
        &self,
        context: Context,
        oracle: &mut Oracle,
        at: &Scaled,
    ) -> Outcome<Vec<Scaled>> {
        let Some(mut method) = Alternation::at(context, oracle, at)? else { return Ok(Vec::new()) };
        let v = method.iterate(context.model).v;
        method.descend()?;
        let end = method.iterate(context.model);
        Ok(vec![oracle.scale.scaled(&end), oracle.scale.scaled(&Iterate { v, ..end })])
    }

    fn other_solution(
        &self,
        context: Context,
        meter: &Meter,
        at: &Iterate,
        costs: &[f64],
    ) -> Outcome<Option<Iterate>> {
        let Some(split) = split(context) else { return Ok(None) };
        let mut method = Alternation::placed(split, meter, &at.v);
        Ok(method.minimise_over_solutions(costs)?.then(|| method.iterate(context.model)))
    }

    fn probe(&self, context: Context, probe: &mut Probe) -> Outcome<Found> {
        match split(context).filter(|_| !context.structure.tiny) {
            Some(split) => probe::probe(split, probe),
            None => Ok(Found::Nothing),
        }
    }
}

impl<'a> Alternation<'a> {
    /// At the lower-level solution nearest to `point`, if the problem is bilinear and has vertices.
    fn at(context: Context<'a>, oracle: &Oracle<'a>, point: &Scaled) -> Outcome<Option<Self>> {
        let Some(split) = split(context) else { return Ok(None) };
        let mut method = Self::new(split, oracle.meter);
        if method.prepare(context.model)?.is_some() {
            return Ok(None);
        }
        method.solve_lower(oracle.scale.unscaled(point.clone()).point(context.model))?;
        Ok(Some(method))
    }

    /// At `point`, which holds x, y and the multipliers.
    fn placed(split: &'a Bilinear, meter: &'a Meter, point: &[f64]) -> Self {
        let mut method = Self::new(split, meter);
        // The coupling rows of each programme follow the other's point.
        let blocks =
            if split.couplings.is_empty() { &[PRIMAL, DUAL][..] } else { &[PRIMAL, DUAL, PRIMAL] };
        blocks.iter().for_each(|&block| method.place(block, point));
        method
    }

    fn randomise_weights(&mut self, random: &mut fastrand::Rng) {
        self.set_weights(|_, _| (SPREAD * (2.0 * random.f64() - 1.0)).exp());
    }

    /// Minimises the `aim` in the `first` programme, and then in turn, until one gains nothing beside
    /// an objective whose terms have this `size`, or less than this `share` of the largest gain.
    /// Returns the last programme's number, and its ending.
    fn alternate(
        &mut self,
        aim: Aim,
        first: usize,
        (size, share): (f64, f64),
    ) -> Outcome<(usize, Ending)> {
        let (mut block, mut least, mut steps) = (first, GAIN * aim.weights()[0] * size, 0);
        loop {
            let (ending, decrease) = (self.step(block, aim)?, self.programs[block].decrease);
            if ending != Ending::Optimal || (steps > 0 && decrease <= least) || steps == STEPS {
                return Ok((block, ending));
            }
            (block, least, steps) = (1 - block, least.max(share * decrease), steps + 1);
        }
    }

    /// The work that a search may take without a gain, after this much has been `spent` on its point.
    /// The limit keeps the time linear in the size where tries reach all of the problem.
    fn patience(&self, spent: u64) -> u64 {
        spent.clamp(CHEAP_WORK, (SEARCH_WORK.0 * self.split.places.len() as u64).max(SEARCH_WORK.1))
    }

    /// Raises the penalty from `rho` by this `growth` until the gap closes, and descends from there.
    fn close_gap(
        &mut self,
        mut rho: f64,
        growth: f64,
        report: &mut dyn FnMut(&Self, f64) -> Outcome<()>,
    ) -> Outcome<Reached> {
        let mut due = 0;
        loop {
            let (block, ending) =
                self.alternate(Aim::Penalty(rho), DUAL, (self.terms().1, TAIL))?;
            let bounded = ending == Ending::Optimal;
            if self.meter.work() >= due {
                report(self, rho)?;
                due = self.meter.work() + REPORT_WORK * self.split.places.len() as u64;
            }
            if rho > MAX_RHO && !bounded {
                // The penalty is unbounded for every ρ, so close the gap without F.
                self.minimise_gap()?;
            }
            if (bounded || rho > MAX_RHO) && self.is_feasible() {
                return self.descend();
            } else if rho > MAX_RHO {
                return Ok(Reached::Nothing);
            }
            let next = rho * if rho < LARGE_RHO { growth } else { growth.max(10.0) };
            let critical =
                (ending == Ending::Unbounded && block == DUAL).then(|| self.critical_rho());
            rho = match critical.filter(|critical| (0.0..LARGE_RHO).contains(critical)) {
                Some(critical) => MARGIN * critical.max(rho),
                None => next,
            };
        }
    }

    /// The ρ at which the penalty is level along the dual programme's ray.
    fn critical_rho(&self) -> f64 {
        let slope = |aim: Aim| {
            let term =
                |(j, rate): (usize, f64)| rate * self.cost(DUAL, j, aim)[usize::from(rate > 0.0)];
            self.programs[DUAL].ray().map(term).sum::<f64>()
        };
        -slope(Aim::Upper) / slope(Aim::Gap)
    }
}
