//! The leader's true objective at other x, with the lower level solved again.
//!
//! Where the objective hardly depends on some entries of x, as on a price at which nobody buys,
//! no derivative tells what lies further on. So values are compared there.

use super::descent::{Centre, DescentSearch, Found, WORK};
use crate::lower::{Lower, LowerStatus};
use crate::numerics::minimise::{Goal, Minimiser, Objective};
use crate::numerics::{Domain, Outcome, PERTURBATION, dot, jitter, max_abs, settle};
use crate::problem::{
    Candidate, DIVERGENCE, Iterate, Moving, NEARLY_FEASIBLE, Oracle, Scaled, USABLE, violation,
};
use crate::verify::certificate;
use crate::verify::violation::{self, Least};
use bilevel_core::internal::Wrt;

/// An entry of x is flat if the terms of its scaled gradient, and their change, add up to less.
const FLAT: f64 = 1e-4;
/// The equal steps along a search segment, and the bisections of the step in which the plateau
/// ends. A valley narrower than 1/128 of the segment may be missed.
const STEPS: usize = 8;
const HALVINGS: usize = 4;
/// This fraction of the least change that counts is still far above the error of a solve. A rise
/// between the two shows a gentle slope upwards, and so no plateau with an edge to look for.
const RISE: f64 = 0.05;
/// How far a segment without a bound extends beyond the start, in the start's scaling.
const OPEN_LENGTH: f64 = 8.0;
/// The work of a segment for each variable and multiplier: a few interior-point solves.
const SEGMENT_WORK: u64 = 200_000;

/// The factor on a first-order bound of the objective's error, as the adjoint is not the trial point's own.
const DOUBT: f64 = 2.0;

impl DescentSearch<'_> {
    /// Moves `point` to where the follower is feasible, and solves its problem there. That replaces
    /// multipliers which only hold on a kink. The objective stays as it is if that fails.
    pub(super) fn solve_lower(&mut self, point: &mut Candidate, evaluations: u64) -> Outcome<()> {
        let (context, scale) = (self.context, self.centre.scale);
        let (model, tolerance) = (context.model, context.tolerance);
        let (ceiling, costly) =
            (self.ceiling(), context.structure.reducible && self.centre.cost.1 > WORK);
        let (n, mut scaled) = (model.nx + model.ny, scale.scaled(&point.iterate));
        let solved = settle(self.meter.spend(self.meter.share(1).capped(evaluations), |meter| {
            let oracle = &mut context.oracle(scale, meter);
            if model.lower.count() > 0
                && !context.structure.is_sparse()
                && !context.structure.reducible
            {
                let v = &mut scaled.v[..n];
                if violation::minimise(oracle, v, Moving::Follower)? != Least::Feasible {
                    violation::minimise(oracle, v, Moving::Both)?;
                }
                scaled.v[n..].fill(0.0);
            }
            let mut lower = self.lower.take().unwrap_or_else(|| Lower::new(context, oracle));
            let mut end = scaled.clone();
            let (x, w) = end.v.split_at_mut(model.nx);
            // A costly solve goes digit by digit, and ends once the objective is clearly higher. The centre's
            // adjoint bounds what a residual can add to it.
            let weight: f64 = end.duals.adjoint.iter().map(|u| u.abs()).sum();
            let mut residual = if costly { USABLE } else { 0.0 };
            while residual > tolerance
                && weight > 0.0
                && lower.solve(oracle, x, w, residual)? == LowerStatus::Solved
            {
                oracle.record_upper(x, w, Wrt::Neither)?;
                let (objective, error) = (oracle.objective(x), lower.residual());
                let excess = scale.upper[0] * (objective - ceiling) / (DOUBT * weight);
                if error < excess {
                    (point.objective, point.infeasibility) = (objective, error);
                    (scaled, self.lower) = (end, Some(lower));
                    return Ok(());
                }
                residual =
                    if excess > 0.0 { (0.5 * excess).min(0.3 * error) } else { 1e-2 * error };
            }
            let error = match lower.solve(oracle, x, w, tolerance)? {
                LowerStatus::Solved => lower.residual(),
                // Without multipliers, the solution is only approached.
                LowerStatus::Stalled if model.lower.count() > 0 => {
                    certificate::residuals(oracle, &end, tolerance)?.follower_error()
                }
                _ => f64::INFINITY,
            };
            if error <= NEARLY_FEASIBLE.max(tolerance) {
                (scaled, self.lower) = (end, Some(lower));
                let (x, w) = scaled.v.split_at(model.nx);
                let violation = violation(model.upper, oracle.record_upper(x, w, Wrt::Neither)?);
                (point.objective, point.infeasibility) =
                    (oracle.objective(x), violation.max(error));
            }
            Ok(())
        }))?;
        point.iterate = scale.unscaled(scaled);
        solved.or_else(|status| self.check_limits(status))
    }

    /// Searches along the flat entries of x in both directions: first in groups, then one by one.
    pub(super) fn compare_values(&mut self) -> Outcome<Found> {
        let Centre { point, scale, .. } = self.centre;
        let [inert, others] =
            flat_entries(&mut self.context.oracle(scale, self.meter), &point.iterate)?;
        let until = self.meter.work() + self.allowance();
        // The simplex method has searched the faces through the point, at far less cost.
        let work = SEGMENT_WORK * self.centre.point.iterate.v.len() as u64;
        let is_costly = self.context.structure.bilinear.is_some() && work > self.allowance();
        let singles = inert.chunks(1).filter(|_| inert.len() > 1).chain(others.chunks(1));
        for (k, entries) in [&inert[..], &others].into_iter().chain(singles).enumerate() {
            if entries.is_empty() || (k == 1 && others.len() == 1) {
                continue;
            } else if is_costly || k > 0 && (self.meter.work() > until || self.work_left() == 0) {
                return Ok(Found::OutOfWork);
            }
            for far in [true, false] {
                if let Some(lower) = self.search_segment(entries, far)?
                    && let found @ Found::Improved(..) = self.restart(lower.iterate, true)?
                {
                    return Ok(found);
                }
            }
        }
        Ok(Found::Nothing)
    }

    /// Looks for a lower point as `entries` move to their `far` bounds, or to their near ones.
    fn search_segment(&mut self, entries: &[usize], far: bool) -> Outcome<Option<Candidate>> {
        let (model, centre) = (self.context.model, self.centre.point);
        let step = |&i: &usize| {
            let (v, (low, high)) = (centre.iterate.v[i], model.bounds(i));
            let open = (v - model.start[i]).abs() + OPEN_LENGTH * self.context.scale.units[i];
            let (down, up) = ((v - low).min(open), (high - v).min(open));
            let rises = if down == up { v < model.start[i] } else { down < up };
            if rises == far { up } else { -down }
        };
        let steps = Vec::from_iter(entries.iter().map(step));
        // The fraction of the segment that is known to be level, and the least that is not.
        let (mut level, mut beyond, mut halvings) = (0.0, None, 0);
        let mut last = centre.clone();
        while level < 1.0 && halvings < HALVINGS && steps.iter().any(|&step| step != 0.0) {
            // The first step is short, and shows whether there is a plateau at all.
            let (stride, first) = (1.0 / STEPS as f64, level == 0.0);
            let ahead = if first {
                stride / f64::from(1 << HALVINGS)
            } else {
                (level / stride).floor() * stride + stride
            };
            let fraction = beyond.map_or(ahead, |beyond| 0.5 * (level + beyond));
            let mut next = Candidate { objective: f64::NAN, ..last.clone() };
            for (&i, step) in entries.iter().zip(&steps) {
                next.iterate.v[i] = centre.iterate.v[i] + fraction * step;
            }
            model.project(&mut next.iterate.v[..model.nx + model.ny]);
            self.solve_lower(&mut next, self.evaluations())?;
            halvings += usize::from(beyond.is_some());
            let failed = next.infeasibility > NEARLY_FEASIBLE || next.objective.is_nan();
            if failed || next.objective > self.ceiling() {
                (beyond, halvings) = (Some(fraction), if first { HALVINGS } else { halvings });
            } else if next.objective < self.goal() {
                return Ok(Some(next));
            } else if next.objective - centre.objective > RISE * (self.ceiling() - centre.objective)
            {
                break;
            } else {
                (level, last) = (fraction, next);
            }
        }
        Ok(None)
    }
}

/// The free entries of x that hardly affect the upper-level Lagrangian. First come the inert
/// ones, which move no lower-level variable that is off its bounds, and then the others.
pub(crate) fn flat_entries(oracle: &mut Oracle, point: &Iterate) -> Outcome<[Vec<usize>; 2]> {
    let (model, scaled) = (oracle.model, oracle.scale.scaled(point));
    // A weight acts through the prox term, whose plateau every run leaves before it begins.
    if model.is_weighted() || !oracle.x.is_box() {
        return Ok(Default::default());
    }
    let ((x, w), duals) = (scaled.v.split_at(model.nx), &scaled.duals);
    let own = upper_dependence(oracle, &scaled)?;
    let free = |&i: &usize| oracle.x.low[i] < oracle.x.high[i] && own[i] < FLAT;
    let flat = Vec::from_iter((0..model.nx).filter(free));
    if flat.is_empty() {
        return Ok(Default::default());
    }
    let Domain { low, high, .. } = oracle.lower_domain();
    let is_inside = |k: usize| (w[k] - low[k]).min(high[k] - w[k]) > FLAT;
    let inside = Vec::from_iter((0..w.len()).map(|k| f64::from(is_inside(k))));
    oracle.kkt_map(x, w, &mut Vec::new())?;
    let mut terms = oracle.lower.terms();
    terms.gradient(&w[model.ny..]);
    let mut coupling =
        |u: &[f64]| terms.change(&[&vec![0.0; model.nx], &u[..model.ny]].concat(), &u[model.ny..]);
    let ([weighted, _], [plain, _]) = (coupling(&duals.adjoint)?, coupling(&inside)?);
    let flat = flat.into_iter().filter(|&i| weighted[i] < FLAT);
    Ok(flat.partition::<Vec<_>, _>(|&i| plain[i] < FLAT).into())
}

/// For each entry of x, the size of the terms in the upper-level Lagrangian's gradient, plus that
/// of their change over a unit step in x.
fn upper_dependence(oracle: &mut Oracle, iterate: &Scaled) -> Outcome<Vec<f64>> {
    let (x, w) = iterate.v.split_at(oracle.model.nx);
    oracle.record_upper(x, w, Wrt::Both)?;
    let mut terms = oracle.upper.terms();
    let gradient = terms.gradient(&iterate.duals.constraints);
    let step = Vec::from_iter((0..gradient.len()).map(|i| f64::from(i < x.len())));
    let [curvature, _] = terms.change(&step, &[])?;
    Ok((0..x.len()).map(|i| gradient[i] + curvature[i]).collect())
}

/// Half the sum of the squared multipliers of the strongly active bounds on `w`.
struct BoundMultipliers<'o, 'a> {
    oracle: &'o mut Oracle<'a>,
    w: &'o [f64],
    /// The sign of each multiplier, or zero if the entry is free.
    sides: Vec<f64>,
    multipliers: Vec<f64>,
}

impl Objective for BoundMultipliers<'_, '_> {
    fn evaluate(&mut self, x: &[f64], gradient: &mut [f64]) -> Outcome<f64> {
        self.oracle.kkt_map(x, self.w, &mut self.multipliers)?;
        for (m, side) in self.multipliers.iter_mut().zip(&self.sides) {
            *m = side * (side * *m).max(0.0);
        }
        let (along_y, along_duals) = self.multipliers.split_at(self.oracle.model.ny);
        gradient.copy_from_slice(&self.oracle.lower.curvature(along_y, along_duals)?[..x.len()]);
        Ok(0.5 * dot(&self.multipliers, &self.multipliers))
    }
}

/// Moves the entries of x that do not affect the upper level at the scaled `iterate` to just past
/// the point where the lower level's bounds become inactive. The result is unscaled.
pub(super) fn edge(oracle: &mut Oracle, iterate: &Scaled) -> Outcome<Option<Vec<f64>>> {
    let (model, scale, meter) = (oracle.model, oracle.scale, oracle.meter);
    let (x, w) = iterate.v.split_at(model.nx);
    let (limits, mut multipliers) = (oracle.lower_domain(), Vec::new());
    oracle.kkt_map(x, w, &mut multipliers)?;
    let side = |i: usize| {
        let limit = if multipliers[i] > 0.0 { limits.low[i] } else { limits.high[i] };
        let active = multipliers[i].abs() > FLAT && (w[i] - limit).abs() < FLAT;
        if active && limits.low[i] < limits.high[i] { multipliers[i].signum() } else { 0.0 }
    };
    let sides: Vec<f64> = (0..w.len()).map(side).collect();
    if max_abs(&sides) == 0.0 || !oracle.x.is_box() {
        return Ok(None);
    }

    let mut random = fastrand::Rng::with_seed(0);
    let fixed = |i: usize| sides[i] != 0.0 || limits.low[i] == limits.high[i];
    let u: Vec<f64> =
        (0..w.len()).map(|i| if fixed(i) { 0.0 } else { jitter(&mut random) }).collect();
    let coupling = oracle.lower.curvature(&u[..model.ny], &u[model.ny..])?.to_vec();
    let own = upper_dependence(oracle, iterate)?;
    let (mut domain, mut moved) = (oracle.x.clone(), x.to_vec());
    for i in (0..model.nx).filter(|&i| own[i] + coupling[i].abs() > FLAT) {
        (domain.low[i], domain.high[i]) = (x[i], x[i]);
    }
    if domain.low == domain.high {
        return Ok(None);
    }

    let goal = Goal::new(0.1 * FLAT, 50, DIVERGENCE);
    let objective = &mut BoundMultipliers { oracle, w, sides, multipliers };
    Minimiser::default().minimise(objective, &domain, &mut moved, goal, meter)?;
    let past = |(&a, &b): (&f64, &f64)| if a == b { a } else { b + PERTURBATION.copysign(b - a) };
    let point = x.iter().zip(&moved).map(past).chain(w.iter().copied());
    Ok((moved != x).then(|| point.zip(&scale.units).map(|(v, unit)| v * unit).collect()))
}
