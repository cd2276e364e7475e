//! The second derivatives of the smoothed objective, by the entries of x that are free to move.
//!
//! They are those of `F + ⟨ν, G⟩ - ⟨H + Σ sign μ / p, u⟩` along the sensitivities `dw/dx`. The
//! barrier term carries the kinks, whose curvature grows as `1 / √μ`. The tape has no third
//! derivatives for the term in H, so that is a finite difference of two Hessians along u.

use super::objective::Smoothed;
use crate::lower::interior::State;
use crate::numerics::{Outcome, add_scaled, max_abs};
use bilevel_core::internal::dense::add_product;
use bilevel_core::internal::{Entry, Level, Sparse};
use faer::{Mat, MatRef};

/// The relative step of that difference.
const STEP: f64 = 1e-6;
/// Terms below this fraction of the largest are left out.
const NEGLIGIBLE: f64 = 1e-9;
/// The rows that are gathered for one product: enough for its full speed, and few for the cache.
const BATCH: usize = 256;

/// The Jacobian of x, y and the multipliers by `width` free entries of x, in row-major order.
#[derive(Default)]
pub(super) struct Sensitivities {
    width: usize,
    rows: Vec<f64>,
    /// The number of those rows. Rows of auxiliary variables follow them during [`Self::add`].
    height: usize,
}

impl Sensitivities {
    pub fn row(&self, i: usize) -> &[f64] {
        &self.rows[i * self.width..][..self.width]
    }

    /// Appends `count` rows, each a sum of earlier ones, and returns the index of the first.
    fn append(&mut self, count: usize, terms: impl Iterator<Item = (usize, usize, f64)>) -> usize {
        let (width, first) = (self.width, self.rows.len() / self.width);
        self.rows.resize((first + count) * width, 0.0);
        for (i, from, factor) in terms {
            let (earlier, row) = self.rows.split_at_mut((first + i) * width);
            for (v, from) in row[..width].iter_mut().zip(&earlier[from * width..]) {
                *v += factor * from;
            }
        }
        first
    }

    /// Adds `weight` times the half Hessian of a function of `inputs` variables to `total`. Each row
    /// of its Jacobian is multiplied by a row of this matrix, or by itself, as `partner` says.
    fn add(
        &mut self,
        total: &mut Mat<f64>,
        sparse: &Sparse,
        inputs: usize,
        weight: f64,
        partner: impl Fn(usize) -> Option<(Option<usize>, f64)>,
    ) {
        let height = self.height;
        let place = |k: usize| k.checked_sub(inputs).map_or(k, |auxiliary| height + auxiliary);
        let term = |&(i, k, v): &Entry| (i as usize, place(k as usize), v);
        self.append(sparse.auxiliaries, sparse.definitions.iter().map(term));
        let mut half =
            Vec::from_iter(sparse.half.iter().map(term).map(|(i, j, v)| (place(i), j, v)));
        let rows = sparse.jacobian.last().map_or(0, |last| last.0 as usize + 1);
        if (0..rows).any(|i| partner(i).is_some()) {
            let first = self.append(rows, sparse.jacobian.iter().map(term));
            half.extend((0..rows).filter_map(|i| {
                partner(i).map(|(other, v)| (first + i, other.unwrap_or(first + i), v))
            }));
        }
        self.contract(total, &mut half, weight);
        self.rows.truncate(height * self.width);
    }

    /// Adds `weight Σ v rowᵢ rowⱼᵀ` over the `(i, j, v)` in `half` to `total`.
    fn contract(&self, total: &mut Mat<f64>, half: &mut [(usize, usize, f64)], weight: f64) {
        half.sort_by_key(|entry| entry.0);
        let (mut left, mut right) = (Vec::new(), Vec::new());
        let mut groups = half.chunk_by(|a, b| a.0 == b.0).peekable();
        while let Some(group) = groups.next() {
            let start = left.len();
            left.extend_from_slice(self.row(group[0].0));
            right.resize(left.len(), 0.0);
            for &(_, j, v) in group {
                right[start..].iter_mut().zip(self.row(j)).for_each(|(sum, s)| *sum += v * s);
            }
            let count = left.len() / self.width;
            if count == BATCH || groups.peek().is_none() {
                let [a, b] =
                    [&left, &right].map(|v| MatRef::from_row_major_slice(v, count, self.width));
                add_product(total.as_mut(), weight, a.transpose(), b);
                [&mut left, &mut right].into_iter().for_each(Vec::clear);
            }
        }
    }
}

impl Smoothed<'_> {
    /// The scaled Hessian by the `free` entries, and the `sensitivities` to them. This moves the
    /// lower level's tape away from the point.
    pub fn hessian(
        &mut self,
        free: &[usize],
        sensitivities: &mut Sensitivities,
    ) -> Outcome<Option<Mat<f64>>> {
        let Self { interior, upper, upper_only, adjoint, .. } = self;
        let scale = upper.scale;
        let (model, meter, width) = (interior.system.model, interior.system.meter, free.len());
        let (nx, n) = (model.nx, model.nx + model.ny);
        (sensitivities.width, sensitivities.height) = (width, nx + adjoint.len());
        sensitivities.rows.clear();
        sensitivities.rows.resize(nx * width, 0.0);
        for (k, &i) in free.iter().enumerate() {
            sensitivities.rows[i * width + k] = scale.units[i];
        }
        interior.system.sensitivities(&interior.state.w, width, &mut sensitivities.rows);
        if let Some(upper_only) = upper_only {
            upper_only.sensitivities(upper, width, &mut sensitivities.rows)?;
        }
        let (mut half, mut sparse) = (Mat::zeros(width, width), Sparse::default());

        let (pairs, State { w, p, q }) = (&interior.system.pairs, &interior.state);
        let mut kinks = Vec::from_iter(pairs.iter().zip(p).zip(q).map(|((pair, p), q)| {
            (nx + pair.index, nx + pair.index, -adjoint[pair.index] * pair.sign * q / (p * p))
        }));
        let size = |i: usize, v: f64| v.abs() * max_abs(sensitivities.row(i)).powi(2);
        let sizes = Vec::from_iter(kinks.iter().map(|&(i, _, v)| size(i, v)));
        let (least, mut sizes) = (NEGLIGIBLE * max_abs(&sizes), sizes.into_iter());
        kinks.retain(|_| sizes.next().is_some_and(|size| size > least));
        sensitivities.contract(&mut half, &mut kinks, 1.0);
        meter.add_work(width * (kinks.len() * width + 30 * sensitivities.height));

        let breakpoints = &mut interior.system.breakpoints;
        if let Some(weights) = &mut breakpoints.weights {
            // The terms `c s` and `-c (y - at)` of H give the Hessian of c, and cross terms.
            let mut moves = vec![0.0; breakpoints.rates.len()];
            for (kink, k) in breakpoints.kinks.iter().zip(breakpoints.first..) {
                let total = &mut moves[kink.group * width..];
                add_scaled(total, -adjoint[kink.index], sensitivities.row(nx + k));
                add_scaled(total, adjoint[k], sensitivities.row(nx + kink.index));
            }
            let [rates, moves] = [&breakpoints.rates, &moves]
                .map(|rows| MatRef::from_row_major_slice(rows, rows.len() / width, width));
            add_product(half.as_mut(), 1.0, rates.transpose(), moves);
            let Some(()) = weights.sparse(&mut sparse) else { return Ok(None) };
            sensitivities.add(&mut half, &sparse, n, -1.0, |_| None);
        }

        let Some(()) = upper.evaluator.sparse(&mut sparse) else { return Ok(None) };
        let penalty = |i: usize| 0.5 * upper.constraints.penalties[i] * scale.upper[1 + i].powi(2);
        let inputs = n + model.multiplier_count(Level::Upper);
        sensitivities.add(&mut half, &sparse, inputs, 1.0, |i| Some((None, penalty(i))));

        if !interior.pattern.affine {
            // The step keeps y inside its bounds.
            let (along_y, along_multipliers) = adjoint.split_at(model.ny);
            let speeds = (0..w.len()).map(|k| STEP.recip() * adjoint[k] / interior.size(k));
            let bounds = pairs.iter().zip(p).filter(|(pair, _)| pair.index < model.ny);
            let nearing = bounds.map(|(pair, p)| 2.0 * adjoint[pair.index] / p);
            let step = max_abs(speeds.chain(nearing)).max(f64::MIN_POSITIVE).recip();
            let y: Vec<f64> = w.iter().zip(along_y).map(|(y, u)| y + step * u).collect();
            let multipliers: Vec<f64> =
                w[model.ny..].iter().zip(along_multipliers).map(|(m, u)| m - step * u).collect();
            let curved = |i: usize| interior.pattern.curved[i].then_some((Some(n + i), 1.0));
            sensitivities.add(&mut half, &interior.system.sparse, n, step.recip(), curved);
            interior.system.record(&self.x, &y)?;
            interior.system.gradient(&multipliers);
            sparse.jacobian.clear();
            sparse.settled = interior.system.sparse.settled;
            let Some(()) = interior.system.evaluator.sparse(&mut sparse) else { return Ok(None) };
            sensitivities.add(&mut half, &sparse, n, -step.recip(), curved);
        }
        Ok(Some(Mat::from_fn(width, width, |i, j| half[(i, j)] + half[(j, i)])))
    }
}
