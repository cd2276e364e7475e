//! Proximal operators and their calculus, generic over the float type.
//!
//! The prox of a convex function `h` maps `v` to the minimiser of `step * h(u) + |u - v|² / 2`,
//! where `|·|` is the Euclidean norm. Every operator here implements [`Prox`], works in place, and
//! is accurate to rounding. A set stands for its indicator, whose prox is the projection.
//!
//! ```
//! use bilevel_prox::{Bounded, L1Norm, Prox};
//!
//! let lasso = Bounded::new(L1Norm::new(1.0)?, vec![-2.0; 3], vec![2.0; 3])?;
//! let mut v = [5.0, 0.25, -1.5];
//! lasso.prox(0.5, &mut v);
//! assert_eq!(v, [2.0, 0.0, -1.0]);
//! assert_eq!(lasso.value(&v), 3.0);
//! # Ok::<(), bilevel_prox::ProxError>(())
//! ```

mod calculus;
mod clip;
mod dense;
mod derivatives;
mod entries;
mod error;
mod functions;
mod guard;
mod operator;
mod scalar;
mod search;
mod sets;
mod shrink;
mod vector;

pub use calculus::*;
pub use error::ProxError;
pub use functions::*;
pub use operator::{Corner, Prox};
pub use sets::*;
