//! Typical sizes of the unknowns in Newton's equations.
//!
//! Newton's steps do not depend on units, and nor does a factorisation without pivoting. So nothing
//! is converted: the sizes only set the first point, the damping and the stopping test.

use super::system::System;
use crate::numerics::columns::Columns;
use crate::numerics::vector::{median, refill};

#[derive(Clone, Default)]
pub(crate) struct Units {
    /// From equilibration: the units of the columns, and of the rows.
    pub columns: Vec<f64>,
    pub rows: Vec<f64>,
    /// How many of its units a typical variable measures, and what that changes in the objective.
    pub length: f64,
    pub value: f64,
    /// The size of each unknown of the saddle system. That of its equation is `value` over this.
    pub sizes: Vec<f64>,
}

impl Units {
    /// Equilibrates the derivatives that were last read.
    pub fn balance(&mut self, system: &System) {
        let blocks = &system.blocks;
        [self.rows, self.columns] = Columns::new(blocks.rows, blocks.columns, &blocks.jacobian).equilibrate();
    }

    /// The root mean square of `v` in the columns' units.
    pub fn measure(&self, v: &[f64]) -> f64 {
        let squares = v.iter().zip(&self.columns).map(|(v, unit)| (v / unit).powi(2));
        (squares.sum::<f64>() / v.len() as f64).sqrt()
    }

    /// Sets the length, and takes the value from the objective's `slopes` and from the curvature.
    /// The median ignores a few steep terms, such as the cost of a shortage.
    pub fn resize(&mut self, system: &System, length: f64, slopes: &[f64]) {
        let terms = &mut self.sizes;
        refill(terms, slopes.iter().zip(&self.columns).map(|(g, unit)| g.abs() * unit * length));
        terms.resize(self.columns.len(), 0.0);
        for &(_, j, half) in system.blocks.half.iter().filter(|(i, j, _)| i == j) {
            terms[j as usize] += half.abs() * (self.columns[j as usize] * length).powi(2);
        }
        let value = median(terms).unwrap_or(1.0);
        self.set(length, value);
    }

    pub fn set(&mut self, length: f64, value: f64) {
        (self.length, self.value) = (length, value);
        refill(&mut self.sizes, self.columns.iter().map(|unit| unit * length));
        self.sizes.extend(self.rows.iter().map(|unit| value / (unit * length)));
    }

    /// A diagonal for the saddle system that is this on the `columns` and on the `rows`, in these units.
    pub fn diagonal(&self, columns: f64, rows: f64) -> impl Iterator<Item = f64> {
        let shares = std::iter::repeat_n(columns, self.columns.len()).chain(std::iter::repeat(rows));
        self.sizes.iter().zip(shares).map(|(size, share)| share * self.value / (size * size))
    }
}
