//! The solver's results, as dictionaries whose keys are the fields of the Python classes.

use crate::arrays::Array;
use crate::refusal;
use bilevel::{BestResponse, Certificate, Progress, WorstCase};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use std::fmt::Debug;
use std::sync::{Mutex, MutexGuard, PoisonError};

pub type Report<'py> = PyResult<Bound<'py, PyDict>>;

/// A dictionary of the listed fields of `$source`, and of further `key = value` pairs.
macro_rules! report {
    ($py:expr, $source:expr; $($field:ident),*; $($key:ident = $value:expr),* $(,)?) => {{
        let report = PyDict::new($py);
        $(report.set_item(stringify!($field), &$source.$field)?;)*
        $(report.set_item(stringify!($key), $value)?;)*
        Ok(report)
    }};
}

/// The name of an enum's variant, in snake case.
fn name(variant: impl Debug) -> String {
    let mut name = String::new();
    for letter in format!("{variant:?}").chars() {
        if letter.is_uppercase() && !name.is_empty() {
            name.push('_');
        }
        name.push(letter.to_ascii_lowercase());
    }
    name
}

pub fn progress<'py>(py: Python<'py>, at: &Progress) -> Report<'py> {
    report!(py, at;
        start, iteration, objective, infeasibility, stationarity, evaluations, bound, open_nodes;
        time = at.seconds,
    )
}

pub fn response<'py>(py: Python<'py>, found: &BestResponse) -> Report<'py> {
    report!(py, found; y, multipliers; status = name(found.status))
}

pub fn worst_case<'py>(py: Python<'py>, found: &WorstCase) -> Report<'py> {
    report!(py, found; y, objective, local; status = name(found.status))
}

fn certificate<'py>(py: Python<'py>, found: &Certificate) -> Report<'py> {
    report!(py, found;
        upper_violation, lower_violation, lower_residual, lower_gap, complementarity, stationarity,
        negative_curvature, tolerance;
        holds = found.holds(),
        feasible = found.is_feasible(),
        descent = name(found.descent),
        wrong_slope = found.wrong_slope.map(|part| part.to_string()),
        worst_constraint = found.worst_constraint.map(|v| (v.part.to_string(), v.index, v.amount)),
    )
}

/// A solution, kept whole so that a later call can resume from it.
#[pyclass(frozen, module = "bilevel._native")]
pub struct Solution(pub bilevel::Solution);

#[pymethods]
impl Solution {
    fn report<'py>(&self, py: Python<'py>) -> Report<'py> {
        let found = &self.0;
        report!(py, found; x, y, objective, bound, tie, lower_multipliers, upper_multipliers, starts;
            status = name(found.status),
            advice = found.status.advice(),
            evaluations = found.evaluations.total(),
            time = found.time.as_secs_f64(),
            minima = Vec::from_iter(found.minima.iter().map(|at| (at.objective, at.starts))),
            certificate = certificate(py, &found.certificate)?,
        )
    }
}

/// The derivatives of the follower's solution at one x.
#[pyclass(frozen, module = "bilevel._native")]
pub struct Sensitivity(pub Mutex<bilevel::Sensitivity>);

impl Sensitivity {
    fn lock(&self) -> MutexGuard<'_, bilevel::Sensitivity> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[pymethods]
impl Sensitivity {
    fn y(&self) -> Vec<f64> {
        self.lock().y().to_vec()
    }

    fn smoothness(&self) -> String {
        name(self.lock().smoothness())
    }

    fn forward(&self, py: Python, dx: Array<f64>) -> PyResult<Vec<f64>> {
        py.detach(|| self.lock().forward(&dx.0)).map_err(refusal)
    }

    fn reverse(&self, py: Python, dy: Array<f64>) -> PyResult<Vec<f64>> {
        py.detach(|| self.lock().reverse(&dy.0)).map_err(refusal)
    }

    fn hypergradient(&self, py: Python) -> PyResult<Vec<f64>> {
        py.detach(|| self.lock().hypergradient()).map_err(refusal)
    }
}
