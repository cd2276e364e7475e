//! Penalty methods and certificates for the `bilevel` crate.
//!
//! Depend on `bilevel`, which re-exports all of this.

// The layers, from the top. Each uses only those below it.
mod solver;

mod analysis;
pub mod paper;

mod search;

mod method;

mod certificate;

mod follower;

mod scaled;

mod numerics;

mod report;

pub use report::answers::{BestResponse, WorstCase};
pub use report::certificate::{Certificate, Descent, Violation};
pub use report::evaluations::Evaluations;
pub use report::finding::{Fault, Finding};
pub use report::progress::Progress;
pub use report::solution::{Minimum, Solution};
pub use report::status::Status;
pub use solver::Solver;

// KNOBS
pub(crate) fn knob(name: &'static str, default: f64) -> f64 {
    static ALL: std::sync::LazyLock<Vec<(String, f64)>> = std::sync::LazyLock::new(|| std::env::vars().filter_map(|(k, v)| Some((k.strip_prefix("K_")?.to_owned(), v.parse().ok()?))).collect());
    ALL.iter().find(|e| e.0 == name).map_or(default, |e| e.1)
}
#[doc(hidden)]
pub static COUNTS: [std::sync::atomic::AtomicUsize; 6] = [const { std::sync::atomic::AtomicUsize::new(0) }; 6];
pub(crate) fn count(k: usize) { COUNTS[k].fetch_add(1, std::sync::atomic::Ordering::Relaxed); }
