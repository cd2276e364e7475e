//! The Rust half of `benches/compare/run`: `worker TASK THREADS FOLDER`.
//!
//! It reads the task's arrays from the folder, and prints the status. It writes `x`, `y`, the
//! follower's `multipliers` and a `summary` there: seconds, peak bytes and the objective.

mod everyday;
mod folder;
mod interdiction;
mod learning;
mod package;
mod program;
mod roads;

use bilevel::paper::{Family, Instance};
use bilevel::prelude::*;
use folder::Folder;
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

type Fallible<T> = Result<T, Box<dyn std::error::Error>>;

/// The most memory that this process has held, where the system tells.
fn peak_bytes() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kilobytes = status.split("VmHWM:").nth(1)?.split_whitespace().next()?;
    Some(1024.0 * kilobytes.parse::<f64>().ok()?)
}

/// The mean of `loss` over the samples, as a plain iterator sum.
fn mean(features: &Matrix, weights: &[Var], loss: impl Fn(usize, Var) -> Var) -> Var {
    let fit = matvec(features, weights);
    fit.iter().enumerate().map(|(i, &value)| loss(i, value)).sum::<Var>() / fit.len() as f64
}

/// The problems that are made up, or come with scikit-learn.
fn solve(task: &str, solver: &Solver, folder: &Folder) -> Fallible<Solution> {
    let vector = |name| folder.vector(name);
    let n = vector("n")?[0] as usize;
    let matrix =
        |name| vector(name).map(|data| Matrix::from_fn(data.len() / n, n, |i, j| data[i * n + j]));
    Ok(match task {
        "ridge" => {
            let (train, valid) = (matrix("train")?, matrix("valid")?);
            let logistic = |_, margin: Var| (-margin).softplus();
            let ridge = |x: &[Var], y: &[Var]| {
                x.iter().zip(y).map(|(x, y)| x.exp() * y.powi(2)).sum::<Var>()
            };
            let problem = Problem::new(n, n)
                .upper(|_, y| mean(&valid, y, logistic))
                .lower(|x, y| mean(&train, y, logistic) + 0.5 * ridge(x, y));
            solver.solve(&problem.x_bounds(-9.0, 2.0))?
        }
        "lasso" => {
            let (train, valid, seen, unseen) =
                (matrix("train")?, matrix("valid")?, vector("seen")?, vector("unseen")?);
            let problem = Problem::new(1, n)
                .upper(|_, y| 0.5 * mean(&valid, y, |i, fit| (fit - unseen[i]).powi(2)))
                .lower(|_, y| 0.5 * mean(&train, y, |i, fit| (fit - seen[i]).powi(2)))
                .y_prox_weighted(L1Norm::new(1.0)?, |x| x[0].exp());
            solver.solve(&problem.x_bounds(-7.0, 0.0))?
        }
        "logistic" => {
            let (train, valid) = (folder.sparse("train")?, folder.sparse("valid")?);
            let logistic = |_, margin: Var| (-margin).softplus();
            let problem = Problem::new(1, n)
                .upper(|_, y| mean(&valid, y, logistic))
                .lower(|x, y| mean(&train, y, logistic) + x[0].exp() * dot(y, y));
            solver.solve(&problem.x_bounds(-12.0, -4.0))?
        }
        "sparse" => {
            let entries: Vec<_> =
                (1..n).flat_map(|i| [(i - 1, i - 1, -1.0), (i - 1, i, 1.0)]).collect();
            let (difference, target) =
                (Matrix::from_triplets(n - 1, n, &entries)?, vector("target")?);
            let problem = Problem::new(n, n)
                .upper(|x, y| 0.5 * dot(y, y) - dot(&target, y) + 0.05 * dot(x, x))
                .lower(|x, y| {
                    0.5 * (dot(y, y) + bilevel::vector::norm_squared(&matvec(&difference, y)))
                        - dot(x, y)
                });
            solver.solve(&problem.y_bounds(0.0, f64::INFINITY))?
        }
        _ => {
            let family = if task == "qp" { Family::Qp } else { Family::Lp };
            // The peer's data replace those of the smallest instance.
            let mut it = Instance::new(family, 1, 0);
            (it.c, it.d, it.e) = (vector("c")?, vector("d")?, vector("e")?);
            (it.a, it.b, it.limits) = (matrix("a")?, matrix("b")?, vector("limits")?);
            solver.solve(&it.problem())?
        }
    })
}

fn main() -> Fallible<()> {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, task, threads, folder, ..] = &arguments[..] else {
        println!("benches/compare/run calls this program");
        return Ok(());
    };
    let (folder, mut solver) = (Folder(folder.into()), Solver::new().threads(threads.parse()?));
    if let Ok(starts) = folder.vector("starts") {
        solver = solver.starts(starts[0] as usize);
    }
    if let Ok(seconds) = folder.vector("time_limit") {
        solver = solver.time_limit(Duration::try_from_secs_f64(seconds[0])?);
    }
    if let Ok(goal) = folder.vector("goal") {
        solver = solver.observer(move |at, _, _| {
            match at.objective <= goal[0] && at.infeasibility <= 1e-4 {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }
        });
    }
    let report = |status: Status, time: Duration, objective, [x, y, multipliers]: [&[f64]; 3]| {
        println!("{status:?}");
        folder
            .write("summary", &[time.as_secs_f64(), peak_bytes().unwrap_or(f64::NAN), objective])?;
        folder.write("x", x)?;
        folder.write("y", y)?;
        folder.write("multipliers", multipliers)
    };

    let published = match task.as_str() {
        "tolls" | "widening" => Some(roads::problem(&folder, task == "widening")?),
        "delays" | "cuts" => Some(interdiction::problem(&folder, task == "cuts")?),
        "program" => Some(program::problem(&folder)?),
        _ => learning::problem(task, &folder)
            .or_else(|| everyday::problem(task, &folder))
            .or_else(|| package::problem(task, &folder))
            .transpose()?,
    };
    let found = match (published, folder.vector("respond_to")) {
        (Some(problem), Ok(x)) => {
            let began = Instant::now();
            let found = solver.best_response(&problem, &x)?;
            let point = [&x[..], &found.y, &found.multipliers];
            return report(found.status, began.elapsed(), found.upper_objective, point);
        }
        (Some(problem), Err(_)) => solver.solve(&problem)?,
        (None, _) => solve(task, &solver, &folder)?,
    };
    report(
        found.status,
        found.time,
        found.objective,
        [&found.x, &found.y, &found.lower_multipliers],
    )
}
