//! Operators made from other operators.

mod blocks;
mod bounded;
mod conjugate;
mod extent;
mod perturbed;
mod scaled;
mod translated;

pub use blocks::SeparableSum;
pub use bounded::Bounded;
pub use conjugate::Conjugate;
pub use perturbed::Perturbed;
pub use scaled::Scaled;
pub use translated::Translated;

/// The methods of a wrapper whose domain has the shape of that of its field `op`.
macro_rules! same_domain {
    () => {
        fn diameter(&self, len: usize) -> T {
            self.op.diameter(len)
        }

        fn is_separable(&self) -> bool {
            self.op.is_separable()
        }
    };
}

use same_domain;
