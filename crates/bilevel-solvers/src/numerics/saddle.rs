//! Sparse systems with the matrix `[H + P, Jᵀ; J, -Q]`, where P and Q are diagonal and positive.
//!
//! Such a matrix has an `L D Lᵀ` in any order, so one analysis serves every iteration, and dependent
//! rows need no care. Short columns that H does not couple are eliminated here, which spares the
//! factorisation thousands of tiny steps. Long columns and rows stay, and the ordering puts them last.

use super::columns::Columns;
use super::ldl::{Analysis, Factor};
use bilevel_core::internal::Entry;
use faer::MatMut;
use std::sync::Arc;

/// The most entries in a column that is eliminated first. It adds half their square to the matrix.
const SHORT: usize = 4;
/// The share by which the rows' diagonal grows, so that rounding cannot turn a pivot's sign.
const ROUNDING: f64 = 8.0 * f64::EPSILON;

/// The entries of J, and of a matrix that adds up with its transpose to H.
#[derive(Clone, Default)]
pub(crate) struct Blocks {
    pub columns: usize,
    pub rows: usize,
    pub half: Vec<Entry>,
    pub jacobian: Vec<Entry>,
}

impl Blocks {
    fn places(&self) -> impl Iterator<Item = (u32, u32)> {
        self.half.iter().chain(&self.jacobian).map(|&(i, j, _)| (i, j))
    }
}

/// All that depends on the places of the entries alone.
pub(crate) struct Layout {
    blocks: Blocks,
    jacobian: Columns,
    jacobian_positions: Vec<u32>,
    /// The columns that are eliminated first, and the others, which follow the rows in `lower`.
    short: Vec<usize>,
    kept: Vec<usize>,
    /// The triangle that is factorised, and where each term of [`Saddle::factorise`] goes in it.
    lower: Columns,
    positions: Vec<u32>,
    analysis: Analysis,
}

impl Layout {
    /// `None` if the factor would be too large.
    pub fn new(blocks: &Blocks) -> Option<Arc<Self>> {
        let (n, m) = (blocks.columns, blocks.rows);
        let places: Vec<_> = blocks.places().skip(blocks.half.len()).collect();
        let (jacobian, jacobian_positions) = Columns::pattern(m, n, &places);
        let couplings = || blocks.half.iter().filter(|(i, j, _)| i != j);
        let mut coupled = vec![false; n];
        couplings()
            .for_each(|&(i, j, _)| (coupled[i as usize], coupled[j as usize]) = (true, true));
        let (short, kept): (Vec<_>, Vec<_>) =
            (0..n).partition(|&j| !coupled[j] && jacobian.span(j).len() <= SHORT);
        let mut index = vec![0; n];
        kept.iter().zip(m as u32..).for_each(|(&j, k)| index[j] = k);

        let mut places = Vec::new();
        for &(i, j, _) in couplings() {
            let (i, j) = (index[i as usize], index[j as usize]);
            places.push((i.max(j), i.min(j)));
        }
        for &j in &kept {
            places.push((index[j], index[j]));
            places.extend(jacobian.rows[jacobian.span(j)].iter().map(|&i| (index[j], i)));
        }
        for &j in &short {
            let rows = &jacobian.rows[jacobian.span(j)];
            (0..rows.len()).for_each(|a| places.extend(rows[..=a].iter().map(|&b| (rows[a], b))));
        }
        places.extend((0..m as u32).map(|i| (i, i)));
        let (lower, positions) = Columns::pattern(m + kept.len(), m + kept.len(), &places);
        let (analysis, blocks) = (Analysis::new(&lower)?, blocks.clone());
        Some(Arc::new(Self {
            blocks,
            jacobian,
            jacobian_positions,
            short,
            kept,
            lower,
            positions,
            analysis,
        }))
    }

    pub fn fits(&self, blocks: &Blocks) -> bool {
        let sizes = |b: &Blocks| (b.columns, b.rows, b.half.len(), b.jacobian.len());
        let same =
            |a: &[Entry], b: &[Entry]| a.iter().zip(b).all(|(a, b)| (a.0, a.1) == (b.0, b.1));
        sizes(blocks) == sizes(&self.blocks)
            && same(&blocks.half, &self.blocks.half)
            && same(&blocks.jacobian, &self.blocks.jacobian)
    }

    /// The cost of one solve, in the multiply-adds of a dense product, roughly.
    pub fn solve_work(&self) -> usize {
        4 * self.analysis.entries() + 16 * self.positions.len()
    }

    /// Likewise, of one factorisation.
    pub fn work(&self) -> usize {
        self.analysis.work as usize + 8 * self.solve_work()
    }
}

/// Vectors hold an entry for each column, and then for each row.
pub(crate) struct Saddle {
    pub layout: Arc<Layout>,
    pub jacobian: Columns,
    lower: Columns,
    /// The diagonal of `H + P`, inverted on the short columns.
    pivots: Vec<f64>,
    factor: Factor,
    reduced: Vec<f64>,
}

impl Saddle {
    pub fn new(layout: Arc<Layout>) -> Self {
        let (jacobian, lower, factor) =
            (layout.jacobian.clone(), layout.lower.clone(), Factor::new(&layout.analysis));
        Self { layout, jacobian, lower, pivots: Vec::new(), factor, reduced: Vec::new() }
    }

    pub fn is_factorised(&self) -> bool {
        !self.pivots.is_empty()
    }

    /// Factorises the matrix of `blocks`, which must fit the layout, with P and then Q in `diagonal`.
    pub fn factorise(&mut self, blocks: &Blocks, diagonal: &[f64]) -> bool {
        let Self { layout, jacobian, lower, pivots, .. } = self;
        let (p, q) = diagonal.split_at(blocks.columns);
        jacobian.refill(&blocks.jacobian, &layout.jacobian_positions);
        p.clone_into(pivots);
        lower.values.fill(0.0);
        let mut positions = layout.positions.iter().map(|&k| k as usize);
        let mut add =
            |value: f64| positions.next().into_iter().for_each(|k| lower.values[k] += value);
        for &(i, j, value) in &blocks.half {
            if i == j { pivots[j as usize] += 2.0 * value } else { add(value) }
        }
        for &j in &layout.kept {
            add(pivots[j]);
            jacobian.column(j).for_each(|(_, value)| add(value));
        }
        for &j in &layout.short {
            pivots[j] = pivots[j].recip();
            let values = &jacobian.values[jacobian.span(j)];
            for (a, value) in values.iter().enumerate() {
                values[..=a].iter().for_each(|other| add(-value * pivots[j] * other));
            }
        }
        for (k, q) in positions.zip(q) {
            lower.values[k] = lower.values[k] * (1.0 + ROUNDING) - q;
        }
        self.factor.factorise(&layout.analysis, lower)
    }

    /// Solves in place for `width` right-hand sides, stored row by row.
    #[inline(always)]
    pub fn solve_many(&mut self, right: &mut [f64], width: usize) {
        let Self { layout, jacobian, pivots, reduced, .. } = self;
        let (columns, rows) = right.split_at_mut(pivots.len() * width);
        let span = |i: usize| i * width..(i + 1) * width;
        let subtract = |target: &mut [f64], factor: f64, source: &[f64]| {
            target.iter_mut().zip(source).for_each(|(target, source)| *target -= factor * source);
        };
        rows.clone_into(reduced);
        layout.kept.iter().for_each(|&j| reduced.extend_from_slice(&columns[span(j)]));
        for &j in &layout.short {
            let own = &mut columns[span(j)];
            own.iter_mut().for_each(|v| *v *= pivots[j]);
            jacobian.column(j).for_each(|(i, entry)| subtract(&mut reduced[span(i)], entry, own));
        }
        self.factor.solve(
            &layout.analysis,
            MatMut::from_row_major_slice_mut(reduced, layout.lower.height, width),
        );
        let (solved, kept) = reduced.split_at(rows.len());
        rows.copy_from_slice(solved);
        layout
            .kept
            .iter()
            .zip(kept.chunks(width))
            .for_each(|(&j, v)| columns[span(j)].copy_from_slice(v));
        for &j in &layout.short {
            let own = &mut columns[span(j)];
            jacobian
                .column(j)
                .for_each(|(i, entry)| subtract(own, entry * pivots[j], &solved[span(i)]));
        }
    }

    pub fn solve(&mut self, right: &mut [f64]) {
        self.solve_many(right, 1);
    }

    /// Subtracts from `target` the product of `v` with the matrix that has this other `diagonal`.
    pub fn subtract_product(
        &self,
        blocks: &Blocks,
        diagonal: &[f64],
        v: &[f64],
        target: &mut [f64],
    ) {
        let n = blocks.columns;
        let (columns, rows) = target.split_at_mut(n);
        for &(i, j, value) in &blocks.half {
            columns[i as usize] -= value * v[j as usize];
            columns[j as usize] -= value * v[i as usize];
        }
        for (j, column) in columns.iter_mut().enumerate() {
            *column -= diagonal[j] * v[j] + self.jacobian.dot(j, &v[n..]);
            self.jacobian.add_to(rows, -v[j], j);
        }
        rows.iter_mut()
            .zip(diagonal[n..].iter().zip(&v[n..]))
            .for_each(|(row, (q, v))| *row += q * v);
    }
}
