//! The variables, objective and constraints of one level.

use crate::{Matrix, Var, vector};
use bilevel_prox::Prox;
use std::sync::Arc;

type Closure<'a> = Arc<dyn Fn(&[Var], &[Var], Multipliers<'_>, &mut Vec<Var>) + Send + Sync + 'a>;

/// Closures whose results are concatenated or summed. They are kept in a list, as nesting thousands
/// would overflow the stack.
#[derive(Clone, Default)]
pub(crate) struct Function<'a> {
    pieces: Vec<Closure<'a>>,
    adds_up: bool,
}

impl<'a> Function<'a> {
    pub fn new<R: IntoIterator<Item = Var>>(
        closure: impl Fn(&[Var], &[Var], Multipliers<'_>) -> R + Send + Sync + 'a,
    ) -> Self {
        Self {
            pieces: vec![Arc::new(move |x, y, m, out| out.extend(closure(x, y, m)))],
            adds_up: false,
        }
    }

    /// From a closure that takes no multipliers.
    pub fn plain<R: IntoIterator<Item = Var>>(
        closure: impl Fn(&[Var], &[Var]) -> R + Send + Sync + 'a,
    ) -> Self {
        Self::new(move |x, y, _| closure(x, y))
    }

    /// Appends the results to `out`.
    pub fn call(&self, x: &[Var], y: &[Var], m: Multipliers<'_>, out: &mut Vec<Var>) {
        let before = out.len();
        self.pieces.iter().for_each(|piece| piece(x, y, m, out));
        if self.adds_up {
            let total = vector::sum(&out[before..]);
            out.splice(before.., [total]);
        }
    }
}

/// The follower's multipliers, for the unscaled Lagrangian `lower + multipliers · constraints`.
///
/// See [`Problem::upper_with_multipliers`](crate::Problem::upper_with_multipliers).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Multipliers<'m> {
    /// One for each of `lower_constraints`. They are never negative.
    pub constraints: &'m [Var],
    /// One for each of `lower_equalities`.
    pub equalities: &'m [Var],
}

/// One side of a box: an `f64` for all entries, or a vector with one for each.
#[derive(Clone, Debug)]
pub struct Bound(pub(crate) Side);

#[derive(Clone, Debug)]
pub(crate) enum Side {
    All(f64),
    Each(Vec<f64>),
}

impl From<f64> for Bound {
    fn from(limit: f64) -> Self {
        Self(Side::All(limit))
    }
}

impl From<Vec<f64>> for Bound {
    fn from(limits: Vec<f64>) -> Self {
        Self(Side::Each(limits))
    }
}

impl From<&[f64]> for Bound {
    fn from(limits: &[f64]) -> Self {
        limits.to_vec().into()
    }
}

impl From<&Vec<f64>> for Bound {
    fn from(limits: &Vec<f64>) -> Self {
        limits.clone().into()
    }
}

impl<const N: usize> From<[f64; N]> for Bound {
    fn from(limits: [f64; N]) -> Self {
        limits.to_vec().into()
    }
}

/// `Σₖ weights(x)ₖ * operator((matrix y)[groupₖ])`.
#[derive(Clone)]
pub(crate) struct Mapped<'a> {
    pub operator: Arc<dyn Prox<f64> + 'a>,
    pub matrix: Matrix,
    /// Without groups, one copy of the operator takes all rows.
    pub groups: Option<Vec<Vec<usize>>>,
    pub weights: Function<'a>,
}

impl Mapped<'_> {
    pub fn group_count(&self) -> usize {
        self.groups.as_ref().map_or(1, Vec::len)
    }
}

/// The variables, objective and constraints of one level.
#[derive(Clone)]
pub(crate) struct Player<'a> {
    pub len: usize,
    /// The objective, the inequalities and the equalities.
    pub functions: [Option<Function<'a>>; 3],
    /// Which of them read the follower's multipliers.
    pub takes_multipliers: [bool; 3],
    /// Whether the objective is a sum over the ranks.
    pub summed: bool,
    pub bounds: [Bound; 2],
    pub prox: Option<Arc<dyn Prox<f64> + 'a>>,
    /// The entries that each copy of the prox term acts on; without groups, one copy takes all.
    pub groups: Option<Vec<Vec<usize>>>,
    pub weights: Option<Function<'a>>,
    pub mapped: Vec<Mapped<'a>>,
}

impl<'a> Player<'a> {
    pub fn new(len: usize) -> Self {
        let (functions, takes_multipliers, summed, prox, groups, weights, mapped) =
            Default::default();
        let bounds = [f64::NEG_INFINITY.into(), f64::INFINITY.into()];
        Self { len, functions, takes_multipliers, summed, bounds, prox, groups, weights, mapped }
    }

    /// Replaces function `k`.
    pub fn set(&mut self, k: usize, function: Function<'a>, takes_multipliers: bool) {
        (self.functions[k], self.takes_multipliers[k]) = (Some(function), takes_multipliers);
    }

    /// Adds terms to the objective, for `k = 0`, or else appends constraints.
    pub fn add(&mut self, k: usize, more: Function<'a>, takes_multipliers: bool) {
        self.takes_multipliers[k] |= takes_multipliers;
        let function = self.functions[k].get_or_insert_default();
        function.pieces.extend(more.pieces);
        function.adds_up = k == 0 && function.pieces.len() > 1;
    }
}
