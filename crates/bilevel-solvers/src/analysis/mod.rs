//! Questions about a given point: the follower's answer, the certificate, and the worst case.

pub(crate) mod check;

use crate::follower::sparse::Interior;
use crate::follower::{Follower, Response};
use crate::method::track::Track;
use crate::numerics::budget::{Meter, Outcome};
use crate::numerics::vector::max_abs;
use crate::scaled::iterate::{Duals, Iterate};
use crate::scaled::scale::Scale;
use crate::method::alternating::Alternation;
use crate::search::form::Form;
use crate::search::run::Context;
use crate::search::start::{Path, Start};
use crate::{Certificate, Status};
use bilevel_core::internal::Model;
use bilevel_prox::Prox;

/// Solves the follower's problem at `iterate`, which keeps the last point even if that fails.
pub(crate) fn certified_response(
    context: &Context,
    iterate: &mut Iterate,
    mut scale: Scale,
    meter: &Meter,
) -> Outcome<Status> {
    // Each pass works in the scale that judged the last. First-order steps take over from a
    // factorisation that has failed.
    for plan in [context.shape.plan.as_ref(), None] {
        let response = if let Some(plan) = plan {
            let (x, w) = iterate.v.split_at_mut(context.model.nx);
            Interior::new(context.model, meter, plan).solve(x, w)
        } else {
            let (mut scaled, mut oracle) = (scale.scaled(iterate), context.oracle(&scale, meter));
            let (x, w) = scaled.v.split_at_mut(context.model.nx);
            let response = Follower::new(&oracle).solve(&mut oracle, x, w, 0.1 * context.tolerance);
            scale.to_user(&mut scaled);
            *iterate = scaled;
            response
        };
        match response? {
            Response::Infeasible => return Ok(Status::Infeasible),
            Response::Unbounded => return Ok(Status::FollowerUnbounded),
            Response::NotConvex => return Ok(Status::FollowerNotConvex),
            Response::Solved | Response::Stalled => {}
        }
        let certificate;
        (certificate, _, scale) = context.certify(iterate, meter)?;
        if certificate.negative_curvature {
            return Ok(Status::FollowerNotConvex);
        } else if (Certificate { upper_violation: 0.0, ..certificate }).is_feasible() {
            return Ok(Status::Converged);
        }
    }
    Ok(Status::Stalled)
}

/// The certificate of `point` under the best multipliers that can be found for it.
pub(crate) fn best_certificate(
    context: &Context,
    point: &[f64],
    scale: &Scale,
    meter: &Meter,
) -> Outcome<Certificate> {
    let (model, n) = (context.model, point.len());
    let judge = |multipliers: &[f64], duals: &Duals| {
        let iterate = Iterate { v: [point, multipliers].concat(), duals: duals.clone() };
        context.certify(&iterate, meter).map(|(certificate, ..)| certificate)
    };
    if let Form::Alternating(split) = context.form {
        let mut method = Alternation::new(split, meter);
        if method.prepare()?.is_none() {
            method.respond(point)?;
            let answered = method.iterate(model);
            method.descend()?;
            let Iterate { v, duals } = method.iterate(model);
            let descended = judge(&v[n..], &duals)?;
            return if descended.holds() { Ok(descended) } else { judge(&answered.v[n..], &duals) };
        }
    }
    // The follower's own multipliers prove feasibility wherever it holds.
    let mut answered = Iterate::new(model, &model.start);
    context.respond(&mut answered, scale, 0.01 * context.tolerance, meter)?;
    answered.v[..n].copy_from_slice(&model.start);
    let mut best = judge(&answered.v[n..], &answered.duals)?;
    for penalty in [10.0, 1e3] {
        if best.holds() {
            break;
        }
        let start =
            Start { iterate: answered.clone(), path: Some(Path { penalty, respond: false }) };
        let track = Track::new(context.watch, 0, meter.evaluations());
        let Iterate { v, duals } = context.run(start, scale, track, meter)?.end.iterate;
        for other in [judge(&v[n..], &duals)?, judge(&answered.v[n..], &duals)?] {
            let better = other.is_feasible() >= best.is_feasible() && error(&other) < error(&best);
            if other.holds() || (better && !best.holds()) {
                best = other;
            }
        }
    }
    Ok(best)
}

pub(crate) fn leader_term(model: &Model, x: &[f64]) -> f64 {
    if model.x.groups().len() == 0 { 0.0 } else { model.x.value(x) }
}

/// The largest of the measures that depend on the multipliers.
fn error(certificate: &Certificate) -> f64 {
    max_abs([certificate.lower_residual, certificate.complementarity, certificate.stationarity])
}
