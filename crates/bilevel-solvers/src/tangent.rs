//! The method of multipliers on the tangent penalty, for followers with constraints or with many
//! solutions.
//!
//! Each round minimises the [`Merit`] roughly and updates its multipliers. ρ rises while they
//! settle but the follower's conditions stay open, and β rises while they do not settle.

use crate::budget::Outcome;
use crate::certificate::Tolerance;
use crate::follower::{FENCE, Follower, Response};
use crate::iterate::Iterate;
use crate::knob;
use crate::merit::Merit;
use crate::minimise::{Ending, Goal, Minimiser};
use crate::oracle::Oracle;
use crate::rows::violation;
use crate::track::{Finish, Track};
use crate::vector::max_abs;
use bilevel_core::internal::Wrt;

/// Improves `iterate`, which also gives the first ρ.
pub(crate) fn solve(oracle: &mut Oracle, iterate: &mut Iterate, tolerance: Tolerance, track: &mut Track) -> Outcome<Finish> {
    let (meter, nx, size) = (oracle.meter, oracle.model.nx, iterate.v.len());
    let small = size < 60;
    let beta = (if small { knob("BETAS", 0.3) } else { knob("BETA", 10.0) }).max((if small { 3.0 } else { knob("BR", 10.0) }) * iterate.duals.penalty);
    let mut merit = Merit::new(oracle, &iterate.duals, beta);
    let mut domain = merit.domain();
    let mut minimiser = Minimiser::new(knob("MEM", 8.0) as usize);
    let fence = FENCE * max_abs(&iterate.v).max(1.0);
    let mut goal = Goal { tolerance: knob("TOL0", 0.01), iterations: knob("ITERS", 100.0) as usize, fence };
    let (mut anchor, mut before, mut escapes, mut idle, mut best) = (iterate.v.clone(), f64::INFINITY, 0, 0, f64::INFINITY);
    let (aim, mut passes, mut stuck) = (tolerance.aim(small), 0, 0);
    let idle_limit = if small { 25 } else { 100 };
    loop {
        merit.weigh(&iterate.v, &mut domain)?;
        anchor.clone_from(&iterate.v);
        let ending = minimiser.minimise(&mut merit, &domain, &mut iterate.v, goal, meter)?;
        if ending == Ending::Undefined {
            return Ok(Finish::Stalled);
        }
        if ending == Ending::Diverged {
            escapes += 1;
            if escapes > 1 && is_real_descent(merit.oracle, &anchor, &mut iterate.v)? {
                return Ok(Finish::Escaped);
            }
            iterate.v.clone_from(&anchor);
            if merit.rho > 1e6 {
                return Ok(Finish::Stalled);
            }
            (merit.rho, merit.beta) = (10.0 * merit.rho, 10.0 * merit.beta);
            minimiser = Minimiser::new(8);
            continue;
        }

        let (follower, (adjoint_drift, upper_drift)) = (merit.follower_residual(&iterate.v), merit.drift());
        let (drift, infeasibility) = (adjoint_drift.max(upper_drift), follower.max(upper_drift));
        merit.accept(&mut iterate.duals);
        let objective = merit.oracle.objective(&iterate.v[..nx]);
        track.step(merit.oracle, iterate, objective, infeasibility, minimiser.residual)?;
        if knob("TRACE", 0.0) > 0.0 {
            eprintln!("{:6} F {objective:.6} fol {follower:.1e} drift {drift:.1e} stat {:.1e} rho {:.1e} beta {:.1e} {ending:?} {} u {:.1e}", meter.evaluations().upper, minimiser.residual, merit.rho, merit.beta, minimiser.debug(), max_abs(&iterate.duals.adjoint));
        }
        let stationary = minimiser.residual <= 0.5 * tolerance.stationarity;
        passes = if infeasibility <= 0.5 * tolerance.feasibility && stationary { passes + 1 } else { 0 };
        if passes > 0 && (passes > 2 || (minimiser.residual <= aim && infeasibility <= 0.01 * aim)) {
            return Ok(Finish::Solved);
        }
        let error = (infeasibility / tolerance.feasibility).max(minimiser.residual / tolerance.stationarity);
        (best, idle) = if error < 0.7 * best { (error, 0) } else { (best, idle + 1) };
        stuck = if ending == Ending::Stuck && !stationary { stuck + 1 } else { 0 };
        if idle > idle_limit || stuck > 4 {
            return Ok(Finish::Stalled);
        }

        let exhausted = if infeasibility > tolerance.radius { Finish::Infeasible } else { Finish::Stalled };
        let solved = ending != Ending::Iterations;
        if follower > knob("SETTLE", 3.0) * adjoint_drift && follower > 0.5 * tolerance.feasibility {
            let growth = if solved { if small { 2.0 } else { knob("RHOS", 3.0) } } else { knob("RHOG", 1.3) };
            // A curved prox term leaves an error of 1/ρ at any ρ, which the follower can mend itself.
            if merit.rho > 1e7 || (!merit.oracle.y.is_box() && stationary && follower < 0.005 * tolerance.stationarity) {
                return Ok(exhausted);
            }
            merit.rho *= growth;
            merit.beta = merit.beta.max((if small { 3.0 } else { knob("BR", 10.0) }) * merit.rho);
            (best, idle) = (error, 0);
        } else if solved && drift > knob("SLOW", 0.2) * before && drift > 0.5 * tolerance.feasibility {
            if merit.beta > if drift < 0.9 * before { 1e15 } else { 1e9 } {
                return Ok(exhausted);
            }
            merit.beta *= if small && drift > 0.99 * before { 10.0 } else { knob("BETAG", 3.0) };
            idle = idle.min(idle_limit - 1);
            minimiser.forget_steps();
        }
        if !solved && merit.beta > knob("BDOWN", 30.0) * merit.rho.max(1.0) {
            merit.beta /= knob("BDIV", 4.0);
        }
        before = drift;
        let wanted = knob("TOLF", 0.03) * (merit.beta.min(1e3) * drift).min(1.0).max(merit.beta.min(10.0) * infeasibility.min(0.03));
        goal.tolerance = wanted.min(knob("TOL0", 0.01)).max(0.1 * tolerance.feasibility.max(1e-5 * merit.beta * tolerance.feasibility));
        if infeasibility <= 0.5 * tolerance.feasibility {
            goal.tolerance = if small { 0.01 * aim } else { 0.5 * aim };
        }
    }
}

/// Whether the leader still gains at the far point `v` once the follower has answered there. If
/// not, the merit ran away only because its weights are too small.
fn is_real_descent(oracle: &mut Oracle, anchor: &[f64], v: &mut [f64]) -> Outcome<bool> {
    let (nx, ny) = (oracle.model.nx, oracle.model.ny);
    let slack = 1e-3 * max_abs(&*v);
    let (x, w) = v.split_at_mut(nx);
    if Follower::new(oracle).solve(oracle, x, w, 1e-6)? != Response::Solved {
        return Ok(false);
    }
    let before = oracle.upper.record(&anchor[..nx], &anchor[nx..nx + ny], Wrt::Neither)?[0];
    let after = oracle.upper.record(x, &w[..ny], Wrt::Neither)?;
    Ok(after[0] < before && violation(oracle.model.upper, after) <= slack && max_abs(x.iter().chain(&w[..ny])) > 10.0 * slack)
}
