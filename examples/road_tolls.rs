//! Sets tolls on a town's motorway, knowing that each driver takes the route that is cheapest.
//!
//! The town is made up: a grid of one-way streets, whose middle row is a fast motorway. Commuters
//! drive from its western edge to the motorway's eastern end. Their equilibrium minimises
//! Beckmann's potential `Σ ∫ (time + toll) d flow`, so the traffic is one follower. The leader
//! minimises the mean travel time. The baselines are no tolls, the best uniform toll, and the
//! bound that a planner would reach who could dictate every route.

#[path = "support/check.rs"]
mod check;
#[path = "support/plot.rs"]
mod plot;

use bilevel::prelude::*;
use check::{Outcome, Result, best, converged, ensure, grid, outcome, outcomes, size};
use plot::{Area, BASELINE, INK, MUTED, RESULT};
use plotters::prelude::*;

/// Thousands of cars an hour that set out from each western junction.
const DEMAND: f64 = 2.0;
/// Tolls are measured in the minutes that a driver would spend to avoid them.
const MAX_TOLL: f64 = 10.0;

/// A column and a row of the grid. The motorway is row 0.
type Junction = (i32, i32);

struct Road {
    from: Junction,
    to: Junction,
    /// The time to drive it when it is empty.
    minutes: f64,
    capacity: f64,
}

impl Road {
    /// The congestion curve of the Bureau of Public Roads.
    fn time(&self, flow: Var) -> Var {
        self.minutes * (1.0 + 0.15 * (flow / self.capacity).powi(4))
    }

    /// The integral of `time` from zero to `flow`.
    fn potential(&self, flow: Var) -> Var {
        self.minutes * flow * (1.0 + 0.03 * (flow / self.capacity).powi(4))
    }
}

/// The motorway's sections from west to east, and then the streets.
fn town(sections: i32, junctions: &[Junction]) -> Vec<Road> {
    let motorway = |c| Road { from: (c, 0), to: (c + 1, 0), minutes: 2.0, capacity: 4.0 };
    let mut roads: Vec<Road> = (0..sections).map(motorway).collect();
    let mut random = fastrand::Rng::with_seed(0);
    for &(c, r) in junctions.iter().filter(|at| at.1 != 0) {
        // Streets lead east, or towards the motorway.
        for to in [(c + 1, r), (c, r - r.signum())].into_iter().filter(|to| to.0 <= sections) {
            let (minutes, capacity) = (3.0 + 2.0 * random.f64(), 2.0 + 2.0 * random.f64());
            roads.push(Road { from: (c, r), to, minutes, capacity });
        }
    }
    roads
}

fn main() -> Result {
    let (sections, reach) = size((6, 2), (3, 1));
    let column = |c| (-reach..=reach).map(move |r| (c, r));
    let junctions: Vec<Junction> = (0..=sections).flat_map(column).collect();
    let (roads, tolled) = (town(sections, &junctions), sections as usize);

    // x holds the motorway's tolls, and y the flow on each road.
    let over_roads = |y: &[Var], term: &dyn Fn(&Road, Var) -> Var| -> Var {
        roads.iter().zip(y).map(|(road, &flow)| term(road, flow)).sum()
    };
    let cars = DEMAND * column(0).count() as f64;
    let mean_time = |y: &[Var]| over_roads(y, &|road, flow| flow * road.time(flow)) / cars;
    let problem = Problem::new(tolled, roads.len())
        .upper(|_, y| mean_time(y))
        .lower(|x, y| over_roads(y, &Road::potential) + dot(x, &y[..tolled]))
        // What enters a junction leaves it, except at the destination.
        .lower_equalities(|_, y| {
            let surplus = |&at: &Junction| {
                let sign = |road: &Road| f64::from(road.to == at) - f64::from(road.from == at);
                let setting_out = if at.0 == 0 { DEMAND } else { 0.0 };
                setting_out + over_roads(y, &|road, flow| sign(road) * flow)
            };
            junctions.iter().filter(|&&at| at != (sections, 0)).map(surplus).collect::<Vec<_>>()
        })
        .x_bounds(0.0, MAX_TOLL)
        .y_bounds(0.0, f64::INFINITY);
    let tolls = converged(Solver::new().solve(&problem)?)?;
    let uniform = outcomes(&problem, grid(0.0, MAX_TOLL, 21).map(|toll| vec![toll; tolled]))?;
    let (free, uniform) = (&uniform[0], best(&uniform)?);
    let planner = outcome(&problem.lower(|_, y| mean_time(y)), &free.x)?;

    println!("                  mean trip   tolls from west to east, in minutes");
    let policies = [("no tolls", free), ("uniform toll", uniform), ("bilevel tolls", &tolls)];
    for (policy, traffic) in policies {
        println!("{policy:<15} {:>7.2} min   {:.2?}", traffic.objective, traffic.x);
    }
    println!("dictated routes {:>7.2} min", planner.objective);
    ensure(tolls.objective < uniform.objective, "the tolls beat every uniform toll of the grid")?;
    ensure(tolls.objective >= planner.objective, "the tolls respect the planner's bound")?;

    plot::figure("road_tolls", 660, (1, 2), |panels| {
        draw(&panels[0], "No tolls", &roads, free)?;
        plot::label(&panels[0], "Width is flow. Orange roads are jammed.", (400, 615))?;
        draw(&panels[1], "Bilevel tolls", &roads, &tolls)?;
        plot::label(&panels[1], "Numbers are tolls, in minutes.", (400, 615))
    })
}

/// A map of the traffic. A road counts as jammed if it takes half as long again as when empty.
fn draw(panel: &Area, policy: &str, roads: &[Road], traffic: &Outcome) -> Result {
    let map = plot::titled(panel, &format!("{policy}: {:.1} minutes a trip", traffic.objective))?;
    let pixel = |(c, r): Junction| (100 + 95 * c, 260 + 105 * r);
    for road in roads {
        map.draw(&PathElement::new([road.from, road.to].map(pixel), MUTED))?;
    }
    // In reverse, so that the motorway lies on top.
    for (road, &flow) in roads.iter().zip(&traffic.y).rev().filter(|(_, flow)| **flow > 0.01) {
        let colour = if road.time(flow.into()) > 1.5 * road.minutes { BASELINE } else { RESULT };
        let width = 2 + (3.5 * flow) as u32;
        map.draw(&PathElement::new([road.from, road.to].map(pixel), colour.stroke_width(width)))?;
        map.draw(&Circle::new(pixel(road.to), width / 2, colour.filled()))?;
    }
    for (road, toll) in roads.iter().zip(&traffic.x).filter(|(_, toll)| **toll > 0.0) {
        let (x, y) = pixel(road.from);
        plot::label(&map, &format!("{toll:.1}"), (x + 47, y - 34))?;
    }
    let homes = roads.iter().map(|road| road.from).filter(|at| at.0 == 0);
    let mut ends: Vec<_> = homes.map(|at| (pixel(at), "home", -60)).collect();
    ends.dedup();
    ends.push((pixel((traffic.x.len() as i32, 0)), "work", 60));
    for ((x, y), name, offset) in ends {
        map.draw(&Circle::new((x, y), 13, INK.filled()))?;
        plot::label(&map, name, (x + offset, y))?;
    }
    Ok(())
}
