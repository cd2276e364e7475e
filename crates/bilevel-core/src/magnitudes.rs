//! The sizes of the terms in a level's derivatives.

use crate::ad::Recording;
use crate::ranks::share::Share;

/// The derivatives at one point, each as the root of the sum of its terms' squares.
///
/// Terms that cancel still count, so a slope that is small beside this size is a small relative
/// error in those terms, whatever the units.
pub struct Magnitudes {
    pub(crate) squared: Recording,
    pub(crate) share: Share,
}

fn squares(values: &[f64]) -> Vec<f64> {
    values.iter().map(|v| v * v).collect()
}

fn roots(values: &[f64]) -> Vec<f64> {
    values.iter().map(|v| v.sqrt()).collect()
}

impl Magnitudes {
    /// As [`Evaluator::gradient`](crate::internal::Evaluator::gradient).
    pub fn gradient(&mut self, weights: &[f64]) -> Vec<f64> {
        roots(self.share.gradient(&mut self.squared, &squares(weights)))
    }

    /// As [`Evaluator::curvature`](crate::internal::Evaluator::curvature): the change of the last
    /// gradient, and of the outputs. The curvature inside `external` is missing.
    pub fn curvature(&mut self, direction: &[f64], shift: &[f64]) -> [Vec<f64>; 2] {
        let mut slopes = vec![0.0; self.squared.values().count()];
        let own = self.squared.curvature(&squares(direction), &squares(shift), &mut slopes);
        let change = roots(self.share.sum("magnitudes", own, &mut slopes));
        [change, roots(&slopes)]
    }
}
