//! A factorised Hessian on the free variables, which ends the slow tail of a quasi-Newton method.
//!
//! The objective's Hessian is `W + Jᵀ diag(stiffness) J`. Columns of `W` and `J` are cached, so a
//! new face or new stiffnesses cost a factorisation and few evaluations. Columns are bought only
//! once the search has spent as much as they cost, which bounds the waste when they do not help.

use super::{Objective, Point};
use crate::budget::{Meter, Outcome};
use crate::domain::Domain;
use crate::vector::{add_scaled, dot, max_abs, refill};
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::{Accum, MatMut, MatRef, Par};

/// The most numbers in the cache of columns: 160 MB.
const MAX_CACHE: usize = 20_000_000;
/// How many multiply-adds a factorisation does in the time that a matrix-vector product does one.
const BLOCKED_SPEEDUP: usize = 3;
/// The most evaluations' worth of work that one factorisation may cost.
const MAX_FACTOR_COST: usize = 40;
/// The least damping, relative to the largest diagonal entry.
const MIN_DAMPING: f64 = 1e-13;
/// The relative error in the curvature along a step within which the columns count as right.
const EXACT: f64 = 1e-4;
/// The relative step for differences of a prox, which is exact to rounding.
const PROX_STEP: f64 = 1e-7;

#[derive(Default)]
pub(super) struct Face {
    /// For each variable, where its column starts in `columns`, if it is cached.
    cached: Vec<Option<usize>>,
    columns: Vec<f64>,
    missing: Vec<usize>,
    /// Evaluations since the columns were bought, or last seen to be right.
    age: usize,
    /// The variables, stiffnesses and damping behind `factor`.
    free: Vec<usize>,
    stiffness: Vec<f64>,
    damping: f64,
    /// The lower Cholesky factor, if `ready`.
    factor: Vec<f64>,
    ready: bool,
    matrix: Vec<f64>,
    buffers: [Vec<f64>; 2],
    stack: Option<MemBuffer>,
}

/// What a factorisation depends on, besides the objective.
pub(super) struct Site<'s> {
    pub point: &'s Point,
    pub free: &'s [usize],
    pub domain: &'s Domain<'s>,
    /// The step of the prox that defines the face.
    pub step: f64,
    pub damping: f64,
    /// The work of one evaluation.
    pub cost: usize,
}

fn square(data: &mut Vec<f64>, n: usize) -> MatMut<'_, f64> {
    data.resize(n * n, 0.0);
    MatMut::from_column_major_slice_mut(data, n, n)
}

impl Face {
    pub fn is_ready(&self) -> bool {
        self.ready
    }

    /// Whether the factor has rows so stiff that any step across them swamps the gradient.
    pub fn is_stiff(&self) -> bool {
        self.ready && max_abs(&self.stiffness) > crate::knob("STIFF", 300.0)
    }

    /// Ages the columns by one step, unless they predicted its change of gradient.
    pub fn review(&mut self, step: &[f64], change: &[f64], stiffness: Option<&[f64]>) {
        self.age += 1;
        if self.ready && stiffness == Some(&self.stiffness) {
            let (n, along) = (self.free.len(), &mut self.buffers[0]);
            refill(along, self.free.iter().map(|&i| step[i]));
            let term = |(j, column): (usize, &[f64])| along[j] * (2.0 * dot(&column[j..], &along[j..]) - column[j] * along[j]);
            let predicted: f64 = self.matrix.chunks_exact(n).enumerate().map(term).sum();
            if (predicted - dot(step, change)).abs() < EXACT * predicted {
                self.age = 0;
            }
        }
    }

    /// Sets the factor aside after it led nowhere, and brings new columns nearer.
    pub fn distrust(&mut self) {
        self.age += if std::mem::take(&mut self.ready) { self.free.len() } else { 0 };
    }

    fn forget(&mut self) {
        self.cached.clear();
        self.columns.clear();
        (self.age, self.ready) = (0, false);
    }

    /// Brings the factor up to date if that is worth its cost, and says whether it is new.
    pub fn update(&mut self, objective: &mut impl Objective, site: &Site, meter: &Meter) -> Outcome<bool> {
        let (n, variables) = (site.free.len(), site.point.v.len());
        let Some(stiffness) = objective.stiffness().filter(|_| n > 0) else {
            self.ready = false;
            return Ok(false);
        };
        let height = variables + stiffness.len();
        let due = self.age as f64 >= (n as f64 / objective.columns_per_evaluation() as f64 * if self.columns.is_empty() { crate::knob("PRICE", 1.0) } else { crate::knob("REPRICE", 2.0) }).max(crate::knob("MINAGE", 4.0));
        if self.columns.is_empty() && !due || n * height > MAX_CACHE {
            self.ready = false;
            return Ok(false);
        }
        let factoring = n * n * (n / 3 + stiffness.iter().filter(|&&s| s > 0.0).count()) / (2 * BLOCKED_SPEEDUP);
        let current = self.ready
            && self.free == site.free
            && self.stiffness == stiffness
            && (0.1..crate::knob("DAMPHI", 100.0)).contains(&(self.damping / site.damping));
        if due || self.columns.len() + n * height > 2 * MAX_CACHE {
            self.forget();
        } else if current {
            return Ok(false);
        }
        self.ready = false;
        if factoring > crate::knob("MAXF", MAX_FACTOR_COST as f64) as usize * site.cost {
            return Ok(false);
        }

        refill(&mut self.stiffness, stiffness.iter().copied());
        self.free.clear();
        self.free.extend(site.free);
        self.cached.resize(variables, None);
        self.missing.clear();
        self.missing.extend(site.free.iter().filter(|&&j| self.cached[j].is_none()));
        let start = self.columns.len();
        self.columns.resize(start + self.missing.len() * height, 0.0);
        objective.columns(site.point, &self.missing, &mut self.columns[start..])?;
        self.missing.iter().enumerate().for_each(|(k, &j)| self.cached[j] = Some(start + k * height));
        meter.add_work(factoring);
        crate::count(1);
        self.assemble(variables);
        if !site.domain.is_box() {
            self.restrict(site);
        }
        self.factorise(site.damping);
        Ok(self.ready)
    }

    /// Writes the lower triangle of the Hessian on the face.
    fn assemble(&mut self, variables: usize) {
        let n = self.free.len();
        let [rows, roots] = &mut self.buffers;
        refill(roots, self.stiffness.iter().map(|s| s.sqrt()));
        rows.clear();
        self.matrix.clear();
        for start in self.free.iter().filter_map(|&j| self.cached[j]) {
            let (smooth, slopes) = self.columns[start..].split_at(variables);
            self.matrix.extend(self.free.iter().map(|&i| smooth[i]));
            rows.extend(roots.iter().zip(slopes).filter(|(root, _)| **root > 0.0).map(|(root, slope)| root * slope));
        }
        let rows = MatRef::from_column_major_slice(rows, rows.len() / n, n);
        let (lower, full) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
        let target = square(&mut self.matrix, n);
        triangular::matmul(target, lower, Accum::Add, rows.transpose(), full, rows, full, 1.0, Par::Seq);
    }

    /// Replaces the Hessian `H` by `P H P + (I - P) / step`, where `P` is the Jacobian of the prox.
    /// That keeps steps on a polyhedral term's face, and adds a curved term's curvature.
    fn restrict(&mut self, site: &Site) {
        let (n, Point { v, gradient, .. }) = (self.free.len(), site.point);
        let [jacobian, moved] = &mut self.buffers;
        // Appends the prox's free entries, after each `(variable, amount)` has nudged its input.
        let mut image = |nudges: &mut dyn Iterator<Item = (usize, f64)>, out: &mut Vec<f64>| {
            refill(moved, v.iter().zip(gradient).map(|(v, g)| v - site.step * g));
            nudges.for_each(|(j, amount)| moved[j] += amount * PROX_STEP);
            site.domain.prox(site.step, moved);
            out.extend(self.free.iter().map(|&i| moved[i] / PROX_STEP));
        };
        // Where the prox only shifts, as an l1 norm's does, the face needs no correction.
        let uneven = |k: usize| 1.0 + (k as f64).sqrt().fract();
        jacobian.clear();
        image(&mut std::iter::empty(), jacobian);
        image(&mut self.free.iter().enumerate().map(|(k, &j)| (j, uneven(k))), jacobian);
        if (0..n).all(|k| (jacobian[n + k] - jacobian[k] - uneven(k)).abs() < 1e-6) {
            return;
        }
        jacobian.truncate(n);
        self.free.iter().for_each(|&j| image(&mut std::iter::once((j, 1.0)), jacobian));
        let (base, jacobian) = jacobian.split_at_mut(n);
        jacobian.iter_mut().zip(base.iter().cycle()).for_each(|(entry, base)| *entry -= base);
        let p = MatRef::from_column_major_slice(jacobian, n, n);
        let (mut hessian, mut half) = (square(&mut self.matrix, n), square(&mut self.factor, n));
        (0..n).for_each(|j| (0..j).for_each(|i| hessian[(i, j)] = hessian[(j, i)]));
        matmul(&mut half, Accum::Replace, &hessian, p, 1.0, Par::Seq);
        matmul(&mut hessian, Accum::Replace, p.transpose(), &half, 1.0, Par::Seq);
        for j in 0..n {
            (j..n).for_each(|i| hessian[(i, j)] += (f64::from(i == j) - p[(i, j)]) / site.step);
        }
    }

    /// Factorises the damped matrix, damping it more while it is indefinite.
    fn factorise(&mut self, damping: f64) {
        let n = self.free.len();
        let top = max_abs(&self.matrix);
        let needed = cholesky_in_place_scratch::<f64>(n, Par::Seq, Default::default());
        self.stack.take_if(|memory| !MemStack::new(memory).can_hold(needed));
        let stack = MemStack::new(self.stack.get_or_insert_with(|| MemBuffer::new(needed)));
        let mut shift = damping.max(MIN_DAMPING * top);
        self.damping = damping;
        while !self.ready && shift.is_finite() && top.is_finite() && shift > 0.0 {
            self.factor.clone_from(&self.matrix);
            self.factor.iter_mut().step_by(n + 1).for_each(|diagonal| *diagonal += shift);
            let factor = square(&mut self.factor, n);
            self.ready = cholesky_in_place(factor, Default::default(), Par::Seq, stack, Default::default()).is_ok();
            shift = (10.0 * shift).max(1e-8 * top);
        }
    }

    /// Multiplies the free entries of `v` by the inverse of the factorised matrix.
    pub fn solve(&mut self, v: &mut [f64]) {
        let (n, compact) = (self.free.len(), &mut self.buffers[1]);
        refill(compact, self.free.iter().map(|&i| v[i]));
        // faer's triangular solves are tuned for many right-hand sides, and slow for one.
        for (j, column) in self.factor.chunks_exact(n).enumerate() {
            compact[j] /= column[j];
            let (done, rest) = compact.split_at_mut(j + 1);
            add_scaled(rest, -done[j], &column[j + 1..]);
        }
        for (j, column) in self.factor.chunks_exact(n).enumerate().rev() {
            compact[j] = (compact[j] - dot(&column[j + 1..], &compact[j + 1..])) / column[j];
        }
        self.free.iter().zip(&*compact).for_each(|(&i, &entry)| v[i] = entry);
    }
}
