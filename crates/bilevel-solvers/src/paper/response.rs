//! The follower's exact answer to a fixed x, for measurements.

use crate::follower::{Follower, Response};
use crate::numerics::budget::{Meter, Outcome};
use crate::scaled::iterate::Iterate;
use crate::scaled::oracle::Oracle;
use crate::scaled::scale::Scale;
use bilevel_core::internal::Model;

/// The scaled residual that an exact answer must reach, and the one that it then tries for.
const TOLERANCES: [f64; 2] = [1e-7, 1e-12];

/// The follower's solution and multipliers at the x of `point`, and the scale that they were found
/// in. The search starts from its y. There is no iterate if the follower could not be solved.
pub(super) fn exact(
    model: &Model,
    point: &[f64],
    meter: &Meter,
) -> Outcome<(Option<Iterate>, Scale)> {
    let scale = Scale::at(model, &model.start, meter)?;
    let mut oracle = Oracle::new(model, &scale, meter);
    let (mut follower, mut iterate, mut answer) =
        (Follower::new(&oracle), scale.scaled(&Iterate::new(model, point)), None);
    for tolerance in TOLERANCES {
        let (x, w) = iterate.v.split_at_mut(model.nx);
        if follower.solve(&mut oracle, x, w, tolerance)? != Response::Solved {
            break;
        }
        scale.to_user(answer.insert(iterate.clone()));
    }
    Ok((answer, scale))
}
