//! Indicators of convex sets: zero inside and infinite outside, so that the prox is the projection.

mod affine;
mod balls;
mod boxes;
mod cones;
mod planes;
mod simplex;

pub use affine::AffineSet;
pub use balls::{L1Ball, L2Ball, LInfBall};
pub use boxes::BoxSet;
pub use cones::{PsdCone, SecondOrderCone};
pub use planes::{HalfSpace, Hyperplane};
pub use simplex::Simplex;
