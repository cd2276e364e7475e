//! Cancelling from another thread. Calls are counted, as the clock is noisy.

use crate::*;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// `problem` with a thread that sets the flag once the leader's objective has had this many calls.
fn cancelled_after<R>(limit: usize, problem: Problem, call: impl Fn(Solver, &Problem) -> R) -> R {
    let (flag, calls) = (Arc::new(AtomicBool::new(false)), AtomicUsize::new(0));
    let counted = problem.add_upper(|_, _| {
        if calls.fetch_add(1, Relaxed) == limit {
            std::thread::scope(|scope| _ = scope.spawn(|| flag.store(true, Relaxed)));
        }
        Var::from(0.0)
    });
    let result = call(Solver::new().threads(1).cancel_flag(Arc::clone(&flag)), &counted);
    assert!((limit + 1..limit + 20).contains(&calls.load(Relaxed)), "{calls:?} calls, for {limit}");
    result
}

fn quartic() -> Problem<'static> {
    Problem::new(1, 1).upper(|_, y| (y[0] - 4.3).powi(4)).lower(|x, y| miss(y, x))
}

#[test]
fn a_cancelled_solve_stops_at_once_and_keeps_its_best_point() {
    for limit in [0, 5, 20, 40, 80, 160] {
        let solve = |problem| {
            cancelled_after(limit, problem, |solver, problem| solver.solve(problem).unwrap())
        };
        for solution in [quartic(), quartic().lower_constraints(|_, y| [y[0] - 9.0])].map(solve) {
            assert!(
                solution.status == Status::Stopped && (limit < 80 || solution.objective < 0.1),
                "{limit}: {solution}"
            );
        }
        // A rounded relaxation is not feasible, so the start stays until an integer point is solved for.
        let solution = solve(quartic().x_integer([0]));
        assert!(solution.status == Status::Stopped && solution.x[0].fract() == 0.0, "{solution}");
        assert_near(&solution.y, &solution.x, 1e-6);
        assert!(solution.objective <= 4.3_f64.powi(4), "{solution}");
    }
}

#[test]
fn a_cancelled_question_gives_no_clean_result() {
    let checked = cancelled_after(3, quartic(), |solver, problem| solver.check(problem));
    assert_eq!(checked, Err(Error::Cancelled { method: "check" }));
    assert!(!cancelled_after(3, quartic(), |solver, problem| solver
        .certify(problem, &[4.3], &[4.3])
        .unwrap()
        .holds()));
    let response = cancelled_after(1, quartic(), |solver, problem| {
        solver.best_response(problem, &[1.0]).unwrap()
    });
    assert_eq!(response.status, Status::Stopped);
    let careful = cancelled_after(
        400,
        quartic().upper(|x, y| (x[0] - 1.0).powi(2) + y[0]).pessimistic(0.1),
        |solver, problem| solver.solve(problem).unwrap(),
    );
    assert_eq!(careful.status, Status::Stopped);
}
