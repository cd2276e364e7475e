//! Bad input, as `solve` reports it.

use crate::*;
use bilevel::Part;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[track_caller]
fn error(solver: Solver, problem: &Problem, words: &str) -> Error {
    let error = solver.solve(problem).unwrap_err();
    assert!(error.to_string().contains(words), "{error}");
    error
}

#[test]
fn mistakes_in_the_problem() {
    let fails = |problem: Problem, words| error(Solver::new(), &problem, words);
    let good = || market(12.0);
    fails(Problem::new(1, 1).upper(|x, _| x[0]), "no `lower` objective");
    fails(good().y_bounds([0.0, 3.0], 2.0), "entry 1: low is 3 and high is 2");
    fails(good().x_bounds(f64::NAN, 1.0), "`x_bounds`");
    fails(good().y_bounds(vec![0.0; 3], INF), "has 3 entries, but 2");
    fails(Problem::new(1, usize::MAX), "past the limit");
    let wide = Matrix::from_fn(1, 3, |_, _| 1.0);
    fails(good().upper_constraints(|_, y| matvec(&wide, y)), "`matvec` needs 3 entries, but got 2");
    let undefined = fails(good().lower_constraints(|x, y| [y[0], (x[0] - 1.0).ln()]), "NaN");
    assert!(matches!(undefined, Error::NotFinite { part: Part::LowerConstraints, index: 1, .. }));
}

#[test]
fn mistakes_in_the_settings() {
    let fails = |solver, words| error(solver, &market(12.0), words);
    for tolerance in [0.0, -1.0, 1.0, f64::NAN] {
        fails(Solver::new().tolerance(tolerance), "`tolerance`");
    }
    fails(Solver::new().starts(0), "`starts`");
    fails(Solver::new().threads(0), "`threads`");
    fails(Solver::new().max_evaluations(0), "`max_evaluations`");
    fails(Solver::new().start([0.0], [0.0]), "y has 1 entries, but 2");
    fails(Solver::new().start([INF], [0.0, 0.0]), "entry 0 of the given x is inf");
    let earlier = converged(Solver::new(), &market(12.0).lower_constraints(|_, y| [y[0] - 9.0]));
    fails(Solver::new().resume(&earlier), "`lower_multipliers` has 1 entries, but 0");
}

#[test]
fn mistakes_that_only_show_during_the_run() {
    let calls = AtomicUsize::new(0);
    let growing = market(12.0)
        .lower_constraints(|_, y| vec![y[0] - 9.0; 1 + calls.fetch_add(1, Relaxed) / 50]);
    let count = error(Solver::new(), &growing, "`lower_constraints`");
    assert_eq!(count, Error::Count { part: Part::LowerConstraints, expected: 1, found: 2 });

    let kept = Mutex::new(None);
    let stale = market(12.0).upper(|x, y| {
        let mut kept = kept.lock().unwrap();
        y[0] + kept.replace(x[0]).unwrap_or(x[0])
    });
    assert_eq!(
        error(Solver::new(), &stale, "another evaluation"),
        Error::ForeignVar { part: Part::Upper }
    );
}

#[test]
fn a_panic_in_a_closure_leaves_the_library_usable() {
    for threads in [1, 2] {
        let (calls, solver) = (AtomicUsize::new(0), Solver::new().threads(threads));
        let problem = market(12.0).upper(|x, _| {
            if calls.fetch_add(1, Relaxed) == 30 { panic!("boom") } else { x[0].sin() }
        });
        assert!(
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| solver.solve(&problem)))
                .is_err()
        );
        assert_near(&converged(solver, &market(12.0)).x, &[6.0], 1e-6);
    }
}

#[test]
fn a_solve_inside_a_closure_works() {
    let problem = Problem::new(1, 1).lower(|x, y| miss(y, x)).upper(|x, y| {
        let before = x[0] * 2.0;
        let target = converged(Solver::new().starts(1), &market(12.0)).x[0];
        (before - y[0] - target).powi(2)
    });
    assert_near(&converged(Solver::new().starts(1), &problem).x, &[6.0], 1e-6);
}
