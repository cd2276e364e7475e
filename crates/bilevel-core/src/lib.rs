//! Automatic differentiation and problem models for the `bilevel` crate.
//!
//! Depend on `bilevel`, which re-exports what users need from here.

mod ad;
mod derived;
mod error;
mod evaluator;
mod lifted;
mod magnitudes;
mod matrix;
mod model;
mod problem;
mod term;
mod threads;

pub use ad::{Scalar, Var, dot, external, gradient, hessian_vector, matvec, vector};
pub use error::{Error, Part};
pub use matrix::Matrix;
pub use problem::{Bound, Multipliers, Problem};

/// What `bilevel-solvers` builds on. None of it is part of the stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::ad::{Degree, Entry, Sparse, Wrt};
    pub use crate::evaluator::Evaluator;
    pub use crate::magnitudes::Magnitudes;
    pub use crate::matrix::inner;
    pub use crate::model::{Level, Model, Rows};

    pub use crate::term::Term;
    pub use crate::threads::Threads;
}
