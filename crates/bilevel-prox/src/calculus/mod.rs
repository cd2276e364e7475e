//! Operators made from other operators.

mod bounded;

pub use bounded::Bounded;
