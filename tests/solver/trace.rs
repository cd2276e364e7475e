//! Which method and lower-level solver each kind of problem gets, and which recoveries it needs. A
//! fallback would otherwise hide a broken first choice.

use crate::watching::Page;
use crate::*;
use bilevel::vector::{least_squares, sum};
use std::collections::BTreeSet;

/// The distinct pairs of a method and a lower-level solver in the table, and its recoveries.
pub fn trace(solver: Solver, problem: &Problem) -> [Vec<String>; 2] {
    let page = Page::default();
    let solution = solver.starts(1).progress(page.clone()).solve(problem).unwrap();
    let table = String::from_utf8(page.0.lock().unwrap().clone()).unwrap();
    let [mut names, mut recoveries] = [(); 2].map(|()| BTreeSet::new());
    for line in table.strip_suffix(&format!("{solution}\n")).unwrap().lines().skip(1) {
        let mut words = Vec::from_iter(line.split_whitespace());
        if line.starts_with(' ') {
            names.insert(words[8..10].join(" "));
            words.drain(..10);
        }
        recoveries
            .extend(words.join(" ").split("; ").filter(|note| !note.is_empty()).map(String::from));
    }
    [names, recoveries].map(Vec::from_iter)
}

#[track_caller]
pub fn runs_only(problem: &Problem, expected: &[&str]) {
    let [names, recoveries] = trace(Solver::new(), problem);
    assert!(names == expected && recoveries.is_empty(), "{names:?}, {recoveries:?}");
}

const N: usize = 40;

fn target() -> Vec<f64> {
    (0..N).map(|i| 2.0 + (i as f64).sin()).collect()
}

/// x caps each entry of y, and has a price.
fn capped() -> Problem<'static> {
    Problem::new(N, N)
        .upper(|x, y| 0.5 * sum(x) - dot(&target(), y))
        .lower_constraints(|x, y| Vec::from_iter((0..N).map(|i| y[i] - x[i])))
        .x_bounds(0.0, 5.0)
        .y_bounds(0.0, 4.0)
}

#[test]
fn each_kind_of_problem_is_solved_by_its_first_choice() {
    runs_only(&capped().lower(|_, y| -sum(y)), &["alternating simplex"]);
    runs_only(&capped().lower(|_, y| least_squares(y, &target())), &["smoothing interior"]);
    let ridge = Problem::new(1, N)
        .upper(|_, y| least_squares(y, &[1.0; N]))
        .lower(|x, y| least_squares(y, &target()) + x[0].exp() * dot(y, y));
    runs_only(&ridge, &["implicit lagrangian"]);
    runs_only(&market(12.0), &["gap lagrangian"]);
}

#[test]
fn a_recovery_is_named_with_its_reason() {
    // The start is a maximum of the objective.
    let hill =
        Problem::new(1, 1).upper(|x, y| -x[0] * y[0]).lower(|x, y| miss(y, x)).x_bounds(-1.0, 1.0);
    let [_, recoveries] = trace(Solver::new(), &hill);
    assert_eq!(recoveries, ["descent: a lower point lies beside the last claim"]);

    // It is also a maximum of this constraint's violation.
    let floor = hill.upper(|x, _| x[0] * x[0]).upper_constraints(|x, y| [0.25 - x[0] * y[0]]);
    let [_, recoveries] = trace(Solver::new().start([0.0], [0.0]), &floor);
    for expected in ["fallback: implicit stalled", "restoration: no run has found a feasible point"]
    {
        assert!(recoveries.iter().any(|found| found == expected), "{recoveries:?}");
    }
}
