//! The leader's linear constraints on integer variables alone, such as a budget. A move that
//! violates one is refused without a solve.

/// A step of one variable: its index, and by how much it moves.
pub(super) type Step = (usize, f64);

#[derive(Clone, Default)]
pub(super) struct Rows {
    /// Each variable's constraints, with its coefficients.
    pub columns: Vec<Vec<(usize, f64)>>,
    /// The range of each constraint's sum of terms.
    pub limits: Vec<(f64, f64)>,
    sums: Vec<f64>,
}

impl Rows {
    pub fn move_to(&mut self, point: &[f64]) {
        self.sums = vec![0.0; self.limits.len()];
        point.iter().enumerate().for_each(|(k, &value)| self.shift((k, value)));
    }

    pub fn shift(&mut self, (k, step): Step) {
        self.columns[k].iter().for_each(|&(i, coefficient)| self.sums[i] += step * coefficient);
    }

    /// The share of the constraints' room that a step would use up, if it uses any.
    pub fn usage(&self, (k, step): Step) -> f64 {
        let share = |&(i, coefficient): &(usize, f64)| {
            step * coefficient / (self.limits[i].1 - self.sums[i])
        };
        self.columns[k].iter().map(share).filter(|share| *share > 0.0).sum()
    }

    pub fn hold(&self) -> bool {
        self.sums.iter().zip(&self.limits).all(|(sum, &(low, high))| (low..=high).contains(sum))
    }

    /// Whether the constraints that these `steps` reach would hold after them.
    pub fn allow(&mut self, steps: [Step; 2]) -> bool {
        steps.into_iter().for_each(|step| self.shift(step));
        let holds =
            |&(i, _): &(usize, f64)| (self.limits[i].0..=self.limits[i].1).contains(&self.sums[i]);
        let allowed = steps.iter().flat_map(|step| &self.columns[step.0]).all(holds);
        steps.into_iter().for_each(|(k, step)| self.shift((k, -step)));
        allowed
    }
}
