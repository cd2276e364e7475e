//! Starts that spend freely, but most on the entries that do most for their cost.
//!
//! If a budget is priced instead of imposed, an entry is worth moving as far as its effect exceeds
//! its price. The follower's solution at such a point shows where it is weakest against *any* use of
//! the budget, which its solution at an affordable point does not.

use crate::numerics::quantile;
use crate::problem::Context;
use bilevel_core::Error;
use bilevel_core::internal::{Evaluator, Level, Sparse, Wrt};

/// The price is a random quantile of the leverages, from this one to its opposite. Each entry's own
/// differs from it by up to the second share.
const QUANTILE: f64 = 0.1;
const SPREAD: f64 = 0.3;

/// For each integer entry, the size of its coefficients in the lower level over that of its
/// coefficients in the leader's constraints, or zero if it has none there.
pub(super) struct Leverage(Vec<f64>);

impl Leverage {
    /// Unless no entry has both, or the tapes do not hold them.
    pub fn of(Context { model, .. }: Context) -> Result<Option<Self>, Error> {
        let (x, y) = model.start.split_at(model.nx);
        let mut sizes = [Level::Upper, Level::Lower].map(|level| (level, vec![0.0; model.nx]));
        for (level, sizes) in &mut sizes {
            let (mut evaluator, mut sparse) = (Evaluator::new(model, *level), Sparse::default());
            evaluator.record(x, y, Wrt::Both)?;
            evaluator.gradient(&[f64::from(*level == Level::Lower)]);
            let Some(()) = evaluator.sparse(&mut sparse) else { return Ok(None) };
            let products = sparse.half.iter().map(|&(i, j, v)| (i.min(j), v));
            for (i, v) in sparse.jacobian.iter().map(|&(_, j, v)| (j, v)).chain(products) {
                sizes.get_mut(i as usize).into_iter().for_each(|size| *size += v.abs());
            }
        }
        let [(_, costs), (_, effects)] = sizes;
        let ratio = |&i: &usize| if costs[i] > 0.0 { effects[i] / costs[i] } else { 0.0 };
        let ratios = Vec::from_iter(model.integers.iter().map(ratio));
        Ok(ratios.iter().any(|ratio| ratio.is_normal()).then_some(Self(ratios)))
    }

    /// Point number `index`. Each entry moves from the start towards its further bound.
    pub fn point(&self, Context { model, .. }: Context, index: usize) -> Vec<f64> {
        let (mut point, mut random) = (model.start.clone(), fastrand::Rng::with_seed(index as u64));
        let share = QUANTILE + (1.0 - 2.0 * QUANTILE) * random.f64();
        let price = quantile(&mut self.0.clone(), share).unwrap_or(0.0);
        for (&i, leverage) in model.integers.iter().zip(&self.0) {
            let (low, high) = model.bounds(i);
            let way = if high - point[i] >= point[i] - low { high } else { low } - point[i];
            let own = price * (1.0 + SPREAD * (2.0 * random.f64() - 1.0));
            if own < *leverage && way.is_finite() {
                point[i] += way * (1.0 - own / leverage);
            }
        }
        point
    }
}
