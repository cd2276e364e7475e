//! Questions about a given point: the follower's answer, its derivative, and the certificate.

pub(crate) mod check;
pub(crate) mod outside;
pub(crate) mod sensitivity;

use crate::follower::sparse::Interior;
use crate::follower::violation::{self, Least, Moving};
use crate::follower::{Follower, Response};
use crate::numerics::budget::{Meter, Outcome, settle};
use crate::scaled::iterate::Iterate;
use crate::scaled::scale::Scale;
use crate::search::context::Context;
use crate::search::job::Job;
use crate::{Certificate, Status};
use bilevel_core::internal::Model;
use bilevel_core::{Error, Part};
use bilevel_prox::Prox;

/// The follower's answer at some x.
pub(crate) struct Answer {
    pub iterate: Iterate,
    pub status: Status,
    /// The scale that judged it, and whether the follower is sparse.
    pub scale: Scale,
    pub sparse: bool,
}

/// The follower's answer to `x`, from the y of the model's start. It fixes x in the model.
pub(crate) fn respond(job: Job, model: &mut Model, x: &[f64]) -> Result<Answer, Error> {
    // The question makes sense outside the leader's bounds too.
    model.start[..x.len()].copy_from_slice(x);
    (model.x.low, model.x.high) = (x.to_vec(), x.to_vec());
    model.check_finite(&model.start)?;
    let (survey, mut iterate) = (job.survey(model)?, Iterate::new(model, &model.start));
    let (context, mut scale) = (job.context(&survey, model), survey.scale.clone());
    let status = settle(certified_response(&context, (&mut iterate, &mut scale), job.meter))?;
    let (status, sparse) = (status.unwrap_or_else(|halted| halted), survey.shape.plan.is_some());
    Ok(Answer { iterate, status, scale, sparse })
}

/// Solves the follower's problem at `iterate`, which keeps the last point even if that fails.
fn certified_response(
    context: &Context,
    (iterate, scale): (&mut Iterate, &mut Scale),
    meter: &Meter,
) -> Outcome<Status> {
    // Each pass works in the scale that judged the last. First-order steps take over from a
    // factorisation that has failed.
    for plan in [context.shape.plan.as_ref(), None, None] {
        let response = if let Some(plan) = plan {
            let (x, w) = iterate.v.split_at_mut(context.model.nx);
            Interior::new(context.model, meter, plan, scale).solve(x, w)
        } else {
            let (mut scaled, mut oracle) = (scale.scaled(iterate), context.oracle(scale, meter));
            let (x, w) = scaled.v.split_at_mut(context.model.nx);
            let response = Follower::new(&oracle).solve(&mut oracle, x, w, 0.1 * context.tolerance);
            scale.to_user(&mut scaled);
            *iterate = scaled;
            response
        };
        match response? {
            Response::Infeasible => {
                let mut scaled = scale.scaled(iterate);
                let (oracle, n) = (&mut context.oracle(scale, meter), scale.units.len());
                // The interior-point method has multipliers that prove it.
                if plan.is_some()
                    || violation::minimise(oracle, &mut scaled.v[..n], Moving::Follower)?
                        == Least::Positive
                {
                    return Ok(Status::Infeasible);
                }
            }
            Response::Unbounded => return Ok(Status::FollowerUnbounded),
            Response::NotConvex => return Ok(Status::FollowerNotConvex),
            Response::Solved | Response::Stalled => {}
        }
        let certificate;
        (certificate, _, *scale) = context.certify(iterate, meter)?;
        if certificate.wrong_slope.is_some_and(is_followers) {
            break;
        } else if certificate.negative_curvature {
            return Ok(Status::FollowerNotConvex);
        } else if (Certificate { upper_violation: 0.0, ..certificate }).is_feasible() {
            return Ok(Status::Converged);
        }
    }
    Ok(Status::Stalled)
}

/// Whether the follower's problem holds this part.
pub(crate) fn is_followers(part: Part) -> bool {
    matches!(part, Part::Lower | Part::LowerConstraints | Part::LowerEqualities)
}

pub(crate) fn leader_term(model: &Model, x: &[f64]) -> f64 {
    if model.x.groups().len() == 0 { 0.0 } else { model.x.value(x) }
}
