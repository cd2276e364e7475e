//! Learns the weight of a total-variation denoiser from one clean signal and its noisy copy.
//!
//! The follower denoises: it minimises `|y - noisy|² / 2 + weight Σ |y[i + 1] - y[i]|`. The leader
//! picks log₁₀ of the weight to bring y close to the clean signal. The baseline is a grid search,
//! and both are scored on a second signal. The program makes the signals and their noise.

#[path = "support/check.rs"]
mod check;
#[path = "support/plot.rs"]
mod plot;

use bilevel::prelude::*;
use bilevel::vector::least_squares;
use check::{Result, converged, ensure, grid, size};
use plot::{BASELINE, Chart, MUTED, RESULT};
use plotters::chart::SeriesLabelPosition::UpperRight;

/// The limits of log₁₀ of the weight.
const LOW: f64 = -2.0;
const HIGH: f64 = 2.0;
/// The mean number of samples between two jumps.
const RUN: usize = 50;
/// The standard deviation of the noise.
const NOISE: f64 = 0.3;

struct Signal {
    clean: Vec<f64>,
    noisy: Vec<f64>,
}

impl Signal {
    /// Random steps between -1 and 1, under Gaussian noise.
    fn new(len: usize, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut level = 0.0;
        let sample = |_| {
            if random.usize(..RUN) == 0 {
                level = 2.0 * random.f64() - 1.0;
            }
            // The Box-Muller transform.
            let radius = (-2.0 * (1.0 - random.f64()).ln()).sqrt();
            (level, level + NOISE * radius * (std::f64::consts::TAU * random.f64()).cos())
        };
        let (clean, noisy) = (0..len).map(sample).unzip();
        Self { clean, noisy }
    }

    /// The root mean squared error of an estimate.
    fn error(&self, estimate: &[f64]) -> f64 {
        let squares = estimate.iter().zip(&self.clean).map(|(a, b)| (a - b).powi(2));
        (squares.sum::<f64>() / estimate.len() as f64).sqrt()
    }
}

fn main() -> Result {
    let (train, test) = (Signal::new(size(5000, 500), 0), Signal::new(600, 1));
    let variation = TotalVariation::new(1.0)?;
    let problem = Problem::new(1, train.noisy.len())
        .upper(|_, y| least_squares(y, &train.clean))
        .lower(|_, y| least_squares(y, &train.noisy))
        .y_prox_weighted(&variation, |x| Var::from(10.0).powf(x[0]))
        .x_bounds(LOW, HIGH);
    let learnt = 10f64.powf(converged(Solver::new().solve(&problem)?)?.x[0]);

    // The follower's answer is a prox, so the denoiser needs no solver.
    let denoise = |signal: &Signal, weight: f64| {
        let mut estimate = signal.noisy.clone();
        variation.prox(weight, &mut estimate);
        estimate
    };
    let error = |signal: &Signal, weight: f64| signal.error(&denoise(signal, weight));
    let weights = grid(LOW, HIGH, 9).map(|x| 10f64.powf(x));
    let searched = weights.min_by(|&a, &b| error(&train, a).total_cmp(&error(&train, b)));
    let searched = searched.ok_or("the grid is empty")?;

    println!("              weight   training error   test error");
    for (method, weight) in [("no denoising", 0.0), ("grid search", searched), ("bilevel", learnt)]
    {
        let (seen, unseen) = (error(&train, weight), error(&test, weight));
        println!("{method:<13} {weight:>6.3} {seen:>16.5} {unseen:>12.5}");
    }
    ensure(
        error(&train, learnt) <= error(&train, searched),
        "no weight of the grid trains better",
    )?;
    ensure(error(&test, learnt) < error(&test, 0.0) / 2.0, "denoising halves the test error")?;

    plot::figure("total_variation", 700, (1, 1), |panels| {
        let series = |values: &[f64]| (0..).map(f64::from).zip(values.to_vec());
        let title = format!("An unseen signal, denoised with the learnt weight {learnt:.2}");
        let x = ("sample", 0.0..test.noisy.len() as f64);
        let mut chart =
            Chart::new(&panels[0], &title, x, ("value", plot::range(test.noisy.clone())))?;
        chart.dots("noisy", (MUTED, 3), series(&test.noisy))?;
        chart.line("clean", BASELINE, series(&test.clean))?;
        chart.line("denoised", RESULT, series(&denoise(&test, learnt)))?;
        chart.legend(UpperRight)
    })
}
