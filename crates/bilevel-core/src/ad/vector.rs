//! Operations on whole vectors, each recorded as one step.
//!
//! They cost about what hand-written loops do. So does an iterator sum whose terms each depend on
//! one entry. Lengths that do not match are reported as [`Error::Shape`](crate::Error::Shape), or
//! give NaN where no error can be returned.
//!
//! A matrix of variables is a slice that holds one column after another, in every function here.

use super::memo::Memo;
use super::tape::{self, Kind, Misuse, Operand, Tape};
use super::{Scalar, Var};
use crate::matrix::{Matrix, dense::inner};
use num_dual::DualNum;

pub(crate) fn mismatch(operation: &'static str, expected: usize, found: usize) -> Option<Var> {
    (expected != found).then(|| tape::misuse(Misuse::Shape { operation, expected, found }))
}

/// The inner product of two vectors of `Var` or `f64`.
pub fn dot<A: Scalar, B: Scalar>(a: &[A], b: &[B]) -> Var {
    let write = |tape: &mut Tape| {
        let (kept, slots, twice) = (tape.data.len(), tape.slots, std::ptr::addr_eq(a, b));
        let first = tape.operand(a);
        let second = if twice { first.clone() } else { tape.operand(b) };
        (tape.slots > slots, record_dot(tape, first, second, kept))
    };
    mismatch("dot", a.len(), b.len()).unwrap_or_else(|| {
        let (copied, total) = tape::suspended(write);
        match A::as_vars(a).zip(B::as_vars(b)) {
            Some((a, b)) if copied && has_root(a) && has_root(b) => {
                a.iter().zip(b).map(|(a, b)| a * b).sum::<Var>().with_value(total.value)
            }
            _ => total,
        }
    })
}

/// Copying a [root](super::root) to a new slot loses the derivatives of its square. So a vector
/// operation that has copied its operands checks for roots, and multiplies them entry by entry.
fn has_root(vector: &[Var]) -> bool {
    vector.iter().any(|var| var.is_root())
}

/// A constant result needs no data, so the tape's data is then truncated to `kept` numbers.
fn record_dot(tape: &mut Tape, a: Operand, b: Operand, kept: usize) -> Var {
    let value = inner(&tape.data[a.values.clone()], &tape.data[b.values.clone()]);
    tape.work += 4 * a.values.len();
    if a.slots.is_empty() && b.slots.is_empty() {
        tape.data.truncate(kept);
        return Var::constant(value);
    }
    tape.push_op(Kind::Dot(a, b), 1, value)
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
    let len = matrix.rows().saturating_mul(columns);
    if len > u32::MAX as usize {
        return vec![tape::misuse(Misuse::TooLarge(len))];
    }
    if let Some(nan) = mismatch(name, matrix.cols().saturating_mul(columns), input.len()) {
        return vec![nan; len];
    }
    tape::suspended(|tape| {
        let kept = tape.data.len();
        let Operand { slots, values } = tape.operand(input);
        let first = (!slots.is_empty()).then(|| {
            tape.push_op(Kind::Product { matrix: matrix.clone(), input: slots.clone() }, len, 0.0)
        });
        if let Some(results) = first.and_then(|first| tape.given_product(&slots, first, len)) {
            return results;
        }
        if tape.products == tape.memos.len() {
            tape.memos.push(Memo::default());
        }
        let memo = &mut tape.memos[tape.products];
        let image = memo.product(matrix, &tape.data[values], len);
        tape.data.truncate(kept);
        tape.products += 1;
        tape.work += matrix.work() * columns;
        match first {
            Some(first) => Var::run(first.slot, first.epoch(), image).collect(),
            None => image.iter().map(|&value| Var::constant(value)).collect(),
        }
    })
}

/// The product of two matrices of `Var` or `f64`: `left` has this many `rows`, and `right` this
/// many `columns`. All three are stored column after column.
///
/// ```
/// # use bilevel_core::vector::matrix_product;
/// // The rows of the matrix are (1, 3) and (2, 4).
/// assert_eq!(matrix_product(&[1.0, 2.0, 3.0, 4.0], 2, &[1.0, 10.0], 1), [31.0, 42.0]);
/// ```
pub fn matrix_product<A: Scalar, B: Scalar>(
    left: &[A],
    rows: usize,
    right: &[B],
    columns: usize,
) -> Vec<Var> {
    let (len, depth) = (rows.saturating_mul(columns), left.len().checked_div(rows).unwrap_or(0));
    if len > u32::MAX as usize {
        return vec![tape::misuse(Misuse::TooLarge(len))];
    }
    let fault = mismatch("matrix_product", rows * depth, left.len())
        .or_else(|| mismatch("matrix_product", depth.saturating_mul(columns), right.len()));
    if let Some(nan) = fault {
        return vec![nan; len];
    }
    let by_rows =
        Vec::from_iter((0..rows).flat_map(|i| (0..depth).map(move |k| left[i + k * rows])));
    let places = (0..columns).flat_map(|j| (0..rows).map(move |i| (i * depth, j * depth)));
    if A::as_vars(left).zip(B::as_vars(right)).is_some_and(|(a, b)| has_root(a) && has_root(b)) {
        return places.map(|(i, j)| dot(&by_rows[i..][..depth], &right[j..][..depth])).collect();
    }
    tape::suspended(|tape| {
        // Each side is laid out once, and every inner product refers to a part of it.
        let (a, b) = (tape.operand(&by_rows), tape.operand(right));
        let part = |Operand { slots, values }: &Operand, first: usize| {
            let from = |start: usize| start + first..start + first + depth;
            let slots = if slots.is_empty() { 0..0 } else { from(slots.start) };
            Operand { slots, values: from(values.start) }
        };
        let kept = tape.data.len();
        places.map(|(i, j)| record_dot(tape, part(&a, i), part(&b, j), kept)).collect()
    })
}

/// The sum of the entries.
pub fn sum(vector: &[Var]) -> Var {
    let value = vector.iter().map(|var| var.value).sum();
    if vector.iter().all(|var| var.is_constant()) {
        return Var::constant(value);
    }
    let write = |tape: &mut Tape| {
        let (start, epoch) = (tape.terms.len(), tape.epoch);
        if tape::has_room(&mut tape.terms, vector.len(), &mut tape.misuse) {
            tape.terms.extend(vector.iter().map(|var| var.partial(epoch)));
        }
        if let Some(&foreign) = vector.iter().find(|var| !var.belongs(epoch)) {
            tape.admit(foreign);
        }
        tape.push_op(Kind::Sum(start..tape.terms.len()), 1, value)
    };
    tape::with_active(write).unwrap_or(Var::foreign(value))
}

/// The sum of the squared entries.
pub fn norm_squared(vector: &[Var]) -> Var {
    dot(vector, vector)
}

/// The Euclidean norm. Its gradient at the origin is zero.
pub fn norm(vector: &[Var]) -> Var {
    let square = norm_squared(vector);
    if square == 0.0 { square.root(0.0) } else { square.sqrt() }
}

/// `Σ (fitᵢ - targetᵢ)² / 2`.
pub fn least_squares(fit: &[Var], targets: &[f64]) -> Var {
    let write = |tape: &mut Tape| {
        let (kept, slots) = (tape.data.len(), tape.slots);
        // Constant targets change the values, and leave the slots as they are.
        tape.data.extend(fit.iter().zip(targets).map(|(fit, target)| fit.value - target));
        let residuals = Operand { values: kept..tape.data.len(), slots: tape.slots_of(fit) };
        (tape.slots > slots, record_dot(tape, residuals.clone(), residuals, kept))
    };
    mismatch("least_squares", fit.len(), targets.len()).unwrap_or_else(|| {
        let (copied, mut total) = tape::suspended(write);
        if copied && has_root(fit) {
            let squares = fit.iter().zip(targets).map(|(fit, target)| (fit - target).powi(2));
            total = squares.sum::<Var>().with_value(total.value);
        }
        total * 0.5
    })
}

/// `Σ ln(1 + exp(-labelᵢ scoreᵢ))`, for labels of -1 and 1.
pub fn logistic_loss(scores: &[Var], labels: &[f64]) -> Var {
    let term = |(score, label): (&Var, &f64)| (score * -label).softplus();
    mismatch("logistic_loss", scores.len(), labels.len())
        .unwrap_or_else(|| scores.iter().zip(labels).map(term).sum())
}

/// Huber's loss of the residuals `r = fit - targets`: the sum of `r² / 2` where `|r| <= threshold`,
/// and of `threshold (|r| - threshold / 2)` elsewhere. The threshold may be a variable.
pub fn huber_loss(fit: &[Var], targets: &[f64], threshold: impl Into<Var>) -> Var {
    mismatch("huber_loss", fit.len(), targets.len())
        .unwrap_or_else(|| huber(fit, targets, threshold.into()))
}

/// The threshold stays outside both sums, so each of them is one step.
pub(crate) fn huber<T: DualNum<Primitive = f64> + Copy>(
    fit: &[T],
    targets: &[f64],
    threshold: T,
) -> T {
    let residuals = || fit.iter().zip(targets).map(|(&fit, &target)| fit - target);
    let is_far = |r: &T| r.re().abs() > threshold.re();
    let squares: T = residuals().filter(|r| !is_far(r)).map(|r| r * r).sum();
    let far: T = residuals().filter(is_far).map(|r| r * r.re().signum()).sum();
    squares * 0.5
        + threshold * (far - threshold * (0.5 * residuals().filter(is_far).count() as f64))
}

/// The loss of quantile regression: `Σ max(quantile rᵢ, (quantile - 1) rᵢ)` for `r = targets - fit`.
///
/// It has kinks, so a follower should state it as the prox term `Pinball` of a linear map.
pub fn pinball_loss(fit: &[Var], targets: &[f64], quantile: f64) -> Var {
    mismatch("pinball_loss", fit.len(), targets.len())
        .unwrap_or_else(|| pinball(fit, targets, quantile))
}

pub(crate) fn pinball<T: DualNum<Primitive = f64> + Copy>(
    fit: &[T],
    targets: &[f64],
    quantile: f64,
) -> T {
    let term =
        |(&fit, &target): (&T, &f64)| (fit - target) * (f64::from(fit.re() > target) - quantile);
    fit.iter().zip(targets).map(term).sum()
}

/// The cross-entropy `ln Σₖ exp(scoreᵢₖ) - scoreᵢ,labelᵢ` of each sample `i`.
///
/// `scores` holds one column for each class, as [`matmul`] returns them, and labels count from 0.
/// Add the losses with [`sum`], or weigh them with [`dot`].
pub fn softmax_losses(scores: &[Var], labels: &[usize]) -> Vec<Var> {
    match mismatch("softmax_losses", softmax_len(scores.len(), labels), scores.len()) {
        Some(nan) => vec![nan; labels.len()],
        None => cross_entropies(scores, labels),
    }
}

/// The number of scores that these labels need, if there are about `given`.
pub(crate) fn softmax_len(given: usize, labels: &[usize]) -> usize {
    let needed = labels.iter().max().map_or(0, |last| last.saturating_add(1));
    labels.len().saturating_mul(needed.max(given / labels.len().max(1)))
}

pub(crate) fn cross_entropies<T: DualNum<Primitive = f64> + Copy>(
    scores: &[T],
    labels: &[usize],
) -> Vec<T> {
    let samples = labels.len();
    let classes = || scores.chunks_exact(samples.max(1));
    let mut tops = vec![f64::NEG_INFINITY; samples];
    for class in classes() {
        tops.iter_mut().zip(class).for_each(|(top, score)| *top = top.max(score.re()));
    }
    let loss = |(i, (&label, top)): (usize, (&usize, f64))| {
        classes().map(|class| (class[i] - top).exp()).sum::<T>().ln()
            - (scores[label * samples + i] - top)
    };
    labels.iter().zip(tops).enumerate().map(loss).collect()
}

/// Applies a function of one number to each entry.
///
/// `function` returns its value, its first derivative and its second derivative.
pub fn map(vector: &[Var], function: impl Fn(f64) -> (f64, f64, f64)) -> Vec<Var> {
    vector.iter().map(|v| v.chain(function(v.value))).collect()
}

/// An externally computed function that supplies its own gradient.
///
/// `function` gets the values of `x` and `y`, writes its gradients with respect to each into the
/// two zeroed slices that follow, and returns its value. The result is an ordinary `Var`, so it can
/// be an objective, a constraint, or a term of either. Where a solver needs second derivatives, it
/// takes finite differences of these gradients.
///
/// ```
/// # use bilevel_core::{Problem, external};
/// fn tracking(x: &[f64], y: &[f64], dx: &mut [f64], dy: &mut [f64]) -> f64 {
///     let error = y[0] - x[0];
///     (dx[0], dy[0]) = (-error, error);
///     error * error / 2.0
/// }
/// let problem = Problem::new(1, 1).lower(|x, y| external(x, y, tracking));
/// ```
pub fn external(
    x: &[Var],
    y: &[Var],
    function: impl FnOnce(&[f64], &[f64], &mut [f64], &mut [f64]) -> f64,
) -> Var {
    let mut numbers: Vec<f64> = x.iter().chain(y).map(|var| var.value()).collect();
    numbers.resize(2 * numbers.len(), 0.0);
    let (point, gradient) = numbers.split_at_mut(x.len() + y.len());
    let (dx, dy) = gradient.split_at_mut(x.len());
    let value = function(&point[..x.len()], &point[x.len()..], dx, dy);
    let linear = dot(dx, x) + dot(dy, y);
    tape::with_active(|tape| tape.opaque |= !linear.is_constant());
    linear.with_value(value)
}
