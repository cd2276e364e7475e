//! Different operators on consecutive blocks of one vector.

use crate::vector::{norm, sum};
use crate::{Corner, Prox, ProxError, guard, operator};
use num_traits::Float;
use std::{fmt, ops::Range, sync::Arc};

/// The function `h₁(v[block 1]) + h₂(v[block 2]) + …`. Its prox is that of each term on its block.
///
/// ```
/// use bilevel_prox::{L1Norm, Prox, SeparableSum, Zero};
///
/// // A lasso that spares the intercept.
/// let penalty = SeparableSum::new().block(1, Zero)?.block(2, L1Norm::new(1.0)?)?;
/// let mut v = [0.5, 0.5, 3.0];
/// penalty.prox(1.0, &mut v);
/// assert_eq!(v, [0.5, 0.0, 2.0]);
/// # Ok::<(), bilevel_prox::ProxError>(())
/// ```
#[derive(Clone)]
pub struct SeparableSum<'a, T = f64> {
    blocks: Vec<(Range<usize>, Arc<dyn Prox<T> + 'a>)>,
}

impl<'a, T: Float> SeparableSum<'a, T> {
    /// The sum of no terms, on no entries.
    pub fn new() -> Self {
        Self { blocks: Vec::new() }
    }

    /// Adds a term that acts on the next `len` entries.
    pub fn block(mut self, len: usize, op: impl Prox<T> + 'a) -> Result<Self, ProxError> {
        op.check(len)?;
        self.blocks.push((self.len()..self.len().saturating_add(len), Arc::new(op)));
        Ok(self)
    }

    fn len(&self) -> usize {
        self.blocks.last().map_or(0, |(range, _)| range.end)
    }

    fn terms(&self) -> impl Iterator<Item = (Range<usize>, &dyn Prox<T>)> + Clone {
        self.blocks.iter().map(|(range, op)| (range.clone(), &**op as &dyn Prox<T>))
    }
}

impl<T: Float> Default for SeparableSum<'_, T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> fmt::Debug for SeparableSum<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SeparableSum ")?;
        f.debug_list().entries(self.blocks.iter().map(|(range, _)| range)).finish()
    }
}

impl<T: Float> Prox<T> for SeparableSum<'_, T> {
    fn prox(&self, step: T, v: &mut [T]) {
        if operator::admit(self, step, v) {
            self.terms().for_each(|(range, op)| op.prox(step, &mut v[range]));
        }
    }

    fn value(&self, v: &[T]) -> T {
        operator::evaluate(self, v, || sum(self.terms().map(|(range, op)| op.value(&v[range]))))
    }

    fn check(&self, len: usize) -> Result<(), ProxError> {
        guard::length(self.len(), len)
    }

    fn diameter(&self, _len: usize) -> T {
        let occupied = self.terms().filter(|(range, _)| !range.is_empty());
        norm(occupied.map(|(range, op)| op.diameter(range.len())))
    }

    fn is_separable(&self) -> bool {
        self.terms().all(|(_, op)| op.is_separable())
    }

    fn corner(&self, index: usize) -> Option<Corner<T>> {
        let (range, op) =
            self.blocks.get(self.blocks.partition_point(|block| block.0.end <= index))?;
        op.corner(index - range.start)
    }

    fn check_bounds(&self, low: &[T], high: &[T]) -> Result<(), ProxError> {
        self.check(low.len()).and(self.check(high.len()))?;
        self.terms().try_for_each(|(range, op)| {
            let (low, high) = (&low[range.clone()], &high[range]);
            if guard::are_infinite(low, high) { Ok(()) } else { op.check_bounds(low, high) }
        })
    }

    fn prox_within(&self, step: T, v: &mut [T], low: &[T], high: &[T]) {
        if !operator::admit_within(self, step, v, low, high) {
            return;
        }
        for (range, op) in self.terms() {
            let (v, low, high) = (&mut v[range.clone()], &low[range.clone()], &high[range]);
            if guard::are_infinite(low, high) {
                op.prox(step, v);
            } else {
                op.prox_within(step, v, low, high);
            }
        }
    }
}
