//! A scan over x for learning problems with few hyperparameters.
//!
//! A validation loss has many shallow minima, one for each change of a lasso's support. With warm
//! starts, a sample costs far less than a descent, so descents begin only at the best samples.

use crate::follower::{Follower, Response};
use crate::method::track::rank;
use crate::numerics::budget::Outcome;
use crate::scaled::iterate::Iterate;
use crate::scaled::oracle::Oracle;
use crate::scaled::rows::violation;
use crate::search::start::sample_point;
use bilevel_core::internal::Wrt;

/// The most leader variables for which a scan can cover the box.
pub(super) const MAX_VARIABLES: usize = 3;
/// One less than a power of two, so that the first variable gets an even grid.
const SAMPLES: usize = 31;
/// The follower's accuracy, which only has to rank the samples.
const ACCURACY: f64 = 1e-6;

/// Sampled points with the follower's answer, in the user's units, best last. The scan ends early
/// once it has cost `allowance`.
pub(super) fn scan(oracle: &mut Oracle, allowance: u64) -> Outcome<Vec<Iterate>> {
    let (model, scale, meter) = (oracle.model, oracle.scale, oracle.meter);
    let until = meter.work().saturating_add(allowance);
    let mut points: Vec<Vec<f64>> =
        (1..=SAMPLES).map(|index| sample_point(model, scale, index)).collect();
    points.sort_by(|a, b| b[0].total_cmp(&a[0]));
    let (mut follower, mut answers) = (Follower::new(oracle), Vec::new());
    let mut y: Vec<f64> =
        model.start.iter().zip(&scale.units).skip(model.nx).map(|(y, unit)| y / unit).collect();
    for point in points.iter().take_while(|_| meter.work() < until) {
        let mut iterate = scale.scaled(&Iterate::new(model, point));
        let (x, answer) = iterate.v.split_at_mut(model.nx);
        answer.copy_from_slice(&y);
        if follower.solve(oracle, x, answer, ACCURACY)? == Response::Solved {
            y.copy_from_slice(answer);
            let infeasibility =
                violation(model.upper, oracle.upper.record(x, answer, Wrt::Neither)?);
            let rank = rank(oracle.objective(x), infeasibility);
            scale.to_user(&mut iterate);
            answers.push((rank, iterate));
        }
    }
    answers.sort_by(|(a, _), (b, _)| b.0.total_cmp(&a.0).then(b.1.total_cmp(&a.1)));
    Ok(answers.into_iter().map(|(_, iterate)| iterate).collect())
}
