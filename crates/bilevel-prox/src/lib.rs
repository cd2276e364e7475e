//! Proximal operators and their calculus, generic over the float type.

mod error;
mod operator;

pub use error::ProxError;
pub use operator::Prox;
