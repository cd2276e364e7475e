//! A scan over x for learning problems.
//!
//! A validation loss has many shallow minima, one for each change of a lasso's support. With warm
//! starts, a sample costs far less than a descent, so descents begin only at the best samples.

use crate::follower::{Follower, Response};
use crate::method::track::{Track, rank};
use crate::numerics::budget::Outcome;
use crate::numerics::convex::Hessian;
use crate::scaled::function::COSTLY;
use crate::scaled::iterate::Iterate;
use crate::scaled::oracle::Oracle;
use crate::scaled::rows::violation;
use crate::search::start::sample_x;
use bilevel_core::internal::Wrt;

/// The most leader variables for which a scan can cover the box. With more, it follows the diagonal.
pub(super) const MAX_VARIABLES: usize = 3;
/// One less than a power of two, so that the first variable gets an even grid. A costly follower
/// gets every other point.
const SAMPLES: usize = 31;
/// The follower's accuracy, which only has to rank the samples.
const ACCURACY: f64 = 1e-6;
/// The samples in a row that must fail to improve, before a scan that has cost its allowance ends.
pub(super) const PATIENCE: usize = 3;

/// The points to visit. Heavy terms come first, since their answers are sparse and cheap.
fn route(oracle: &mut Oracle) -> Outcome<Vec<Vec<f64>>> {
    let (model, scale) = (oracle.model, oracle.scale);
    let (mut route, start) = (Vec::new(), scale.scaled(&Iterate::new(model, &model.start)).v);
    let (first, y) = start.split_at(model.nx);
    oracle.lower.record(first, y, Wrt::Y)?;
    let costly = oracle.lower.product_work().is_some_and(|work| work > COSTLY);
    for index in 1..=if costly { SAMPLES / 2 } else { SAMPLES } {
        let x = sample_x(model, scale, index, model.nx > MAX_VARIABLES);
        let x = Vec::from_iter(x.iter().zip(&scale.units).map(|(x, unit)| x / unit));
        let weights = oracle.weights.record(&x, y, Wrt::Neither)?;
        route.push(((weights.iter().sum::<f64>(), x[0]), x));
    }
    route.sort_by(|(a, _), (b, _)| b.0.total_cmp(&a.0).then(b.1.total_cmp(&a.1)));
    Ok(route.into_iter().map(|(_, x)| x).collect())
}

/// Sampled points with the follower's answer, in the user's units, best last. Once the scan has
/// cost `allowance`, it ends after this many samples in a row that are no better.
pub(super) fn scan(
    oracle: &mut Oracle,
    (allowance, patience): (u64, usize),
    track: &mut Track,
) -> Outcome<Vec<Iterate>> {
    let (model, scale, meter) = (oracle.model, oracle.scale, oracle.meter);
    let until = meter.work().saturating_add(allowance);
    let (mut follower, mut answers) = (Follower::new(oracle), Vec::new());
    let mut iterate = scale.scaled(&Iterate::new(model, &model.start));
    let (mut best, mut idle) = ((f64::INFINITY, f64::INFINITY), 0);
    for x in route(oracle)? {
        if meter.work() >= until && idle >= patience {
            break;
        }
        iterate.v[..model.nx].copy_from_slice(&x);
        idle += 1;
        if follower.answer(oracle, &mut iterate.v, ACCURACY)? == Response::Solved {
            let outputs = oracle.upper.record(&x, &iterate.v[model.nx..], Wrt::Neither)?;
            let (violation, objective) = (violation(model.upper, outputs), oracle.objective(&x));
            let infeasibility = violation.max(follower.minimiser.residual);
            track.step(oracle, &iterate, objective, infeasibility, f64::INFINITY)?;
            let rank = rank(objective, violation);
            // Equal values are those of a term that is still heavy enough to zero all of y.
            if rank <= best {
                (best, idle) = (rank, 0);
            }
            let mut answer = iterate.clone();
            scale.to_user(&mut answer);
            answers.push((rank, answer));
        }
    }
    answers.sort_by(|(a, _), (b, _)| b.0.total_cmp(&a.0).then(b.1.total_cmp(&a.1)));
    Ok(answers.into_iter().map(|(_, iterate)| iterate).collect())
}
