//! The quadratic model of the objective in the aggregates, as the blocks move them.

use super::block::ENTRY_WORK;
use super::inverse::Scratch;
use crate::numerics::Columns;

/// The gradient and the Hessian of a function of the aggregates.
#[derive(Clone, Default)]
pub(crate) struct Derivatives {
    pub gradient: Vec<f64>,
    pub diagonal: Vec<f64>,
    /// Both triangles of the rest of the Hessian, if there is any.
    pub coupling: Option<Columns>,
}

impl Derivatives {
    /// Adds the Hessian times the entry `(k, value)` to `target`.
    #[inline]
    pub(super) fn add_column(&self, (k, value): (usize, f64), target: &mut [f64]) {
        target[k] += value * self.diagonal[k];
        self.coupling.iter().for_each(|coupling| coupling.add_to(target, value, k));
    }
}

/// One aggregate more than the objective's is the sum of the artificial variables.
#[derive(Clone)]
pub(super) struct Model {
    /// At the model's centre.
    pub centre: Derivatives,
    /// How far the aggregates have moved from there, and the gradient at that point.
    pub shift: Vec<f64>,
    pub gradient: Vec<f64>,
    /// The least change of each aggregate that is more than the rounding of a cancelled sum.
    pub least: Vec<f64>,
    /// The longest step along an edge that nothing stops.
    pub radius: f64,
    /// Whether an edge had negative curvature.
    pub concave: bool,
    pub scratch: Scratch,
    /// The multiply-adds that are not on the meter yet.
    pub work: usize,
}

/// Negative curvature below this share of its terms is rounding.
const CONCAVITY: f64 = 1e-9;

impl Model {
    /// Moves the model back to its centre.
    pub fn recentre(&mut self) {
        self.shift.fill(0.0);
        self.gradient.clone_from(&self.centre.gradient);
    }

    /// Its derivative along a change `w` of the aggregates.
    #[inline]
    pub fn slope(&self, w: &[(u32, f64)]) -> f64 {
        w.iter().map(|&(k, a)| a * self.gradient[k as usize]).sum()
    }

    /// Its second derivative, or zero if that is negative.
    pub fn curvature(&mut self, w: &[(u32, f64)]) -> f64 {
        self.curvature_of(w.iter().map(|&(k, a)| (k as usize, a)))
    }

    pub fn curvature_of(&mut self, w: impl Iterator<Item = (usize, f64)> + Clone) -> f64 {
        let terms = w.clone().map(|(k, a)| a * a * self.centre.diagonal[k]);
        let (mut total, size) =
            terms.fold((0.0, 0.0), |(sum, size), term| (sum + term, size + term.abs()));
        if let Some(coupling) = &self.centre.coupling {
            let dense = &mut self.scratch.values;
            w.clone().for_each(|(k, a)| dense[k] = a);
            total += w.clone().map(|(k, a)| a * coupling.dot(k, dense)).sum::<f64>();
            for (k, _) in w {
                (dense[k], self.work) = (0.0, self.work + 2 * ENTRY_WORK * coupling.span(k).len());
            }
        }
        self.concave |= total < -CONCAVITY * size;
        total.max(0.0)
    }

    pub fn advance(&mut self, w: &[(u32, f64)], length: f64) {
        for &(k, a) in w {
            self.shift[k as usize] += length * a;
            self.centre.add_column((k as usize, length * a), &mut self.gradient);
        }
    }
}
