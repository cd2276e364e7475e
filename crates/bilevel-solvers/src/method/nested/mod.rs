//! Descent in x on the value penalty, for ill-conditioned followers with one solution.
//!
//! Each stage asks for a smaller slope, smooths the follower's kinks over a shorter distance, and
//! updates the multipliers of the leader's constraints.

mod rough;
mod value;

use crate::certificate::Tolerance;
use crate::follower::{FENCE, Follower, MAX_BETA, NEARLY_MET};
use crate::method::track::{FAIR, Finish, Track};
use crate::numerics::budget::Outcome;
use crate::numerics::minimise::{Ending, Goal, Minimiser, Objective};
use crate::numerics::vector::max_abs;
use crate::scaled::iterate::Iterate;
use crate::scaled::oracle::Oracle;
pub(crate) use rough::MANY;
use value::{FIRST_LEVEL, Penalty};

/// The factor on the slope from one stage to the next.
const LEVEL_STEP: f64 = 1e-3;

/// Improves `iterate`. The follower must have no constraints besides its bounds and prox term.
pub(crate) fn solve(
    oracle: &mut Oracle,
    follower: &mut Follower,
    iterate: &mut Iterate,
    tolerance: Tolerance,
    track: &mut Track,
) -> Outcome<Finish> {
    let (model, meter, domain) = (oracle.model, oracle.meter, oracle.x.clone());
    if model.upper.count() == 0 {
        track.fair = FAIR;
    }
    if track.leash.is_none() && rough::suits(oracle) {
        rough::descend(oracle, follower, iterate, track)?;
    }
    let mut penalty = Penalty::new(oracle, follower, iterate, track);
    let mut x = iterate.v[..model.nx].to_vec();
    if penalty.evaluate(&x, &mut vec![0.0; x.len()])?.is_nan() {
        return Ok(Finish::Stalled);
    }

    let mut minimiser = Minimiser::thorough(penalty.kinked);
    let mut goal = Goal {
        tolerance: 0.0,
        iterations: 200 + 10 * x.len().min(200),
        fence: FENCE * max_abs(&x).max(1.0),
    };
    let (mut level, mut before, mut failures) =
        (FIRST_LEVEL.min(penalty.stationarity).max(tolerance.stationarity), f64::INFINITY, 0);
    let finish = loop {
        penalty.aim_at(level, tolerance);
        goal.tolerance = 0.9 * level;
        let ending = minimiser.minimise(&mut penalty, &domain, &mut x, goal, meter)?;
        let drift = penalty.constraints.drift(penalty.beta);
        let near = penalty.is_tight(tolerance);
        let settled = near
            && minimiser.residual <= 0.9 * tolerance.stationarity
            && level <= tolerance.stationarity;
        failures += usize::from(ending != Ending::Converged && !settled);
        match ending {
            Ending::Diverged if drift <= NEARLY_MET => break Finish::Escaped,
            Ending::Diverged | Ending::Undefined => break Finish::Stalled,
            // A steep slope that leads nowhere is a jump in the follower's solution.
            Ending::Stuck if minimiser.residual > 10.0 * FIRST_LEVEL => break Finish::Stalled,
            _ if settled && drift <= 0.5 * tolerance.feasibility && penalty.feasibility < 1.0 => {
                break Finish::Solved;
            }
            _ if failures > 3
                || penalty.beta > MAX_BETA
                || penalty.iterate.duals.penalty > 1e12 =>
            {
                break Finish::Stalled;
            }
            _ if settled => penalty.feasibility = 0.3 * tolerance.feasibility,
            _ => {}
        }
        penalty.constraints.accept();
        let open = drift > 0.5 * tolerance.feasibility;
        if open && drift > 0.2 * before {
            penalty.beta *= 5.0;
            minimiser.forget_steps();
        }
        let floor = if open { tolerance.stationarity.min(drift) } else { tolerance.stationarity };
        (level, before) = ((LEVEL_STEP * level).max(floor).max(drift.min(level)), drift);
    };
    iterate.copy_from(&penalty.iterate);

    if finish == Finish::Solved && penalty.oracle.is_cheap() {
        let slope = if penalty.kinked { 0.5 * tolerance.stationarity } else { minimiser.residual };
        goal = Goal { tolerance: tolerance.aim(true), iterations: 15 + 2 * x.len(), ..goal };
        penalty.aim_at(goal.tolerance, tolerance);
        minimiser.minimise(&mut penalty, &domain, &mut x, goal, meter)?;
        let near = penalty.is_tight(tolerance);
        if near
            && minimiser.residual <= slope
            && penalty.constraints.drift(penalty.beta) <= 0.5 * tolerance.feasibility
        {
            iterate.copy_from(&penalty.iterate);
        }
    }
    Ok(finish)
}
