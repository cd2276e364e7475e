//! Indicators of convex sets: zero inside and infinite outside, so that the prox is the projection.

mod balls;
mod boxes;
mod planes;
mod simplex;

pub use balls::{L1Ball, L2Ball, LInfBall};
pub use boxes::BoxSet;
pub use planes::{HalfSpace, Hyperplane};
pub use simplex::Simplex;
