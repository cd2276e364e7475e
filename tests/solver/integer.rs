//! Leaders with integer variables, against closed forms and against trying every choice.

use crate::*;
use bilevel::vector::sum;
use std::ops::ControlFlow;

/// Every choice of `count` among `n`, as zeros and ones.
fn choices(n: usize, count: u32) -> impl Iterator<Item = Vec<f64>> {
    let masks = (0..1_u32 << n).filter(move |mask| mask.count_ones() == count);
    masks.map(move |mask| (0..n).map(|i| f64::from(mask >> i & 1)).collect())
}

fn draws(seed: u64, count: usize) -> Vec<f64> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..count).map(|_| 1.0 + 9.0 * random.f64()).collect()
}

/// Three arcs may be delayed. Each of nine nodes has arcs to the next two.
fn delays(seed: u64) -> (Problem<'static>, impl Fn(&[f64]) -> f64) {
    let arcs = Vec::from_iter((0..8).flat_map(|i| (i + 1..9.min(i + 3)).map(move |j| (i, j))));
    let (n, ends, times) = (arcs.len(), arcs.clone(), draws(seed, 2 * arcs.len()));
    let same = times.clone();
    let trip = move |x: &[Var], y: &[Var]| {
        (0..n).map(|a| (same[a] + same[n + a] * x[a]) * y[a]).sum::<Var>()
    };
    let (other, slope) = (trip.clone(), |(i, j), node| f64::from(i == node) - f64::from(j == node));
    let outflow = move |y: &[Var], node: usize| {
        ends.iter().zip(y).map(|(&arc, y)| y * slope(arc, node)).sum::<Var>()
    };
    let problem = Problem::new(n, n)
        .upper(move |x, y| -other(x, y))
        .upper_constraints(|x, _| [sum(x) - 3.0])
        .lower(trip)
        .lower_equalities(move |_, y| {
            Vec::from_iter((0..8).map(|k| outflow(y, k) - f64::from(k == 0)))
        })
        .x_bounds(0.0, 1.0)
        .x_integer(0..n)
        .y_bounds(0.0, INF);
    let shortest = move |x: &[f64]| {
        let mut reached = [INF; 9];
        reached[0] = 0.0;
        for (a, &(i, j)) in arcs.iter().enumerate() {
            reached[j] = reached[j].min(reached[i] + times[a] + times[n + a] * x[a]);
        }
        reached[8]
    };
    (problem, shortest)
}

#[test]
fn a_linear_follower() {
    for seed in 0..6 {
        let (problem, shortest) = delays(seed);
        let solution = converged(Solver::new(), &problem);
        let longest = choices(15, 3).map(|x| shortest(&x)).fold(0.0, f64::max);
        assert_near(&[-solution.objective, shortest(&solution.x)], &[longest; 2], 1e-7);
        assert!(solution.x.iter().all(|x| [0.0, 1.0].contains(x)) && solution.bound == -INF);
    }
}

/// Parallel roads with a time of `a + y / (1 + 3 x)` share the demand, and two may be widened.
#[test]
fn a_follower_with_curvature_and_constraints() {
    for (seed, n) in [(0, 6), (1, 6), (2, 32)] {
        let (free, demand) = (draws(seed, n), 20.0 * n as f64);
        let mean = |x: &[Var], y: &[Var]| {
            (0..n).map(|a| y[a] * (free[a] + y[a] / (1.0 + 3.0 * x[a]))).sum::<Var>() / demand
        };
        let problem = Problem::new(n, n)
            .upper(mean)
            .upper_constraints(|x, _| [sum(x) - 2.5])
            .lower(|x, y| (0..n).map(|a| y[a] * (free[a] + 0.5 * y[a] / (1.0 + 3.0 * x[a]))).sum())
            .lower_equalities(|_, y| [sum(y) - demand])
            .x_bounds(0.0, 1.0)
            .x_integer(0..n)
            .y_bounds(0.0, INF);
        // All roads are used and take the same time, so the quickest two are worth widening.
        let mut sorted = free.clone();
        sorted.sort_by(f64::total_cmp);
        let time =
            (demand + free.iter().sum::<f64>() + 3.0 * (sorted[0] + sorted[1])) / (n as f64 + 6.0);
        assert_near(&[converged(Solver::new(), &problem).objective], &[time], 1e-6);
    }
}

/// The follower's solution is `seen` less its weight, or else zero.
#[test]
fn a_follower_with_a_prox_term() {
    let (seen, unseen) = ([5.0, 2.5, 7.2], [2.8, 0.0, 3.0]);
    let problem = Problem::new(3, 3)
        .upper(|x, y| miss(y, &unseen) + 0.01 * sum(x))
        .lower(|_, y| miss(y, &seen))
        .y_prox_grouped(L1Norm::new(1.0).unwrap(), (0..3).map(|i| [i]), |x| x.to_vec())
        .x_bounds(0.0, 9.0)
        .x_integer(0..3);
    assert_eq!(solves(&problem, &[2.0, 3.0, 4.0], &[3.0, 0.0, 3.2]).x, [2.0, 3.0, 4.0]);
}

#[test]
fn a_leader_with_a_prox_term_or_prices() {
    let copy = Problem::new(3, 3).upper(|_, y| miss(y, &[0.9, 1.8, 0.7])).lower(|x, y| miss(y, x));
    solves(
        &copy.x_prox(Simplex::new(2.0).unwrap()).x_integer(0..3),
        &[1.0, 1.0, 0.0],
        &[1.0, 1.0, 0.0],
    );

    // The firm offers x units at its cost of 20. The price stays at 45 while demand is not covered.
    let firm = Problem::new(1, 2)
        .upper_with_multipliers(|_, y, m| (20.0 - m.equalities[0]) * y[0])
        .lower(|_, y| 20.0 * y[0] + 45.0 * y[1])
        .lower_constraints(|x, y| [y[0] - x[0]])
        .lower_equalities(|_, y| [7.5 - y[0] - y[1]])
        .x_bounds(0.0, 20.0)
        .y_bounds(0.0, INF);
    solves(&firm.x_integer([0]), &[7.0], &[7.0, 0.5]);
}

#[test]
fn mixed_with_continuous_entries_and_without_bounds() {
    let problem = Problem::new(2, 1)
        .upper(|x, y| (x[0] - 1000.3).powi(2) + (y[0] - 0.5).powi(2))
        .lower(|x, y| (y[0] - x[0] + x[1]).powi(2))
        .x_integer([0, 0]);
    solves(&problem, &[1000.0, 999.5], &[0.5]);
}

#[test]
fn other_endings() {
    let ends = |problem: Problem| {
        let solution = Solver::new().solve(&problem.x_integer([0])).unwrap();
        assert_eq!(solution.x[0].fract(), 0.0, "{solution}");
        solution.status
    };
    let between = |x: &[Var], _: &[Var]| [1.2 - x[0], x[0] - 1.8];
    assert_eq!(ends(market(12.0).upper_constraints(between)), Status::Infeasible);
    assert_eq!(ends(two_vertices().upper_constraints(between)), Status::Infeasible);
    assert_eq!(ends(two_vertices().upper_constraints(|x, _| [9.5 - x[0]])), Status::Infeasible);
    let line = || Problem::new(1, 1).upper(|_, y| -y[0]).lower(|_, y| y[0]);
    assert_eq!(ends(line().lower_constraints(|x, y| [0.3 * x[0] - y[0]])), Status::Unbounded);
    assert_eq!(ends(line().lower(|x, y| (y[0] - x[0]).powi(2))), Status::Unbounded);
    assert_eq!(ends(line().x_bounds(0.0, 3.0)), Status::FollowerUnbounded);
}

#[test]
fn a_run_that_is_cut_short_keeps_its_best_integer_point() {
    let (problem, shortest) = delays(1);
    let stop = |at: &bilevel::Progress, _: &[f64], _: &[f64]| match at.objective.is_finite() {
        true => ControlFlow::Break(()),
        false => ControlFlow::Continue(()),
    };
    let stopped = Solver::new().observer(stop).solve(&problem).unwrap();
    assert_eq!(stopped.status, Status::Stopped);
    assert_near(&[-stopped.objective], &[shortest(&stopped.x)], 1e-7);

    let (needed, mut feasible) = (converged(Solver::new(), &problem).evaluations.total(), 0);
    for budget in (0..12).map(|k| 1 + k * needed / 12) {
        let solution = Solver::new().max_evaluations(budget).solve(&problem).unwrap();
        assert!(
            matches!(solution.status, Status::EvaluationLimit | Status::Converged),
            "{solution}"
        );
        assert!(solution.x.iter().all(|x| x.fract() == 0.0));
        if solution.certificate.lower_residual.max(solution.certificate.upper_violation) < 1e-9 {
            assert_near(&[-solution.objective], &[shortest(&solution.x)], 1e-7);
            feasible += 1;
        }
    }
    assert!(feasible >= 6, "{feasible}");
}

#[test]
fn a_point_is_certified_with_its_integer_entries_fixed() {
    let problem = market(12.0).x_integer([0]);
    assert!(Solver::new().certify(&problem, &[3.0], &[3.0, 3.0]).unwrap().holds());
    let between = Solver::new().certify(&problem, &[4.2], &[2.6, 2.6]).unwrap();
    assert_eq!(between.worst_constraint.unwrap().part, bilevel::Part::XBounds);
}

#[test]
fn mistakes() {
    let error = |problem: Problem| Solver::new().solve(&problem).unwrap_err();
    assert_eq!(error(market(12.0).x_integer(0..)), Error::WholeIndex { index: 1, nx: 1 });
    let narrow = market(12.0).x_bounds(0.2, 0.8).x_integer([0]);
    assert_eq!(error(narrow), Error::WholeBounds { index: 0, low: 0.2, high: 0.8 });
}

/// Twelve towns have two supply lines each, and either suffices. The product hides the harm of a
/// cut from the relaxation, and no single cut does any.
#[test]
fn a_pair_of_moves_is_found_where_single_ones_change_nothing() {
    let (n, loads) = (12, draws(3, 12));
    let problem = Problem::new(2 * n, 3 * n)
        .upper(|_, y| -sum(&y[2 * n..]))
        .upper_constraints(|x, _| [sum(x) - 2.0])
        .lower(|_, y| sum(&y[2 * n..]))
        .lower_equalities(|x, y| {
            let supply = |k: usize| (1.0 - x[k]) * y[k];
            Vec::from_iter((0..n).map(|i| supply(i) + supply(n + i) + y[2 * n + i] - loads[i]))
        })
        .x_bounds(0.0, 1.0)
        .x_integer(0..2 * n)
        .y_bounds(0.0, 1e3);
    let largest = loads.iter().copied().fold(0.0, f64::max);
    assert_near(&[converged(Solver::new(), &problem).objective], &[-largest], 1e-7);
}

/// A plant costs 8 and lets the follower make what it wishes. Its profit has these `gains`.
fn plants(wishes: &[f64], gain: fn(Var) -> Var) -> Problem<'_> {
    let n = wishes.len();
    Problem::new(n, n)
        .upper(move |x, y| 8.0 * sum(x) - y.iter().map(|&y| gain(y)).sum::<Var>())
        .lower(|_, y| miss(y, wishes))
        .lower_constraints(move |x, y| Vec::from_iter((0..n).map(|i| y[i] - 100.0 * x[i])))
        .x_bounds(0.0, 1.0)
        .x_integer(0..n)
        .y_bounds(0.0, INF)
}

#[test]
fn independent_parts_share_their_solves() {
    let wishes = draws(0, 300);
    for (gain, most) in
        [(|y| 2.0 * y, 600), (|y| 5.0 * (1.0 + y).ln(), 1500)] as [(fn(Var) -> Var, u64); 2]
    {
        let best: f64 = wishes.iter().map(|&wish| (8.0 - gain(wish.into()).value()).min(0.0)).sum();
        let solution = converged(Solver::new(), &plants(&wishes, gain));
        assert_near(&[solution.objective], &[best], 1e-6);
        assert!(solution.evaluations.total() < most, "{solution}");
    }
}

#[test]
fn a_part_that_is_infeasible_does_not_hold_up_the_others() {
    let wishes = draws(1, 40);
    let limited = plants(&wishes, |y| 2.0 * y)
        .upper_constraints(|_, y| Vec::from_iter(y.iter().map(|y| y - 9.0)));
    let best: f64 =
        wishes.iter().filter(|&&wish| wish < 9.0).map(|wish| (8.0 - 2.0 * wish).min(0.0)).sum();
    assert_near(&[converged(Solver::new(), &limited).objective], &[best], 1e-6);
}

#[test]
fn an_exact_count_is_met_by_swaps() {
    let mut wishes = draws(2, 40);
    let start = Vec::from_iter((0..40).map(|i| f64::from(i < 5)));
    let five = plants(&wishes, |y| 2.0 * y).upper_equalities(|x, _| [sum(x) - 5.0]);
    let found = [Solver::new(), Solver::new().start_x(start)]
        .map(|solver| converged(solver, &five).objective);
    drop(five);
    wishes.sort_by(f64::total_cmp);
    assert_near(&found, &[40.0 - 2.0 * wishes[35..].iter().sum::<f64>(); 2], 1e-6);
}

#[test]
fn a_budget_is_spent_as_dynamic_programming_would() {
    let (wishes, costs) = (draws(4, 60), Vec::from_iter(draws(5, 60).into_iter().map(f64::round)));
    let problem = plants(&wishes, |y| 3.0 * y).upper_constraints(|x, _| [dot(&costs, x) - 50.0]);
    let mut best = [0.0_f64; 51];
    for (wish, &cost) in wishes.iter().zip(&costs) {
        for left in (cost as usize..=50).rev() {
            best[left] = best[left].min(best[left - cost as usize] + 8.0 - 3.0 * wish);
        }
    }
    assert_near(&[converged(Solver::new(), &problem).objective], &[best[50]], 1e-6);
}

#[test]
fn a_limit_in_the_first_descent_shows_in_the_status_and_keeps_many_gains() {
    let wishes = draws(6, 400);
    let problem = plants(&wishes, |y| 10.0 * y).upper_constraints(|x, _| [sum(x) - 100.0]);
    let solution = Solver::new().max_evaluations(600).solve(&problem).unwrap();
    assert!(
        solution.status == Status::EvaluationLimit && solution.x.iter().sum::<f64>() >= 32.0,
        "{solution}"
    );
    let value: f64 = solution.x.iter().zip(&wishes).map(|(x, wish)| x * (8.0 - 10.0 * wish)).sum();
    assert_near(&[solution.objective], &[value], 1e-5);
}
