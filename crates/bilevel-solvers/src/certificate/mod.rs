//! The evidence behind `Converged`, computed from the problem and a point.
//!
//! A method may suggest multipliers, but they are only a witness: wrong ones can make a good point
//! fail, and never make a bad one pass.

mod gap;
mod stationarity;

use crate::budget::Outcome;
use crate::iterate::Iterate;
use crate::oracle::Oracle;
use crate::rows::violation;
use crate::vector::max_abs;
use bilevel_core::Part;
use bilevel_core::internal::{Level, Wrt};
use std::fmt;

/// The limits that one user-facing tolerance sets, in scaled units.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tolerance {
    pub stationarity: f64,
    pub feasibility: f64,
    /// How near a kink a point must be for the kink's other side to count.
    pub radius: f64,
}

impl Tolerance {
    pub const DEFAULT: f64 = 1e-9;

    pub fn new(tolerance: f64) -> Self {
        Self {
            feasibility: tolerance,
            stationarity: tolerance.sqrt(),
            radius: 3.0 * tolerance.sqrt(),
        }
    }

    /// The stationarity that a method tries for: far more than it owes, where that is `cheap`.
    pub fn aim(self, cheap: bool) -> f64 {
        if cheap { self.feasibility } else { 0.5 * self.stationarity }
    }
}

/// How nearly a point solves a problem.
///
/// Each measure is relative to the problem's own scale near the point, so units and added
/// constants do not change it. A measure that a run had no budget left for is NaN.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Certificate {
    /// The largest violation of the leader's constraints and bounds.
    pub upper_violation: f64,
    /// The largest violation of the follower's constraints and bounds.
    pub lower_violation: f64,
    /// The slope that remains in the follower's Lagrangian.
    pub lower_residual: f64,
    /// How much a fresh solve, started away from y, improves on the follower's objective.
    pub lower_gap: f64,
    /// The largest multiplier of a slack constraint, or that slack if it is smaller, on either level.
    pub complementarity: f64,
    /// The slope that remains for the leader, given how the follower reacts.
    pub stationarity: f64,
    /// Whether the fresh solve met negative curvature, which voids the other evidence.
    pub negative_curvature: bool,
    /// The constraint that is violated most, if any is beyond the tolerance.
    pub worst_constraint: Option<Violation>,
    /// The limit for the violations, `lower_residual` and `complementarity`; `lower_gap` may be
    /// ten times larger. The limit for `stationarity` is its square root, because a remaining
    /// slope costs the objective about its square.
    pub tolerance: f64,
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

impl Certificate {
    /// Whether every measure is within its limit.
    pub fn holds(&self) -> bool {
        self.is_feasible()
            && self.complementarity <= self.tolerance
            && self.stationarity <= self.tolerance.sqrt()
    }

    /// Whether all constraints hold and y is optimal for the follower, be the leader stationary or not.
    pub fn is_feasible(&self) -> bool {
        let residual = max_abs([self.upper_violation, self.lower_violation, self.lower_residual]);
        residual <= self.tolerance
            && self.lower_gap <= 10.0 * self.tolerance
            && !self.negative_curvature
    }

    /// The largest of the measures that depend on the multipliers.
    pub(crate) fn error(&self) -> f64 {
        max_abs([self.lower_residual, self.complementarity, self.stationarity])
    }

    /// Everything but the follower's gap, in three evaluations. Also returns the leader's objective.
    pub(crate) fn without_gap(
        oracle: &mut Oracle,
        iterate: &Iterate,
        tolerance: f64,
    ) -> Outcome<(Self, f64)> {
        let (model, scale, limits) = (oracle.model, oracle.scale, Tolerance::new(tolerance));
        let (x, w) = iterate.v.split_at(model.nx);
        let (y, multipliers) = w.split_at(model.ny);
        let (mut field, mut scratch) = (Vec::new(), Vec::new());
        oracle.weigh(x, y)?;
        oracle.field(x, w, &mut field)?;
        oracle.upper.record(x, y, Wrt::Both)?;

        // Every candidate for the worst constraint: its scaled violation, and its description.
        let mut worst = (limits.feasibility, None);
        let mut note = |size: f64, (part, index), amount| {
            if size > worst.0 {
                worst = (size, Some(Violation { part, index, amount }));
            }
        };
        let (mut violations, mut complementarity) = ([0.0; 2], 0.0);
        let levels = [
            (
                Level::Upper,
                model.upper,
                &oracle.upper.values,
                &scale.upper,
                &iterate.duals.constraints[..],
            ),
            (Level::Lower, model.lower, &oracle.lower.values, &scale.lower, multipliers),
        ];
        for ((level, rows, outputs, factors, multipliers), total) in
            levels.into_iter().zip(&mut violations)
        {
            *total = violation(rows, outputs);
            for (row, &value) in outputs[1..].iter().enumerate() {
                let size = rows.violation(row, value);
                note(size, model.locate(level, row + 1), size / factors[row + 1]);
            }
            let slack = outputs[1..=rows.inequalities]
                .iter()
                .zip(multipliers)
                .map(|(g, &m)| m.min((-g).max(0.0)));
            complementarity = max_abs(slack.chain([complementarity]));
        }
        let blocks = [
            (&oracle.x, x, Part::XBounds, Part::XProx, 0),
            (&oracle.y, y, Part::YBounds, Part::YProx, model.nx),
        ];
        for ((domain, v, bounds, prox, offset), total) in blocks.into_iter().zip(&mut violations) {
            let mut inside = v.to_vec();
            domain.prox(0.0, &mut inside);
            for (i, size) in v.iter().zip(&inside).map(|(v, inside)| (v - inside).abs()).enumerate()
            {
                let part =
                    if (domain.low[i]..=domain.high[i]).contains(&v[i]) { prox } else { bounds };
                note(size, (part, i), size * scale.units[offset + i]);
                *total = max_abs([*total, size]);
            }
        }

        let certificate = Self {
            upper_violation: violations[0],
            lower_violation: violations[1],
            lower_residual: oracle.y.residual(y, &field[..model.ny], &mut scratch),
            lower_gap: f64::NAN,
            complementarity,
            stationarity: stationarity::measure(oracle, iterate, &field, limits.radius)?,
            negative_curvature: false,
            worst_constraint: worst.1,
            tolerance,
        };
        Ok((certificate, oracle.objective(x)))
    }

    /// The whole certificate at a scaled `iterate`, and the leader's objective.
    pub(crate) fn of(
        oracle: &mut Oracle,
        iterate: &Iterate,
        tolerance: f64,
    ) -> Outcome<(Self, f64)> {
        let (mut certificate, objective) = Self::without_gap(oracle, iterate, tolerance)?;
        (certificate.lower_gap, certificate.negative_curvature) =
            gap::measure(oracle, &iterate.v, tolerance)?;
        Ok((certificate, objective))
    }
}

impl fmt::Display for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            upper_violation,
            lower_violation,
            lower_residual,
            lower_gap,
            complementarity,
            stationarity,
            ..
        } = self;
        writeln!(
            f,
            "leader         violation {upper_violation:.1e}, stationarity {stationarity:.1e}, complementarity {complementarity:.1e}"
        )?;
        write!(
            f,
            "follower       violation {lower_violation:.1e}, residual {lower_residual:.1e}, gap {lower_gap:.1e}"
        )?;
        if self.negative_curvature {
            write!(f, ", negative curvature")?;
        }
        if let Some(Violation { part, index, amount }) = self.worst_constraint {
            write!(f, "\nworst          entry {index} of `{part}` fails by {amount:.3e}")?;
        }
        Ok(())
    }
}
