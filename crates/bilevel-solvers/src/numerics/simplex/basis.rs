//! The `L U` factors of a basis, with the update of Forrest and Tomlin.
//!
//! Each basic variable has the *place* of its pivot in the order of elimination. An update retires
//! one place and adds one at the end, with a new row of L and a new column of U. So both stay
//! triangular, and a solve visits only the places that its nonzeros reach (Hall and McKinnon, 2005).

use super::markowitz::Elimination;
use super::sparse::{Entries, Lists, Set};
use crate::numerics::Columns;

/// Smaller entries are rounding, and dropping them keeps vectors sparse.
pub(super) const TINY: f64 = 1e-14;
/// If more than one place in this many is nonzero, testing all costs less than keeping a set.
const DENSE: usize = 6;
/// What a factorisation costs for each of its entries, in the entries of a solve.
const FACTOR_WORK: usize = 6;

/// A triangular matrix without its diagonal, by columns and by rows.
#[derive(Clone, Default)]
struct Triangle {
    lists: [Lists; 2],
    /// Whether the last solve with each had a dense result.
    dense: [bool; 2],
}

const COLUMNS: usize = 0;
const ROWS: usize = 1;

impl Triangle {
    /// Adds a last column or row, as `way` says.
    fn extend(&mut self, way: usize, place: u32, entries: &[(u32, f64)]) {
        self.lists[way].append(entries.iter().copied());
        self.lists[1 - way].append(std::iter::empty());
        entries.iter().for_each(|&(i, value)| self.lists[1 - way].push(i as usize, (place, value)));
    }
}

/// A vector that is zero between solves, and what those have cost.
#[derive(Clone, Default)]
struct Substitution {
    values: Vec<f64>,
    nonzero: Set,
    /// The first place that an update has added.
    updated: usize,
    /// The entries touched, and those of them that a new factorisation would have saved.
    work: usize,
    wasted: usize,
}

impl Substitution {
    /// Solves for `v` in place, going `UP` or down, with the `inverse` of each diagonal entry.
    fn solve<const UP: bool>(
        &mut self,
        (triangle, way): (&mut Triangle, usize),
        inverse: impl Fn(usize) -> f64,
        v: &mut Entries,
    ) {
        let (lists, values, len) = (&triangle.lists[way], &mut self.values[..], v.len());
        v.iter().for_each(|&(i, value)| values[i as usize] += value);
        let (count, mut work, mut wasted) = (values.len(), len, 0);
        let dense = triangle.dense[way] || DENSE * len > count;
        if !dense {
            v.iter().for_each(|entry| self.nonzero.insert(entry.0 as usize));
        }
        v.clear();
        let mut solved = |values: &mut [f64], place: usize| {
            let value = std::mem::take(&mut values[place]) * inverse(place);
            (value.abs() > TINY).then(|| {
                let entries = lists.get(place);
                v.push((place as u32, value));
                work += 2 + entries.len();
                wasted += if place >= self.updated { 2 + entries.len() } else { 0 };
                (value, entries)
            })
        };
        if dense {
            for place in (0..count).map(|k| if UP { k } else { count - 1 - k }) {
                if values[place] != 0.0
                    && let Some((value, entries)) = solved(values, place)
                {
                    entries.iter().for_each(|&(i, entry)| values[i as usize] -= entry * value);
                }
            }
        } else {
            self.nonzero.sweep::<UP>(|nonzero, place| {
                let Some((value, entries)) = solved(values, place) else { return };
                for &(i, entry) in entries {
                    values[i as usize] -= entry * value;
                    nonzero.insert(i as usize);
                }
            });
        }
        triangle.dense[way] = DENSE * v.len() > count;
        // The updates' entries cost as much again where they are reached from older places.
        (self.work, self.wasted) = (self.work + work, self.wasted + 2 * wasted);
    }
}

#[derive(Clone, Default)]
pub(super) struct Basis {
    /// The variable in each place.
    pub variables: Vec<u32>,
    factors: Elimination,
    lower: Triangle,
    upper: Triangle,
    /// The inverse of each pivot, or zero in a retired place.
    inverses: Vec<f64>,
    substitution: Substitution,
    /// For the next update: the entering column before `upper`, and the row operation.
    spike: Entries,
    operation: Entries,
}

impl Basis {
    /// Factorises as many of the `chosen` columns as are independent, and completes them with slacks.
    pub fn factorise(&mut self, matrix: &Columns, chosen: &[u32]) {
        self.factors.run(matrix, chosen);
        let Elimination { pivots, row_steps, column_steps, lower, upper, .. } = &mut self.factors;
        let (m, factors) = (matrix.height, [lower, upper]);
        for (triangle, entries) in [&mut self.lower, &mut self.upper].into_iter().zip(factors) {
            entries.retain_mut(|(i, j, value)| {
                (*i, *j) = (row_steps[*i as usize], column_steps[*j as usize]);
                value.abs() > TINY
            });
            triangle.lists[ROWS].refill(m, entries.iter().copied());
            triangle.lists[COLUMNS].refill(m, entries.iter().map(|&(i, j, value)| (j, i, value)));
        }
        self.variables = pivots.iter().map(|pivot| pivot.1).collect();
        self.inverses = pivots.iter().map(|pivot| pivot.2.recip()).collect();
        let substitution = &mut self.substitution;
        substitution.values.resize(m, 0.0);
        substitution.nonzero.grow(m);
        substitution.work += FACTOR_WORK * self.factors.work;
        (substitution.updated, substitution.wasted) = (m, 0);
    }

    /// The entries touched since the last call.
    pub fn take_work(&mut self) -> usize {
        std::mem::take(&mut self.substitution.work)
    }

    /// The updates since the last factorisation.
    pub fn age(&self) -> usize {
        self.variables.len() - self.substitution.updated
    }

    /// Whether they have cost as much as a new one.
    pub fn is_worn(&self) -> bool {
        self.substitution.wasted > FACTOR_WORK * self.factors.work
    }

    /// Replaces `v`, by rows, with `B⁻¹ v`, by places.
    pub fn solve(&mut self, v: &mut Entries) {
        let Self { substitution, inverses, .. } = self;
        v.iter_mut().for_each(|entry| entry.0 = self.factors.row_steps[entry.0 as usize]);
        substitution.solve::<true>((&mut self.lower, COLUMNS), |_| 1.0, v);
        v.retain(|entry| inverses[entry.0 as usize] != 0.0);
        self.spike.clone_from(v);
        substitution.solve::<false>((&mut self.upper, COLUMNS), |place| inverses[place], v);
    }

    /// Replaces `v`, by places, with `B⁻ᵀ v`, by rows.
    pub fn solve_transposed(&mut self, v: &mut Entries) {
        let Self { substitution, inverses, .. } = self;
        substitution.solve::<true>((&mut self.upper, ROWS), |place| inverses[place], v);
        self.operation.clone_from(v);
        substitution.solve::<false>((&mut self.lower, ROWS), |_| 1.0, v);
        v.retain_mut(|entry| {
            let pivot = self.factors.pivots.get(entry.0 as usize);
            pivot.map(|pivot| entry.0 = pivot.0).is_some()
        });
    }

    /// Writes the `row` of `B⁻¹` for this `place`, and then retires it for the `variable` whose column
    /// was last solved for. Returns the new pivot over the old, which is that solution's entry
    /// unless rounding has grown.
    pub fn exchange(&mut self, place: u32, variable: u32, row: &mut Entries) -> f64 {
        row.clear();
        row.push((place, 1.0));
        self.solve_transposed(row);
        let Self { substitution: Substitution { values, nonzero, work, .. }, spike, .. } = self;
        let inverse = std::mem::take(&mut self.inverses[place as usize]);
        spike.iter().for_each(|&(i, value)| values[i as usize] = value);
        let ratio: f64 = self.operation.iter().map(|&(i, u)| u * values[i as usize]).sum();
        spike.iter().for_each(|&(i, _)| values[i as usize] = 0.0);
        spike.retain(|entry| entry.0 != place);
        self.operation.iter_mut().for_each(|entry| entry.1 /= -inverse);

        let last = self.variables.len() as u32;
        self.lower.extend(ROWS, last, &self.operation);
        self.upper.extend(COLUMNS, last, spike);
        *work += FACTOR_WORK * (self.operation.len() + spike.len());
        self.variables.push(variable);
        self.inverses.push(inverse / ratio);
        values.push(0.0);
        nonzero.grow(values.len());
        ratio
    }
}
