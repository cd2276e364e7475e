//! The evidence for a point, as plain numbers.

use bilevel_core::Part;
use std::fmt;

/// How nearly a point solves a problem.
///
/// Each variable is scaled by its own length scale at the point: the distance over which it changes
/// the gradients and constraints that it is part of. A violation is a distance in that scaling. A
/// gradient entry is relative to the terms that cancel in it, plus its change over one length
/// scale. So units, offsets, loose bounds and other variables do not change a measure.
///
/// A measure that a run had no budget left for is NaN.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Certificate {
    /// The largest violation of the leader's constraints and bounds.
    pub upper_violation: f64,
    /// The largest violation of the follower's constraints and bounds.
    pub lower_violation: f64,
    /// The largest relative entry of the gradient of the follower's Lagrangian.
    pub lower_residual: f64,
    /// How much a fresh solve, started away from y, improves on the follower's objective, relative
    /// to the sizes of the gradient entries along the step. For a follower that is linear, or adds
    /// only squares of single entries to that, its multipliers bound this.
    pub lower_gap: f64,
    /// The largest multiplier of a slack constraint, or that slack if it is smaller, on either level.
    pub complementarity: f64,
    /// The leader's largest relative stationarity residual, given how the follower's solution
    /// changes.
    pub stationarity: f64,
    /// Whether the fresh solve met negative curvature, which voids the other evidence.
    pub negative_curvature: bool,
    /// The constraint that is violated most, if any is beyond the tolerance.
    pub worst_constraint: Option<Violation>,
    /// The result of a search for feasible points nearby with a lower objective.
    pub descent: Descent,
    /// A function whose gradient disagrees with its values nearby, which voids the other evidence.
    pub wrong_slope: Option<Part>,
    /// The limit for the violations, `lower_residual` and `complementarity`; `lower_gap` may be ten
    /// times larger. The limit for `stationarity` is its square root, because the error in the
    /// objective is about the square of the gradient.
    pub tolerance: f64,
}

/// The result of a bounded search for a descent direction at a stationary point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Descent {
    /// There was no search, because the point is not stationary or a budget had run out.
    NotSought,
    /// The search ended without finding one.
    NoneFound,
    /// The search found none, but used up its work before it had looked everywhere.
    OutOfWork,
    /// There is one, so the point is no local minimum.
    Found,
}

/// A constraint or bound that does not hold.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Violation {
    /// The part of the problem that holds it, which also tells the level.
    pub part: Part,
    /// Its index in that part.
    pub index: usize,
    /// By how much it fails, in the user's units.
    pub amount: f64,
}

fn largest(measures: [f64; 3]) -> f64 {
    measures.into_iter().map(f64::abs).max_by(f64::total_cmp).unwrap_or(0.0)
}

impl Certificate {
    /// Whether every measure is within its limit, no gradient is wrong, and no descent was found.
    pub fn holds(&self) -> bool {
        self.is_feasible()
            && self.complementarity <= self.tolerance
            && self.stationarity <= self.tolerance.sqrt()
            && self.descent != Descent::Found
            && self.wrong_slope.is_none()
    }

    /// For a point that there was no time to certify.
    pub(crate) fn unknown(tolerance: f64) -> Self {
        Self {
            upper_violation: f64::NAN,
            lower_violation: f64::NAN,
            lower_residual: f64::NAN,
            lower_gap: f64::NAN,
            complementarity: f64::NAN,
            stationarity: f64::NAN,
            negative_curvature: false,
            worst_constraint: None,
            descent: Descent::NotSought,
            wrong_slope: None,
            tolerance,
        }
    }

    /// The largest violation or residual of the follower, or NaN if one is.
    pub(crate) fn infeasibility(&self) -> f64 {
        largest([self.upper_violation, self.lower_violation, self.lower_residual])
    }

    /// What a reader of the objective must be told about the point.
    pub(crate) fn caveat(&self) -> &'static str {
        let error = largest([self.infeasibility(), self.lower_gap.max(0.0), 0.0]);
        match error {
            _ if self.is_feasible() => "",
            _ if error > self.tolerance.sqrt() || self.negative_curvature => {
                ", at an infeasible point, so the leader cannot count on it"
            }
            _ if error > 10.0 * self.tolerance => ", at a point that is slightly infeasible",
            _ => ", at a point that is not certified feasible",
        }
    }

    /// The factor on the tolerance with which the derivatives at the point would just pass.
    pub(crate) fn excess(&self) -> f64 {
        largest([self.infeasibility(), self.complementarity, self.stationarity.powi(2)])
            / self.tolerance
    }

    /// Whether all constraints hold and y is optimal for the follower, be the leader stationary or not.
    pub fn is_feasible(&self) -> bool {
        self.infeasibility() <= self.tolerance
            && self.lower_gap <= 10.0 * self.tolerance
            && !self.negative_curvature
    }
}

impl fmt::Display for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { upper_violation, stationarity, complementarity, .. } = self;
        write!(f, "leader         violation {upper_violation:.1e}, ")?;
        writeln!(f, "stationarity {stationarity:.1e}, complementarity {complementarity:.1e}")?;
        write!(f, "follower       violation {:.1e}, ", self.lower_violation)?;
        write!(f, "residual {:.1e}, gap {:.1e}", self.lower_residual, self.lower_gap)?;
        if self.negative_curvature {
            write!(f, ", negative curvature")?;
        }
        match self.descent {
            Descent::Found => write!(f, "\ndescent        a nearby point has a lower objective")?,
            Descent::OutOfWork => write!(
                f,
                "\ndescent        none found, though its share of the work did not cover all"
            )?,
            Descent::NotSought | Descent::NoneFound => {}
        }
        if let Some(part) = self.wrong_slope {
            write!(f, "\nderivatives    the gradient of `{part}` disagrees with its values")?;
        }
        if let Some(Violation { part, index, amount }) = self.worst_constraint {
            write!(f, "\nworst          entry {index} of `{part}` fails by {amount:.3e}")?;
        }
        Ok(())
    }
}
