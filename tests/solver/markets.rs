//! Linear followers with many periods, under leaders that are convex or guard against scenarios.

use crate::trace::runs_only;
use crate::*;
use bilevel::Descent;
use bilevel::vector::{norm_squared, sum};

/// Plants of one size with rising costs.
const COSTS: [f64; 6] = [10.0, 18.0, 25.0, 41.0, 47.0, 80.0];
const SIZE: f64 = 20.0;
/// The most that the leader can sell in a period.
const POWER: f64 = 50.0;
/// On a model this small, `sqp` also searches for descent from the point that the simplex method ends at.
const PROBED: [&str; 2] = ["alternating simplex", "sqp kkt"];

fn demands(seed: u64, periods: usize) -> Vec<f64> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..periods).map(|_| 55.0 + 60.0 * random.f64()).collect()
}

/// A market for each of the `demands`, in which the leader sells the entry of x that `sale` names.
fn markets(nx: usize, demands: &[f64], sale: fn(usize) -> usize) -> Problem<'_> {
    Problem::new(nx, COSTS.len() * demands.len())
        .lower(|_, y| y.chunks(COSTS.len()).map(|outputs| dot(&COSTS, outputs)).sum())
        .lower_equalities(move |x, y| {
            let shortfall = |(t, outputs)| demands[t] - x[sale(t)] - sum(outputs);
            Vec::from_iter(y.chunks(COSTS.len()).enumerate().map(shortfall))
        })
        .x_bounds(0.0, POWER)
        .y_bounds(0.0, SIZE)
}

/// The highest price that clears the market.
fn price(demand: f64, sale: f64) -> f64 {
    COSTS[((demand - sale) / SIZE + 1e-9) as usize]
}

/// The sales at which some price is about to fall, and the largest.
fn steps(demands: &[f64]) -> impl Iterator<Item = f64> {
    let all =
        demands.iter().flat_map(|demand| (0..COSTS.len()).map(move |k| demand - SIZE * k as f64));
    all.filter(|sale| (0.0..POWER).contains(sale)).chain([POWER])
}

fn least(values: impl Iterator<Item = f64>) -> f64 {
    values.fold(INF, f64::min)
}

#[test]
fn a_convex_cost_keeps_the_simplex_method() {
    for seed in 0..4 {
        let (demands, wear) = (demands(seed, 24), 0.4);
        let problem = markets(24, &demands, |t| t)
            .upper(|x, _| wear * norm_squared(x))
            .add_upper_with_multipliers(|x, _, m| -dot(x, m.equalities));
        // The best sale ends a step, or is where the marginal wear equals some price.
        let best = |&demand: &f64| {
            let smooth = COSTS.map(|cost| (0.5 * cost / wear).min(POWER));
            least(
                steps(&[demand])
                    .chain(smooth)
                    .map(|sale| (wear * sale - price(demand, sale)) * sale),
            )
        };
        assert_near(
            &[converged(Solver::new(), &problem).objective],
            &[demands.iter().map(best).sum()],
            1e-5,
        );
        runs_only(&problem, &["alternating simplex"]);
    }
}

#[test]
fn a_convex_cost_may_tie_the_periods_together() {
    // Sales below 5 move no price. The gradient `2 x + 2 sum(x) - prices` vanishes at the minimum.
    let demands = Vec::from_iter((0..30).map(|t| if t % 3 == 0 { 99.0 } else { 79.0 }));
    let problem = markets(30, &demands, |t| t)
        .upper_with_multipliers(|x, _, m| norm_squared(x) - dot(x, m.equalities))
        .add_upper(|x, _| (sum(x) - 50.0).powi(2))
        .x_bounds(-0.9, 5.0);
    let prices = Vec::from_iter(demands.iter().map(|&demand| price(demand, 0.0)));
    let excess = (0.5 * prices.iter().sum::<f64>() - 50.0) / 31.0;
    let best = Vec::from_iter(prices.iter().map(|price| 0.5 * price - excess));
    assert_near(&converged(Solver::new(), &problem).x, &best, 1e-6);
    runs_only(&problem, &["alternating simplex"]);
}

#[test]
fn the_worst_case_and_the_cvar_match_an_enumeration() {
    for (seed, tail) in (0..4).flat_map(|seed| [(seed, 1), (seed, 3)]) {
        // x holds the sale, the value at risk, and each scenario's loss beyond that.
        let demands = demands(seed, 10);
        let low = [vec![0.0, -INF], vec![0.0; 10]].concat();
        let high = [vec![POWER, INF], vec![if tail > 1 { INF } else { 0.0 }; 10]].concat();
        let problem = markets(12, &demands, |_| 0)
            .upper(|x, _| x[1] + sum(&x[2..]) / tail as f64)
            .upper_constraints_with_multipliers(|x, _, m| {
                Vec::from_iter((0..10).map(|s| (12.0 - m.equalities[s]) * x[0] - x[1] - x[2 + s]))
            })
            .x_bounds(low, high);
        let risk = |sale: f64| {
            let mut losses =
                Vec::from_iter(demands.iter().map(|&d| (12.0 - price(d, sale)) * sale));
            losses.sort_by(|a, b| b.total_cmp(a));
            losses[..tail].iter().sum::<f64>() / tail as f64
        };
        let found = converged(Solver::new(), &problem).objective;
        assert_near(&[found], &[least(steps(&demands).map(risk))], 1e-5);
        runs_only(&problem, &PROBED);
    }
}

#[test]
fn a_floor_on_each_periods_income_binds() {
    // The least sale that earns 300 is at the first price, which lasts for 15 or more.
    let demands =
        Vec::from_iter((0..12).map(|t| 55.0 + 20.0 * f64::from(t % 4) + 0.3 * f64::from(t)));
    let floors = |x: &[Var], _: &[Var], m: bilevel::Multipliers| {
        Vec::from_iter(x.iter().zip(m.equalities).map(|(x, price)| 300.0 - price * x))
    };
    let problem = markets(12, &demands, |t| t).upper(|x, _| sum(x));
    let best = Vec::from_iter(demands.iter().map(|&demand| 300.0 / price(demand, 0.0)));
    for problem in [
        problem.clone().add_upper_constraints_with_multipliers(floors),
        problem.add_upper_equalities_with_multipliers(floors),
    ] {
        assert_near(&converged(Solver::new(), &problem).x, &best, 1e-6);
        runs_only(&problem, &PROBED);
    }
}

#[test]
fn a_saddle_between_the_two_polyhedra_is_left() {
    // The follower is indifferent, and at the start neither x nor y alone changes the objective.
    let n = 200;
    let problem = Problem::new(n, n)
        .upper(dot)
        .lower(|_, _| Var::from(0.0))
        .lower_constraints(|_, y| Vec::from_iter(y.iter().map(|y| y - 1.0)))
        .x_bounds(-1.0, 1.0)
        .y_bounds(-1.0, 2.0);
    let solution = converged(Solver::new().starts(1).start(vec![0.0; n], vec![0.0; n]), &problem);
    assert_near(&[solution.objective], &[-(n as f64)], 1e-6);
    assert_eq!(solution.certificate.descent, Descent::NoneFound);
}

#[test]
fn thousands_of_periods_give_the_same_bits_on_two_threads() {
    let demands = demands(0, 2000);
    let problem =
        markets(2000, &demands, |t| t).upper_with_multipliers(|x, _, m| -dot(x, m.equalities));
    let [one, two] =
        [1, 2].map(|threads| converged(Solver::new().starts(1).threads(threads), &problem));
    assert!(one.x == two.x && one.y == two.y);
    let best = |&demand: &f64| least(steps(&[demand]).map(|sale| -price(demand, sale) * sale));
    assert_near(&[one.objective / demands.iter().map(best).sum::<f64>()], &[1.0], 1e-2);
}
