//! The search for better minima: a feasible point first, plateaus, and `keep_searching`.

use crate::*;
use bilevel::vector::sum;
use std::ops::ControlFlow::{Break, Continue};

/// Each of `n` customers buys up to 1 of its own product, and the less the more that costs. The
/// best price is half of what it is worth, and doing nothing earns nothing.
fn shop(n: usize) -> (Problem<'static>, impl Fn(&[f64]) -> f64) {
    let worth = |i: usize| 1.0 + (i % 7) as f64 / 8.0;
    let problem = Problem::new(n, n)
        .upper(|x, y| -dot(x, y))
        .lower(move |x, y| (0..n).map(|i| (x[i] - worth(i) + 0.5 * y[i]) * y[i]).sum())
        .lower_constraints(|_, y| Vec::from_iter(y.iter().map(|y| y - 1.0)))
        .x_bounds(0.0, 3.0)
        .y_bounds(0.0, INF);
    (problem, move |x: &[f64]| (0..n).map(|i| -x[i] * (worth(i) - x[i]).clamp(0.0, 1.0)).sum())
}

#[test]
fn a_limit_returns_the_start_or_a_better_feasible_point() {
    for n in [2, 100] {
        let (problem, value) = shop(n);
        let (mut values, solver) = (Vec::new(), Solver::new().starts(1));
        for budget in (0..30).map(|k| 120 + 7 * k) {
            let solution = solver.clone().max_evaluations(budget).solve(&problem).unwrap();
            assert!(solution.objective <= 1e-9, "{budget}: {solution}");
            assert_near(&[solution.objective], &[value(&solution.x)], 1e-4);
            values
                .extend((solution.status == Status::EvaluationLimit).then_some(solution.objective));
        }
        // The x that a run has reached is not given up for the start.
        assert!(values.iter().any(|&value| value < -0.2 * n as f64), "{values:?}");
    }
}

/// The follower's solution is the median of 0, `x - 4` and 1. From the origin, nothing moves it.
#[test]
fn a_fit_leaves_its_plateaus() {
    let n = 4;
    let problem = Problem::new(n, 30 * n)
        .upper(|_, y| y.iter().map(|y| (y - 0.5).powi(2)).sum())
        .lower(move |x, y| (0..30 * n).map(|j| (4.0 - x[j % n] + 0.5 * y[j]) * y[j]).sum())
        .lower_constraints(|_, y| Vec::from_iter(y.iter().map(|y| y - 1.0)))
        .x_bounds(0.0, 40.0)
        .y_bounds(0.0, INF);
    assert_near(&converged(Solver::new(), &problem).x, &[4.5; 4], 1e-4);
}

/// Its minima lie near the multiples of π, and the lowest is -3 at the origin.
fn waves() -> Problem<'static> {
    Problem::new(3, 3)
        .upper(|_, y| y.iter().map(|y| (0.1 * y).powi(2) - (2.0 * y).cos()).sum())
        .lower(|x, y| miss(y, x))
        .x_bounds(-30.0, 50.0)
}

#[test]
fn keeping_on_finds_the_lowest_minimum_on_any_number_of_threads() {
    let solver = Solver::new().start_x([44.0; 3]).starts(1).max_evaluations(150_000);
    assert!(converged(solver.clone(), &waves()).objective > 10.0);
    let solver = solver.keep_searching().record_history();
    let [one, two] = [1, 2].map(|threads| converged(solver.clone().threads(threads), &waves()));
    assert_near(&[one.objective], &[-3.0], 1e-7);
    assert_eq!((&one.x, one.evaluations, &one.minima), (&two.x, two.evaluations, &two.minima));
    assert!((150_000..151_000).contains(&one.evaluations.total()), "{one}");
    assert!(one.minima[0].x == one.x && one.minima.is_sorted_by(|a, b| a.objective < b.objective));
    let rounds =
        Vec::from_iter(one.history.iter().filter(|line| line.start > 0).map(|line| line.objective));
    assert!(rounds.is_sorted_by(|a, b| b <= a) && rounds.last() == Some(&one.objective));
}

#[test]
fn keeping_on_works_for_every_leader_until_the_observer_stops_it() {
    let toll = Problem::new(1, 1)
        .upper(|x, share| -x[0] * share[0])
        .lower(|x, share| (x[0] - 3.0) * share[0])
        .x_bounds(0.0, 10.0)
        .y_bounds(0.0, 1.0);
    let budget = waves().x_integer(0..3).upper_constraints(|x, _| [sum(x)]);
    for (problem, best) in
        [(two_vertices(), -12.0), (budget, -3.0), (toll.pessimistic(0.03), -2.43)]
    {
        let mut rounds = 0;
        let solver = Solver::new().keep_searching().observer(move |progress, _, _| {
            rounds += usize::from(progress.penalty == 0.0 && progress.start > 0);
            if rounds == 3 { Break(()) } else { Continue(()) }
        });
        let solution = solver.solve(&problem).unwrap();
        assert!(solution.status == Status::Stopped && solution.certificate.holds(), "{solution}");
        assert_near(&[solution.objective], &[best], 1e-6);
    }
}

/// Six groups have a road each, which saves `3 + i`. With the slack s, the worst of them waste all of
/// it on the road whose toll x brings most for that: a share `s / (saving - x)` of its group.
#[test]
fn a_pessimist_starts_from_the_optimist() {
    let (n, slack) = (6, 0.01);
    let problem = Problem::new(n, n)
        .upper(|x, y| -dot(x, y))
        .lower(move |x, y| (0..n).map(|i| (x[i] - 3.0 - i as f64) * y[i]).sum())
        .x_bounds(0.0, 500.0)
        .y_bounds(0.0, 1.0);
    // All tolls are the share t of their savings, for a revenue of `33 t - s t / (1 - t)`.
    let best = (33_f64.sqrt() - f64::sqrt(slack)).powi(2);
    assert_near(&[converged(Solver::new(), &problem.pessimistic(slack)).objective], &[-best], 1e-5);
}
