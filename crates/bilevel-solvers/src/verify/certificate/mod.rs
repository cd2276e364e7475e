//! The evidence behind `Converged`, computed from the problem and a point.
//!
//! A method may suggest multipliers, but they are only a witness: wrong ones can make a good point
//! fail, and never make a bad one pass.

mod gap;
mod gradients;
mod normalisation;
mod stationarity;

use crate::numerics::{Outcome, max_abs};
use crate::problem::{Context, Function, Oracle, Scaled, Tolerance};
use crate::{Certificate, Violation};
use bilevel_core::Part;
use bilevel_core::internal::{Level, Wrt};
use normalisation::Normalisation;

/// A scaled multiplier up to this is not large: a few constraints at an angle give as much.
pub(crate) const ORDINARY: f64 = 10.0;
/// A scaled multiplier beyond this is no longer that of constraints at an ordinary angle.
const HUGE: f64 = 1e3;

/// What the derivatives at a point show.
pub(crate) struct Residuals {
    /// Without the measures that need evaluations at other points.
    pub certificate: Certificate,
    pub objective: f64,
    /// The two parts of the stationarity: in x, and in y with the multipliers.
    pub stationarity: [f64; 2],
    /// The variables that have a strongly active bound.
    pub strongly_active: Vec<bool>,
    /// The follower's part of the complementarity.
    lower_complementarity: f64,
    /// What each entry of the follower's gradient is measured against.
    sizes: Vec<f64>,
}

impl Residuals {
    /// The certificate, with a gap where these residuals bound it from below. For a `linear` follower
    /// they give it.
    pub fn partial(self, linear: bool) -> Certificate {
        let lower_gap = match self.lower_complementarity {
            open if linear => max_abs([open, self.certificate.lower_residual]),
            open if open > 10.0 * self.certificate.tolerance => open,
            _ => f64::NAN,
        };
        Certificate { lower_gap, ..self.certificate }
    }

    /// The largest error in the follower's KKT conditions.
    pub fn follower_error(&self) -> f64 {
        let Certificate { lower_violation, lower_residual, .. } = self.certificate;
        max_abs([lower_violation, lower_residual, self.lower_complementarity])
    }
}

/// The residuals at a scaled `iterate`, in three evaluations.
pub(crate) fn residuals(
    oracle: &mut Oracle,
    iterate: &Scaled,
    tolerance: f64,
) -> Outcome<Residuals> {
    let (model, scale, limits) = (oracle.model, oracle.scale, Tolerance::new(tolerance));
    let (x, w) = iterate.v.split_at(model.nx);
    let (y, multipliers) = w.split_at(model.ny);
    let (mut kkt_map, mut scratch) = (Vec::new(), Vec::new());
    oracle.weigh(x, y)?;
    oracle.kkt_map(x, w, &mut kkt_map)?;
    oracle.record_upper(x, w, Wrt::Both)?;
    let free = |(low, high): (f64, f64)| f64::from(low < high);
    let moves = Vec::from_iter((0..iterate.v.len()).map(|i| free(model.bounds(i))));
    let (n, nu) = (model.nx + model.ny, &iterate.duals.constraints[..]);
    let normalise = |function: &mut Function, len: usize, multipliers: &[f64], own| {
        Normalisation::new(function, &iterate.v[..len], &moves[..len], multipliers, own)
    };
    let inputs = n + model.multiplier_count(Level::Upper);
    let upper = normalise(&mut oracle.upper, inputs, nu, (0, &scale.gradients[0][..]))?;
    let lower = normalise(&mut oracle.lower, n, multipliers, (model.nx, &scale.gradients[1][..]))?;
    // From here on, the follower's conditions are relative.
    let sizes: Vec<f64> = (model.nx..n).map(|j| lower.size(j, (0.0, 1.0), tolerance)).collect();
    let lower_residual = match oracle.lower.values[0].is_finite() {
        true => oracle.y.relative_residual(y, &kkt_map[..model.ny], &sizes, &mut scratch),
        // A logarithm has a gradient beyond its domain too.
        false => f64::NAN,
    };

    // Every candidate for the worst constraint: its scaled violation, and its description.
    let mut worst = (limits.feasibility, None);
    let mut note = |size: f64, (part, index), amount| {
        if size > worst.0 {
            worst = (size, Some(Violation { part, index, amount }));
        }
    };
    let (mut violations, mut complementarity) = ([0.0; 2], [0.0; 2]);
    let levels = [
        (Level::Upper, model.upper, &oracle.upper.values, &scale.upper, nu, &upper),
        (Level::Lower, model.lower, &oracle.lower.values, &scale.lower, multipliers, &lower),
    ];
    for ((level, constraints, outputs, factors, multipliers, normalisation), (total, open)) in
        levels.into_iter().zip(violations.iter_mut().zip(&mut complementarity))
    {
        let noises = &normalisation.constraint_noise;
        for (i, (&value, noise)) in outputs[1..].iter().zip(noises).enumerate() {
            let (amount, size) = (constraints.violation(i, value), 1.0 + noise / tolerance);
            note(amount / size, model.locate(level, i + 1), amount / factors[i + 1]);
            *total = max_abs([*total, amount / size]);
            if i < constraints.inequalities {
                // The slack costs its product with the multiplier, so a huge one allows less.
                let slack = (-value / size).max(0.0) * (multipliers[i] / HUGE).max(1.0);
                *open = max_abs([*open, (multipliers[i] / normalisation.floor).min(slack)]);
            }
        }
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

    let (stationarity, strongly_active) =
        stationarity::measure(oracle, iterate, (&kkt_map, &sizes), &upper, limits)?;
    let certificate = Certificate {
        upper_violation: violations[0],
        lower_violation: violations[1],
        lower_residual,
        complementarity: max_abs(complementarity),
        stationarity: if oracle.upper.values[0].is_finite() {
            max_abs(stationarity)
        } else {
            f64::NAN
        },
        worst_constraint: worst.1,
        ..Certificate::unknown(tolerance)
    };
    let (objective, lower_complementarity) = (oracle.objective(x), complementarity[1]);
    Ok(Residuals {
        certificate,
        objective,
        stationarity,
        strongly_active,
        lower_complementarity,
        sizes,
    })
}

/// The part of the follower's gradient by y that the tolerance cannot tell from zero, at a scaled
/// `iterate` that solves its problem. It includes the terms of multipliers that are as small.
pub(crate) fn negligible_gradient(
    oracle: &mut Oracle,
    iterate: &Scaled,
    tolerance: f64,
) -> Outcome<Vec<f64>> {
    let (model, weak) = (oracle.model, 10.0 * tolerance);
    let (sizes, mut v) = (residuals(oracle, iterate, tolerance)?.sizes, iterate.v.clone());
    let multipliers = &mut v[model.nx + model.ny..][..model.lower.inequalities];
    multipliers.iter_mut().filter(|m| **m <= weak).for_each(|m| *m = 0.0);
    let mut kkt_map = Vec::new();
    oracle.kkt_map(&v[..model.nx], &v[model.nx..], &mut kkt_map)?;
    // An entry that is not in the objective would get a cost as small as rounding, and mislead the scaling.
    let own = &oracle.lower.differentiate(1.0, &[])[model.nx..];
    let entry = |j: usize| {
        if own[j] != 0.0 && kkt_map[j].abs() <= weak * sizes[j] { kkt_map[j] } else { 0.0 }
    };
    Ok((0..model.ny).map(entry).collect())
}

/// The whole certificate at a scaled `iterate`, and the leader's objective.
pub(crate) fn complete(
    context: Context,
    oracle: &mut Oracle,
    iterate: &Scaled,
) -> Outcome<(Certificate, f64)> {
    let Residuals { mut certificate, objective, lower_complementarity, sizes, .. } =
        residuals(oracle, iterate, context.tolerance)?;
    // Then the multipliers prove optimality by duality, and no fresh solve is needed.
    let proved = context.structure.linear
        || gap::is_evidently_convex(oracle, &iterate.v, context.structure.pattern.as_ref())?;
    (certificate.lower_gap, certificate.negative_curvature) = match proved {
        true => (certificate.lower_residual, false),
        false => gap::measure(context, oracle, &iterate.v, &sizes)?,
    };
    // Both gaps are those of the Lagrangian, which equals the objective only with complementarity.
    certificate.lower_gap = max_abs([certificate.lower_gap, lower_complementarity]);
    if !context.structure.quadratic {
        certificate.wrong_slope = gradients::find_wrong(oracle, &iterate.v)?;
    }
    Ok((certificate, objective))
}
