//! Typical sizes of the unknowns in Newton's equations.
//!
//! Newton's steps are invariant to scaling, and so is a factorisation without pivoting. So nothing
//! is converted: the sizes only set the first point, the damping and the stopping test.

use super::system::System;
use crate::numerics::{Columns, median, quantile, refill};
use crate::problem::scaling::WIDE;

#[derive(Clone, Default)]
pub(crate) struct Scaling {
    /// The solver's own scales of y, and the point that y is measured from: zero, unless an entry
    /// has an offset.
    pub given: Vec<f64>,
    origin: Vec<f64>,
    /// From equilibration: the scales of the columns, and of the rows.
    pub columns: Vec<f64>,
    pub rows: Vec<f64>,
    /// The size of the subgradient at each breakpoint.
    subgradients: Vec<f64>,
    /// The typical size of a scaled variable, and the change in the objective over that distance.
    pub length: f64,
    pub value: f64,
    /// The size of each unknown of the saddle system. That of its equation is `value` over this.
    pub sizes: Vec<f64>,
}

impl Scaling {
    pub fn new(given: &[f64]) -> Self {
        Self { given: given.to_vec(), ..Self::default() }
    }

    /// Treats each entry of `guess` that is many scales from zero as an offset.
    pub fn anchor(&mut self, guess: &[f64]) {
        let offset = |(&y, unit): (&f64, &f64)| if y.abs() > WIDE * unit { y } else { 0.0 };
        self.origin = guess.iter().zip(&self.given).map(offset).collect();
    }

    /// Equilibrates the derivatives that were last read.
    pub fn balance(&mut self, system: &System) {
        let (blocks, mut columns) = (&system.blocks, self.given.clone());
        columns.resize(blocks.columns, quantile(&mut self.given.clone(), 0.5).unwrap_or(1.0));
        let corners = system.breakpoints.kinks.iter().map(|kink| kink.corner);
        refill(&mut self.subgradients, corners.map(|corner| corner.above.max(-corner.below)));
        let jacobian = Columns::new(blocks.rows, blocks.columns, &blocks.jacobian);
        jacobian.harmonise(&mut columns);
        let mut largest = vec![0.0_f64; blocks.rows];
        for &(i, j, entry) in &blocks.jacobian {
            largest[i as usize] = largest[i as usize].max(entry.abs() * columns[j as usize]);
        }
        let rows = largest.iter().map(|&top| if top.is_normal() { top.recip() } else { 1.0 });
        [self.rows, self.columns] = jacobian.equilibrate_from(rows.collect(), columns);
    }

    /// The solver's own scales, in the norm of [`Self::measure`].
    pub fn given_length(&self) -> f64 {
        self.measure(&self.given)
    }

    /// The distance from the origin to `y`, in that norm.
    pub fn extent(&self, y: &[f64]) -> f64 {
        self.measure(&Vec::from_iter(y.iter().zip(&self.origin).map(|(y, origin)| y - origin)))
    }

    /// The same for a typical entry.
    pub fn median_extent(&self, y: &[f64]) -> f64 {
        let distances = (0..y.len()).map(|j| self.distance(j, y[j]) / self.columns[j]);
        quantile(&mut distances.collect(), 0.5).unwrap_or(0.0)
    }

    /// How far entry `j` is from its origin at this `value`.
    pub fn distance(&self, j: usize, value: f64) -> f64 {
        (value - self.origin[j]).abs()
    }

    /// The root mean square of `v` over the column scales.
    pub fn measure(&self, v: &[f64]) -> f64 {
        let squares = v.iter().zip(&self.columns).map(|(v, unit)| (v / unit).powi(2));
        (squares.sum::<f64>() / v.len() as f64).sqrt()
    }

    /// Sets the length, and takes the value from the objective's `gradient` and from the curvature.
    /// The median ignores a few steep terms, such as the cost of a shortage.
    pub fn resize(&mut self, system: &System, length: f64, gradient: &[f64]) {
        let terms = &mut self.sizes;
        refill(terms, gradient.iter().zip(&self.columns).map(|(g, unit)| g.abs() * unit * length));
        terms.resize(self.columns.len(), 0.0);
        for &(_, j, half) in system.blocks.half.iter().filter(|(i, j, _)| i == j) {
            terms[j as usize] += half.abs() * (self.columns[j as usize] * length).powi(2);
        }
        for (kink, size) in system.breakpoints.kinks.iter().zip(&self.subgradients) {
            terms[kink.index] += kink.weight * size * self.columns[kink.index] * length;
        }
        let value = median(terms).unwrap_or(1.0);
        self.set(length, value);
    }

    pub fn set(&mut self, length: f64, value: f64) {
        (self.length, self.value) = (length, value);
        refill(&mut self.sizes, self.columns.iter().map(|unit| unit * length));
        self.sizes.extend(self.rows.iter().map(|unit| value / (unit * length)));
        self.sizes.extend(&self.subgradients);
    }

    /// The saddle system's diagonal, from these scaled values for `columns` and `rows`.
    pub fn diagonal(&self, columns: f64, rows: f64) -> impl Iterator<Item = f64> {
        let shares =
            std::iter::repeat_n(columns, self.columns.len()).chain(std::iter::repeat(rows));
        self.sizes.iter().zip(shares).map(|(size, share)| share * self.value / (size * size))
    }
}
