//! Penalty methods and certificates for the `bilevel` crate.
//!
//! Depend on `bilevel`, which re-exports all of this.

mod analysis;
mod budget;
mod certificate;
mod check;
mod domain;
mod follower;
mod iterate;
mod merit;
mod minimise;
mod nested;
mod oracle;
pub mod paper;
mod plateau;
mod progress;
mod rows;
mod run;
mod scale;
mod search;
mod settings;
mod solution;
mod solver;
mod start;
mod status;
#[cfg(feature = "serde")]
mod storage;
mod tangent;
mod track;
mod value;
mod vector;

pub use analysis::{BestResponse, WorstCase};
pub use budget::Evaluations;
pub use certificate::{Certificate, Violation};
pub use check::{Fault, Finding};
pub use progress::Progress;
pub use solution::{Minimum, Solution};
pub use solver::Solver;
pub use status::Status;
