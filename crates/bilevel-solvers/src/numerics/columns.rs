//! A sparse matrix stored by columns, and its equilibration.

use bilevel_core::internal::Entry;

/// Passes of equilibration. Each halves the logarithm of the worst imbalance.
const PASSES: usize = 8;
/// Each sweep propagates the scaling across one row, and only neighbouring columns must agree.
const SWEEPS: usize = 30;

#[derive(Clone, Debug, Default)]
pub(crate) struct Columns {
    pub height: usize,
    pub starts: Vec<u32>,
    /// Ascending within each column.
    pub rows: Vec<u32>,
    pub values: Vec<f64>,
}

impl Columns {
    /// Zeros at these `places`, which may repeat, and the index of each among the values.
    pub fn pattern(height: usize, width: usize, places: &[(u32, u32)]) -> (Self, Vec<u32>) {
        // Two counting sorts put the places in order of their columns, and then of their rows.
        let mut order: Vec<u32> = (0..places.len() as u32).collect();
        for (size, by_column) in [(height, false), (width, true)] {
            let key = |k: u32| if by_column { places[k as usize].1 } else { places[k as usize].0 } as usize;
            let mut next = vec![0_u32; size + 1];
            order.iter().for_each(|&k| next[key(k) + 1] += 1);
            (0..size).for_each(|i| next[i + 1] += next[i]);
            for k in order.clone() {
                order[next[key(k)] as usize] = k;
                next[key(k)] += 1;
            }
        }
        let (mut starts, mut rows) = (vec![0_u32; width + 1], Vec::new());
        let (mut positions, mut last) = (vec![0; places.len()], None);
        for k in order {
            let place @ (row, column) = places[k as usize];
            if last.replace(place) != Some(place) {
                rows.push(row);
                starts[column as usize + 1] += 1;
            }
            positions[k as usize] = rows.len() as u32 - 1;
        }
        (0..width).for_each(|j| starts[j + 1] += starts[j]);
        (Self { height, starts, values: vec![0.0; rows.len()], rows }, positions)
    }

    pub fn new(height: usize, width: usize, entries: &[Entry]) -> Self {
        let places: Vec<_> = entries.iter().map(|&(i, j, _)| (i, j)).collect();
        let (mut matrix, positions) = Self::pattern(height, width, &places);
        matrix.refill(entries, &positions);
        matrix
    }

    /// A matrix without columns.
    pub fn empty(height: usize) -> Self {
        Self { height, starts: vec![0], ..Self::default() }
    }

    /// Appends a column.
    #[inline]
    pub fn push(&mut self, column: impl IntoIterator<Item = (usize, f64)>) {
        for (i, value) in column {
            self.rows.push(i as u32);
            self.values.push(value);
        }
        self.starts.push(self.rows.len() as u32);
    }

    /// Removes all columns.
    pub fn clear(&mut self) {
        self.starts.truncate(1);
        self.rows.clear();
        self.values.clear();
    }

    /// Takes the values of `entries`, which belong at these `positions`.
    pub fn refill(&mut self, entries: &[Entry], positions: &[u32]) {
        self.values.fill(0.0);
        entries.iter().zip(positions).for_each(|(entry, &k)| self.values[k as usize] += entry.2);
    }

    pub fn width(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline]
    pub fn span(&self, j: usize) -> std::ops::Range<usize> {
        self.starts[j] as usize..self.starts[j + 1] as usize
    }

    #[inline]
    pub fn column(&self, j: usize) -> impl Iterator<Item = (usize, f64)> + Clone {
        let span = self.span(j);
        self.rows[span.clone()].iter().zip(&self.values[span]).map(|(&i, &v)| (i as usize, v))
    }

    /// The inner product of column `j` with `v`.
    #[inline]
    pub fn dot(&self, j: usize, v: &[f64]) -> f64 {
        self.column(j).map(|(i, entry)| entry * v[i]).sum()
    }

    /// [`Self::dot`] in four independent sums, which is faster from a few dozen entries.
    #[inline]
    pub fn long_dot(&self, j: usize, v: &[f64]) -> f64 {
        let (rows, values) =
            (self.rows[self.span(j)].as_chunks::<4>(), self.values[self.span(j)].as_chunks::<4>());
        let mut sums = [0.0; 4];
        for (rows, values) in rows.0.iter().zip(values.0) {
            (0..4).for_each(|k| sums[k] += values[k] * v[rows[k] as usize]);
        }
        let rest: f64 = rows.1.iter().zip(values.1).map(|(&i, a)| a * v[i as usize]).sum();
        (sums[0] + sums[1]) + (sums[2] + sums[3]) + rest
    }

    /// Passes each entry of `target`, and the inner product of its column with `v`, to `update`.
    #[inline]
    pub fn dots<T>(&self, v: &[f64], target: impl IntoIterator<Item = T>, update: impl Fn(T, f64)) {
        let (mut rows, mut values) = (&self.rows[..], &self.values[..]);
        for (target, ends) in target.into_iter().zip(self.starts.windows(2)) {
            let len = (ends[1] - ends[0]) as usize;
            let (own, entries);
            ((own, rows), (entries, values)) = (rows.split_at(len), values.split_at(len));
            // Short columns are the rule in difference operators, and a loop costs more than they do.
            let dot = match (own, entries) {
                ([], _) => 0.0,
                (&[i], &[a]) => a * v[i as usize],
                (&[i, j], &[a, b]) => a * v[i as usize] + b * v[j as usize],
                (&[i, j, k, l], &[a, b, c, d]) => {
                    (a * v[i as usize] + b * v[j as usize])
                        + (c * v[k as usize] + d * v[l as usize])
                }
                _ => own.iter().zip(entries).fold(0.0, |sum, (&i, a)| sum + a * v[i as usize]),
            };
            update(target, dot);
        }
    }

    /// Adds `factor` times column `j` to `target`.
    #[inline]
    pub fn add_to(&self, target: &mut [f64], factor: f64, j: usize) {
        self.column(j).for_each(|(i, entry)| target[i] += factor * entry);
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        (0..self.width()).flat_map(|j| self.column(j).map(move |(i, v)| (i as u32, j as u32, v)))
    }

    pub fn transpose(&self) -> Self {
        let (mut starts, entries) = (vec![0_u32; self.height + 2], self.rows.len());
        self.rows.iter().for_each(|&i| starts[i as usize + 2] += 1);
        (0..self.height).for_each(|i| starts[i + 2] += starts[i + 1]);
        let (mut rows, mut values) = (vec![0; entries], vec![0.0; entries]);
        for (i, j, value) in self.entries() {
            let next = &mut starts[i as usize + 1];
            (rows[*next as usize], values[*next as usize]) = (j, value);
            *next += 1;
        }
        starts.pop();
        Self { height: self.width(), starts, rows, values }
    }

    pub fn apply(&self, v: &[f64]) -> Vec<f64> {
        let mut image = vec![0.0; self.height];
        v.iter().enumerate().for_each(|(j, &factor)| self.add_to(&mut image, factor, j));
        image
    }

    pub fn times(&self, right: &Self) -> Self {
        let (mut sums, mut touched, mut entries) =
            (vec![None; self.height], Vec::new(), Vec::new());
        for j in 0..right.width() {
            for (k, factor) in right.column(j) {
                for (i, entry) in self.column(k) {
                    *sums[i].get_or_insert_with(|| {
                        touched.push(i);
                        0.0
                    }) += factor * entry;
                }
            }
            let entry = |i: usize| Some((i as u32, j as u32, sums[i].take()?));
            entries.extend(touched.drain(..).filter_map(entry));
        }
        Self::new(self.height, right.width(), &entries)
    }

    /// Row and column scales with which the largest entry of each is near 1, by Ruiz's method. They
    /// are powers of two, so that scaling is exact.
    pub fn equilibrate(&self) -> [Vec<f64>; 2] {
        self.equilibrate_from(vec![1.0; self.height], vec![1.0; self.width()])
    }

    /// Moves the column scales `units` towards those that make each row's entries alike, by Curtis
    /// and Reid's least squares on logarithms. Unlike Ruiz's, its limit is the same from any start.
    pub fn harmonise(&self, units: &mut [f64]) {
        let logs: Vec<f64> = self.values.iter().map(|value| value.abs().ln()).collect();
        let entries = |j: usize| {
            self.span(j).filter(|&k| logs[k].is_finite()).map(|k| (self.rows[k] as usize, logs[k]))
        };
        units.iter_mut().for_each(|unit| *unit = unit.ln());
        for _ in 0..SWEEPS {
            let mut rows = vec![(0.0, 0.0); self.height];
            for (j, unit) in units.iter().enumerate() {
                entries(j).for_each(|(i, log)| rows[i] = (rows[i].0 + log + unit, rows[i].1 + 1.0));
            }
            for (j, unit) in units.iter_mut().enumerate() {
                let (sum, count) = entries(j).fold((0.0, 0.0), |(sum, count), (i, log)| {
                    (sum + rows[i].0 / rows[i].1 - log, count + 1.0)
                });
                *unit = if count > 0.0 { sum / count } else { *unit };
            }
        }
        units.iter_mut().for_each(|unit| *unit = unit.exp());
    }

    /// As [`Self::equilibrate`], from these factors on the rows and these scales of the columns.
    pub fn equilibrate_from(&self, mut rows: Vec<f64>, mut columns: Vec<f64>) -> [Vec<f64>; 2] {
        let root = |largest: f64| if largest.is_normal() { largest.sqrt().recip() } else { 1.0 };
        for _ in 0..PASSES {
            let (mut largest, mut settled) = (vec![0.0_f64; self.height], true);
            for (j, unit) in columns.iter_mut().enumerate() {
                let mut top = 0.0_f64;
                for (i, entry) in self.column(j) {
                    let size = entry.abs() * rows[i] * *unit;
                    (top, largest[i]) = (top.max(size), largest[i].max(size));
                }
                *unit *= root(top);
                settled &= root(top) == 1.0;
            }
            if settled && largest.iter().all(|&largest| root(largest) == 1.0) {
                break;
            }
            rows.iter_mut().zip(largest).for_each(|(factor, largest)| *factor *= root(largest));
        }
        rows.iter_mut().for_each(|factor| *factor = factor.recip());
        rows.iter_mut().chain(&mut columns).for_each(|unit| *unit = power_of_two(*unit));
        [rows, columns]
    }
}

/// The power of two that is nearest to a positive `size`.
pub(crate) fn power_of_two(size: f64) -> f64 {
    f64::from_bits((size * std::f64::consts::SQRT_2).to_bits() & f64::INFINITY.to_bits())
}
