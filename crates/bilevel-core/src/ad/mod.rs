//! Reverse-mode derivatives of closures over [`Var`].
//!
//! Running a closure writes a tape of local first and second derivatives. Sweeps over that tape
//! give gradients and Hessian-vector products. Each point is recorded anew, so branches and
//! captured state behave as they do on `f64`.
//!
//! Only steps that combine several slots of the tape are recorded. A `Var` carries the derivatives
//! of any univariate function of one slot, so a sum of element-wise terms is a single step.

mod aggregates;
mod chain;
mod degree;
mod diagonal;
mod focus;
mod functions;
mod graph;
mod lanes;
mod memo;
mod operators;
mod recording;
mod root;
mod softplus;
mod sparse;
mod squares;
mod standalone;
mod sweep;
mod tape;
mod traits;
mod var;
pub mod vector;

pub use aggregates::{Aggregated, Aggregation};
pub use degree::Degree;
pub(crate) use recording::Recording;
pub use recording::Wrt;
pub use sparse::{Entry, Sparse};
pub use standalone::{gradient, hessian_vector};
pub(crate) use tape::Misuse;
pub use var::{Scalar, Var};
pub use vector::{dot, external, matvec};
