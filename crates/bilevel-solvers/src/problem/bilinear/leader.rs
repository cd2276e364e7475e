//! The leader's quadratic functions as their coefficients.

use crate::numerics::Columns;
use crate::numerics::ldl::{Analysis, Factor};
use crate::problem::Expansion;
use bilevel_core::Error;
use bilevel_core::internal::{Degree, Entry, Evaluator, Level, Model, Sparse, Wrt};

/// Each quadratic constraint takes a sweep over the whole tape. Together they may take a second or so.
const MAX_WORK: usize = 10_000_000_000;
/// The negative eigenvalue that rounding may give a semidefinite matrix with a unit diagonal.
const SHIFT: f64 = 1e-10;

/// Two variables, the earlier one first, and the coefficient of their product.
pub(super) type Product = (usize, usize, f64);

/// The variables are x, y, the follower's multipliers, and then any auxiliary ones. Those stand for
/// the linear parts of long sums, such as the running total of a store, which keeps the rows short.
pub(super) struct Leader {
    pub inputs: usize,
    /// At the origin, with the objective's Hessian.
    pub expansion: Expansion,
    /// The products in each constraint.
    pub products: Vec<Vec<Product>>,
}

impl Leader {
    /// For functions of these `degrees`, none of them above quadratic.
    pub fn of(model: &Model, degrees: &[Degree], auxiliaries: bool) -> Result<Option<Self>, Error> {
        let mut evaluator = Evaluator::new(model, Level::Upper);
        let w = vec![0.0; model.ny + model.multiplier_count(Level::Upper)];
        let values = evaluator.record(&vec![0.0; model.nx], &w, Wrt::Both)?.to_vec();
        let curved = Vec::from_iter((1..degrees.len()).filter(|&i| degrees[i] != Degree::Linear));
        if curved.len() * evaluator.work() > MAX_WORK {
            return Ok(None);
        }
        // The tape numbers its auxiliary variables from the last input that it has.
        let (own, inputs) = (model.nx + w.len(), model.nx + model.ny + model.lower.count());
        let column = |k: u32| if k < own as u32 { k } else { k + (inputs - own) as u32 };
        let mut read = |output: usize| {
            let weights = Vec::from_iter((0..=output).map(|i| f64::from(i == output)));
            let gradient = evaluator.gradient(&weights).to_vec();
            let mut sparse = Sparse { settled: output > 0, ..Sparse::default() };
            match auxiliaries {
                true => evaluator.sparse(&mut sparse)?,
                false => sparse = evaluator.multiplied_out()?,
            }
            let Sparse { jacobian, definitions, half, .. } = &mut sparse;
            [jacobian, definitions].into_iter().for_each(|rows| rows.retain(|e| e.2 != 0.0));
            half.iter_mut().for_each(|entry| entry.0 = column(entry.0));
            let entries = sparse.jacobian.iter_mut().chain(&mut sparse.definitions);
            entries.chain(&mut sparse.half).for_each(|entry| entry.1 = column(entry.1));
            Some(Expansion { values: Vec::new(), gradient, sparse })
        };
        let Some(objective) = read(0) else { return Ok(None) };
        let mut products = vec![Vec::new(); degrees.len() - 1];
        for i in curved {
            let Some(constraint) = read(i) else { return Ok(None) };
            products[i - 1].extend(constraint.products());
        }
        Ok(Some(Self { inputs, expansion: Expansion { values, ..objective }, products }))
    }

    pub fn variables(&self) -> usize {
        self.inputs + self.expansion.sparse.auxiliaries
    }

    /// The linear terms of each constraint.
    pub fn rows(&self) -> Vec<&[Entry]> {
        let mut rows = vec![&[][..]; self.products.len()];
        let terms = self.expansion.sparse.jacobian.chunk_by(|a, b| a.0 == b.0);
        terms.for_each(|terms| rows[terms[0].0 as usize] = terms);
        rows
    }

    /// The coefficient of each variable's square in the objective.
    pub fn squares(&self) -> Vec<f64> {
        let mut squares = vec![0.0; self.variables()];
        self.expansion.products().filter(|e| e.0 == e.1).for_each(|e| squares[e.0] += e.2);
        squares
    }

    /// Whether the sum of these of the objective's `products` is convex.
    pub fn is_convex(&self, products: impl Iterator<Item = Product>) -> bool {
        let (squares, mut lower) = (self.squares(), Vec::new());
        for (i, j, value) in products {
            if squares[i] <= 0.0 || squares[j] <= 0.0 {
                return false;
            } else if i != j {
                lower.push((j as u32, i as u32, 0.5 * value / (squares[i] * squares[j]).sqrt()));
            }
        }
        if lower.is_empty() {
            return true;
        }
        lower.extend((0..squares.len() as u32).map(|k| (k, k, 1.0 + SHIFT)));
        let lower = Columns::new(squares.len(), squares.len(), &lower);
        Analysis::new(&lower).is_some_and(|analysis| {
            let mut factor = Factor::new(&analysis);
            factor.factorise(&analysis, &lower) && factor.negative_pivots(&analysis) == 0
        })
    }
}
