//! Operators made from other operators.

mod blocks;
mod bounded;
mod conjugate;
mod extent;
mod perturbed;
mod scaled;
mod translated;
mod wrapper;

pub use blocks::SeparableSum;
pub use bounded::Bounded;
pub use conjugate::Conjugate;
pub use perturbed::Perturbed;
pub use scaled::Scaled;
pub use translated::Translated;
