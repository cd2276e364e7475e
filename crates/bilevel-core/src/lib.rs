//! Automatic differentiation and problem models for the `bilevel` crate.
//!
//! Depend on `bilevel`, which re-exports what users need from here.

mod ad;
mod checks;
mod closures;
mod derived;
mod error;
mod evaluator;
pub mod generic;
mod hessian;
mod lifted;
mod magnitudes;
mod matrix;
mod memory;
mod model;
pub mod oracle;
mod player;
mod problem;
mod ranks;
mod term;
mod threads;

pub use ad::{Scalar, Var, dot, external, gradient, hessian_vector, matvec, vector};
pub use error::{Error, Part};
pub use matrix::Matrix;
#[cfg(feature = "mpi")]
pub use mpi;
pub use player::{Bound, Multipliers};
pub use problem::Problem;

/// What `bilevel-solvers` builds on. None of it is part of the stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::ad::{Aggregated, Aggregation, Degree, Entry, Sparse, Wrt};
    pub use crate::evaluator::Evaluator;
    pub use crate::hessian::OwnedHessian;
    pub use crate::magnitudes::Magnitudes;

    pub use crate::model::{Constraints, Level, Model};

    pub use crate::ranks::{Ranks, Same, fingerprint};
    pub use crate::term::Term;

    /// Dense kernels.
    pub mod dense {
        pub use crate::matrix::dense::{STREAMED, add_product, inner, panels};
    }

    /// For an allocation that grows faster than the model.
    pub mod memory {
        pub use crate::memory::is_available;
    }

    /// The cores that a solve may use.
    pub mod threads {
        pub use crate::threads::{allow, count, for_each, split};
    }
}
