//! A convex quadratic form as a sum of squares, which is also the proof that it is convex.

use crate::numerics::region::decompose;
use bilevel_core::Error;
use faer::Mat;
use std::collections::BTreeMap;

/// The most variables that products may tie together, as their block is dense.
const MAX_BLOCK: usize = 3000;
/// With ones on the diagonal, an eigenvalue below this share of the largest is rounding.
const FLAT: f64 = 1e-12;

/// The coefficients of a sum, by the indices of its variables.
pub(super) type Sum = Vec<(usize, f64)>;

/// Sums whose halved squares add up to `Σ c vᵢ vⱼ` over the `products`, or `None` if that is not convex.
pub(super) fn of(
    products: impl Iterator<Item = (usize, usize, f64)>,
) -> Result<Option<Vec<Sum>>, Error> {
    let mut hessian = BTreeMap::<usize, BTreeMap<usize, f64>>::new();
    for (i, j, c) in products.flat_map(|(i, j, c)| [(i, j, c), (j, i, c)]) {
        *hessian.entry(i).or_default().entry(j).or_default() += c;
    }
    let mut sums = Vec::new();
    while let Some(first) = hessian.pop_first() {
        let (mut block, mut next) = (vec![first], 0);
        while let Some((_, row)) = block.get(next) {
            let tied = Vec::from_iter(row.keys().filter_map(|j| hessian.remove_entry(j)));
            block.extend(tied);
            next += 1;
        }
        block.retain(|(_, row)| row.values().any(|&entry| entry != 0.0));
        let size = block.len();
        if size > MAX_BLOCK {
            let what = "a block of products in a quadratic objective";
            return Err(Error::TooLarge { what, size, limit: MAX_BLOCK });
        }
        let entry = |a: usize, b: usize| block[a].1.get(&block[b].0).copied().unwrap_or(0.0);
        // A diagonal entry that is not positive leaves the matrix without a finite form.
        let roots = Vec::from_iter((0..size).map(|a| entry(a, a).sqrt()));
        let matrix = Mat::from_fn(size, size, |a, b| entry(a, b) / roots[a] / roots[b]);
        let Some((values, vectors)) = decompose(matrix.as_ref()) else { return Ok(None) };
        let flat = FLAT * values.iter().fold(1.0, |top, value| value.max(top));
        if values.iter().any(|&value| value < -flat) {
            return Ok(None);
        }
        for k in (0..size).filter(|&k| values[k] > flat) {
            let term = |a: usize| (block[a].0, values[k].sqrt() * vectors[(a, k)] * roots[a]);
            sums.push((0..size).map(term).collect());
        }
    }
    Ok(Some(sums))
}
