//! The inverse of a basis in product form, for solves whose results are sparse.

use crate::numerics::Columns;

pub(super) const NONE: u32 = u32::MAX;
/// Smaller entries are rounding.
const TINY: f64 = 1e-11;

pub(super) type Entries = Vec<(u32, f64)>;

/// A dense vector of zeros, which remembers where something was added.
#[derive(Clone)]
pub(super) struct Scratch {
    pub values: Vec<f64>,
    touched: Vec<u32>,
    /// A bit for each step of an [`Inverse`] that a solve has reached.
    pending: Vec<u64>,
}

impl Scratch {
    pub fn new(len: usize) -> Self {
        Self { values: vec![0.0; len], touched: Vec::new(), pending: vec![0; len.div_ceil(64)] }
    }

    #[inline]
    pub fn add(&mut self, i: usize, value: f64) {
        if self.values[i] == 0.0 {
            self.touched.push(i as u32);
        }
        self.values[i] += value;
    }

    /// The entries larger than `least`. It leaves zeros.
    pub fn take(&mut self, least: impl Fn(usize) -> f64) -> Entries {
        let mut entries = Vec::with_capacity(self.touched.len() + 1);
        let taken =
            self.touched.drain(..).map(|i| (i, std::mem::take(&mut self.values[i as usize])));
        entries.extend(taken.filter(|&(i, value)| value.abs() > least(i as usize)));
        entries
    }
}

/// A sequence of elimination steps. First each row has one, and then updates follow.
#[derive(Clone)]
pub(super) struct Inverse {
    /// Each step's row and the inverse of its pivot, and the other entries of its column.
    pivots: Entries,
    others: Columns,
    /// The first step of each row.
    steps: Vec<u32>,
}

impl Inverse {
    pub fn new(rows: usize) -> Self {
        Self { pivots: Vec::new(), others: Columns::empty(rows), steps: vec![NONE; rows] }
    }

    pub fn clear(&mut self) {
        self.pivots.clear();
        self.others.clear();
        self.steps.fill(NONE);
    }

    pub fn has_pivot(&self, row: usize) -> bool {
        self.steps[row] != NONE
    }

    /// The entries that a dense solve touches.
    pub fn size(&self) -> usize {
        self.pivots.len() + self.others.rows.len()
    }

    /// Whether the updates make a dense solve twice as costly, or have cost the sparse solves, which
    /// pass them all, about as much as new factors would.
    pub fn is_worn(&self) -> bool {
        let rows = self.steps.len();
        let (first, updates) = (rows + self.others.starts[rows] as usize, self.pivots.len() - rows);
        self.size() > 2 * first + 16 || updates * updates > 16 * first
    }

    /// Adds the step that turns `column`, the result of a solve, into the unit vector of `row`.
    pub fn push(&mut self, row: usize, column: impl Iterator<Item = (usize, f64)>) {
        let mut pivot = 0.0;
        self.others.push(column.filter(|&(i, value)| {
            pivot = if i == row { value } else { pivot };
            i != row
        }));
        self.steps[row] = self.steps[row].min(self.pivots.len() as u32);
        self.pivots.push((row as u32, pivot.recip()));
    }

    /// `B⁻¹ column`, in a time that follows the number of its entries.
    pub fn solve(
        &self,
        column: impl Iterator<Item = (usize, f64)>,
        scratch: &mut Scratch,
    ) -> Entries {
        let add = |i: usize, value: f64, after: u32, scratch: &mut Scratch| {
            scratch.add(i, value);
            let step = self.steps[i];
            if (after..NONE).contains(&step) {
                scratch.pending[step as usize / 64] |= 1 << (step % 64);
            }
        };
        let apply = |step: usize, scratch: &mut Scratch| {
            let (row, inverse) = self.pivots[step];
            let value = scratch.values[row as usize] * inverse;
            if value != 0.0 {
                scratch.values[row as usize] = value;
                self.others
                    .column(step)
                    .for_each(|(i, a)| add(i, -value * a, step as u32 + 1, scratch));
            }
        };
        column.for_each(|(i, value)| add(i, value, 0, scratch));
        for word in 0..self.steps.len().div_ceil(64) {
            while let bits @ 1.. = scratch.pending[word] {
                scratch.pending[word] = bits & (bits - 1);
                apply(64 * word + bits.trailing_zeros() as usize, scratch);
            }
        }
        (self.steps.len()..self.pivots.len()).for_each(|step| apply(step, scratch));
        scratch.take(|_| TINY)
    }

    /// Replaces `v` by `B⁻¹ v`.
    pub fn solve_dense(&self, v: &mut [f64]) {
        for (step, &(row, inverse)) in self.pivots.iter().enumerate() {
            let value = v[row as usize] * inverse;
            v[row as usize] = value;
            self.others.add_to(v, -value, step);
        }
    }

    /// Replaces `v` by `B⁻ᵀ v`.
    pub fn solve_transposed(&self, v: &mut [f64]) {
        let Columns { starts, rows, values, .. } = &self.others;
        for (&(row, inverse), ends) in self.pivots.iter().zip(starts.windows(2)).rev() {
            let span = ends[0] as usize..ends[1] as usize;
            // One entry is the rule in a network, and a loop costs more than it does.
            let sum = match (&rows[span.clone()], &values[span]) {
                (&[i], &[a]) => a * v[i as usize],
                (rows, values) => rows.iter().zip(values).map(|(&i, a)| a * v[i as usize]).sum(),
            };
            v[row as usize] = (v[row as usize] - sum) * inverse;
        }
    }
}
