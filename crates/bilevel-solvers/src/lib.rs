//! Penalty methods and certificates for the bilevel crate.
