//! Linear constraints and bounds, split into blocks that share no variable.

use crate::numerics::{Columns, Forest, quantile};

/// One connected block of `A y + s = b`, equilibrated. Its columns are its own variables, then a
/// slack for each inequality, and then an artificial variable for each constraint.
pub(super) struct Part {
    /// The index and the scale of each of its own variables, and of each of its constraints.
    pub variables: Vec<(u32, f64)>,
    pub constraints: Vec<(u32, f64)>,
    pub a: Columns,
    /// What each column adds to the aggregates.
    pub t: Columns,
    pub right: Vec<f64>,
    /// Of the columns that are not artificial.
    pub bounds: Vec<(f64, f64)>,
    /// Whether some variable has an upper bound.
    pub capped: bool,
}

pub(crate) struct Polyhedron {
    pub(super) parts: Vec<Part>,
    /// The numbers of variables, of constraints, and of inequalities among those.
    pub(super) shape: (usize, usize, usize),
    /// The entries of A and T.
    pub(super) size: usize,
    /// The range of each aggregate over the bounds.
    pub(super) ranges: Vec<(f64, f64)>,
}

/// The block of each row of `a`, numbered from 0 in the order of their first rows.
pub(crate) fn blocks(a: &Columns) -> Vec<u32> {
    let mut forest = Forest::new(a.height);
    for pair in (0..a.width()).flat_map(|j| a.rows[a.span(j)].windows(2)) {
        forest.join(pair[1] as usize, pair[0] as usize, false);
    }
    forest.labels()
}

impl Polyhedron {
    /// `a y <= right` in the first `inequalities` rows and `a y = right` in the others, which
    /// belong to these `blocks`. The aggregates are `t y`.
    pub fn new(
        (a, blocks): (&Columns, &[u32]),
        (right, inequalities): (&[f64], usize),
        bounds: impl Fn(usize) -> (f64, f64),
        t: &Columns,
    ) -> Self {
        let [rows, units] = a.equilibrate();
        // The last block holds the variables that are in no constraint.
        let count = blocks.iter().max().map_or(0, |&last| last as usize + 1);
        let part = |_| {
            let (variables, constraints, right, bounds) = Default::default();
            let (a, t) = (Columns::empty(0), Columns::empty(t.height));
            Part { variables, constraints, a, t, right, bounds, capped: false }
        };
        let (mut parts, mut places) = (Vec::from_iter((0..=count).map(part)), Vec::new());
        for (i, &block) in blocks.iter().enumerate() {
            let part = &mut parts[block as usize];
            places.push(part.a.height);
            part.a.height += 1;
            part.constraints.push((i as u32, rows[i]));
            part.right.push(right[i] / rows[i]);
        }
        let mut ranges = vec![(0.0, 0.0); t.height];
        for (j, &unit) in units.iter().enumerate() {
            let part = &mut parts[a.column(j).next().map_or(count, |(i, _)| blocks[i] as usize)];
            let (low, high) = bounds(j);
            part.variables.push((j as u32, unit));
            part.bounds.push((low / unit, high / unit));
            part.capped |= high.is_finite();
            part.a.push(a.column(j).map(|(i, v)| (places[i], v * unit / rows[i])));
            part.t.push(t.column(j).map(|(k, v)| (k, v * unit)));
            for (k, v) in t.column(j).filter(|entry| entry.1 != 0.0) {
                ranges[k].0 += (v * low).min(v * high);
                ranges[k].1 += (v * low).max(v * high);
            }
        }
        for part in &mut parts {
            let slacks = part.constraints.partition_point(|&(i, _)| (i as usize) < inequalities);
            part.bounds.extend(std::iter::repeat_n((0.0, f64::INFINITY), slacks));
            for i in (0..slacks).chain(0..part.a.height) {
                part.a.push([(i, 1.0)]);
                part.t.push([]);
            }
        }
        Self {
            parts,
            shape: (a.width(), a.height, inequalities),
            size: a.rows.len() + t.rows.len(),
            ranges,
        }
    }

    /// For these `units` of y: their largest ratio to its own scales, and the most that one of them
    /// changes each aggregate.
    pub fn measure(&self, units: &[f64]) -> (f64, Vec<f64>) {
        let (mut largest, mut lengths) = (0.0_f64, vec![0.0_f64; self.aggregates()]);
        for Part { variables, t, .. } in &self.parts {
            for (j, ratio) in variables.iter().map(|&(j, own)| units[j as usize] / own).enumerate()
            {
                largest = largest.max(ratio);
                t.column(j).for_each(|(k, entry)| lengths[k] = lengths[k].max(ratio * entry.abs()));
            }
        }
        (largest, lengths)
    }

    /// A length scale for each variable, from how far those of its block must move to meet the
    /// constraints. A block that need not move changes the aggregates as much as the others do.
    /// `None` if that leaves a block without a scale.
    pub fn lengths(&self) -> Option<Vec<f64>> {
        let (mut lengths, mut open) = (vec![0.0; self.shape.0], Vec::new());
        let set = |part: &Part, length: f64, lengths: &mut [f64]| {
            part.variables.iter().for_each(|&(j, unit)| lengths[j as usize] = length * unit);
        };
        for part in self.parts.iter().filter(|part| !part.variables.is_empty()) {
            match part.length() {
                Some(length) => set(part, length, &mut lengths),
                None => open.push(part),
            }
        }
        let aggregates = if open.is_empty() { Vec::new() } else { self.measure(&lengths).1 };
        for part in open {
            let ratios = part.t.entries().map(|(k, _, entry)| aggregates[k as usize] / entry.abs());
            set(part, quantile(&mut ratios.collect(), 0.5)?, &mut lengths);
        }
        Some(lengths)
    }

    pub fn aggregates(&self) -> usize {
        self.ranges.len()
    }
}
