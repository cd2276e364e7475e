//! The models of `package.py`, as hand-written closures.

use crate::{Fallible, folder::Folder};
use bilevel::prelude::*;
use bilevel::vector::{least_squares, norm_squared, sum};

const INF: f64 = f64::INFINITY;

/// `None` for another table's task.
pub fn problem(task: &str, folder: &Folder) -> Option<Fallible<Problem<'static>>> {
    let build = match task.strip_prefix("package_")? {
        "ridge" => ridge,
        "tax" => tax,
        "tariff" => tariff,
        "tolls" => tolls,
        "capacity" => capacity,
        "patrols" => patrols,
        "controller" => controller,
        "truss" => truss,
        "lasso" => lasso,
        _ => return None,
    };
    Some(build(folder))
}

/// A least-squares fit that is judged on a second sample, without its penalty.
fn regression(folder: &Folder) -> Fallible<Problem<'static>> {
    let (train, valid) = (folder.matrix("train")?, folder.matrix("valid")?);
    let (seen, unseen) = (folder.vector("seen")?, folder.vector("unseen")?);
    Ok(Problem::new(1, train.cols())
        .upper(move |_, y| 2.0 * least_squares(&matvec(&valid, y), &unseen))
        .lower(move |_, y| 2.0 * least_squares(&matvec(&train, y), &seen)))
}

fn ridge(folder: &Folder) -> Fallible<Problem<'static>> {
    Ok(regression(folder)?.add_lower(|x, y| x[0] * norm_squared(y)).x_bounds(0.01, 100.0))
}

fn lasso(folder: &Folder) -> Fallible<Problem<'static>> {
    Ok(regression(folder)?.y_prox_weighted(L1Norm::new(1.0)?, |x| x[0]).x_bounds(10.0, 400.0))
}

fn tax(folder: &Folder) -> Fallible<Problem<'static>> {
    let (cost, dirt) = (folder.vector("cost")?, folder.vector("dirt")?);
    let problem = Problem::new(1, cost.len());
    let burden = move |tax: Var, y: &[Var]| dot(&cost, y) + norm_squared(y) + tax * dot(&dirt, y);
    let social = burden.clone();
    Ok(problem
        .upper(move |x, y| social(3.0.into(), y) + 0.1 * x[0].powi(2))
        .lower(move |x, y| burden(x[0], y))
        .lower_equalities(|_, y| [sum(y) - 10.0])
        .x_bounds(0.0, 10.0)
        .y_bounds(0.0, 3.0))
}

fn tariff(folder: &Folder) -> Fallible<Problem<'static>> {
    let habit = folder.vector("habit")?;
    let (hours, need) = (habit.len(), habit.iter().sum::<f64>());
    Ok(Problem::new(hours, hours)
        .upper(|x, y| norm_squared(y) + 0.1 * norm_squared(x))
        .lower(move |x, y| dot(x, y) + 2.0 * least_squares(y, &habit))
        .lower_equalities(move |_, y| [sum(y) - need])
        .x_bounds(-1.0, 1.0)
        .y_bounds(0.0, INF))
}

fn tolls(folder: &Folder) -> Fallible<Problem<'static>> {
    let (free, slope) = (folder.vector("free")?, folder.vector("slope")?);
    let problem = Problem::new(free.len(), free.len());
    let time = move |share: f64, y: &[Var]| {
        dot(&free, y) + share * y.iter().zip(&slope).map(|(y, s)| y.powi(2) * s).sum::<Var>()
    };
    let total = time.clone();
    Ok(problem
        .upper(move |x, y| total(1.0, y) + 0.01 * norm_squared(x))
        .lower(move |x, y| time(0.5, y) + dot(x, y))
        .lower_equalities(|_, y| [sum(y) - 10.0])
        .x_bounds(0.0, 5.0)
        .y_bounds(0.0, INF))
}

fn capacity(folder: &Folder) -> Fallible<Problem<'static>> {
    let (sun, load) = (folder.vector("sun")?, folder.vector("load")?);
    let hours = sun.len();
    let fuel = move |y: &[Var]| sum(&y[hours..]) + norm_squared(&y[hours..]);
    Ok(Problem::new(1, 2 * hours)
        .upper(move |x, y| 8.0 * x[0] + fuel(y))
        .lower(move |_, y| fuel(y))
        .lower_constraints(move |x, y| Vec::from_iter((0..hours).map(|t| y[t] - sun[t] * x[0])))
        .lower_equalities(move |_, y| {
            Vec::from_iter((0..hours).map(|t| y[t] + y[hours + t] - load[t]))
        })
        .x_bounds(0.0, 10.0)
        .y_bounds(0.0, INF))
}

fn patrols(folder: &Folder) -> Fallible<Problem<'static>> {
    let worth = folder.vector("worth")?;
    let problem = Problem::new(worth.len(), worth.len());
    let damage = move |x: &[Var], y: &[Var]| {
        dot(&Vec::from_iter(x.iter().zip(&worth).map(|(x, worth)| (1.0 - x) * worth)), y)
    };
    Ok(problem
        .upper(damage.clone())
        .upper_constraints(|x, _| [sum(x) - 2.0])
        .lower(move |x, y| norm_squared(y) - damage(x, y))
        .lower_equalities(|_, y| [sum(y) - 1.0])
        .x_bounds(0.0, 1.0)
        .y_bounds(0.0, INF))
}

fn controller(folder: &Folder) -> Fallible<Problem<'static>> {
    let (model, plant) = (folder.matrix("model")?, folder.matrix("plant")?);
    let (steps, target) = (model.cols(), vec![1.0; model.rows()]);
    let error = move |system: &Matrix, y: &[Var]| 2.0 * least_squares(&matvec(system, y), &target);
    let predicted = error.clone();
    Ok(Problem::new(1, steps)
        .upper(move |_, y| error(&plant, y))
        .lower(move |x, y| predicted(&model, y) + x[0] * norm_squared(y))
        .x_bounds(0.01, 10.0)
        .y_bounds(-2.0, 2.0))
}

fn truss(folder: &Folder) -> Fallible<Problem<'static>> {
    let (strain, force) = (folder.matrix("strain")?, folder.vector("force")?);
    let problem = Problem::new(strain.rows(), strain.cols());
    let work = move |y: &[Var]| dot(&force, y);
    let compliance = work.clone();
    Ok(problem
        .upper(move |_, y| compliance(y))
        .upper_constraints(|x, _| [sum(x) - x.len() as f64])
        .lower(move |x, y| {
            0.5 * matvec(&strain, y).iter().zip(x).map(|(e, x)| x * e.powi(2)).sum::<Var>()
                - work(y)
        })
        .x_bounds(0.1, 5.0))
}
