//! The note on other solutions of the follower that are worse for the leader.

use crate::*;
use bilevel::vector::{norm_squared, sum};

/// Each of `n` drivers takes a toll road if that saves more than it costs. It saves 3.
fn tolls(n: usize) -> Problem<'static> {
    Problem::new(n, n)
        .upper(|x, share| -dot(x, share))
        .lower(|x, share| dot(x, share) - 3.0 * sum(share))
        .lower_constraints(|_, share| Vec::from_iter(share.iter().map(|share| share - 1.0)))
        .x_bounds(0.0, 10.0)
        .y_bounds(0.0, INF)
}

#[test]
fn a_linear_follower_gives_its_worst_solution() {
    for (n, integers) in [(1, 0), (80, 0), (3, 3)] {
        let solution = converged(Solver::new(), &tolls(n).x_integer(0..integers));
        assert_near(&[solution.objective, solution.tie.unwrap()], &[-3.0 * n as f64, 0.0], 1e-7);
        let text = solution.to_string();
        assert!(text.contains("`worst_case`") && text.contains("`pessimistic`"), "{text}");
    }
    let boxed = Problem::new(1, 1).upper(|x, y| -x[0] * y[0]).lower(|x, y| (x[0] - 5.0) * y[0]);
    let solution = converged(Solver::new(), &boxed.x_bounds(0.0, 9.0).y_bounds(0.0, 2.0));
    assert_near(&[solution.objective, solution.tie.unwrap()], &[-10.0, 0.0], 1e-9);
    assert_eq!(converged(Solver::new(), &tolls(1).pessimistic(0.03)).tie, None);
}

#[test]
fn a_curved_follower_may_not_care_about_some_variables() {
    for n in [1, 60] {
        let problem = Problem::new(1, 2 * n)
            .upper(move |x, y| (x[0] - 1.0).cosh() + sum(&y[n..]))
            .lower(move |x, y| y[..n].iter().map(|y| (y - x[0]).cosh()).sum())
            .lower_constraints(move |_, y| [sum(&y[..n]) - 5.0 * n as f64])
            .y_bounds(-2.0, 2.0);
        let Solution { objective, tie, .. } = converged(Solver::new(), &problem);
        assert_near(&[objective], &[1.0 - 2.0 * n as f64], 1e-5);
        assert!((objective + 0.1..=1.001 + 2.0 * n as f64).contains(&tie.unwrap()), "{tie:?}");
    }
}

#[test]
fn a_tie_may_break_a_constraint_or_change_a_price() {
    let free = Problem::new(1, 1).lower(|_, y| 0.0 * y[0]).y_bounds(0.0, 1.0).x_bounds(-1.0, 1.0);
    let capped = free.upper(|x, _| x[0]).upper_constraints(|x, y| [y[0] - x[0]]);
    assert_eq!(converged(Solver::new(), &capped).tie, Some(INF));

    // With all of the demand of 7.5 covered at a cost of 20, any price from there to 45 clears.
    let firm = Problem::new(1, 2)
        .upper_with_multipliers(|_, y, m| (20.0 - m.equalities[0]) * y[0])
        .lower(|_, y| 20.0 * y[0] + 45.0 * y[1])
        .lower_constraints(|x, y| [y[0] - x[0]])
        .lower_equalities(|_, y| [7.5 - y[0] - y[1]])
        .x_bounds(0.0, 20.0)
        .y_bounds(0.0, INF);
    let Solution { objective, tie, .. } = converged(Solver::new(), &firm);
    assert_near(&[objective, tie.unwrap()], &[-25.0 * 7.5, 0.0], 1e-6);
}

#[test]
fn one_solution_or_harmless_ones_give_no_note() {
    let flat_minimum =
        Problem::new(1, 1).upper(|x, y| x[0].powi(2) + y[0]).lower(|x, y| (y[0] - x[0]).powi(4));
    let harmless = Problem::new(1, 2)
        .upper(|x, y| (x[0] - 1.0).powi(2) + sum(y))
        .lower(|_, y| sum(y))
        .lower_constraints(|x, y| [x[0] - sum(y)])
        .y_bounds(0.0, 5.0);
    let smoothed = tolls(5).add_lower(|_, share| 0.1 * norm_squared(share));
    for problem in [market(12.0), two_vertices(), flat_minimum, harmless, smoothed] {
        let solution = converged(Solver::new(), &problem);
        assert!(solution.tie.is_none() && !solution.to_string().contains("ties"), "{solution}");
    }
}
