//! The algorithms and results of Lu and Mei, *First-order penalty methods for bilevel optimization*.
