//! The follower's answer to a fixed x: roughly for an initial point, and exactly for measurements.

use super::penalty::Penalty;
use super::saddle::STALLED;
use crate::follower::{Follower, Response};
use crate::numerics::budget::{Meter, Outcome};
use crate::numerics::minimise::Objective;
use crate::numerics::vector::{add_scaled, max_abs};
use crate::scaled::iterate::Iterate;
use crate::scaled::oracle::Oracle;
use crate::scaled::scale::Scale;
use bilevel_core::internal::{Model, Threads};

/// The scaled residual that an exact answer must reach, and the one that it then tries for.
const TOLERANCES: [f64; 2] = [1e-7, 1e-12];

/// Moves `y` to within ε of `min P̃_μ(x, ·)`, by an accelerated proximal gradient method.
///
/// This form evaluates only inside the domain, and its error after k steps is at most
/// `2 L D² / (k + 1)²`, which fixes their number.
pub(super) fn accelerated(
    penalty: &mut Penalty,
    x: &[f64],
    y: &mut [f64],
    smoothness: f64,
    diameter: f64,
) -> Outcome<()> {
    let steps = (diameter * (2.0 * smoothness / penalty.stage.epsilon).sqrt()).ceil();
    let (mut leader, mut between, mut slope) = (y.to_vec(), y.to_vec(), y.to_vec());
    let blend = |y: &mut [f64], theta: f64, leader: &[f64]| {
        y.iter_mut().zip(leader).for_each(|(y, to)| *y += theta * (to - *y))
    };
    for k in 0..steps as u64 {
        let theta = 2.0 / (k as f64 + 2.0);
        between.copy_from_slice(y);
        blend(&mut between, theta, &leader);
        penalty.oracle.y.prox(0.0, &mut between);
        penalty.follower(x).evaluate(&between, &mut slope)?;
        let step = 1.0 / (theta * smoothness);
        add_scaled(&mut leader, -step, &slope);
        penalty.oracle.y.prox(step, &mut leader);
        if !max_abs(slope.iter().chain(&leader)).is_finite() {
            return Err(STALLED);
        }
        blend(y, theta, &leader);
        penalty.oracle.y.prox(0.0, y);
    }
    Ok(())
}

/// The follower's solution and multipliers at the x of `point`, and the scale that they were found
/// in. The search starts from its y. There is no iterate if the follower could not be solved.
pub(super) fn exact(
    model: &Model,
    point: &[f64],
    meter: &Meter,
) -> Outcome<(Option<Iterate>, Scale)> {
    let [_, scale] = Scale::of(model, meter, &Threads::One)?;
    let mut oracle = Oracle::new(model, &scale, meter, &Threads::One);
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
