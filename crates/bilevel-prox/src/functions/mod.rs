//! Convex functions that are finite everywhere.

mod separable;

pub use separable::{ElasticNet, Hinge, Huber, L1Norm, Linear, SquaredL2Norm, Zero};
