//! Constraints as terms of an augmented Lagrangian.

use crate::numerics::vector::max_abs;
use bilevel_core::internal::Rows;

/// The terms `(λ⁺² - λ²) / 2β`, where `λ⁺ = λ + β g`, cut off at zero for an inequality.
pub(crate) struct Augmented {
    rows: Rows,
    /// `λ`, and `λ⁺` at the last values.
    pub multipliers: Vec<f64>,
    pub updated: Vec<f64>,
    /// The second derivative of each term at the last values.
    pub stiffness: Vec<f64>,
}

impl Augmented {
    pub fn new(rows: Rows, multipliers: &[f64]) -> Self {
        let (multipliers, updated) = (multipliers.to_vec(), multipliers.to_vec());
        Self { rows, multipliers, updated, stiffness: vec![0.0; rows.count()] }
    }

    /// The objective `outputs[0]` plus the terms of the constraints that follow it.
    pub fn value(&mut self, outputs: &[f64], beta: f64) -> f64 {
        let mut total = 0.0;
        for (i, (&g, &old)) in outputs[1..].iter().zip(&self.multipliers).enumerate() {
            let new = old + beta * g;
            let slack = i < self.rows.inequalities && new < 0.0;
            (self.updated[i], self.stiffness[i]) = if slack { (0.0, 0.0) } else { (new, beta) };
            total += if slack { -0.5 * old * old / beta } else { 0.5 * g * (old + new) };
        }
        outputs[0] + total
    }

    /// How far the last values are from feasible and complementary.
    pub fn drift(&self, beta: f64) -> f64 {
        crate::numerics::vector::distance(&self.updated, &self.multipliers) / beta
    }

    pub fn accept(&mut self) {
        self.multipliers.copy_from_slice(&self.updated);
    }
}

/// The largest violation among the constraints in `outputs`.
pub(crate) fn violation(rows: Rows, outputs: &[f64]) -> f64 {
    max_abs(outputs[1..].iter().enumerate().map(|(row, &g)| rows.violation(row, g)))
}
