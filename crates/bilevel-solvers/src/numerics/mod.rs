//! Minimisers and factorisations, which know nothing of bilevel problems.

pub(crate) mod budget;
pub(crate) mod domain;
pub(crate) mod minimise;
pub(crate) mod vector;
