//! The count of a run's work.

/// How often a run evaluated the problem.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Evaluations {
    /// Calls of the leader's functions, most with a gradient.
    pub upper: u64,
    /// Calls of the follower's functions, most with a gradient.
    pub lower: u64,
    /// Hessian-vector products of either level.
    pub hessian_products: u64,
}

impl Evaluations {
    /// All three counts together, which is what budgets limit.
    pub fn total(self) -> u64 {
        self.upper + self.lower + self.hessian_products
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            upper: self.upper + other.upper,
            lower: self.lower + other.lower,
            hessian_products: self.hessian_products + other.hessian_products,
        }
    }
}
