//! Prox terms on either level, with and without weights that the leader chooses.

use crate::*;
use bilevel::prox::*;

/// Asserts that `term`'s prox takes `point` to `image`, as the leader's term and as the follower's.
#[track_caller]
fn on_both_levels(term: impl Prox<f64>, point: &[f64], image: &[f64]) {
    let n = point.len();
    // The follower copies x, so the leader solves the prox problem.
    let leading =
        Problem::new(n, n).upper(|_, y| miss(y, point)).lower(|x, y| miss(y, x)).x_prox(&term);
    solves(&leading, image, image);
    solves(&leading.y_bounds(-100.0, 100.0), image, image);
    // The leader gets both of its wishes at x = point.
    let following = Problem::new(n, n)
        .upper(|x, y| miss(x, point) + miss(y, image))
        .lower(|x, y| miss(y, x))
        .y_prox(&term);
    solves(&following, point, image);
    solves(&following.lower_constraints(|_, y| [y[0] - 100.0]), point, image);
}

#[test]
fn sets_and_norms_on_both_levels() -> Result<(), Error> {
    on_both_levels(Simplex::new(1.0)?, &[0.5, 0.9, -1.0], &[0.3, 0.7, 0.0]);
    on_both_levels(L2Ball::around(vec![1.0, 1.0], 2.0)?, &[4.0, 5.0], &[2.2, 2.6]);
    on_both_levels(SecondOrderCone::new(), &[1.0, 3.0, 4.0], &[3.0, 1.8, 2.4]);
    on_both_levels(L1Norm::new(1.0)?, &[3.0, -0.5, -2.0], &[2.0, 0.0, -1.0]);
    on_both_levels(L1Ball::new(1.0)?, &[1.5, -1.0, 0.1], &[0.75, -0.25, 0.0]);
    on_both_levels(L2Norm::new(1.0)?, &[3.0, 4.0], &[2.4, 3.2]);
    on_both_levels(ElasticNet::new(1.0, 1.0)?, &[3.0, 0.5], &[1.0, 0.0]);
    on_both_levels(Huber::new(1.0)?, &[1.5, 4.0], &[0.75, 3.0]);
    on_both_levels(TotalVariation::new(1.0)?, &[0.0, 0.4, 5.0], &[0.7, 0.7, 4.0]);
    on_both_levels(NuclearNorm::new(1.0, 2, 2)?, &[3.0, 0.0, 0.0, 0.5], &[2.0, 0.0, 0.0, 0.0]);
    on_both_levels(PsdCone::new(2)?, &[1.0, 2.0, 2.0, 1.0], &[1.5; 4]);
    Ok(())
}

/// The follower takes the prox of x, and the leader is torn between x = `wish` and y = `target`.
fn torn<'a>(wish: &'a [f64], target: &'a [f64]) -> Problem<'a> {
    Problem::new(wish.len(), wish.len())
        .upper(move |x, y| miss(x, wish) + miss(y, target))
        .lower(|x, y| miss(y, x))
}

#[test]
fn the_leader_pulls_against_the_followers_term() -> Result<(), Error> {
    let cases = [
        // y = x - 1 in the first entry; the second stops at the kink.
        (
            torn(&[3.0, 2.0], &[4.0, -3.0]).y_prox(L1Norm::new(1.0)?).x_bounds(0.0, 9.0),
            [4.0, 1.0],
            [3.0, 0.0],
        ),
        // y = x / 2.
        (torn(&[1.0, 0.0], &[3.0, 5.0]).y_prox(SquaredL2Norm::new(1.0)?), [2.0, 2.0], [1.0, 1.0]),
        // y₀ - y₁ = x₀ - x₁, and y sums to 1.
        (torn(&[2.0, 2.0], &[1.0, 0.0]).y_prox(Simplex::new(1.0)?), [2.25, 1.75], [0.75, 0.25]),
        // y = x / |x|, and the pull on y₁ drives x₁ to its bound.
        (
            torn(&[2.0, 0.0], &[0.0, 8.0])
                .y_prox(L2Ball::new(1.0)?)
                .x_bounds([2.0, 0.0], [2.0, 1.5]),
            [2.0, 1.5],
            [0.8, 0.6],
        ),
    ];
    for (problem, x, y) in cases {
        solves(&problem, &x, &y);
        solves(&problem.lower_constraints(|_, y| [y[0] - 100.0]), &x, &y);
    }
    Ok(())
}

#[test]
fn a_linear_follower_on_a_simplex() -> Result<(), Error> {
    let toll = Problem::new(1, 2)
        .upper(|x, y| -x[0] * y[0])
        .lower(|x, y| (1.0 + x[0]) * y[0] + 4.0 * y[1]);
    solves(&toll.y_prox(Simplex::new(1.0)?).x_bounds(0.0, 10.0), &[3.0], &[1.0, 0.0]);
    Ok(())
}

#[test]
fn bounds_and_a_term_give_the_prox_of_their_sum() -> Result<(), Error> {
    let nearest = Problem::new(0, 2).upper(|_, y| y[0]).lower(|_, y| miss(y, &[3.0, 4.0]));
    solves(&nearest.clone().y_prox(L1Norm::new(1.0)?).y_bounds(-1.0, 2.5), &[], &[2.0, 2.5]);
    solves(&nearest.clone().y_prox(L2Ball::new(1.0)?).y_bounds(-1.0, [1.0, 0.6]), &[], &[0.8, 0.6]);
    let empty = nearest.clone().y_prox(Simplex::new(1.0)?).y_bounds(2.0, 3.0);
    let short = nearest.y_prox(L1Norm::weighted(vec![1.0; 3])?);
    for problem in [empty, short] {
        assert!(matches!(
            Solver::new().solve(&problem),
            Err(Error::Term { part: bilevel::Part::YProx, .. })
        ));
    }
    Ok(())
}

/// The follower shrinks (3, -4, 1), and the leader wants `target`.
fn shrinking(nx: usize, target: &[f64]) -> Problem<'_> {
    Problem::new(nx, 3).upper(move |_, y| miss(y, target)).lower(|_, y| miss(y, &[3.0, -4.0, 1.0]))
}

#[test]
fn weights_that_the_leader_chooses() -> Result<(), Error> {
    let one = shrinking(1, &[1.0, -3.0, 0.0]).y_prox_weighted(L1Norm::new(1.0)?, |x| x[0]);
    let each = shrinking(2, &[1.0, -3.5, 9.0])
        .y_prox_grouped(L1Norm::new(1.0)?, [[0], [1]], |x| x.to_vec());
    let groups =
        shrinking(2, &[1.5, -2.0, 0.75])
            .y_prox_grouped(L2Norm::new(1.0)?, [0..2, 2..3], |x| x.to_vec());
    // An elastic net: y = (|a| - x₀)₊ / (1 + x₁), with the sign of a.
    let mixed = shrinking(2, &[1.25, -1.75, 0.25])
        .lower(|x, y| miss(y, &[3.0, -4.0, 1.0]) + 0.5 * x[1] * dot(y, y))
        .y_prox_weighted(L1Norm::new(1.0)?, |x| x[0]);
    let variation =
        shrinking(1, &[2.0, -2.0, 0.0]).y_prox_weighted(TotalVariation::new(1.0)?, |x| x[0]);
    let cases: [(_, &[f64], _); 5] = [
        (one, &[1.5], [1.5, -2.5, 0.0]),
        (each, &[2.0, 0.5], [1.0, -3.5, 1.0]),
        (groups, &[2.5, 0.25], [1.5, -2.0, 0.75]),
        (mixed, &[0.5, 1.0], [1.25, -1.75, 0.25]),
        (variation, &[1.0], [2.0, -2.0, 0.0]),
    ];
    for (problem, x, y) in cases {
        let problem = problem.x_bounds(0.0, 10.0);
        solves(&problem, x, &y);
        solves(&problem.lower_constraints(|_, y| [y[0] - 100.0]), x, &y);
    }
    Ok(())
}

#[test]
fn a_start_where_the_weight_zeroes_y_is_left() -> Result<(), Error> {
    let problem =
        shrinking(1, &[1.0, -3.0, 0.0]).y_prox_weighted(L1Norm::new(1.0)?, |x| x[0].exp());
    for problem in [problem.clone(), problem.lower_constraints(|_, y| [y[0] - 100.0])] {
        for start in [1.5, 3.0, 8.0] {
            let solution = converged(Solver::new().start([start], [0.0; 3]).starts(1), &problem);
            assert_near(&solution.x, &[1.5_f64.ln()], 1e-4);
        }
    }
    Ok(())
}

#[test]
fn a_negative_weight_is_an_error() -> Result<(), Error> {
    let problem = shrinking(1, &[9.0, -9.0, 9.0]).y_prox_weighted(L1Norm::new(1.0)?, |x| x[0]);
    for start in [-1.0, 1.0] {
        let result = Solver::new().start([start], [0.0; 3]).solve(&problem);
        assert!(matches!(result, Err(Error::NegativeWeight { index: 0, .. })), "{result:?}");
    }
    solves(&problem.x_bounds(0.0, 5.0), &[0.0], &[3.0, -4.0, 1.0]);
    Ok(())
}

#[test]
fn a_solution_holds_the_followers_objective_with_its_weighted_term() {
    // With the weight x = 2, the follower shrinks 3 to 1, and pays 2 for each of its terms.
    let problem = Problem::new(1, 1)
        .upper(|_, y| miss(y, &[1.0]))
        .lower(|_, y| miss(y, &[3.0]))
        .x_bounds(0.0, 2.5)
        .y_bounds(-5.0, 5.0);
    let l1 = |weight| L1Norm::new(weight).unwrap();
    let weighted = converged(Solver::new(), &problem.clone().y_prox_weighted(l1(1.0), |x| x[0]));
    assert_near(&[weighted.lower_objective], &[4.0], 1e-6);

    let published = bilevel::paper::PenaltyMethod::dynamic(1e-4).solve(&problem.y_prox(l1(2.0)));
    let published = published.unwrap();
    assert_near(&[published.lower_objective], &[4.0], 1e-6);
    assert_eq!([weighted.bound, published.bound], [-INF; 2]);
}

/// The follower takes the point of a disc that is nearest to (x, 3), and the leader wants it to lie
/// towards (1, 1). Its pull across the rim dwarfs its slope along it.
#[test]
fn a_curved_term_under_a_strong_pull_is_certified() {
    for radius in [0.01, 0.1, 1.0] {
        let problem = Problem::new(1, 2)
            .upper(|x, y| {
                4.0 * (radius * x[0] - 3.0 * radius).powi(2) - 50.0 * (y[0] + y[1])
                    + radius * (x[0] - 3.0)
            })
            .lower(|x, y| miss(y, &[x[0], 3.0.into()]))
            .y_prox(L2Ball::new(radius).unwrap());
        // On the rim, y₀ + y₁ changes with x at the radius times `along`.
        let along = |x: f64| (9.0 - 3.0 * x) / (x * x + 9.0).powf(1.5);
        let slope = |x: f64| 8.0 * radius * (x - 3.0) - 50.0 * along(x) + 1.0;
        let solution = converged(Solver::new().start_x([2.0]).starts(1), &problem);
        assert_near(&[slope(solution.x[0])], &[0.0], 1e-3);
    }
}
