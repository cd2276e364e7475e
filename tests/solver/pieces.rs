//! Models that are built a part at a time, and starts without a y.

use crate::{assert_near, converged, solves, two_vertices};
use bilevel::prelude::*;

#[test]
fn adding_appends_and_setting_replaces() {
    // The follower wants (5, 5, 5), and the constraints hold it at (x₀, 2, x₁).
    let problem = (0..3)
        .fold(Problem::new(2, 3), |problem, k| problem.add_lower(move |_, y| (y[k] - 5.0).powi(2)))
        .add_lower_constraints(|x, y| [y[0] - x[0]])
        .add_lower_constraints(|_, y| [y[1] - 2.0])
        .add_lower_equalities(|x, y| [y[2] - x[1]])
        .upper(|_, y| -y[0])
        .add_upper(|_, y| y[2] * y[2])
        .add_upper_constraints(|x, _| [x[0] - 4.0])
        .add_upper_constraints(|x, _| [x[0] - 3.0])
        .add_upper_equalities(|x, _| [x[1] - 1.0]);
    let solution = solves(&problem, &[3.0, 1.0], &[3.0, 2.0, 1.0]);
    assert_near(&solution.lower_multipliers, &[4.0, 6.0, 8.0], 1e-5);
    assert_near(&solution.upper_multipliers, &[0.0, 1.0, -2.0], 1e-5);
    solves(&problem.lower_constraints(|x, y| [y[0] - x[0]]), &[3.0, 1.0], &[3.0, 5.0, 1.0]);
}

#[test]
fn thousands_of_pieces_stay_linear_and_off_the_stack() {
    let n = 50_000;
    let add =
        |problem: Problem<'static>, k: usize| problem.add_lower(move |x, y| (y[k] - x[0]).powi(2));
    let problem = (0..n).fold(Problem::new(1, n).upper(|_, y| y[0]), add);
    assert_near(&Solver::new().best_response(&problem, &[2.0]).unwrap().y, &vec![2.0; n], 1e-6);
}

#[test]
fn a_start_needs_no_y() {
    for (x, minimum) in [(1.0, -7.0), (3.5, -12.0)] {
        let solution = converged(Solver::new().start_x([x]).starts(1), &two_vertices());
        assert_near(&[solution.objective], &[minimum], 1e-6);
    }
    // The follower has no solution at this x.
    converged(Solver::new().start_x([0.0]), &two_vertices());
    let wrong = Solver::new().start_x([0.0; 2]).solve(&two_vertices());
    assert!(matches!(wrong, Err(Error::Length { what: "the given x", .. })));
}

#[test]
fn a_residual_with_too_few_targets_is_an_error() {
    let a = Matrix::from_fn(2, 1, |_, _| 1.0);
    let problem =
        two_vertices().add_lower_constraints(|_, y| bilevel::generic::residual(&a, y, &[9.0]));
    assert!(matches!(
        Solver::new().solve(&problem),
        Err(Error::Shape { operation: "residual", .. })
    ));
}

#[test]
fn pieces_with_and_without_multipliers_compose_in_any_order() {
    // The follower's multipliers are `4 - x`. The leader wants both entries of x and both multipliers
    // at zero, and so x at 2, but the constraints keep it at (1, 3).
    let base = Problem::new(2, 2)
        .lower(|_, y| 0.5 * (y[0] - 4.0).powi(2) + 0.5 * (y[1] - 4.0).powi(2))
        .lower_equalities(|x, y| [y[0] - x[0], y[1] - x[1]]);
    type Piece = fn(Problem<'static>) -> Problem<'static>;
    let mut pieces: [Piece; 6] = [
        |p| p.add_upper(|x, _| dot(x, x)),
        |p| p.add_upper_with_multipliers(|_, _, m| dot(m.equalities, m.equalities)),
        |p| p.add_upper_constraints(|x, _| [x[0] - 9.0]),
        |p| p.add_upper_constraints_with_multipliers(|_, _, m| [3.0 - m.equalities[0]]),
        |p| p.add_upper_equalities(|_, _| []),
        |p| p.add_upper_equalities_with_multipliers(|_, _, m| [m.equalities[1] - 1.0]),
    ];
    for expected in [[0.0, 4.0, 4.0], [4.0, 0.0, 4.0]] {
        let problem = pieces.iter().fold(base.clone(), |problem, piece| piece(problem));
        assert_near(&solves(&problem, &[1.0, 3.0], &[1.0, 3.0]).upper_multipliers, &expected, 1e-4);
        pieces.reverse();
    }
    let set = base.upper_with_multipliers(|_, _, m| dot(m.equalities, m.equalities));
    let added =
        set.add_upper(|x, _| dot(x, x)).add_upper_with_multipliers(|_, _, m| 4.0 * m.equalities[0]);
    solves(&added, &[3.0, 2.0], &[3.0, 2.0]);
    solves(&added.upper(|x, _| dot(x, x)), &[0.0, 0.0], &[0.0, 0.0]);
}
