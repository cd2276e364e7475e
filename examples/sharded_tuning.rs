//! Tunes the ridge weight of a logistic regression whose samples are spread over MPI ranks.
//!
//! ```sh
//! cargo build --release --features mpi --example sharded_tuning
//! mpirun -n 2 target/release/examples/sharded_tuning [SEED]
//! ```

#[path = "support/check.rs"]
mod check;

use bilevel::mpi::{self, Threading, traits::Communicator};
use bilevel::prelude::*;
use bilevel::vector::{logistic_loss, norm_squared};
use check::{Result, best, ensure, grid, outcomes, size, with_arguments};
use std::process::ExitCode;

/// The loss on the made-up samples with these numbers. Real code would read its own file here.
fn loss_on(numbers: impl Iterator<Item = usize>, width: usize) -> impl Fn(&[Var]) -> Var {
    let mut randoms = Vec::from_iter(numbers.map(|number| fastrand::Rng::with_seed(number as u64)));
    let features = faer::Mat::from_fn(randoms.len(), width, |i, _| randoms[i].f64() - 0.5);
    let label = |(i, random): (usize, &mut fastrand::Rng)| {
        (features[(i, 0)] + 4.0 * (random.f64() - 0.5)).signum()
    };
    let labels = Vec::from_iter(randoms.iter_mut().enumerate().map(label));
    let features = Matrix::from(features);
    move |model| logistic_loss(&matvec(&features, model), &labels)
}

fn main() -> ExitCode {
    with_arguments(tune)
}

fn tune(arguments: &[String]) -> Result {
    let seed: u16 = arguments.first().map_or(Ok(0), |seed| seed.parse())?;
    // The solver may use more threads, but calls MPI from this one only.
    let (universe, _) =
        mpi::initialize_with_threading(Threading::Funneled).ok_or("MPI is in use")?;
    let world = universe.world();
    let (rank, ranks) = (world.rank() as usize, world.size() as usize);

    let (count, width) = size((40_000, 600), (2_000, 30));
    let own = |split: usize| {
        (0..count)
            .skip(rank)
            .step_by(ranks)
            .map(move |i| (2 * usize::from(seed) + split) * count + i)
    };
    let (training, validation) = (loss_on(own(0), width), loss_on(own(1), width));
    let problem = Problem::new(1, width)
        .upper(|_, w| validation(w) / count as f64)
        // Each rank adds its share of the penalty, so that the sum holds it once.
        .lower(|x, w| training(w) + x[0].exp() * norm_squared(w) / ranks as f64)
        .x_bounds(0.0, 10.0)
        .summed_over(&world);

    let tuned = Solver::new().threads(1).progress(std::io::stdout()).solve(&problem)?;
    let searched = outcomes(&problem, grid(0.0, 10.0, 6).map(|x| [x]))?;
    let baseline = best(&searched)?.objective;
    if rank == 0 {
        println!(
            "validation loss on {ranks} ranks: {:.6}, and {baseline:.6} by grid search",
            tuned.objective
        );
    }
    ensure(
        tuned.status == Status::Converged && tuned.objective <= baseline,
        "tuning beats the grid",
    )
}
