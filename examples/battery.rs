//! Plans the trades of a battery that is large enough to move the prices that it is paid.
//!
//! The follower clears a made-up market in each hour, from the cheapest plant upwards, and the
//! multiplier of that hour's balance is its price. The leader picks what the battery sells and buys.
//! Ties go to the battery, so a trade that ends exactly at a step in the price stands for one just
//! short of it. The baseline is a price taker, who plans as if its trades changed no price.

#[path = "support/check.rs"]
mod check;
#[path = "support/plot.rs"]
mod plot;

use bilevel::prelude::*;
use bilevel::vector::{norm_squared, sum};
use check::{Result, converged, ensure, size};
use plot::{BASELINE, Chart, MUTED, RESULT};
use plotters::prelude::SeriesLabelPosition::UpperLeft;

/// The battery's power in MW, its capacity in MWh, and the share of a purchase that it can sell.
const POWER: f64 = 250.0;
const CAPACITY: f64 = 1000.0;
const EFFICIENCY: f64 = 0.9;
/// The cost of wear in an hour, in $ for each squared MW that is sold.
const WEAR: f64 = 0.01;
/// The number of plants, and the size of each in MW.
const PLANTS: usize = 24;
const PLANT: f64 = 100.0;

/// Each plant's cost in $/MWh. The last few are much dearer than the rest.
fn cost(plant: usize) -> f64 {
    let rank = plant as f64 / PLANTS as f64;
    10.0 + 50.0 * rank + 250.0 * rank.powi(6)
}

/// The demand less solar power in MW, with peaks in the morning and in the evening.
fn demand(hour: usize) -> f64 {
    let (day, time) = ((hour / 24) as f64, (hour % 24) as f64 + 0.5);
    let bump = |at: f64, width: f64| (-((time - at) / width).powi(2)).exp();
    let peaks = 450.0 * bump(7.5, 2.0) + (850.0 - 120.0 * day) * bump(19.0, 2.5);
    1130.0 + peaks - (620.0 - 200.0 * day) * bump(13.0, 3.0)
}

/// x holds each hour's sale, then each hour's purchase, and y each hour's outputs. The leader pays
/// for wear, and has no income yet.
fn market(hours: usize) -> Problem<'static> {
    let costs: Vec<f64> = (0..PLANTS).map(cost).collect();
    Problem::new(2 * hours, PLANTS * hours)
        .upper(move |x, _| WEAR * norm_squared(&x[..hours]))
        .upper_constraints(move |x, _| {
            let mut stored = Var::from(0.0);
            let limits = |t: usize| {
                stored += EFFICIENCY * x[hours + t] - x[t];
                [-stored, stored - CAPACITY]
            };
            (0..hours).flat_map(limits).collect::<Vec<_>>()
        })
        .lower(move |_, y| y.chunks(PLANTS).map(|outputs| dot(&costs, outputs)).sum())
        .lower_equalities(move |x, y| {
            let shortfall = |(t, outputs)| demand(t) + x[hours + t] - x[t] - sum(outputs);
            y.chunks(PLANTS).enumerate().map(shortfall).collect::<Vec<_>>()
        })
        .x_bounds(0.0, POWER)
        .y_bounds(0.0, PLANT)
}

fn main() -> Result {
    let (hours, solver) = (size(48, 24), Solver::new());
    let strategic = market(hours).add_upper_with_multipliers(|x, _, prices| {
        dot(prices.equalities, &x[hours..]) - dot(prices.equalities, &x[..hours])
    });
    let solution = solver.solve(&strategic)?;
    let prices = solution.lower_multipliers.clone();
    let plan = converged(solution)?;

    let idle = solver.best_response(&strategic, &vec![0.0; 2 * hours])?.multipliers;
    let taker = market(hours).add_upper(|x, _| dot(&idle, &x[hours..]) - dot(&idle, &x[..hours]));
    let naive = converged(solver.solve(&taker)?)?;
    let cleared = solver.best_response(&strategic, &naive.x)?;

    println!("plan           expects ($)   earns ($)   sells (MWh)");
    for (name, plan, loss) in
        [("price taker", &naive, cleared.upper_objective), ("bilevel", &plan, plan.objective)]
    {
        let sold: f64 = plan.x[..hours].iter().sum();
        println!("{name:<14} {:>11.0} {:>11.0} {sold:>13.0}", -plan.objective, -loss);
    }
    ensure(plan.objective < cleared.upper_objective, "the plan earns more than the price taker's")?;

    plot::figure("battery", 1000, (2, 1), |panels| {
        let step = |(t, &value): (usize, &f64)| [t, t + 1].map(|t| (t as f64, value));
        let steps = |values: &[f64]| Vec::from_iter(values.iter().enumerate().flat_map(step));
        let net = |x: &[f64]| Vec::from_iter((0..hours).map(|t| x[t] - x[hours + t]));
        let time = || ("hour", 0.0..hours as f64);
        let y = ("net sale in MW", plot::range([-POWER, POWER]));
        let mut trades = Chart::new(&panels[0], "The battery holds back", time(), y)?;
        trades.line("price taker", BASELINE, steps(&net(&naive.x)))?;
        trades.line("bilevel", RESULT, steps(&net(&plan.x)))?;
        let y = ("price in $/MWh", plot::range(idle.iter().copied()));
        let mut market = Chart::new(&panels[1], "so that the prices stay apart", time(), y)?;
        market.line("no battery", MUTED, steps(&idle))?;
        market.line("price taker", BASELINE, steps(&cleared.multipliers))?;
        market.line("bilevel", RESULT, steps(&prices))?;
        market.legend(UpperLeft)
    })
}
