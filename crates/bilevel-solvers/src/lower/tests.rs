use super::*;
use crate::numerics::tests::{entries, vector};
use crate::numerics::{Columns, Meter};
use crate::problem::{Iterate, Survey};
use crate::report::progress::UNWATCHED;
use bilevel_core::{Problem, Var, internal::Model};

/// The minimum is planted, with multipliers on half of the active constraints.
#[test]
fn every_solver_finds_the_minimum_of_a_degenerate_convex_programme() {
    for seed in 0..60 {
        let (random, n) = (&mut fastrand::Rng::with_seed(seed), 2 + seed as usize);
        let (matrix, planted) =
            (Columns::new(n, n, &entries(random, (n, n), 3 * n)), vector(random, n));
        let multipliers = Vec::from_iter((0..n).map(|i| f64::from(i % 4 == 0)));
        let gradient =
            Vec::from_iter((0..n).map(|j| planted[j].exp() + matrix.dot(j, &multipliers)));
        let problem = Problem::new(0, n)
            .upper(|_, y| y[0])
            .lower(|_, y| (0..n).map(|j| y[j].exp() - gradient[j] * y[j]).sum())
            .lower_constraints(|_, y| {
                let mut values = Vec::from_iter((0..n).map(|i| Var::from(-f64::from(i % 2 == 1))));
                for (i, j, entry) in matrix.entries() {
                    values[i as usize] += entry * (y[j as usize] - planted[j as usize]);
                }
                values
            });
        let (model, meter) = (&Model::new(&problem, None).unwrap(), &Meter::unlimited());
        let survey = Survey::of(model, meter).unwrap();
        let context = survey.context(model, 1e-9, &UNWATCHED);
        assert_eq!(solvers(&context, Guess::Far)[0].name, "interior");
        for kind in solvers(&context, Guess::Far) {
            let oracle = &mut context.oracle(&survey.scale, meter);
            let mut w = survey.scale.scaled(&Iterate::new(model, &model.start));
            let accuracy = Accuracy::from(1e-10);
            let status = (kind.build)(context, oracle).solve(oracle, &[], &mut w.v, accuracy);
            let error = crate::numerics::distance(&survey.scale.unscaled(w).v, &planted);
            let solved = status.unwrap() == LowerStatus::Solved;
            assert!(solved && error < 1e-5, "{} {seed}: {error}", kind.name);
        }
    }
}

/// The follower wishes for 1, 2, 3 and so on, and may have `(1 + x₀) y <= 2 + x₁` of each. So x moves
/// its matrix, its right-hand side and its curvature.
#[test]
fn a_sweep_follows_every_kind_of_change() {
    let n = 70;
    let problem = Problem::new(3, n)
        .upper(|_, y| y[0])
        .lower(|x, y| (0..n).map(|j| (1.0 + x[2]) * (y[j] - (1 + j % 5) as f64).powi(2)).sum())
        .lower_constraints(|x, y| Vec::from_iter(y.iter().map(|y| (1.0 + x[0]) * y - 2.0 - x[1])))
        .y_bounds(0.0, 9.0);
    let (model, meter) = (&Model::new(&problem, None).unwrap(), &Meter::unlimited());
    let survey = Survey::of(model, meter).unwrap();
    let context = survey.context(model, 1e-9, &UNWATCHED);
    let oracle = &mut context.oracle(&survey.scale, meter);
    let mut lower = Lower::for_guess(context, oracle, Guess::Sweep);
    assert_eq!(lower.name, "simplex");
    let (mut random, mut point) = (fastrand::Rng::with_seed(0), Iterate::new(model, &model.start));
    for _ in 0..40 {
        point.v[random.usize(..3)] = f64::from(random.u8(..4));
        point = lower.respond(oracle, &point, 1e-9).unwrap().unwrap().iterate;
        let (x, most) = (&point.v[..3], (2.0 + point.v[1]) / (1.0 + point.v[0]));
        for (j, wish) in (0..n).map(|j| (j, (1 + j % 5) as f64)) {
            let multiplier = 2.0 * (1.0 + x[2]) * (wish - most).max(0.0) / (1.0 + x[0]);
            assert!((point.v[3 + j] - wish.min(most)).abs() < 1e-8, "{x:?}");
            assert!((point.v[3 + n + j] - multiplier).abs() < 1e-7, "{x:?}");
        }
    }
    point.v[1] = -3.0;
    assert_eq!(lower.respond(oracle, &point, 1e-9).unwrap().err(), Some(LowerStatus::Infeasible));
}
