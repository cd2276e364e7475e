//! The problem with the follower replaced by its KKT conditions, in scaled units.
//!
//! With `w = (y, λ)` and `H = (∇y L, -g)`, the conditions are `H + Σ sign q = 0`. Each finite bound
//! on an entry of w gives a complementary pair: the distance p from that bound, and a partner
//! `q >= 0`. For a bound on y, q is its multiplier, and for `λ >= 0` it is the constraint's slack.

mod linearise;
pub(crate) mod polish;
pub(crate) mod step;

use crate::numerics::{Bound, Outcome, max_abs};
use crate::problem::{Duals, Oracle};
use bilevel_core::internal::Wrt;

/// The distance from a kink that the errors of a solve can leave.
const ON_KINK: f64 = 1e-7;
/// The bounds of a free variable.
pub(crate) const FREE: (f64, f64) = (f64::NEG_INFINITY, f64::INFINITY);

/// `sign (z[index] - limit) <= 0`, and the place of its partner in z.
#[derive(Clone, Copy)]
pub(crate) struct Pair {
    pub index: usize,
    pub sign: f64,
    pub limit: f64,
    pub partner: usize,
}

impl Pair {
    /// p and q at `z`.
    pub fn sides(&self, z: &[f64]) -> [f64; 2] {
        [self.sign * (self.limit - z[self.index]), z[self.partner]]
    }
}

/// A point within all bounds, at which each pair is complementary.
#[derive(Clone)]
pub(crate) struct Point {
    /// x, y, λ, the partners, and the slacks of the leader's constraints.
    pub z: Vec<f64>,
    /// The residuals of the follower's KKT conditions, and then of the leader's constraints.
    pub residual: Vec<f64>,
    pub objective: f64,
}

impl Point {
    pub fn infeasibility(&self) -> f64 {
        max_abs(&self.residual)
    }

    pub fn l1_violation(&self) -> f64 {
        self.residual.iter().map(|residual| residual.abs()).sum()
    }
}

/// How far some multipliers are from proving a point strongly stationary.
pub(crate) struct Signs {
    /// The largest error in the conditions that every piece through the point shares.
    pub error: f64,
    /// For each pair, how fast the Lagrangian falls as p grows, and as q does.
    pub gains: Vec<[f64; 2]>,
    /// For each entry of z, whether its bounds are equal or, outside the pairs, have a multiplier.
    pub strongly_active: Vec<bool>,
}

pub(crate) struct Kkt {
    pub nx: usize,
    /// The number of entries in x and y, and in x, y and λ.
    pub primal: usize,
    pub variables: usize,
    pub pairs: Vec<Pair>,
    /// The bounds on each entry of z.
    pub bounds: Vec<(f64, f64)>,
    /// The distance from a bound, or the partner, that counts as zero.
    pub zero: f64,
    /// Whether some function is singular on the bounds. Then y may rest at any distance from them.
    pub singular: bool,
}

impl Kkt {
    /// Neither level may have a prox term.
    pub fn new(oracle: &Oracle, zero: f64) -> Self {
        let (model, domain) = (oracle.model, oracle.x.clone().join(&oracle.lower_domain()));
        let mut bounds = Vec::from_iter(domain.low.into_iter().zip(domain.high));
        let variables = bounds.len();
        let lower = Bound::all(bounds.iter().copied()).filter(|bound| bound.index >= model.nx);
        let pair = |(Bound { index, sign, limit }, partner)| Pair { index, sign, limit, partner };
        let pairs = Vec::from_iter(lower.zip(variables..).map(pair));
        bounds.resize(variables + pairs.len() + model.upper.inequalities, (0.0, f64::INFINITY));
        bounds.resize(bounds.len() + model.upper.equalities, (0.0, 0.0));
        let singular = oracle.scale.margin > 0.0;
        Self { nx: model.nx, primal: model.nx + model.ny, variables, pairs, bounds, zero, singular }
    }

    /// The place of the leader's first slack in z.
    pub fn slacks(&self) -> usize {
        self.variables + self.pairs.len()
    }

    /// An entry of y with equal bounds has no condition.
    pub fn is_fixed(&self, index: usize) -> bool {
        self.bounds[index].0 == self.bounds[index].1
    }

    /// Whether both sides of a pair are zero at `z`.
    pub fn is_biactive(&self, pair: &Pair, z: &[f64]) -> bool {
        self.is_on_bound(pair, z) && z[pair.partner] <= self.zero
    }

    fn is_on_bound(&self, pair: &Pair, z: &[f64]) -> bool {
        pair.sides(z)[0] <= if self.may_be_singular(pair) { 0.0 } else { self.zero }
    }

    fn may_be_singular(&self, pair: &Pair) -> bool {
        self.singular && pair.index < self.primal
    }

    /// The point near `v` at which the smaller side of each pair is zero, unless it is undefined.
    pub fn nearest(&self, oracle: &mut Oracle, v: &[f64]) -> Outcome<Option<Point>> {
        let (mut z, mut kkt_map) = (v.to_vec(), Vec::new());
        z.iter_mut().zip(&self.bounds).for_each(|(z, &(low, high))| *z = z.clamp(low, high));
        oracle.kkt_map(&z[..self.nx], &z[self.nx..], &mut kkt_map)?;
        z.resize(self.bounds.len(), 0.0);
        for pair in &self.pairs {
            z[pair.partner] = (-pair.sign * kkt_map[pair.index - self.nx]).max(0.0);
        }
        self.point(oracle, z)
    }

    /// The point at `z`, with the smaller side of each pair set to zero, and each slack or nonzero
    /// partner set to what leaves the least residual.
    pub fn point(&self, oracle: &mut Oracle, mut z: Vec<f64>) -> Outcome<Option<Point>> {
        z.iter_mut().zip(&self.bounds).for_each(|(z, &(low, high))| *z = z.clamp(low, high));
        for pair in &self.pairs {
            // Beside a singular bound, y can be smaller than the rounding of its gradient.
            let least = if self.may_be_singular(pair) { self.zero } else { 0.0 };
            match pair.sides(&z) {
                [p, q] if p.max(least) < q => z[pair.index] = pair.limit,
                _ => z[pair.partner] = 0.0,
            }
        }
        let ((x, w), mut residual) = (z[..self.variables].split_at(self.nx), Vec::new());
        oracle.kkt_map(x, w, &mut residual)?;
        // A logarithm has a gradient beyond its domain too.
        let defined = oracle.lower.values[0].is_finite();
        let (&objective, constraints) =
            oracle.record_upper(x, w, Wrt::Both)?.split_first().unwrap_or((&f64::NAN, &[]));
        for pair in &self.pairs {
            let entry = &mut residual[pair.index - self.nx];
            if z[pair.partner] > 0.0 {
                z[pair.partner] = (-pair.sign * *entry).max(0.0);
                *entry += pair.sign * z[pair.partner];
            }
        }
        (self.nx..self.primal)
            .filter(|&k| self.is_fixed(k))
            .for_each(|k| residual[k - self.nx] = 0.0);
        for (k, value) in (self.slacks()..).zip(constraints) {
            z[k] = (-value).max(self.bounds[k].0).min(self.bounds[k].1);
            residual.push(value + z[k]);
        }
        let point = Point { z, residual, objective };
        Ok((defined && (objective + point.infeasibility()).is_finite()).then_some(point))
    }

    /// Records both levels at `point`.
    pub fn record(&self, oracle: &mut Oracle, point: &Point) -> Outcome<()> {
        let (x, w) = point.z[..self.variables].split_at(self.nx);
        oracle.kkt_map(x, w, &mut Vec::new())?;
        oracle.record_upper(x, w, Wrt::Both).map(drop)
    }

    /// Tests the leader's multipliers at `point`, where both levels must be recorded.
    pub fn signs(&self, oracle: &mut Oracle, point: &Point, duals: &Duals) -> Outcome<Signs> {
        let (z, mut adjoint) = (&point.z, duals.adjoint.clone());
        for pair in self.pairs.iter().filter(|pair| z[pair.partner] > self.zero) {
            adjoint[pair.index - self.nx] = 0.0;
        }
        let mut reduced = vec![0.0; self.variables];
        oracle.lagrangian_gradient(&duals.constraints, &adjoint, &mut reduced)?;
        let gain = |pair: &Pair| {
            [pair.sign * reduced[pair.index], pair.sign * adjoint[pair.index - self.nx]]
        };
        let gains = self.pairs.iter().map(gain).collect();
        for pair in self.pairs.iter().filter(|pair| self.is_on_bound(pair, z)) {
            reduced[pair.index] = 0.0;
        }
        let slacks = (self.slacks()..).zip(duals.constraints.iter().copied());
        let (mut error, mut strongly_active) = (0.0, vec![false; z.len()]);
        for (k, gradient) in reduced.into_iter().enumerate().chain(slacks) {
            let (low, high) = self.bounds[k];
            let step = gradient.max(z[k] - high).min(z[k] - low);
            error = max_abs([error, step]);
            strongly_active[k] = low == high || (gradient - step).abs() > self.zero;
        }
        Ok(Signs { error, gains, strongly_active })
    }

    /// Whether a multiplier of a biactive pair has the wrong sign by more than `tolerance`.
    ///
    /// Among many pairs, some are nearly biactive by chance. So the far side of such a kink only
    /// counts if the point is on the kink, or the objective falls towards it.
    pub fn has_wrong_sign(&self, point: &Point, signs: &Signs, tolerance: f64) -> bool {
        let is_wrong = |(pair, gains): (&Pair, &[f64; 2])| {
            let sides = pair.sides(&point.z);
            let open = usize::from(sides[0] < sides[1]);
            let reached = sides[open] <= ON_KINK || gains[open] < -tolerance;
            self.is_biactive(pair, &point.z)
                && (gains[open] > tolerance || (reached && gains[1 - open] > tolerance))
        };
        self.pairs.iter().zip(&signs.gains).any(is_wrong)
    }
}
