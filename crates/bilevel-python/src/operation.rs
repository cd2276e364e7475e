//! The nonlinear operations of a function, and its dense products.

use crate::affine::{Affine, Columns};
use crate::arrays::{Array, Csr};
use crate::refusal;
use bilevel::{Matrix, Var, dot, vector};
use pyo3::{exceptions::PyValueError, prelude::*};

/// Python's `Node`, with its columns in the function's order.
#[derive(FromPyObject)]
pub struct Node {
    name: String,
    arguments: Vec<Csr>,
    size: usize,
    parameter: f64,
    matrix: Option<Array<f64>>,
}

/// Appends the results for a whole argument, given the parameter.
type Elementwise = fn(&[Var], f64, &mut Vec<Var>);

enum Kind {
    Elementwise(Elementwise),
    Multiply,
    Divide,
    /// This and the next two give one result for each run of `width` entries.
    Reduce(fn(&[Var], f64) -> Var),
    Dot,
    Squares,
    Dense(Matrix),
}

/// One step of a function: an operation on affine maps of the earlier columns.
pub struct Operation {
    kind: Kind,
    arguments: Vec<Affine>,
    width: usize,
    parameter: f64,
}

/// Each gets a loop of its own, so that no entry pays for a call through a pointer.
macro_rules! elementwise {
    ($function:expr) => {
        Kind::Elementwise(|entries, parameter, out| {
            let function: fn(Var, f64) -> Var = $function;
            out.extend(entries.iter().map(|&entry| function(entry, parameter)));
        })
    };
}

impl Operation {
    pub fn new(node: &Node, lengths: [usize; 2]) -> PyResult<Self> {
        let arguments = node.arguments.iter().map(|csr| Affine::new(csr, lengths));
        let arguments = arguments.collect::<Result<Vec<_>, _>>().map_err(refusal)?;
        let (len, parameter) = (arguments[0].rows(), node.parameter);
        let kind = match (node.name.as_str(), &node.matrix) {
            ("exp", _) => elementwise!(|v, _| v.exp()),
            ("log", _) => elementwise!(|v, _| v.ln()),
            ("log1p", _) => elementwise!(|v, _| v.ln_1p()),
            ("logistic", _) => elementwise!(|v, _| v.softplus()),
            ("sin", _) => elementwise!(|v, _| v.sin()),
            ("cos", _) => elementwise!(|v, _| v.cos()),
            ("tan", _) => elementwise!(|v, _| v.tan()),
            ("atan", _) => elementwise!(|v, _| v.atan()),
            ("sinh", _) => elementwise!(|v, _| v.sinh()),
            ("tanh", _) => elementwise!(|v, _| v.tanh()),
            ("asinh", _) => elementwise!(|v, _| v.asinh()),
            ("atanh", _) => elementwise!(|v, _| v.atanh()),
            ("sqrt", _) => elementwise!(|v, _| v.sqrt()),
            ("integer_power", _) => elementwise!(|v, p| v.powi(p as i32)),
            ("power", _) => Kind::Elementwise(|v, p, out| out.extend(vector::map(v, power(p)))),
            ("entr", _) => Kind::Elementwise(|v, _, out| out.extend(vector::map(v, entropy))),
            ("antilog", _) => Kind::Elementwise(|v, _, out| out.extend(vector::map(v, antilog))),
            ("huber", _) => Kind::Elementwise(|v, m, out| out.extend(vector::map(v, huber(m)))),
            ("multiply", _) => Kind::Multiply,
            ("divide", _) => Kind::Divide,
            ("dot", _) => Kind::Dot,
            ("squares", _) => Kind::Squares,
            ("norm", _) => Kind::Reduce(norm),
            ("largest", _) => Kind::Reduce(sum_of_largest),
            ("log_sum_exp", _) => Kind::Reduce(|v, _| log_sum_exp(v)),
            ("product", _) => Kind::Reduce(|v, _| v[1..].iter().fold(v[0], |all, &v| all * v)),
            ("dense", Some(Array(entries))) => {
                let columns = parameter as usize;
                let (rows, depth) = (node.size / columns, len / columns);
                Kind::Dense(Matrix::from_fn(rows, depth, |i, j| entries[i * depth + j]))
            }
            (name, _) => {
                return Err(PyValueError::new_err(format!("no operation is called {name}")));
            }
        };
        Ok(Self { kind, arguments, width: len / node.size, parameter })
    }

    pub fn apply(&self, columns: Columns) -> Vec<Var> {
        let (width, parameter) = (self.width, self.parameter);
        let argument = |k: usize| self.arguments[k].apply(columns);
        match &self.kind {
            Kind::Elementwise(function) => {
                let mut results = Vec::new();
                function(&argument(0), parameter, &mut results);
                results
            }
            Kind::Multiply => argument(0).iter().zip(&*argument(1)).map(|(a, b)| a * b).collect(),
            Kind::Divide => argument(0).iter().zip(&*argument(1)).map(|(a, b)| a / b).collect(),
            Kind::Reduce(function) => {
                argument(0).chunks(width).map(|run| function(run, parameter)).collect()
            }
            Kind::Dot => {
                let (left, right) = (argument(0), argument(1));
                left.chunks(width).zip(right.chunks(width)).map(|(a, b)| dot(a, b)).collect()
            }
            Kind::Squares if width == self.arguments[0].rows() => {
                vec![self.arguments[0].sum_of_squares(columns)]
            }
            Kind::Squares => argument(0).chunks(width).map(vector::norm_squared).collect(),
            Kind::Dense(matrix) => vector::matmul(matrix, &argument(0), parameter as usize),
        }
    }
}

/// A value, and its first and second derivative.
type Jet = (f64, f64, f64);

/// `vᵖ` for `v >= 0`. Below that it is 0 if `p > 1`, which keeps it convex and smooth, and else NaN.
fn power(p: f64) -> impl Fn(f64) -> Jet {
    move |v| match v {
        ..=0.0 if p > 1.0 => (0.0, 0.0, 0.0),
        ..0.0 => (f64::NAN, f64::NAN, f64::NAN),
        _ if p == 2.0 => (v * v, 2.0 * v, 2.0),
        _ => (v.powf(p), p * v.powf(p - 1.0), p * (p - 1.0) * v.powf(p - 2.0)),
    }
}

/// `exp`, but NaN for the logarithm of 0. A geometric mean would otherwise seem flat there.
fn antilog(v: f64) -> Jet {
    let value = if v == f64::NEG_INFINITY { f64::NAN } else { v.exp() };
    (value, value, value)
}

fn entropy(v: f64) -> Jet {
    let log = v.ln();
    (if v == 0.0 { 0.0 } else { -v * log }, -log - 1.0, -v.recip())
}

/// CVXPY's Huber function, which is twice the usual one.
fn huber(threshold: f64) -> impl Fn(f64) -> Jet {
    move |v| match v.abs() > threshold {
        true => (threshold * (2.0 * v.abs() - threshold), 2.0 * threshold.copysign(v), 0.0),
        false => (v * v, 2.0 * v, 2.0),
    }
}

/// The p-norm for `p > 1`. Its gradient at the origin is zero.
fn norm(entries: &[Var], p: f64) -> Var {
    if p == 2.0 {
        return vector::norm(entries);
    }
    // Dividing by the largest magnitude keeps high powers from overflowing.
    let unit = entries.iter().fold(0.0, |largest, v| v.value().abs().max(largest));
    let term = |v: f64| {
        let (value, first, second) = power(p)(v.abs() / unit);
        (value, first.copysign(v) / unit, second / (unit * unit))
    };
    match unit {
        0.0 => vector::sum(entries) * 0.0,
        _ => vector::sum(&vector::map(entries, term)).powf(p.recip()) * unit,
    }
}

/// The sum of the `count` largest entries. A fraction takes that share of the next one.
fn sum_of_largest(entries: &[Var], count: f64) -> Var {
    if let Some(&nan) = entries.iter().find(|v| v.is_nan()) {
        return nan;
    }
    let mut sorted = entries.to_vec();
    sorted.sort_by(|a, b| b.value().total_cmp(&a.value()));
    let shares = (0..count.ceil() as usize).map(|rank| (count - rank as f64).min(1.0));
    sorted.into_iter().zip(shares).map(|(v, share)| v * share).sum()
}

fn log_sum_exp(entries: &[Var]) -> Var {
    let shift = entries.iter().fold(f64::NEG_INFINITY, |largest, v| v.value().max(largest));
    entries.iter().map(|&v| (v - shift).exp()).sum::<Var>().ln() + shift
}
