//! Minimisers and factorisations, which know nothing of bilevel problems.

mod bounds;
mod budget;
mod columns;
pub(crate) mod conjugate;
pub(crate) mod convex;
pub(crate) mod dense;
mod domain;
mod forest;
pub(crate) mod ldl;
pub(crate) mod minimise;
mod perturb;
pub(crate) mod quadratic;
pub(crate) mod reduced;
pub(crate) mod saddle;
pub(crate) mod simplex;
#[cfg(test)]
pub(crate) mod tests;
pub(crate) mod trust_region;
mod vector;

pub(crate) use bounds::{Bound, step_to_boundary};
#[cfg(feature = "global")]
pub(crate) use budget::POLL;
pub(crate) use budget::{CHEAP_WORK, Halt, Meter, Outcome, Reserve, settle};
pub(crate) use columns::{Columns, power_of_two};
pub(crate) use domain::Domain;
pub(crate) use forest::Forest;
pub(crate) use perturb::{PERTURBATION, inwards, jitter};
pub(crate) use vector::{
    STEEP, add_scaled, clip, distance, dot, max_abs, median, quantile, refill, typical,
};
