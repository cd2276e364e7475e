//! A trust-region step on a small dense model, within a box.

use super::vector::dot;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::cholesky::llt::solve::solve_in_place;
use faer::linalg::{evd, matmul::matmul};
use faer::{Accum, Col, ColMut, Mat, MatRef, Par};

/// Curvature below this share of the largest is rounding.
const FLAT: f64 = 1e-13;
/// The fraction of a negative eigenvalue's magnitude that replaces it. More would shorten steps.
const MIRRORED: f64 = 0.1;

/// `g · d + d · B d / 2`, where B is the Hessian with its eigenvalues made positive. Negative
/// curvature then speeds the step away from a maximum, and still says how far the model holds.
pub(crate) struct Quadratic {
    gradient: Vec<f64>,
    hessian: Mat<f64>,
    /// Each eigenvalue, with the gradient's component along its eigenvector.
    modes: Vec<(f64, f64)>,
}

/// The eigenvalues and eigenvectors of a symmetric matrix, if it is finite.
pub(crate) fn decompose(matrix: MatRef<f64>) -> Option<(Col<f64>, Mat<f64>)> {
    let n = matrix.nrows();
    let (mut values, mut vectors) = (Col::zeros(n), Mat::zeros(n, n));
    matrix.is_all_finite().then_some(())?;
    let (wanted, params) = (evd::ComputeEigenvectors::Yes, Default::default());
    let scratch = evd::self_adjoint_evd_scratch::<f64>(n, wanted, Par::Seq, params);
    let mut memory = MemBuffer::new(scratch);
    let (diagonal, stack) = (values.as_diagonal_mut(), MemStack::new(&mut memory));
    evd::self_adjoint_evd(matrix, diagonal, Some(vectors.as_mut()), Par::Seq, stack, params)
        .ok()?;
    Some((values, vectors))
}

impl Quadratic {
    /// `None` unless the Hessian is finite.
    pub fn new(gradient: Vec<f64>, hessian: MatRef<f64>) -> Option<Self> {
        let (n, (values, vectors)) = (gradient.len(), decompose(hessian)?);
        let least = FLAT * values.norm_max();
        let positive = |k: usize| values[k].max(-MIRRORED * values[k]).max(least);
        let mode = |k: usize| (positive(k), dot(vectors.col_as_slice(k), &gradient));
        let modes: Vec<_> = (0..n).map(mode).collect();
        let (stretched, mut hessian) =
            (Mat::from_fn(n, n, |i, k| vectors[(i, k)] * modes[k].0), Mat::zeros(n, n));
        matmul(&mut hessian, Accum::Replace, &stretched, vectors.transpose(), 1.0, Par::Seq);
        Some(Self { gradient, hessian, modes })
    }

    /// The multiply-adds of a model and its step, for this many entries.
    pub fn work(width: usize) -> usize {
        width.saturating_pow(3).saturating_mul(10)
    }

    /// Entry `i` of the model's gradient at `step`.
    fn partial(&self, i: usize, step: &[f64]) -> f64 {
        self.gradient[i] + dot(self.hessian.col_as_slice(i), step)
    }

    /// The model's decrease at `step`.
    pub fn gain(&self, step: &[f64]) -> f64 {
        let terms = (0..step.len()).map(|i| step[i] * (self.gradient[i] + self.partial(i, step)));
        -0.5 * terms.sum::<f64>()
    }

    /// The shift of the eigenvalues, within a factor of two, that keeps the step in `radius` and
    /// leaves a model gradient of norm at most `tolerance`.
    fn shift(&self, radius: f64, tolerance: f64) -> f64 {
        let length = |shift: f64| {
            self.modes.iter().map(|(value, g)| (g / (value + shift)).powi(2)).sum::<f64>().sqrt()
        };
        let largest = self.modes.iter().fold(0.0, |top: f64, mode| top.max(mode.0));
        let mut shift = largest.max(dot(&self.gradient, &self.gradient).sqrt() / radius);
        while shift * length(shift) > tolerance && length(0.5 * shift) <= radius {
            shift *= 0.5;
        }
        shift
    }

    /// A step of at most about `radius` within the bounds `room`, and no longer than it takes to
    /// bring the gradient down to `tolerance`. A longer one would leave a flat, curved valley.
    ///
    /// It heads for the minimiser over the free entries, and fixes each at the bound that it meets.
    pub fn step(&self, radius: f64, tolerance: f64, room: &[(f64, f64)]) -> Vec<f64> {
        let (shift, mut step) = (self.shift(radius, tolerance), vec![0.0; room.len()]);
        let mut free: Vec<usize> = (0..room.len()).collect();
        let scratch = cholesky_in_place_scratch::<f64>(room.len(), Par::Seq, Default::default());
        let mut memory = MemBuffer::new(scratch);
        while !free.is_empty() {
            let entry = |a: usize, b: usize| {
                self.hessian[(free[a], free[b])] + if a == b { shift } else { 0.0 }
            };
            let (mut factor, stack) =
                (Mat::from_fn(free.len(), free.len(), entry), MemStack::new(&mut memory));
            let mut d: Vec<f64> =
                free.iter().map(|&i| -self.partial(i, &step) - shift * step[i]).collect();
            let (plain, defaults) = Default::default();
            if cholesky_in_place(factor.as_mut(), plain, Par::Seq, stack, defaults).is_err() {
                break;
            }
            let right = ColMut::from_slice_mut(&mut d).as_mat_mut();
            solve_in_place(factor.as_ref(), right, Par::Seq, stack);
            let limit = |(&i, &d): (&usize, &f64)| if d > 0.0 { room[i].1 } else { room[i].0 };
            let ratios: Vec<f64> =
                free.iter().zip(&d).map(|e| ((limit(e) - step[*e.0]) / e.1).abs()).collect();
            let length = ratios.iter().copied().fold(1.0, f64::min);
            for (entry @ (&i, d), &ratio) in free.iter().zip(&d).zip(&ratios) {
                step[i] = if ratio <= length { limit(entry) } else { step[i] + length * d };
            }
            if length == 1.0 {
                break;
            }
            let open = free.iter().zip(ratios).filter(|e| e.1 > length || e.1.is_nan());
            free = open.map(|e| *e.0).collect();
        }
        step
    }
}
