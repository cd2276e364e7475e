//! The evidence behind `Converged`, computed from the problem and a point.
//!
//! A method may suggest multipliers, but they are only a witness: wrong ones can make a good point
//! fail, and never make a bad one pass.

mod gap;
mod stationarity;

use crate::numerics::budget::Outcome;
use crate::numerics::vector::max_abs;
use crate::scaled::iterate::Iterate;
use crate::scaled::oracle::Oracle;
use crate::scaled::rows::violation;
use crate::{Certificate, Violation};
use bilevel_core::Part;
use bilevel_core::internal::{Level, Wrt};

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

/// Everything but the follower's gap, in three evaluations. Also returns the leader's objective.
pub(crate) fn without_gap(
    oracle: &mut Oracle,
    iterate: &Iterate,
    tolerance: f64,
) -> Outcome<(Certificate, f64)> {
    let (model, scale, limits) = (oracle.model, oracle.scale, Tolerance::new(tolerance));
    let (x, w) = iterate.v.split_at(model.nx);
    let (y, multipliers) = w.split_at(model.ny);
    let (mut field, mut scratch) = (Vec::new(), Vec::new());
    oracle.weigh(x, y)?;
    oracle.field(x, w, &mut field)?;
    oracle.record_upper(x, w, Wrt::Both)?;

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
        for (i, size) in v.iter().zip(&inside).map(|(v, inside)| (v - inside).abs()).enumerate() {
            let part = if (domain.low[i]..=domain.high[i]).contains(&v[i]) { prox } else { bounds };
            note(size, (part, i), size * scale.units[offset + i]);
            *total = max_abs([*total, size]);
        }
    }

    let certificate = Certificate {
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
pub(crate) fn whole(
    oracle: &mut Oracle,
    iterate: &Iterate,
    tolerance: f64,
) -> Outcome<(Certificate, f64)> {
    let (mut certificate, objective) = without_gap(oracle, iterate, tolerance)?;
    (certificate.lower_gap, certificate.negative_curvature) =
        gap::measure(oracle, &iterate.v, tolerance)?;
    Ok((certificate, objective))
}
