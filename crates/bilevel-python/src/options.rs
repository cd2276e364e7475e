//! The settings of one call.

use crate::arrays::Array;
use crate::reports::Solution;
use bilevel::Solver;
use pyo3::prelude::*;
use std::time::Duration;

/// Python's `Options`, which has checked the values. A new setting is a field and a line below.
#[derive(FromPyObject)]
pub struct Options {
    time_limit: Option<f64>,
    max_evaluations: Option<u64>,
    tolerance: Option<f64>,
    starts: Option<usize>,
    threads: Option<usize>,
    keep_searching: bool,
    #[cfg(feature = "global")]
    prove: bool,
    start: Option<(Array<f64>, Option<Array<f64>>)>,
    resume: Option<Py<Solution>>,
}

impl Options {
    pub fn solver(self) -> Solver {
        // A time too long to represent is no limit.
        let time_limit = self.time_limit.and_then(|time| Duration::try_from_secs_f64(time).ok());
        let mut solver = Solver::new();
        solver = set(solver, time_limit, Solver::time_limit);
        solver = set(solver, self.max_evaluations, Solver::max_evaluations);
        solver = set(solver, self.tolerance, Solver::tolerance);
        solver = set(solver, self.starts, Solver::starts);
        solver = set(solver, self.threads, Solver::threads);
        if self.keep_searching {
            solver = solver.keep_searching();
        }
        #[cfg(feature = "global")]
        if self.prove {
            solver = solver.global();
        }
        solver = set(solver, self.start, |solver, start| match start {
            (x, Some(y)) => solver.start(x.0, y.0),
            (x, None) => solver.start_x(x.0),
        });
        set(solver, self.resume, |solver, earlier| solver.resume(&earlier.get().0))
    }
}

fn set<T>(solver: Solver, value: Option<T>, method: impl FnOnce(Solver, T) -> Solver) -> Solver {
    match value {
        Some(value) => method(solver, value),
        None => solver,
    }
}
