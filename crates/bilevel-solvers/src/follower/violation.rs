//! The least violation of the constraints: a way back to them, or evidence that there is none.

use super::HORIZON;
use crate::numerics::budget::Outcome;
use crate::numerics::minimise::{Goal, Minimiser, Objective};
use crate::numerics::vector::{add_scaled, dot, max_abs};
use crate::scaled::oracle::Oracle;
use bilevel_core::internal::{Rows, Wrt};

/// A scaled violation below this is none, and one above that is no accident of a tolerance.
const MET: f64 = 1e-11;
pub(crate) const CLEAR: f64 = 1e-6;
/// At a minimum, the slope is below this share of the violation. Rows that are less than about
/// this angle from parallel are thus taken for parallel.
const FLAT: f64 = 1e-7;
/// Each round asks for a thousandth of the last one's slope.
const ROUNDS: usize = 5;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Moving {
    /// y alone, for the follower's constraints.
    Follower,
    /// x and y, for those of both levels.
    Both,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Least {
    Met,
    /// A local minimum that is clearly positive.
    Positive,
    Unknown,
}

/// Half the sum of the squared violations.
struct Squares<'o, 'a> {
    oracle: &'o mut Oracle<'a>,
    /// Whether the leader's constraints count.
    upper: bool,
    largest: f64,
}

impl Objective for Squares<'_, '_> {
    fn evaluate(&mut self, v: &[f64], gradient: &mut [f64]) -> Outcome<f64> {
        let Oracle { model, upper, lower, .. } = &mut *self.oracle;
        let (mut value, levels) = (0.0, [(lower, model.lower), (upper, model.upper)]);
        let levels = levels.into_iter().take(1 + usize::from(self.upper));
        self.largest = 0.0;
        gradient.fill(0.0);
        for (function, rows) in levels.filter(|level| level.1 != Rows::default()) {
            let values = &function.record(&v[..model.nx], &v[model.nx..], Wrt::Both)?[1..];
            let miss = |(row, &g): (usize, &f64)| rows.violation(row, g).copysign(g);
            let misses: Vec<f64> = values.iter().enumerate().map(miss).collect();
            self.largest = max_abs([self.largest, max_abs(&misses)]);
            value += 0.5 * dot(&misses, &misses);
            add_scaled(gradient, 1.0, function.differentiate(0.0, &misses));
        }
        Ok(value)
    }
}

/// Moves the scaled `point` to where the constraints are violated least.
pub(crate) fn minimise(oracle: &mut Oracle, point: &mut [f64], moving: Moving) -> Outcome<Least> {
    let (model, meter) = (oracle.model, oracle.meter);
    let mut domain = oracle.x.clone().join(&oracle.y).without_weights();
    if moving == Moving::Follower {
        domain.low[..model.nx].copy_from_slice(&point[..model.nx]);
        domain.high[..model.nx].copy_from_slice(&point[..model.nx]);
    }
    let upper = moving == Moving::Both && !model.is_priced();
    let (mut squares, mut minimiser) =
        (Squares { oracle, upper, largest: 0.0 }, Minimiser::default());
    let iterations = 100 + 5 * point.len().min(200);
    let mut goal = Goal { tolerance: 1e-3, iterations, fence: HORIZON };
    for _ in 0..ROUNDS {
        minimiser.minimise(&mut squares, &domain, point, goal, meter)?;
        if squares.largest <= MET {
            return Ok(Least::Met);
        } else if squares.largest > CLEAR && minimiser.residual <= FLAT * squares.largest {
            return Ok(Least::Positive);
        }
        goal.tolerance *= 1e-3;
    }
    Ok(if squares.largest <= CLEAR { Least::Met } else { Least::Unknown })
}
