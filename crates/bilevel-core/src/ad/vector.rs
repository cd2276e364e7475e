//! Operations on whole vectors, each recorded as one step.
//!
//! They cost about what hand-written loops do, where the same formula in scalar operations
//! records a node for every entry. Lengths that do not match are reported as
//! [`Error::Shape`](crate::Error::Shape), or give NaN where no error can be returned.

use super::functions::softplus;
use super::tape::{self, Kind, Misuse, Tape};
use super::{Scalar, Var};
use crate::matrix::{Matrix, Side, inner};
use std::mem::take;

fn values<S: Scalar>(vector: &[S]) -> impl ExactSizeIterator<Item = f64> {
    vector.iter().map(|&entry| entry.into().value)
}

fn is_constant<S: Scalar>(vector: &[S]) -> bool {
    S::as_vars(vector).is_none_or(|vars| vars.iter().all(|v| v.is_constant()))
}

fn mismatch(operation: &'static str, expected: usize, found: usize) -> Option<Var> {
    (expected != found).then(|| tape::misuse(Misuse::Shape { operation, expected, found }))
}

/// Runs `write` on the running evaluation. Outside of one, only `constant` operands are valid.
fn on_tape(constant: impl FnOnce() -> bool, write: impl Fn(&mut Tape) -> Var) -> Var {
    tape::with_active(&write)
        .unwrap_or_else(|| if constant() { write(&mut Tape::default()) } else { Var::FOREIGN })
}

/// The inner product of two vectors of `Var` or `f64`.
pub fn dot<A: Scalar, B: Scalar>(a: &[A], b: &[B]) -> Var {
    let write = |tape: &mut Tape| {
        let (data, n) = (tape.data.len(), a.len());
        tape.data.extend(values(a));
        tape.data.extend(values(b));
        tape.work += 4 * n;
        let value = inner(&tape.data[data..data + n], &tape.data[data + n..]);
        let kind = match (tape.operand(a), tape.operand(b)) {
            (Some(a), Some(b)) => Kind::Dot { a, b, data },
            (Some(input), None) => Kind::Reduce { input, data: data + n, curved: false },
            (None, Some(input)) => Kind::Reduce { input, data, curved: false },
            (None, None) => return Var::constant(value),
        };
        tape.push_op(kind, 1, value)
    };
    mismatch("dot", a.len(), b.len())
        .unwrap_or_else(|| on_tape(|| is_constant(a) && is_constant(b), write))
}

/// The product of a constant matrix and a vector.
pub fn matvec<S: Scalar>(matrix: &Matrix, vector: &[S]) -> Vec<Var> {
    product("matvec", matrix, vector, 1)
}

/// The product of a constant matrix and a matrix of variables with this many `columns`.
///
/// Both the variables and the result are stored column after column.
pub fn matmul<S: Scalar>(matrix: &Matrix, entries: &[S], columns: usize) -> Vec<Var> {
    product("matmul", matrix, entries, columns)
}

fn product<S: Scalar>(
    name: &'static str,
    matrix: &Matrix,
    input: &[S],
    columns: usize,
) -> Vec<Var> {
    let len = matrix.rows() * columns;
    if let Some(nan) = mismatch(name, matrix.cols() * columns, input.len()) {
        return vec![nan; len];
    }
    let borrowed = tape::with_active(|tape| {
        tape.work += matrix.work() * columns;
        let first = tape.operand(input).map_or(Var::default(), |input| {
            tape.push_op(Kind::Product { matrix: matrix.clone(), input }, len, 0.0)
        });
        (first, take(&mut tape.scratch), tape.threads.clone())
    });
    let Some((first, mut scratch, threads)) =
        borrowed.or_else(|| is_constant(input).then(Default::default))
    else {
        return vec![Var::FOREIGN; len];
    };
    // The tape is not borrowed here: a user's operator, or a job stolen by this thread, may record.
    scratch.clear();
    scratch.extend(values(input));
    scratch.resize(input.len() + len, 0.0);
    let (from, to) = scratch.split_at_mut(input.len());
    matrix.add_product(Side::Forward, from.as_chunks::<1>().0, to.as_chunks_mut().0, &threads);
    let stride = u32::from(!first.is_constant());
    let var =
        |(i, &value)| Var { value, slot: first.slot.wrapping_add(stride * i as u32), ..first };
    let result = to.iter().enumerate().map(var).collect();
    tape::with_active(|tape| tape.scratch = scratch);
    result
}

/// `Σ φ(i, vᵢ)`, where `term` gives φ and its first two derivatives.
fn reduce(vector: &[Var], term: impl Fn(usize, f64) -> (f64, f64, f64)) -> Var {
    let write = |tape: &mut Tape| {
        let (data, n) = (tape.data.len(), vector.len());
        tape.data.resize(data + 2 * n, 0.0);
        tape.work += 8 * n;
        let (slopes, curvatures) = tape.data[data..].split_at_mut(n);
        let mut total = 0.0;
        for (i, (v, (slope, curvature))) in
            values(vector).zip(slopes.iter_mut().zip(curvatures)).enumerate()
        {
            let value;
            (value, *slope, *curvature) = term(i, v);
            total += value;
        }
        tape.operand(vector).map_or(Var::constant(total), |input| {
            tape.push_op(Kind::Reduce { input, data, curved: true }, 1, total)
        })
    };
    on_tape(|| is_constant(vector), write)
}

/// The sum of the entries.
pub fn sum(vector: &[Var]) -> Var {
    reduce(vector, |_, v| (v, 1.0, 0.0))
}

/// The sum of the squared entries.
pub fn norm_squared(vector: &[Var]) -> Var {
    reduce(vector, |_, v| (v * v, 2.0 * v, 2.0))
}

/// The Euclidean norm. Its gradient at the origin is zero.
pub fn norm(vector: &[Var]) -> Var {
    let square = norm_squared(vector);
    if square == 0.0 { square * 0.0 } else { square.sqrt() }
}

/// `Σ (fitᵢ - targetᵢ)² / 2`.
pub fn least_squares(fit: &[Var], targets: &[f64]) -> Var {
    let term = |i: usize, v: f64| (0.5 * (v - targets[i]).powi(2), v - targets[i], 1.0);
    mismatch("least_squares", fit.len(), targets.len()).unwrap_or_else(|| reduce(fit, term))
}

/// `Σ ln(1 + exp(-labelᵢ scoreᵢ))`, for labels of -1 and 1.
pub fn logistic_loss(scores: &[Var], labels: &[f64]) -> Var {
    let term = |i: usize, score: f64| {
        let (value, slope, curvature) = softplus(-labels[i] * score);
        (value, -labels[i] * slope, labels[i] * labels[i] * curvature)
    };
    mismatch("logistic_loss", scores.len(), labels.len()).unwrap_or_else(|| reduce(scores, term))
}

/// The cross-entropy `ln Σₖ exp(scoreᵢₖ) - scoreᵢ,labelᵢ` of each sample `i`.
///
/// `scores` holds one column for each class, as [`matmul`] returns them, and labels count from 0.
/// Add the losses with [`sum`], or weigh them with [`dot`].
pub fn softmax_losses(scores: &[Var], labels: &[usize]) -> Vec<Var> {
    let samples = labels.len();
    let needed = labels.iter().max().map_or(0, |last| last.saturating_add(1));
    let classes = needed.max(scores.len() / samples.max(1));
    if let Some(nan) = mismatch("softmax_losses", samples.saturating_mul(classes), scores.len()) {
        return vec![nan; samples];
    }
    let loss = |(i, &label): (usize, &usize)| {
        let row = || scores[i..].iter().step_by(samples);
        let top = row().fold(f64::NEG_INFINITY, |top, score| top.max(score.value));
        row().map(|score| (score - top).exp()).sum::<Var>().ln()
            - (scores[label * samples + i] - top)
    };
    labels.iter().enumerate().map(loss).collect()
}

/// Applies a function of one number to each entry.
///
/// `function` returns its value, its first derivative and its second derivative.
pub fn map(vector: &[Var], function: impl Fn(f64) -> (f64, f64, f64)) -> Vec<Var> {
    vector.iter().map(|v| v.chain(function(v.value))).collect()
}

/// A function from other code, which brings its own gradient.
///
/// `function` gets the values of `x` and `y`, writes its gradient by each into the two zeroed
/// slices that follow, and returns its value. The result is an ordinary `Var`, so it can be an
/// objective, a constraint, or a term of either. Where a solver needs curvature, it takes
/// differences of these gradients.
///
/// ```
/// # use bilevel_core::{Problem, external};
/// fn tracking(x: &[f64], y: &[f64], dx: &mut [f64], dy: &mut [f64]) -> f64 {
///     let miss = y[0] - x[0];
///     (dx[0], dy[0]) = (-miss, miss);
///     miss * miss / 2.0
/// }
/// let problem = Problem::new(1, 1).lower(|x, y| external(x, y, tracking));
/// ```
pub fn external(
    x: &[Var],
    y: &[Var],
    function: impl FnOnce(&[f64], &[f64], &mut [f64], &mut [f64]) -> f64,
) -> Var {
    let mut numbers: Vec<f64> = values(x).chain(values(y)).collect();
    numbers.resize(2 * numbers.len(), 0.0);
    let (point, gradient) = numbers.split_at_mut(x.len() + y.len());
    let (dx, dy) = gradient.split_at_mut(x.len());
    let value = function(&point[..x.len()], &point[x.len()..], dx, dy);
    let linear = dot(dx, x) + dot(dy, y);
    tape::with_active(|tape| tape.opaque |= !linear.is_constant());
    if linear.epoch == tape::FOREIGN { linear } else { linear.with_value(value) }
}
