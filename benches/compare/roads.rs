//! The problems of `roads.py`. y holds flows by origin, and x tolls or added capacities.

use crate::{Fallible, folder::Folder};
use bilevel::prelude::*;

pub fn problem(folder: &Folder, widening: bool) -> Fallible<Problem<'static>> {
    let (total, arrivals) = (folder.sparse("total")?, folder.sparse("arrivals")?);
    let (links, demand) = (folder.vector("links")?, folder.vector("demand")?);
    let (chosen, most, expense) =
        (folder.vector("chosen")?, folder.vector("most")?, folder.vector("expense")?);
    let problem = Problem::new(chosen.len(), total.cols());

    // The drivers' total time, or else Beckmann's potential.
    let over_links = move |x: &[Var], y: &[Var], potential: bool| -> Var {
        let mut changes = vec![None; total.rows()];
        chosen.iter().zip(x).for_each(|(&a, &change)| changes[a as usize] = Some(change));
        let term =
            |((flow, change), &[free, b, power, capacity]): ((Var, Option<Var>), &[f64; 4])| {
                let width =
                    change.filter(|_| widening).map_or(capacity.into(), |added| added + capacity);
                let toll = change.filter(|_| potential && !widening);
                let weight = if potential { free * b / (power + 1.0) } else { free * b };
                toll.map_or(free.into(), |toll| toll + free) * flow
                    + weight * width * (flow / width).powf(power + 1.0)
            };
        matvec(&total, y).into_iter().zip(changes).zip(links.as_chunks().0).map(term).sum()
    };
    let total_time = over_links.clone();
    Ok(problem
        .upper(move |x, y| {
            total_time(x, y, false)
                + x.iter().zip(&expense).map(|(x, &c)| c * x.powi(2)).sum::<Var>()
        })
        .lower(move |x, y| over_links(x, y, true))
        .lower_equalities(move |_, y| {
            let staying = matvec(&arrivals, y).into_iter();
            staying.zip(&demand).map(|(flow, &trips)| flow - trips).collect::<Vec<_>>()
        })
        .x_bounds(0.0, most)
        .y_bounds(0.0, f64::INFINITY))
}
