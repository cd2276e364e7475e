//! A `Grid` of `interdiction.py`, whose leader delays arcs or cuts them.

use crate::{Fallible, folder::Folder};
use bilevel::prelude::*;

pub fn problem(folder: &Folder, cuts: bool) -> Fallible<Problem<'static>> {
    let (incidence, sizes) = (folder.sparse("incidence")?, folder.vector("sizes")?);
    let (delays, costs) = (folder.vector("delays")?, folder.vector("costs")?);
    let (n, budget) = (costs.len(), folder.vector("budget")?[0]);
    let problem = Problem::new(n, n)
        .upper_constraints(move |x, _| [dot(&costs, x) - budget])
        .x_bounds(0.0, 1.0)
        .x_integer(0..n)
        .y_bounds(0.0, f64::INFINITY);
    let outflows = move |y: &[Var]| matvec(&incidence, y);
    if cuts {
        let (flow, same) = (outflows.clone(), outflows.clone());
        let room = move |x: &[Var], y: &[Var]| {
            Vec::from_iter((0..n).map(|a| y[a] - sizes[a] * (1.0 - x[a])))
        };
        return Ok(problem
            .upper(move |_, y| flow(y)[0])
            .lower(move |_, y| -same(y)[0])
            .lower_constraints(room)
            .lower_equalities(move |_, y| outflows(y).split_off(1)));
    }
    let trip = move |x: &[Var], y: &[Var]| {
        (0..n).map(|a| (sizes[a] + delays[a] * x[a]) * y[a]).sum::<Var>()
    };
    let same = trip.clone();
    Ok(problem.upper(move |x, y| -same(x, y)).lower(trip).lower_equalities(move |_, y| {
        let mut rows = outflows(y);
        rows[0] -= 1.0;
        rows
    }))
}
