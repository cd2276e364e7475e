//! Models on which a first-order test, or one scale for all entries, would make a false claim.

use crate::*;
use bilevel::vector::{norm, sum};
use bilevel::{Descent, Part};

fn copying(n: usize) -> Problem<'static> {
    Problem::new(n, n).lower(|x, y| miss(y, x))
}

#[test]
fn an_exponential_follower_in_a_box_where_it_overflows() {
    // The follower's slope is `80 (exp(80 y) - x)`.
    let problem = Problem::new(1, 1)
        .upper(|x, _| (x[0] - 7.0).powi(2))
        .lower(|x, y| (80.0 * y[0]).exp() - 80.0 * x[0] * y[0])
        .x_bounds(1.0, 9.0)
        .y_bounds(-50.0, 50.0);
    solves(&problem, &[7.0], &[7_f64.ln() / 80.0]);
}

#[test]
fn a_maximum_is_left_at_any_size() {
    for n in [1, 70, 1500] {
        let hill = copying(n).upper(|_, y| y[0].cos() + dot(&y[1..], &y[1..]));
        assert_near(&[converged(Solver::new().starts(1), &hill).objective], &[-1.0], 1e-6);
    }
}

#[test]
fn a_maximum_is_left_after_resume() {
    let bending = |k: f64| copying(1).upper(move |_, y| y[0].powi(4) - k * y[0] * y[0]);
    let before = converged(Solver::new(), &bending(-1.0));
    let after = converged(Solver::new().resume(&before), &bending(8.0));
    assert_near(&[after.x[0].abs()], &[2.0], 1e-5);
}

#[test]
fn a_stationary_point_with_a_descent_direction_has_no_certificate() {
    let inflection = copying(1).upper(|_, y| y[0].powi(3)).x_bounds(-1.0, 1.0);
    // y = max(x, 0), so the kink at the origin has a level side and a falling one.
    let kink = copying(1).upper(|_, y| -y[0]).x_bounds(-1.0, 1.0).y_bounds(0.0, INF);
    for (problem, x, y) in [(inflection, -1.0, -1.0), (kink, 1.0, 1.0)] {
        assert!(!Solver::new().certify(&problem, &[0.0], &[0.0]).unwrap().holds());
        let solution = converged(Solver::new().starts(1), &problem);
        assert_near(&[solution.x[0], solution.y[0]], &[x, y], 1e-6);
        assert_eq!(solution.certificate.descent, Descent::NoneFound);
    }
}

#[test]
fn prices_at_which_nobody_buys_are_left() {
    for n in [1, 800] {
        let worth = |i: usize| 2.0 + (i % 7) as f64;
        let problem = Problem::new(n, n)
            .upper(|x, y| -dot(x, y))
            .lower(|x, y| (0..n).map(|i| y[i] * (y[i] + x[i] - worth(i))).sum())
            .x_bounds(0.0, 60.0)
            .y_bounds(0.0, INF);
        let solver = Solver::new().starts(1).start(vec![40.0; n], vec![0.0; n]);
        let best = Vec::from_iter((0..n).map(|i| 0.5 * worth(i)));
        assert_near(&converged(solver, &problem).x, &best, 1e-3);
    }
}

#[test]
fn a_steep_idle_term_hides_nothing() {
    let problem =
        copying(90).upper(|x, y| 1e9 * x[0] + miss(&y[1..], &[3.0; 89])).x_bounds(0.0, 9.0);
    assert_near(&converged(Solver::new(), &problem).x[1..], &[3.0; 89], 1e-3);
    assert!(!Solver::new().certify(&problem, &[0.0; 90], &[0.0; 90]).unwrap().holds());
}

#[test]
fn steep_idle_terms_hide_nothing_even_if_they_are_most() {
    for (leader, follower) in [(1e10, 0.0), (0.0, 1e7), (0.0, 1e10)] {
        let problem = copying(50)
            .upper(|x, y| leader * sum(&x[1..]) + (x[0] - 4.0).powi(2) + y[0] * y[0])
            .lower(|x, y| miss(y, x) + follower * sum(&y[1..]))
            .x_bounds(0.0, INF)
            .y_bounds(0.0, INF);
        let Solution { x, y, .. } = converged(Solver::new(), &problem);
        assert_near(&[x[0], y[0]], &[2.0, 2.0], 1e-3);
    }
}

#[test]
fn a_squared_norm_has_its_gradient_at_the_origin() {
    // y = x / 2, and `x² + x / 2` is least at -1/4.
    let problem = Problem::new(3, 3).upper(|x, y| dot(x, x) + sum(y)).lower(|x, y| {
        dot(y, y) + norm(&Vec::from_iter(y.iter().zip(x).map(|(y, x)| y - x))).powi(2)
    });
    solves(&problem, &[-0.25; 3], &[-0.125; 3]);
}

#[test]
fn a_lost_gradient_stalls_and_is_named() {
    let problem = copying(1).upper(|x, y| miss(x, &[2.0]) + y[0].value());
    let solution = Solver::new().solve(&problem).unwrap();
    assert_eq!(solution.status, Status::Stalled);
    assert_eq!(solution.certificate.wrong_slope, Some(Part::Upper));
    assert!(solution.to_string().contains("`upper`"), "{solution}");
}

#[test]
fn a_follower_that_is_convex_only_where_it_may_go() {
    // `1 / (3 - y)` curves downwards past 3, and `1 / (3 - y)² = x` at the solution.
    let problem = Problem::new(1, 1)
        .upper(|x, _| miss(x, &[4.0]))
        .lower(|x, y| (3.0 - y[0]).recip() - x[0] * y[0])
        .lower_constraints(|_, y| [y[0] - 2.9])
        .x_bounds(1.0, 9.0);
    solves(&problem, &[4.0], &[2.5]);
}

#[test]
fn a_follower_without_curvature_at_its_solution() {
    let problem = copying(1)
        .upper(|x, y| miss(x, &[1.0]) + miss(y, &[5.0]))
        .lower(|x, y| (y[0] - x[0]).powi(4));
    assert_near(&[converged(Solver::new(), &problem).objective], &[4.0], 1e-3);
}

#[test]
fn a_follower_without_multipliers_at_its_solution() {
    // The follower's set is the single point y = 0 once x = 0, which the leader wants.
    let problem = Problem::new(1, 1)
        .upper(|x, y| 1.0 + x[0] + y[0])
        .lower(|_, y| -y[0])
        .lower_constraints(|x, y| [y[0] * y[0] - x[0]])
        .x_bounds(0.0, 2.0);
    assert_near(&[converged(Solver::new(), &problem).objective], &[1.0], 1e-4);
}

#[test]
fn a_leaders_constraint_that_is_tight_on_a_kink() {
    // y = min(x, 2), and the constraint allows x up to that kink.
    let problem = copying(1)
        .upper(|x, y| miss(x, &[5.0]) + miss(y, &[5.0]))
        .upper_constraints(|x, y| [x[0] + y[0] - 4.0])
        .lower_constraints(|_, y| [y[0] - 2.0]);
    solves(&problem, &[2.0], &[2.0]);
}

/// Firms share a market, and each has a cap x on its output, at a price w. The leader has the firms'
/// own cost, so with the total t each output is `max(0, a - w - t / n)`. A cap of zero leaves its firm
/// one feasible point, with many multipliers.
#[test]
fn caps_of_zero_are_raised_where_that_pays() {
    let n = 150;
    let (mut random, mut last) = (fastrand::Rng::with_seed(1), None::<Solution>);
    let [a, w] = [10.0, 6.0].map(|top| Vec::from_iter((0..n).map(|_| top * random.f64())));
    let cost =
        |y: &[Var]| 0.5 * dot(y, y) - dot(&a, y) + y.iter().sum::<Var>().powi(2) / (2 * n) as f64;
    for discount in [0.0, 0.05, 0.5] {
        let problem = Problem::new(n, n)
            .upper(|x, y| cost(y) + (1.0 - discount) * dot(&w, x))
            .lower(|_, y| cost(y))
            .lower_constraints(|x, y| Vec::from_iter(y.iter().zip(x).map(|(y, x)| y - x)))
            .x_bounds(0.0, 50.0)
            .y_bounds(0.0, INF);
        let outputs = |mean: f64| {
            Vec::from_iter((0..n).map(|i| (a[i] - (1.0 - discount) * w[i] - mean).max(0.0)))
        };
        let mean = (0..200).fold(0.0, |mean, _| outputs(mean).iter().sum::<f64>() / n as f64);
        let solution =
            converged(last.map_or_else(Solver::new, |last| Solver::new().resume(&last)), &problem);
        assert_near(&solution.x, &outputs(mean), 1e-2);
        assert!(Solver::new().certify(&problem, &solution.x, &solution.y).unwrap().holds());
        last = Some(solution);
    }
}

/// As above, with five outputs for each firm and a cap on `Σ e y + y² / 10`. The leader's optimum is
/// that of a convex problem in y alone, which projected gradient steps solve.
#[test]
fn curved_caps_of_zero_are_raised_however_little_that_pays() {
    let (firms, n) = (60, 300);
    for seed in 0..4 {
        let mut random = fastrand::Rng::with_seed(seed);
        let [a, e, w] = [(2.0, 8.0), (0.5, 1.5), (1.0, 7.0)]
            .map(|(low, width)| Vec::from_iter((0..n).map(|_| low + width * random.f64())));
        let market = |y: &[Var], j: usize| y[j..].iter().step_by(5).sum::<Var>().powi(2);
        let cost = |y: &[Var]| {
            0.5 * dot(y, y) - dot(&a, y) + (0..5).map(|j| market(y, j)).sum::<Var>() / 120.0
        };
        let emitted = |y: &[Var], i: usize| {
            (5 * i..5 * i + 5).map(|j| y[j] * (e[j] + 0.1 * y[j])).sum::<Var>()
        };
        let problem = Problem::new(firms, n)
            .upper(|x, y| cost(y) + dot(&w[..firms], x))
            .lower(|_, y| cost(y))
            .lower_constraints(|x, y| Vec::from_iter((0..firms).map(|i| emitted(y, i) - x[i])))
            .x_bounds(0.0, 100.0)
            .y_bounds(0.0, INF);
        let mut y = vec![0.0; n];
        for _ in 0..500 {
            let means = [0, 1, 2, 3, 4].map(|j| y[j..].iter().step_by(5).sum::<f64>() / 60.0);
            for (j, y) in y.iter_mut().enumerate() {
                let gradient = *y - a[j] + means[j % 5] + w[j / 5] * (e[j] + 0.2 * *y);
                *y = (*y - 0.2 * gradient).max(0.0);
            }
        }
        assert_near(&converged(Solver::new(), &problem).y, &y, 1e-2);
    }
}

/// Dempe (1992): `28.25 + 8 √x - 6 x + x²` up to x = 9, with a cusp at 0 and a worse minimum at 1.
#[test]
fn refinement_does_not_leave_a_slow_run_for_a_worse_minimum() {
    let problem = Problem::new(1, 1)
        .upper(|x, y| (x[0] - 3.5).powi(2) + (y[0] + 4.0).powi(2))
        .lower(|_, y| (y[0] - 3.0).powi(2))
        .lower_constraints(|x, y| [y[0].powi(2) - x[0]]);
    let solution = Solver::new().start([-1.0], [-1.0]).solve(&problem).unwrap();
    let exact = (solution.objective - 28.25).abs() < 3e-3;
    assert!(solution.status == Status::Converged && exact, "{solution}");
}

/// Every entry of y equals x, through a chain so ill-conditioned that errors of y look like gains.
#[test]
fn the_error_of_a_lower_level_solve_is_no_descent() {
    let problem = Problem::new(1, 300).upper(|x, y| x[0] * x[0] - 4.0 * y[299]).lower(|x, y| {
        (y[0] - x[0]).powi(2) + y.windows(2).map(|w| (w[1] - w[0]).powi(2)).sum::<Var>()
    });
    let solution = Solver::new().solve(&problem).unwrap();
    let exact = (solution.objective + 4.0).abs() < 1e-5;
    assert!(solution.status == Status::Converged && exact, "{solution}");
}

/// The follower copies x, so the solution from x = 0 lies on a pole of the leader's functions.
#[test]
fn a_pole_of_the_leader_supports_no_claim() {
    let copy = || Problem::new(1, 1).lower(|x, y| (y[0] - x[0]).powi(2));
    let problems = [
        (copy().upper(|_, y| y[0] - y[0].ln()), 1.0),
        (copy().upper(|_, y| y[0] + y[0].sqrt().recip()), 3.0 * 0.25_f64.cbrt()),
        (copy().upper(|_, y| y[0].powi(2)).upper_constraints(|_, y| [y[0].powi(-2) - 4.0]), 0.25),
    ];
    for (problem, best) in problems {
        for (x, y) in [(0.0, 1.0), (0.0, 1e-3), (0.0, 5.0), (1e-18, 1.0)] {
            let solution = converged(Solver::new().start([x], [y]), &problem);
            assert_near(&[solution.objective], &[best], 1e-7);
            let once = Solver::new().start([x], [y]).starts(1).solve(&problem).unwrap();
            let is_right = once.status == Status::Converged && (once.objective - best).abs() < 1e-7;
            assert!(is_right || once.status == Status::Stalled, "{once}");
        }
    }
}

#[test]
fn a_limit_that_ends_the_search_for_descent_leaves_no_claim() {
    let problem =
        Problem::new(1, 1).upper(|_, y| (y[0] * y[0] - 1.0).powi(2)).lower(|x, y| miss(y, x));
    let at_maximum = Solver::new().start([0.0], [0.0]).starts(1);
    for budget in 1..300 {
        let solution = at_maximum.clone().max_evaluations(budget).solve(&problem).unwrap();
        assert!(
            solution.status == Status::EvaluationLimit || solution.objective < 1e-9,
            "{budget}: {solution}"
        );
    }
    assert!(converged(at_maximum, &problem).objective < 1e-9);
}
