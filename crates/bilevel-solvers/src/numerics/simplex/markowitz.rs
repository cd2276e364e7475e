//! Sparse Gaussian elimination that picks its pivots to keep the fill low.

use super::sparse::{Entries, Lists};
use crate::numerics::Columns;
use bilevel_core::internal::Entry;
use std::cmp::Reverse;

/// A pivot must have this share of the largest entry in its column, which bounds the growth.
const THRESHOLD: f64 = 0.1;
/// A column whose entries are all below this depends on the earlier ones.
const DEPENDENT: f64 = 1e-9;
/// The step of a row that has no pivot yet.
const OPEN: u32 = u32::MAX;

/// The factors of some of a matrix's columns, with the buffers that computing them takes.
#[derive(Clone, Default)]
pub(super) struct Elimination {
    /// The row, the column and the value of each pivot, in their order.
    pub pivots: Vec<Entry>,
    /// The step at which each row, and each column, has its pivot.
    pub row_steps: Vec<u32>,
    pub column_steps: Vec<u32>,
    /// The entries off the diagonals, by the matrix's rows and columns.
    pub lower: Vec<Entry>,
    pub upper: Vec<Entry>,
    /// The entries touched.
    pub work: usize,
    /// The open rows of each column, the columns that have or had an entry in each row, and how many
    /// still do.
    active: Lists,
    members: Lists,
    counts: Vec<u32>,
}

impl Elimination {
    /// Eliminates as many of the `chosen` columns as are independent. The last columns of `matrix`
    /// are those of the identity, and complete the basis.
    pub fn run(&mut self, matrix: &Columns, chosen: &[u32]) {
        let (m, n) = (matrix.height, matrix.width() - matrix.height);
        [&mut self.pivots, &mut self.lower, &mut self.upper].into_iter().for_each(Vec::clear);
        for (steps, len) in [(&mut self.row_steps, m), (&mut self.column_steps, n + m)] {
            steps.clear();
            steps.resize(len, OPEN);
        }
        let (own, slacks) = chosen.split_at(chosen.partition_point(|&j| (j as usize) < n));
        slacks.iter().for_each(|&j| self.take((j - n as u32, j, 1.0)));
        self.work = n + m;
        let nucleus = self.take_singletons(matrix, own);
        self.eliminate(matrix, &nucleus);
        for i in 0..m as u32 {
            if self.row_steps[i as usize] == OPEN {
                self.take((i, n as u32 + i, 1.0));
            }
        }
        if self.pivots.iter().filter(|pivot| (pivot.1 as usize) < n).count() < own.len() {
            self.upper.retain(|entry| self.column_steps[entry.1 as usize] != OPEN);
        }
        self.work += self.lower.len() + self.upper.len();
    }

    fn take(&mut self, pivot: Entry) {
        let step = self.pivots.len() as u32;
        (self.row_steps[pivot.0 as usize], self.column_steps[pivot.1 as usize]) = (step, step);
        self.pivots.push(pivot);
    }

    /// Lists the entries of `columns` in the open rows, by those rows.
    fn index_rows(&mut self, matrix: &Columns, columns: &[u32]) {
        let entries = columns.iter().zip(0..).flat_map(|(&j, k)| {
            let open = matrix.column(j as usize).filter(|e| self.row_steps[e.0] == OPEN);
            open.map(move |(i, value)| (i as u32, k, value))
        });
        self.members.refill(matrix.height, entries);
        self.counts.clear();
        self.counts.extend((0..matrix.height).map(|i| self.members.get(i).len() as u32));
    }

    /// Pivots on the columns, and then the rows, with one entry, which changes no other entry.
    /// Returns the columns that are left.
    fn take_singletons(&mut self, matrix: &Columns, columns: &[u32]) -> Vec<u32> {
        self.index_rows(matrix, columns);
        let mut lengths = vec![0_u32; columns.len()];
        (0..matrix.height)
            .flat_map(|i| self.members.get(i))
            .for_each(|e| lengths[e.0 as usize] += 1);
        let mut stack = Vec::from_iter((0..columns.len()).rev().filter(|&k| lengths[k] == 1));
        while let Some(k) = stack.pop() {
            let j = columns[k];
            let open = matrix.column(j as usize).find(|e| self.row_steps[e.0] == OPEN);
            let Some((row, value)) = open.filter(|e| e.1.abs() >= DEPENDENT) else { continue };
            let above = matrix.column(j as usize).filter(|e| e.0 != row);
            self.upper.extend(above.map(|(i, entry)| (i as u32, j, entry)));
            self.take((row as u32, j, value));
            for &(other, _) in self.members.get(row) {
                lengths[other as usize] -= 1;
                stack.extend((lengths[other as usize] == 1).then_some(other as usize));
            }
        }

        stack.extend((0..matrix.height).rev().filter(|&i| self.counts[i] == 1));
        while let Some(row) = stack.pop() {
            let mut members = self.members.get(row).iter().map(|e| (columns[e.0 as usize], e.1));
            let only = members.find(|e| self.column_steps[e.0 as usize] == OPEN);
            let Some((j, value)) = only.filter(|_| self.row_steps[row] == OPEN) else { continue };
            let mut open = matrix.column(j as usize).filter(|e| self.row_steps[e.0] == OPEN);
            if open.any(|e| value.abs() < (THRESHOLD * e.1.abs()).max(DEPENDENT)) {
                continue;
            }
            for (i, entry) in matrix.column(j as usize).filter(|e| e.0 != row) {
                if self.row_steps[i] == OPEN {
                    self.lower.push((i as u32, j, entry / value));
                    self.counts[i] -= 1;
                    stack.extend((self.counts[i] == 1).then_some(i));
                } else {
                    self.upper.push((i as u32, j, entry));
                }
            }
            self.take((row as u32, j, value));
        }
        columns.iter().copied().filter(|&j| self.column_steps[j as usize] == OPEN).collect()
    }

    /// Pivots in the shortest of the `columns`, on the stable entry with the shortest row.
    fn eliminate(&mut self, matrix: &Columns, columns: &[u32]) {
        self.index_rows(matrix, columns);
        self.active.refill(0, std::iter::empty());
        for &j in columns {
            let entries = matrix.column(j as usize).map(|(i, value)| (i as u32, value));
            let is_open = |entry: &(u32, f64)| self.row_steps[entry.0 as usize] == OPEN;
            self.active.append(entries.clone().filter(is_open));
            self.upper.extend(entries.filter(|e| !is_open(e)).map(|(i, value)| (i, j, value)));
        }
        let mut shortest = Buckets::default();
        (0..columns.len()).rev().for_each(|k| shortest.push(self.active.get(k).len(), k));
        let (mut multiples, mut seen) = (vec![0.0; matrix.height], vec![0; matrix.height]);
        let mut below = Entries::new();
        while let Some((len, k)) = shortest.pop() {
            let column = self.active.get(k);
            if len != column.len() {
                continue;
            }
            let largest = column.iter().fold(0.0, |top: f64, e| top.max(e.1.abs()));
            let stable =
                column.iter().filter(|e| e.1.abs() >= (THRESHOLD * largest).max(DEPENDENT));
            let cost = |e: &&(u32, f64)| (self.counts[e.0 as usize], Reverse(e.1.abs().to_bits()));
            let pivot = stable.min_by_key(cost).copied();
            column.iter().for_each(|e| self.counts[e.0 as usize] -= 1);
            column.clone_into(&mut below);
            self.active.clear(k);
            let Some((row, value)) = pivot else { continue };
            below.retain(|e| e.0 != row);
            for (i, entry) in &mut below {
                *entry /= value;
                multiples[*i as usize] = *entry;
                self.lower.push((*i, columns[k], *entry));
            }
            self.take((row, columns[k], value));

            for place in 0..self.members.get(row as usize).len() {
                let other = self.members.get(row as usize)[place].0 as usize;
                let Some(factor) = self.active.remove(other, row) else { continue };
                self.upper.push((row, columns[other], factor));
                self.work += 1 + self.active.get(other).len() + below.len();
                for (i, entry) in self.active.get_mut(other) {
                    *entry -= factor * multiples[*i as usize];
                    seen[*i as usize] = self.work;
                }
                for &(i, multiple) in below.iter().filter(|e| seen[e.0 as usize] != self.work) {
                    self.active.push(other, (i, -factor * multiple));
                    self.members.push(i as usize, (other as u32, 0.0));
                    self.counts[i as usize] += 1;
                }
                shortest.push(self.active.get(other).len(), other);
            }
            below.iter().for_each(|e| multiples[e.0 as usize] = 0.0);
        }
    }
}

/// Columns by their lengths. The last one in goes first, which keeps to one part of the matrix.
#[derive(Default)]
struct Buckets {
    stacks: Vec<Vec<u32>>,
    least: usize,
}

impl Buckets {
    fn push(&mut self, len: usize, column: usize) {
        if len >= self.stacks.len() {
            self.stacks.resize_with(len + 1, Vec::new);
        }
        self.stacks[len].push(column as u32);
        self.least = self.least.min(len);
    }

    fn pop(&mut self) -> Option<(usize, usize)> {
        loop {
            match self.stacks.get_mut(self.least)?.pop() {
                Some(column) => return Some((self.least, column as usize)),
                None => self.least += 1,
            }
        }
    }
}
