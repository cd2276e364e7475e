//! The paper's algorithms, each run to its stopping test, and its measurements of a point.

#[path = "../examples/support/families.rs"]
#[allow(dead_code)]
mod families;

use bilevel::paper::{Constants, KktPoint, Minimax, MinimaxMethod, PenaltyMethod, hypergradient};
use bilevel::prelude::*;
use bilevel::prox::BoxSet;
use criterion::{Criterion, criterion_group, criterion_main};
use families::{Family, Instance};

fn minimax(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("minimax");
    let range = |low, high| BoxSet::uniform(low, high).unwrap();
    let convex = |x: &[Var], y: &[Var]| (x[0] - 1.0).powi(2) + 2.0 * x[0] * y[0] - y[0] * y[0];
    let wavy = |x: &[Var], y: &[Var]| x[0].cos() + x[0] * y[0];
    for (name, method, game) in [
        (
            "algorithm_5",
            MinimaxMethod::strongly_convex_concave(2.0, 2.0, 3.0, 1e-8),
            Minimax::new(1, 1, convex, range(-2.0, 2.0), range(-2.0, 2.0)),
        ),
        (
            "algorithm_6",
            MinimaxMethod::nonconvex_concave(2.0, 0.1, 0.05),
            Minimax::new(1, 1, wavy, range(1.0, 3.0), range(-0.5, 0.5)),
        ),
    ] {
        group.bench_function(name, |b| {
            b.iter(|| assert_eq!(method.solve(&game).unwrap().status, Status::EpsilonKkt))
        });
    }
}

fn penalty(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("penalty");
    group.sample_size(10);
    let leader = Problem::new(1, 1)
        .upper(|x, y| 0.5 * (x[0] * x[0] - y[0]))
        .x_bounds(0.0, 1.0)
        .y_bounds(-1.0, 1.5);
    let copying = leader.clone().lower(|x, y| 0.5 * (y[0] - x[0]).powi(2));
    let capped = leader.lower(|_, y| -0.25 * y[0]).lower_constraints(|x, y| [0.25 * (y[0] - x[0])]);
    let printed = |constants| PenaltyMethod::new(0.25).constants(constants);
    let constrained = Constants::new(1.0, 0.0).constraints(0.0, 0.125f64.sqrt(), 0.5);
    let [qp, lp] = [Family::Qp, Family::Lp].map(|family| Instance::new(family, 100, 0));
    for (name, method, problem) in [
        ("algorithm_2", printed(Constants::new(1.0, 2.0)), copying),
        ("algorithm_4", printed(constrained), capped),
        ("dynamic_fast/qp", PenaltyMethod::dynamic(1e-4).fast(), qp.problem()),
        // At the paper's 1e-4, rounding decides whether the last stage ends.
        ("dynamic_fast/lp", PenaltyMethod::dynamic(1e-3).fast(), lp.problem()),
    ] {
        group.bench_function(name, |b| {
            b.iter(|| assert_eq!(method.solve(&problem).unwrap().status, Status::EpsilonKkt))
        });
    }
}

fn measurements(criterion: &mut Criterion) {
    let Instance { a, c, .. } = &Instance::new(Family::Qp, 100, 0);
    let problem = Problem::new(100, 100)
        .upper(|_, y| dot(c, y))
        .lower(|x, y| dot(x, &matvec(a, y)) + y.iter().map(|y| y.cosh()).sum::<Var>());
    let (x, y) = ([1.0; 100], [0.0; 100]);
    criterion
        .bench_function("hypergradient", |b| b.iter(|| hypergradient(&problem, &x, &y).unwrap()));
    let point = KktPoint::new(x, y, y, 10.0);
    criterion.bench_function("residuals", |b| b.iter(|| point.residuals(&problem).unwrap()));
}

criterion_group!(benches, minimax, penalty, measurements);
criterion_main!(benches);
