//! One start: picks a method, falls back on the other, and rescales when the point outgrows its units.

use crate::certificate::{self, Residuals, Tolerance};
use crate::follower::{Follower, HORIZON, Response};
use crate::method::track::{Finish, Ranked, Track};
use crate::method::{barrier, nested, plateau, tangent};
use crate::numerics::budget::{Halt, Meter, Outcome, settle};
use crate::report::progress::{Progress, Watch};
use crate::scaled::iterate::Iterate;
use crate::scaled::oracle::Oracle;
use crate::scaled::scale::Scale;
use crate::search::form::Form;
use crate::follower::shape::Shape;
use crate::follower::sparse::Interior;
use crate::search::start::{Path, Start};
use crate::{Certificate, Evaluations, Status};
use bilevel_core::Error;
use bilevel_core::internal::{Model, Threads};
use std::borrow::Cow;

/// The accuracy of the follower's answer at a start.
const ROUGHLY: f64 = 1e-4;

/// What every start of one solve shares.
#[derive(Clone)]
pub(crate) struct Context<'a> {
    pub model: &'a Model<'a>,
    /// The problem's own units.
    pub units: &'a Scale,
    pub tolerance: f64,
    pub watch: &'a Watch,
    pub threads: Threads,
    pub shape: &'a Shape,
    pub form: &'a Form,
}

/// How one start ended. `Converged` is the method's own claim here, still to be certified.
pub(crate) struct Run {
    pub end: Ranked,
    pub status: Status,
    /// Which start it began at.
    pub start: usize,
    pub history: Vec<Progress>,
    pub evaluations: Evaluations,
    pub work: u64,
}

impl<'a> Context<'a> {
    /// Whether the form solves the follower's problem at each x.
    pub fn nests_first(&self) -> bool {
        matches!(self.form, Form::Nested | Form::Barrier)
    }

    pub fn run(
        &self,
        start: Start,
        scale: &Scale,
        mut track: Track,
        meter: &Meter,
    ) -> Result<Run, Error> {
        let mut end =
            Ranked { iterate: start.iterate.clone(), objective: f64::NAN, infeasibility: f64::NAN };
        let status = match settle(self.chain(&start, scale, &mut end, &mut track, meter))? {
            Ok(status) => status,
            Err(status) => {
                end = track.best.take().unwrap_or(end);
                status
            }
        };
        if status == Status::Stalled
            && let Some(best) =
                track.best.filter(|best| best.infeasibility < end.infeasibility.min(self.tolerance))
        {
            end = best;
        }
        Ok(Run {
            end,
            status,
            start: track.start,
            history: track.history,
            evaluations: meter.evaluations(),
            work: meter.work(),
        })
    }

    pub fn oracle<'o>(&'o self, scale: &'o Scale, meter: &'o Meter) -> Oracle<'o> {
        Oracle::new(self.model, scale, meter, &self.threads)
    }

    /// Lets the follower answer at an iterate in the user's units.
    pub fn respond(
        &self,
        iterate: &mut Iterate,
        scale: &Scale,
        tolerance: f64,
        meter: &Meter,
    ) -> Outcome<Response> {
        if let Some(plan) = self.shape.plan.as_ref().filter(|_| matches!(self.form, Form::Barrier)) {
            let (x, w) = iterate.v.split_at_mut(self.model.nx);
            return Interior::new(self.model, meter, plan).solve(x, w);
        }
        let mut scaled = scale.scaled(iterate);
        let oracle = &mut self.oracle(scale, meter);
        let response = Follower::new(oracle).answer(oracle, &mut scaled.v, tolerance)?;
        scale.to_user(&mut scaled);
        *iterate = scaled;
        Ok(response)
    }

    /// Runs the methods from `start`, and leaves their last point in `end`.
    fn chain(
        &self,
        start: &Start,
        scale: &Scale,
        end: &mut Ranked,
        track: &mut Track,
        meter: &Meter,
    ) -> Outcome<Status> {
        let (model, threads) = (self.model, &self.threads);
        let (mut scale, mut path) = (Cow::Borrowed(scale), start.path);
        if scale.margin > 0.0
            && self.respond(&mut end.iterate, &scale, ROUGHLY, meter)? == Response::Solved
        {
            scale = Cow::Owned(scale.narrowed(model, end.iterate.point(model), meter, threads)?);
        }
        let mut last_fall = 0.0;
        loop {
            let (mut iterate, before) = (scale.scaled(&end.iterate), end.objective);
            iterate.duals.penalty =
                path.map_or(iterate.duals.penalty.clamp(0.1, 1e3), |path| path.penalty);
            let respond = path.is_some_and(|path| path.respond);
            let status =
                self.methods(&mut self.oracle(&scale, meter), &mut iterate, respond, track)?;
            scale.to_user(&mut iterate);
            *end = Ranked { iterate, objective: track.last.0, infeasibility: track.last.1 };
            if let Some(status) = status {
                return Ok(status);
            }

            let (point, fall) = (end.iterate.point(model), before - end.objective);
            let beyond = |(v, unit): (&f64, &f64)| v.abs() > HORIZON * unit.max(1.0);
            if point.iter().zip(&self.units.units).any(beyond) {
                // An objective that levels off has a limit, though no point may reach it.
                return Ok(if fall < 0.1 * last_fall {
                    Status::Stalled
                } else {
                    Status::Unbounded
                });
            }
            scale = Cow::Owned(scale.around(model, point, meter, threads)?);
            (end.iterate.duals, path, last_fall) =
                (Iterate::new(model, point).duals, Some(Path::TIGHT), fall);
        }
    }

    /// Works on a scaled iterate. `None` asks for wider units.
    fn methods<'o>(
        &'o self,
        oracle: &mut Oracle<'o>,
        iterate: &mut Iterate,
        respond: bool,
        track: &mut Track,
    ) -> Outcome<Option<Status>> {
        let (model, tolerance, follower) =
            (self.model, Tolerance::new(self.tolerance), &mut Follower::new(oracle));
        if model.is_weighted() {
            plateau::leave(oracle, follower, &mut iterate.v)?;
        }
        let mut nest = |oracle: &mut Oracle<'o>, iterate: &mut Iterate, track: &mut Track| {
            let mut nested = iterate.clone();
            let finish = match &self.shape.plan {
                Some(plan) => barrier::solve(oracle, plan, &mut nested, tolerance, track)?,
                None => nested::solve(oracle, follower, &mut nested, tolerance, track)?,
            };
            if finish != Finish::Stalled {
                *iterate = nested;
            } else if self.shape.plan.is_some() {
                iterate.v = nested.v;
            }
            Outcome::Ok(finish)
        };
        let mut finish =
            if self.nests_first() { nest(oracle, iterate, track)? } else { Finish::Stalled };
        if finish == Finish::Stalled {
            if respond {
                Follower::new(oracle).answer(oracle, &mut iterate.v, ROUGHLY)?;
            }
            finish = tangent::solve(oracle, iterate, tolerance, track)?;
        }
        let status = match finish {
            Finish::Solved => Status::Converged,
            Finish::Escaped => return Ok(None),
            Finish::Stalled | Finish::Infeasible => {
                self.settle_follower(oracle, iterate, finish, track)?
            }
        };
        if status == Status::Stalled && model.lower.count() == 0 && !self.nests_first() {
            let before = track.last;
            match nest(oracle, iterate, track)? {
                Finish::Solved => return Ok(Some(Status::Converged)),
                Finish::Escaped => return Ok(None),
                _ => track.last = before,
            }
        }
        Ok(Some(status))
    }

    /// Lets the follower answer at a point where the methods gave up, and says what stands in the way.
    fn settle_follower(
        &self,
        oracle: &mut Oracle,
        iterate: &mut Iterate,
        finish: Finish,
        track: &mut Track,
    ) -> Outcome<Status> {
        let tolerance = Tolerance::new(self.tolerance);
        let response =
            Follower::new(oracle).answer(oracle, &mut iterate.v, 0.1 * tolerance.feasibility)?;
        let Residuals { certificate, objective, .. } = certificate::residuals(oracle, iterate, self.tolerance)?;
        let violation = certificate.upper_violation.max(certificate.lower_violation);
        let lower = if response == Response::Solved {
            0.0
        } else {
            certificate.lower_residual.max(certificate.complementarity)
        };
        track.step(oracle, iterate, objective, violation.max(lower), certificate.stationarity)?;
        Ok(match response {
            Response::Unbounded => Status::FollowerUnbounded,
            Response::NotConvex => Status::FollowerNotConvex,
            _ if finish == Finish::Infeasible && violation > tolerance.radius => Status::Infeasible,
            Response::Solved
                if violation <= tolerance.feasibility
                    && certificate.stationarity <= tolerance.stationarity =>
            {
                Status::Converged
            }
            _ => Status::Stalled,
        })
    }

    /// The certificate of an iterate in the user's units, the objective, and the scale that judged it.
    pub fn certify(&self, iterate: &Iterate, meter: &Meter) -> Outcome<(Certificate, f64, Scale)> {
        let scale =
            self.units.judging(self.model, iterate.point(self.model), meter, &self.threads)?;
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
        let glance = certificate::residuals(
            &mut self.oracle(scale, meter),
            &scale.scaled(iterate),
            self.tolerance,
        );
        glance.map(|found| (found.certificate, found.objective)).map_err(Halt::into_error)
    }
}
