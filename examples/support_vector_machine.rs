//! Chooses a support vector machine's C on the breast cancer data.
//!
//! The follower trains the machine, with a constraint for the margin of each sample:
//!
//! ```text
//! minimise |w|² / 2 + C Σ slackᵢ  subject to  labelᵢ (w · rowᵢ + b) >= 1 - slackᵢ,  slack >= 0.
//! ```
//!
//! The leader picks log₁₀ C to minimise the logistic loss on a validation set, which stands in
//! smoothly for the number of mistakes. The baseline is a grid search.

#[path = "support/check.rs"]
mod check;
#[path = "support/data.rs"]
mod data;
#[path = "support/plot.rs"]
mod plot;

use bilevel::prelude::*;
use bilevel::vector::{logistic_loss, norm_squared, sum};
use check::{Outcome, Result, best, converged, ensure, grid, outcomes, size};
use plot::{BASELINE, Chart, MUTED, RESULT};
use plotters::chart::SeriesLabelPosition::UpperRight;

/// The limits of log₁₀ C.
const LOW: f64 = -3.0;
const HIGH: f64 = 2.0;

fn main() -> Result {
    let count = size(200, 120);
    let parts = data::breast_cancer().split([count, 169, 200], 0);
    let [train, validation, test] = data::standardise(parts);
    let (rows, validation_rows) = (train.matrix_with_ones(), validation.matrix_with_ones());

    // y holds w, then b, then the slacks.
    let width = train.width();
    let floor = [vec![f64::NEG_INFINITY; width + 1], vec![0.0; count]].concat();
    let problem = Problem::new(1, floor.len())
        .upper(|_, y| {
            let scores = matvec(&validation_rows, &y[..=width]);
            logistic_loss(&scores, &validation.targets) / validation.count() as f64
        })
        .lower(|x, y| {
            let c = Var::from(10.0).powf(x[0]);
            norm_squared(&y[..width]) / 2.0 + c * sum(&y[width + 1..])
        })
        .lower_constraints(|_, y| {
            let (scores, slacks) = (matvec(&rows, &y[..=width]), &y[width + 1..]);
            (0..count).map(|i| 1.0 - slacks[i] - train.targets[i] * scores[i]).collect::<Vec<_>>()
        })
        .x_bounds(LOW, HIGH)
        .y_bounds(floor, f64::INFINITY);
    let tuned = converged(Solver::new().solve(&problem)?)?;
    let searched = outcomes(&problem, grid(LOW, HIGH, 11).map(|x| [x]))?;
    let baseline = best(&searched)?;

    println!("                   C   validation loss   test loss   test accuracy");
    for (method, outcome) in [("grid search", baseline), ("bilevel", &tuned)] {
        let scores = matvec(&test.matrix_with_ones(), &outcome.y[..=width]);
        let loss = logistic_loss(&scores, &test.targets).value() / test.count() as f64;
        let right = 100.0 * data::mean(scores.iter().zip(&test.targets).map(|(s, t)| s * t > 0.0));
        let (c, seen) = (10f64.powf(outcome.x[0]), outcome.objective);
        println!("{method:<12} {c:>7.4} {seen:>17.5} {loss:>11.5} {right:>13.1} %");
    }
    ensure(tuned.objective <= baseline.objective, "no C of the grid validates better")?;

    plot::figure("support_vector_machine", 700, (1, 1), |panels| {
        let point = |outcome: &Outcome| (outcome.x[0], outcome.objective);
        let curve = outcomes(&problem, grid(LOW, HIGH, size(101, 21)).map(|x| [x]))?;
        let x = ("log₁₀ C", LOW - 0.1..HIGH + 0.1);
        let y = ("validation loss", plot::range(curve.iter().map(|s| s.objective)));
        let mut chart = Chart::new(&panels[0], "Choosing C on the breast cancer data", x, y)?;
        chart.line("fine sweep", MUTED, curve.iter().map(point))?;
        chart.dots("bilevel", (RESULT, 14), [point(&tuned)])?;
        chart.dots("grid search", (BASELINE, 7), searched.iter().map(point))?;
        chart.legend(UpperRight)
    })
}
