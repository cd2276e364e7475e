//! The time limit, in every entry point. Calls are counted, as the clock is noisy.

use crate::*;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

const LIMIT: Duration = Duration::from_millis(30);

/// Each call of the leader's objective takes a third of the limit.
fn slow(calls: &AtomicUsize) -> Problem<'_> {
    Problem::new(1, 1).lower(|x, y| miss(y, x)).upper(|_, y| {
        calls.fetch_add(1, Relaxed);
        std::thread::sleep(LIMIT / 3);
        (y[0] - 1.0).cosh()
    })
}

#[test]
fn a_question_that_runs_out_of_time_gives_no_clean_result() -> Result<(), Error> {
    let (calls, solver) = (AtomicUsize::new(0), Solver::new().time_limit(LIMIT));
    let (problem, soon) = (slow(&calls), || calls.swap(0, Relaxed) <= 10);
    let solution = solver.solve(&problem)?;
    assert!(solution.status == Status::TimeLimit && soon());
    assert!(matches!(solver.check(&problem), Err(Error::OutOfTime { .. })) && soon());
    assert!(!solver.certify(&problem, &[1.0], &[1.0])?.holds() && soon());
    assert!(solver.worst_case(&problem, &solution)?.status == Status::TimeLimit && soon());
    Ok(())
}
