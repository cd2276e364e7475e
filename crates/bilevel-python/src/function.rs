//! A translated function of x, y and the multipliers, which runs without the interpreter.

use crate::affine::Affine;
use crate::arrays::{Array, Csr};
use crate::operation::{Node, Operation};
use crate::refusal;
use bilevel::{Multipliers, Var, dot};
use pyo3::prelude::*;
use std::sync::Arc;

/// A list of operations, and an affine map of all their results. A clone shares them.
#[pyclass(frozen, from_py_object, module = "bilevel._native")]
#[derive(Clone)]
pub struct Function {
    operations: Arc<[Operation]>,
    output: Arc<Affine>,
    lengths: [usize; 2],
    pub takes_multipliers: bool,
}

impl Function {
    pub fn call(&self, x: &[Var], y: &[Var]) -> Vec<Var> {
        self.run(x, y, Vec::new())
    }

    pub fn call_with(&self, x: &[Var], y: &[Var], multipliers: Multipliers) -> Vec<Var> {
        self.run(x, y, [multipliers.constraints, multipliers.equalities].concat())
    }

    /// At a point that holds x, y and any multipliers, one after another.
    fn call_at(&self, point: &[Var]) -> Vec<Var> {
        let (x, rest) = point.split_at(self.lengths[0]);
        let (y, multipliers) = rest.split_at(self.lengths[1]);
        self.run(x, y, if self.takes_multipliers { multipliers.to_vec() } else { Vec::new() })
    }

    fn run(&self, x: &[Var], y: &[Var], mut results: Vec<Var>) -> Vec<Var> {
        for operation in self.operations.iter() {
            let more = operation.apply([x, y, &results]);
            if results.is_empty() { results = more } else { results.extend(more) }
        }
        self.output.apply([x, y, &results]).into_owned()
    }
}

#[pymethods]
impl Function {
    #[new]
    fn new(
        lengths: [usize; 2],
        nodes: Vec<Node>,
        output: Csr,
        takes_multipliers: bool,
    ) -> PyResult<Self> {
        let operations = nodes.iter().map(|node| Operation::new(node, lengths));
        let operations = operations.collect::<PyResult<_>>()?;
        let output = Arc::new(Affine::new(&output, lengths).map_err(refusal)?);
        Ok(Self { operations, output, lengths, takes_multipliers })
    }

    /// The entries of the function.
    fn values(&self, point: Array<f64>) -> Vec<f64> {
        let point = Vec::from_iter(point.0.into_iter().map(Var::from));
        self.call_at(&point).into_iter().map(Var::value).collect()
    }

    /// The gradient of their weighted sum.
    fn gradient(&self, point: Array<f64>, weights: Array<f64>) -> Vec<f64> {
        bilevel::gradient(&point.0, |point| dot(&weights.0, &self.call_at(point))).1
    }
}
