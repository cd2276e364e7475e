//! Finds a power firm's most profitable offers, knowing that they move the prices that it is paid.
//!
//! `market_bidding [CASE.m [GENERATORS]]` reads a MATPOWER case. `GENERATORS` lists the firm's rows
//! of `mpc.gen`, counted from 1, as in `2,5,9`. By default it owns every fourth generator that can
//! produce, starting with the first. Without arguments, the grid is a made-up ring of towns.
//!
//! The follower clears the market by a DC optimal power flow, whose multipliers are the nodal
//! prices. Rivals offer at cost, and the firm between its cost and a cap. Ties go to the firm, so
//! an offer that equals a rival's stands for one just below it. The baseline is to offer at cost.

#[path = "support/check.rs"]
mod check;
#[path = "support/market.rs"]
mod market;
#[path = "support/matlab.rs"]
mod matlab;
#[path = "support/matpower.rs"]
mod matpower;
#[path = "support/text.rs"]
mod text;

use bilevel::prelude::*;
use check::{Outcome, Result, best, converged, ensure, outcomes, size};
use market::{Branch, Bus, Generator, Grid};
use text::Text;

/// The cap on offers, as a multiple of the dearest generator's cost. Without one, a firm that the
/// grid cannot do without would ask for any price.
const CAP: f64 = 2.0;

fn main() -> std::process::ExitCode {
    check::with_arguments(|arguments| match arguments {
        [] => made_up(),
        [path, list @ ..] if list.len() <= 1 && !path.starts_with('-') => {
            let matpower::Case { grid, notes } = matpower::read(&Text::read(path)?)?;
            notes.iter().for_each(|note| println!("note: {note}"));
            let firm = list.first().map_or(Ok(every_fourth(&grid)), |list| listed(&grid, list))?;
            bid(&grid, &firm).map(drop)
        }
        _ => Err("usage: market_bidding [CASE.m [GENERATORS, as in 2,5,9]]".into()),
    })
}

fn every_fourth(grid: &Grid) -> Vec<usize> {
    (0..grid.generators.len()).filter(|&g| grid.generators[g].range[1] > 0.0).step_by(4).collect()
}

fn listed(grid: &Grid, list: &str) -> Result<Vec<usize>> {
    let mut firm = Vec::new();
    for word in list.split(',').flat_map(str::split_whitespace) {
        let found = grid.generators.iter().position(|unit| Ok(unit.number) == word.parse());
        let unknown = || format!("{word:?} is not the row of a generator that is in the market");
        firm.push(found.ok_or_else(unknown)?);
    }
    firm.sort_unstable();
    firm.dedup();
    Ok(firm)
}

/// The least and the most that each of the firm's generators may ask.
fn offer_limits(grid: &Grid, firm: &[usize]) -> (Vec<f64>, f64) {
    let dearest = grid.generators.iter().map(|unit| unit.cost).fold(0.0, f64::max);
    (firm.iter().map(|&g| grid.generators[g].cost).collect(), CAP * dearest)
}

/// Prints the market under the firm's best offers, beside the market under offers at cost.
fn bid(grid: &Grid, firm: &[usize]) -> Result<Outcome> {
    ensure(!firm.is_empty(), "the firm owns a generator")?;
    let ((costs, cap), buses) = (offer_limits(grid, firm), grid.buses.len());
    let (branches, generators) = (grid.branches.len(), grid.generators.len());
    println!("{buses} buses, {branches} branches, {generators} generators");
    println!("the firm owns {}, and may ask up to {cap:.2} $/MWh\n", firm.len());

    let problem = grid.bidding(firm)?.x_bounds(&costs, cap);
    let honest = Solver::new().best_response(&problem, &costs)?;
    if honest.status != Status::Converged {
        return Err(format!("with offers at cost, the market ended as {:?}", honest.status).into());
    }
    let solution = Solver::new().solve(&problem)?;
    let [before, after] = [&honest.multipliers, &solution.lower_multipliers]
        .map(|multipliers| multipliers[multipliers.len() - buses..].to_vec());
    let offers = converged(solution)?;

    println!("                   firm's profit    loads' bill");
    for (policy, objective, prices) in [
        ("offers at cost", honest.upper_objective, &before),
        ("bilevel offers", offers.objective, &after),
    ] {
        let bill: f64 = grid.buses.iter().zip(prices).map(|(bus, price)| bus.load * price).sum();
        // Adding zero turns -0 into 0.
        let profit = (-100.0 * objective).round() / 100.0 + 0.0;
        println!("{policy:<15} {profit:>12.2} $/h {bill:>10.0} $/h");
    }
    println!("\ngenerator    bus     cost    offer    price in $/MWh         output in MW");
    for (&g, offer) in firm.iter().zip(&offers.x) {
        let Generator { number, bus, cost, .. } = grid.generators[g];
        print!("{number:>9} {:>6} {cost:>8.2} {offer:>8.2} ", grid.buses[bus].number);
        print!("{:>7.2} -> {:>6.2} ", before[bus], after[bus]);
        println!("{:>10.1} -> {:>6.1}", honest.y[g], offers.y[g]);
    }
    Ok(offers)
}

/// Towns in a ring, each with a generator. Power gets dearer on the way round, and the lines are
/// too weak to carry all the cheap power to the far side.
fn ring(towns: usize) -> Grid {
    let (mut grid, mut random) = (Grid::default(), fastrand::Rng::with_seed(0));
    for i in 0..towns {
        let (number, to) = (i + 1, (i + 1) % towns);
        let (load, reactance) = (80.0 + 40.0 * random.f64(), 0.05 + 0.05 * random.f64());
        let cost = 15.0 + 30.0 * (i as f64 + random.f64()) / towns as f64;
        grid.buses.push(Bus { number, load, reference: i == 0 });
        grid.generators.push(Generator { number, bus: i, cost, range: [0.0, 180.0] });
        let (susceptance, range) = (1.0 / reactance, [-90.0, 90.0]);
        grid.branches.push(Branch { from: i, to, susceptance, offset: 0.0, range });
    }
    grid
}

fn made_up() -> Result {
    let grid = ring(size(12, 5));
    let firm = every_fourth(&grid);
    let offers = bid(&grid, &firm)?;

    let (costs, cap) = offer_limits(&grid, &firm);
    let marked_up = |markup| costs.iter().map(|cost| cap.min(cost + markup)).collect::<Vec<_>>();
    let uniform = outcomes(&grid.bidding(&firm)?, check::grid(0.0, cap, 21).map(marked_up))?;
    let profit = -best(&uniform)?.objective;
    println!("\nthe best of {} uniform markups earns {profit:.2} $/h", uniform.len());
    ensure(offers.objective < uniform[0].objective, "the offers beat offering at cost")?;
    ensure(-offers.objective >= (1.0 - 1e-6) * profit, "no uniform markup beats the offers")
}
