//! What all the runs on one model share.

use crate::numerics::{Meter, PERTURBATION};
use crate::problem::{Candidate, NEARLY_FEASIBLE, Oracle, Scale, Structure, USABLE};
use crate::report::progress::Watch;
use bilevel_core::Error;
use bilevel_core::internal::Model;

/// What is learnt about a model before any run.
pub(crate) struct Survey {
    pub scale: Scale,
    pub structure: Structure,
}

impl Survey {
    /// Once a budget has ended, it learns nothing. The next evaluation then reports that.
    pub fn of(model: &Model, meter: &Meter) -> Result<Self, Error> {
        let mut structure = Structure::of(model, true, meter)?;
        let lengths = structure.decomposition.as_ref().and_then(|found| found.polyhedron.lengths());
        let mut scale = Scale::or_identity(model, lengths.as_deref(), meter)?;
        // An active-set method would step onto the bounds where the functions are undefined.
        if scale.margin > 0.0 && structure.decomposition.is_some() {
            (structure, scale) =
                (Structure::of(model, false, meter)?, Scale::or_identity(model, None, meter)?);
        }
        structure.singular = scale.margin > 0.0;
        structure.reducible |= structure.singular && model.lower.count() == 0;
        Ok(Self { scale, structure })
    }

    pub fn context<'a>(
        &'a self,
        model: &'a Model,
        tolerance: f64,
        watch: &'a Watch,
    ) -> Context<'a> {
        Context { model, scale: &self.scale, structure: &self.structure, tolerance, watch }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub model: &'a Model<'a>,
    /// The scaling at the first start.
    pub scale: &'a Scale,
    pub structure: &'a Structure,
    pub tolerance: f64,
    pub watch: &'a Watch,
}

impl<'a> Context<'a> {
    pub fn oracle(&self, scale: &'a Scale, meter: &'a Meter) -> Oracle<'a> {
        Oracle::new(self.model, scale, meter)
    }

    /// The infeasibility up to which an objective can be trusted. Without constraints, all of it is
    /// the residual of a lower-level solve.
    pub fn usable(&self) -> f64 {
        let unconstrained = self.structure.reducible && self.model.upper.count() == 0;
        if unconstrained { USABLE } else { NEARLY_FEASIBLE }
    }

    pub fn is_usable(&self, point: &Candidate) -> bool {
        point.infeasibility <= self.usable()
    }

    /// Objectives closer than this count as one value.
    pub fn resolution(&self, scale: &Scale, objective: f64) -> f64 {
        let unit = scale.upper[0].recip();
        let size = objective.abs().clamp(1e-3 * unit, unit);
        1e3 * self.tolerance.min(1e-6) * size + 16.0 * f64::EPSILON * objective.abs()
    }

    /// Whether a point that has not converged is below `objective` all the same.
    pub fn is_clearly_below(&self, point: &Candidate, objective: f64, scale: &Scale) -> bool {
        // The error of y can be a root of its residual, and may lower the leader's objective.
        let root = if self.structure.quadratic { 2.0 } else { 1.0 } / 3.0;
        let margin = PERTURBATION * PERTURBATION + 3.0 * point.infeasibility.powf(root);
        let goal = objective - self.resolution(scale, objective) - margin / scale.upper[0];
        point.infeasibility <= NEARLY_FEASIBLE && point.objective < goal
    }

    /// Whether some entry of `point` is far from the start, on a side without a bound. Its unit
    /// gives that `distance`.
    pub fn is_beyond(&self, point: &[f64], distance: impl Fn(f64) -> f64) -> bool {
        let beyond = |i: usize| {
            let (way, (low, high)) = (point[i] - self.model.start[i], self.model.bounds(i));
            let open = if way > 0.0 { high } else { low }.is_infinite();
            open && way.abs() > distance(self.scale.units[i])
        };
        (0..point.len()).any(beyond)
    }
}

/// How well a local method or a lower-level solver suits a problem. Lower is better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fit {
    /// It exploits the problem's structure, and goes first.
    Preferred,
    /// It takes any problem.
    General,
    /// It is valid, and gets a turn if the others stall.
    Fallback,
    /// For a local method only: it converges fast from nearby, and finishes what the others leave.
    Refiner,
}
