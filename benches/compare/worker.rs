//! The Rust half of `benches/compare/run`: `worker TASK THREADS FOLDER`.
//!
//! It reads the task's arrays from the folder, as raw little-endian `f64` in row-major order, and
//! writes `result` there: convergence, seconds, peak bytes and the objective, then x and y.

#[path = "../../examples/support/families.rs"]
#[allow(dead_code)]
mod families;

use bilevel::prelude::*;
use families::{Family, Instance};
use std::path::Path;

type Fallible<T> = Result<T, Box<dyn std::error::Error>>;

fn read(folder: &Path, name: &str) -> Fallible<Vec<f64>> {
    Ok(std::fs::read(folder.join(name))?
        .as_chunks()
        .0
        .iter()
        .copied()
        .map(f64::from_le_bytes)
        .collect())
}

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

fn solve(task: &str, solver: &Solver, folder: &Path) -> Fallible<Solution> {
    let vector = |name| read(folder, name);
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
            let (c, d, e, limits) = (vector("c")?, vector("d")?, vector("e")?, vector("limits")?);
            solver.solve(
                &Instance { family, c, d, e, a: matrix("a")?, b: matrix("b")?, limits }.problem(),
            )?
        }
    })
}

fn main() -> Fallible<()> {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, task, threads, folder, ..] = &arguments[..] else {
        println!("benches/compare/run calls this program");
        return Ok(());
    };
    let mut solver = Solver::new().threads(threads.parse()?);
    if let Ok(starts) = read(folder.as_ref(), "starts") {
        solver = solver.starts(starts[0] as usize);
    }
    let solution = solve(task, &solver, folder.as_ref())?;
    let converged = f64::from(solution.status == Status::Converged);
    let summary = [
        converged,
        solution.time.as_secs_f64(),
        peak_bytes().unwrap_or(f64::NAN),
        solution.objective,
    ];
    let bytes: Vec<u8> = summary
        .iter()
        .chain(&solution.x)
        .chain(&solution.y)
        .flat_map(|v| v.to_le_bytes())
        .collect();
    Ok(std::fs::write(Path::new(folder).join("result"), bytes)?)
}
