//! What every start of one solve shares, and what it can ask about a point.

use super::form::Form;
use crate::Certificate;
use crate::certificate;
use crate::follower::shape::Shape;
use crate::follower::sparse::Interior;
use crate::follower::{Follower, Response};
use crate::method::track::{FAIR, NEARLY_FEASIBLE, Ranked};
use crate::numerics::budget::{Halt, Meter, Outcome};
use crate::report::progress::Watch;
use crate::scaled::iterate::Iterate;
use crate::scaled::oracle::Oracle;
use crate::scaled::scale::Scale;
use bilevel_core::Error;
use bilevel_core::internal::{Model, Wrt};

/// What is learnt about a problem before any start.
pub(crate) struct Survey {
    pub scale: Scale,
    pub shape: Shape,
    pub form: Form,
}

impl Survey {
    /// Once a budget has ended, it learns nothing. The next evaluation then reports that.
    pub fn of(model: &Model, meter: &Meter) -> Result<Self, Error> {
        let scale = Scale::or_identity(model, meter)?;
        let shape = if meter.check().is_ok() { Shape::of(model)? } else { Shape::default() };
        let form = if meter.check().is_ok() {
            Form::of(model, &shape, scale.margin > 0.0)?
        } else {
            Form::Tangent
        };
        Ok(Self { scale, shape, form })
    }
}

#[derive(Clone)]
pub(crate) struct Context<'a> {
    pub model: &'a Model<'a>,
    /// The scale around the first start.
    pub scale: &'a Scale,
    pub tolerance: f64,
    pub watch: &'a Watch,
    pub shape: &'a Shape,
    pub form: &'a Form,
}

impl<'a> Context<'a> {
    /// Whether the form solves the follower's problem at each x.
    pub fn nests_first(&self) -> bool {
        matches!(self.form, Form::Nested | Form::Barrier)
    }

    /// Whether the objective at this point of a run can be taken at its word.
    pub fn is_usable(&self, point: &Ranked) -> bool {
        let answered = matches!(self.form, Form::Nested) && self.model.upper.count() == 0;
        point.infeasibility <= if answered { FAIR } else { NEARLY_FEASIBLE }
    }

    pub fn oracle<'o>(&'o self, scale: &'o Scale, meter: &'o Meter) -> Oracle<'o> {
        Oracle::new(self.model, scale, meter)
    }

    /// Lets the follower answer at an iterate in the user's units.
    pub fn respond(
        &self,
        iterate: &mut Iterate,
        scale: &Scale,
        tolerance: f64,
        meter: &Meter,
    ) -> Outcome<Response> {
        if let Some(plan) = self.shape.plan.as_ref().filter(|_| matches!(self.form, Form::Barrier))
        {
            let (x, w) = iterate.v.split_at_mut(self.model.nx);
            return Interior::new(self.model, meter, plan, scale).solve(x, w);
        }
        let mut scaled = scale.scaled(iterate);
        let oracle = &mut self.oracle(scale, meter);
        let response = Follower::new(oracle).answer(oracle, &mut scaled.v, tolerance)?;
        scale.to_user(&mut scaled);
        *iterate = scaled;
        Ok(response)
    }

    /// Objectives closer than this count as one value.
    pub fn resolution(&self, scale: &Scale, objective: f64) -> f64 {
        let unit = scale.upper[0].recip();
        let size = objective.abs().clamp(1e-3 * unit, unit);
        1e3 * self.tolerance.min(1e-6) * size + 16.0 * f64::EPSILON * objective.abs()
    }

    /// The certificate of an iterate in the user's units, the objective, and the scale that judged it.
    pub fn certify(&self, iterate: &Iterate, meter: &Meter) -> Outcome<(Certificate, f64, Scale)> {
        let scale = self.scale.judging(self.model, iterate.point(self.model), meter)?;
        self.certify_in(scale, iterate, meter)
    }

    /// As [`Self::certify`], in the units of the start. At the bottom of a fourth power, or where a
    /// square must vanish, a point looks the same at any magnification, so no finer units can hold.
    pub fn certify_degenerate(
        &self,
        iterate: &Iterate,
        meter: &Meter,
    ) -> Outcome<(Certificate, f64, Scale)> {
        let scale =
            self.scale.clone().measured(self.model, (iterate.point(self.model), true), meter)?;
        self.certify_in(scale, iterate, meter)
    }

    fn certify_in(
        &self,
        scale: Scale,
        iterate: &Iterate,
        meter: &Meter,
    ) -> Outcome<(Certificate, f64, Scale)> {
        let (certificate, objective) = certificate::whole(
            &mut self.oracle(&scale, meter),
            &scale.scaled(iterate),
            self.tolerance,
            self.shape,
        )?;
        Ok((certificate, objective, scale))
    }

    /// What three evaluations tell about an iterate in the user's units, once a budget is spent.
    pub fn glance(
        &self,
        iterate: &Iterate,
        scale: &Scale,
        meter: &Meter,
    ) -> Result<(Certificate, f64), Error> {
        meter.lift();
        let (oracle, scaled) = (&mut self.oracle(scale, meter), scale.scaled(iterate));
        let (x, w) = scaled.v.split_at(self.model.nx);
        let glance = if scale.is_measured() {
            certificate::residuals(oracle, &scaled, self.tolerance)
                .map(|found| (found.certificate, found.objective))
        } else {
            let recorded = oracle.record_upper(x, w, Wrt::Neither).map(drop);
            recorded.map(|()| (Certificate::unknown(self.tolerance), oracle.objective(x)))
        };
        glance.map_err(Halt::into_error)
    }
}
