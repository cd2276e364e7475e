//! The default solver, end to end. Every expected value has a closed form or an independent method.

mod analysis;
mod blocks;
mod cancelling;
mod claims;
mod costs;
mod endings;
mod imaging;
mod integer;
mod known;
mod learning;
mod limits;
mod mapped;
mod markets;
#[cfg(target_os = "linux")]
mod memory;
mod minima;
mod mistakes;
mod networks;
mod pessimism;
mod pieces;
mod prices;
#[cfg(feature = "global")]
mod proofs;
mod prox_terms;
#[path = "../support/published.rs"]
mod published;
mod regularisers;
mod sensitivity;
mod shapes;
#[cfg(feature = "serde")]
mod storage;
mod ties;
mod trace;
mod units;
mod watching;

use bilevel::prelude::*;

const INF: f64 = f64::INFINITY;

#[track_caller]
fn assert_near(found: &[f64], expected: &[f64], tolerance: f64) {
    let near = |(found, expected): (&f64, &f64)| (found - expected).abs() <= tolerance;
    assert!(
        found.len() == expected.len() && found.iter().zip(expected).all(near),
        "{found:?} is not {expected:?}"
    );
}

#[track_caller]
fn converged(solver: Solver, problem: &Problem) -> Solution {
    let solution = solver.solve(problem).unwrap();
    assert!(solution.status == Status::Converged && solution.certificate.holds(), "{solution}");
    solution
}

/// Asserts that the default solver converges to this point.
#[track_caller]
fn solves(problem: &Problem, x: &[f64], y: &[f64]) -> Solution {
    let solution = converged(Solver::new(), problem);
    assert_near(&solution.x, x, 2e-5);
    assert_near(&solution.y, y, 2e-5);
    solution
}

/// A leader and two Cournot rivals with this `demand`: x is half of it, and each y a sixth.
fn market(demand: f64) -> Problem<'static> {
    Problem::new(1, 2)
        .upper(move |x, y| -(demand - x[0] - y[0] - y[1]) * x[0])
        .lower(move |x, y| dot(y, y) + y[0] * y[1] - (demand - x[0]) * (y[0] + y[1]))
        .x_bounds(0.0, INF)
        .y_bounds(0.0, INF)
}

/// A linear problem with its optimum -12 at (4, 4), a local one -7 at (1, 2), and a follower that
/// is infeasible at the origin.
fn two_vertices() -> Problem<'static> {
    Problem::new(1, 1)
        .upper(|x, y| x[0] - 4.0 * y[0])
        .lower(|_, y| y[0])
        .lower_constraints(|x, y| {
            let (x, y) = (x[0], y[0]);
            [3.0 - x - y, y - 2.0 * x, 2.0 * x + y - 12.0, 3.0 * x - 2.0 * y - 4.0]
        })
        .x_bounds(0.0, INF)
        .y_bounds(0.0, INF)
}

/// `|v - target|² / 2`.
fn miss<T: bilevel::Scalar>(v: &[Var], target: &[T]) -> Var {
    0.5 * v.iter().zip(target).map(|(v, &t)| (v - t.into()).powi(2)).sum::<Var>()
}
