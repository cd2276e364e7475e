//! Automatic differentiation and problem models for the bilevel crate.
