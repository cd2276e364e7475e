//! The prox terms of the follower's objective.

use crate::arrays::{Array, Csr};
use crate::function::Function;
use bilevel::prox::{
    GroupLasso, L1Norm, L2Norm, NuclearNorm, Pinball, Prox, ProxError, SecondOrderCone, Translated,
};
use bilevel::{Error, Matrix, Problem};
use pyo3::prelude::*;
use std::sync::Arc;

/// `Σₖ weights(x)ₖ h(v[groupₖ] + offset)`, where v is y or a linear map of it.
#[derive(FromPyObject)]
pub struct Term {
    /// The name of h.
    operator: String,
    /// The length of each norm within a group, or the rows of a matrix. 0 is the whole group.
    width: usize,
    groups: Vec<Array<isize>>,
    weights: Function,
    /// The offset is that of the first group.
    map: Option<Csr>,
}

impl Term {
    fn operator(&self) -> Result<Arc<dyn Prox<f64>>, ProxError> {
        let (len, width) = (self.groups[0].0.len(), self.width);
        let offset = self.map.as_ref().map_or(&[][..], |map| &map.offset()[..len]);
        let centre = Vec::from_iter(offset.iter().map(|c| -c));
        let centred: Arc<dyn Prox<f64>> = match self.operator.as_str() {
            // The loss at the quantile 0 is the positive part.
            "pos" if centre.is_empty() => Arc::new(Pinball::new(0.0, vec![0.0; len])?),
            "pos" => return Ok(Arc::new(Pinball::new(0.0, centre)?)),
            "abs" => Arc::new(L1Norm::new(1.0)?),
            "nuclear" => Arc::new(NuclearNorm::by_columns(1.0, width, len / width)?),
            "cone" => Arc::new(SecondOrderCone::new()),
            _ if width == 0 => Arc::new(L2Norm::new(1.0)?),
            _ => {
                let runs = (0..len).step_by(width).map(|first| (first..first + width).collect());
                Arc::new(GroupLasso::new(1.0, runs.collect())?)
            }
        };
        let moved = centre.iter().any(|&c| c != 0.0);
        Ok(if moved { Arc::new(Translated::new(centred, centre)?) } else { centred })
    }

    pub fn add_to(self, problem: Problem<'static>) -> Result<Problem<'static>, Error> {
        let (operator, weights) = (self.operator()?, self.weights);
        let groups = self.groups.iter().map(|group| group.0.iter().map(|&i| i as usize));
        let weights = move |x: &[_]| weights.call(x, &[]);
        Ok(match self.map {
            None => problem.y_prox_grouped(operator, groups, weights),
            Some(map) => {
                let entries = Vec::from_iter(map.triplets());
                let matrix = Matrix::from_triplets(map.offset().len(), problem.ny(), &entries)?;
                problem.add_y_prox_mapped_grouped(operator, &matrix, groups, weights)
            }
        })
    }
}
