//! Penalty methods and certificates for the `bilevel` crate.
//!
//! Depend on `bilevel`, which re-exports all of this.

mod budget;
mod certificate;
mod domain;
mod follower;
mod iterate;
mod merit;
mod minimise;
mod nested;
mod oracle;
pub mod paper;
mod progress;
mod rows;
mod run;
mod scale;
mod search;
mod settings;
mod solution;
mod solver;
mod status;
mod tangent;
mod track;
mod tuning;
mod vector;

pub use budget::Evaluations;
pub use certificate::{Certificate, Violation};
pub use progress::Progress;
pub use solution::{Minimum, Solution};
pub use solver::Solver;
pub use status::Status;
use tuning::{count, counted, knob};
