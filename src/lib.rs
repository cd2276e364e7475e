//! Bilevel optimisation.

pub use bilevel_core::{
    Bound, Error, Matrix, Part, Problem, Scalar, Var, dot, external, gradient, hessian_vector, matvec, vector,
};
pub use bilevel_prox as prox;
pub use bilevel_solvers::*;

/// The names that most programs need: `use bilevel::prelude::*;`.
pub mod prelude {
    pub use crate::prox::{ElasticNet, GroupLasso, L1Ball, L1Norm, L2Ball, L2Norm, Prox, Simplex, TotalVariation};
    pub use crate::{Error, Matrix, Problem, Solution, Solver, Status, Var, dot, matvec};
}
