//! Proves that a set of quotas is the best one. It needs the feature `global`.
//!
//! A firm fills its plant with the most profitable products. A regulator may withdraw a limited
//! amount of their permits, and wants the least pollution. The baseline is the local solver, from
//! a single start.

#[path = "support/check.rs"]
mod check;

use bilevel::prelude::*;
use bilevel::vector::sum;
use check::{Result, converged, ensure, size};

fn main() -> Result {
    let (n, mut random) = (size(16, 8), fastrand::Rng::with_seed(3));
    let [profits, hours, pollution] =
        [(); 3].map(|()| Vec::from_iter((0..n).map(|_| 1.0 + 9.0 * random.f64())));
    let problem = Problem::new(n, n)
        .upper(|_, made| dot(&pollution, made))
        .upper_constraints(|withdrawn, _| [sum(withdrawn) - 2.5])
        .lower(|_, made| -dot(&profits, made))
        .lower_constraints(|withdrawn, made| {
            let permits =
                withdrawn.iter().zip(made).map(|(withdrawn, made)| made + withdrawn - 1.0);
            permits.chain([dot(&hours, made) - 2.0 * n as f64]).collect::<Vec<_>>()
        })
        .x_bounds(0.0, 1.0)
        .y_bounds(0.0, f64::INFINITY);
    let local = converged(Solver::new().starts(1).solve(&problem)?)?;
    let proof = Solver::new().global().solve(&problem)?;

    println!("one local start   {:.4}", local.objective);
    println!("global            {:.4} in {:.1?}", proof.objective, proof.time);
    println!("no quotas reach   {:.4}", proof.bound);
    ensure(proof.bound <= local.objective, "the bound holds for the local minimum")?;
    converged(proof).map(drop)
}
