//! Seeded programmes with a planted minimum, and the endings without one.

use super::*;
use crate::numerics::tests::{entries, vector};
use crate::numerics::{Columns, add_scaled, distance};
use faer::Mat;
use fastrand::Rng;

const INF: f64 = f64::INFINITY;

/// `Σ exp(tₖ) + ‖R t‖² / 2 + cost · t`, of which the last aggregates have only the cost.
struct Smooth {
    curved: usize,
    root: Columns,
    cost: Vec<f64>,
    meter: Meter,
}

impl Objective for Smooth {
    fn expand(&mut self, _: &[f64], t: &[f64], out: &mut Derivatives) -> Outcome<bool> {
        let gram = self.root.transpose().times(&self.root);
        out.diagonal =
            (0..t.len()).map(|k| if k < self.curved { t[k].exp() } else { 0.0 }).collect();
        out.gradient = gram.apply(t);
        [&out.diagonal, &self.cost]
            .into_iter()
            .for_each(|term| add_scaled(&mut out.gradient, 1.0, term));
        let (own, others): (Vec<_>, Vec<_>) = gram.entries().partition(|entry| entry.0 == entry.1);
        own.iter().for_each(|&(k, _, entry)| out.diagonal[k as usize] += entry);
        out.coupling = (!others.is_empty()).then(|| Columns::new(t.len() + 1, t.len(), &others));
        Ok(max_abs(&out.gradient).is_finite())
    }

    fn meter(&self) -> &Meter {
        &self.meter
    }
}

struct Planted {
    a: Columns,
    right: Vec<f64>,
    inequalities: usize,
    bounds: Vec<(f64, f64)>,
    t: Columns,
    objective: Smooth,
    /// The curved aggregates at every minimum.
    aggregates: Vec<f64>,
}

/// Blocks with dependent constraints, degenerate bounds, and fixed and free variables. Each variable
/// has an aggregate of its own, whose cost makes the planted point a KKT point.
fn planted(seed: u64) -> Planted {
    let random = &mut Rng::with_seed(seed);
    let (count, rows, columns, curved) =
        (random.usize(1..6), random.usize(1..9), random.usize(4..20), random.usize(1..7));
    let (m, n, mut matrix) = (count * rows, count * columns, Vec::new());
    for block in 0..count as u32 {
        let place = |(i, j, v): (u32, u32, f64)| {
            (
                i * count as u32 + block,
                j * count as u32 + block,
                if seed.is_multiple_of(2) { v.signum() } else { v },
            )
        };
        matrix.extend(entries(random, (rows, columns), 2 * columns).into_iter().map(place));
    }
    let (a, y, inequalities) =
        (Columns::new(m, n, &matrix), vector(random, n), random.usize(..=m / 2));
    let (mut right, mut multipliers) = (a.apply(&y), vector(random, m));
    for i in 0..inequalities {
        (right[i], multipliers[i]) =
            [(right[i], multipliers[i].abs()), (right[i] + 0.5, 0.0), (right[i], 0.0)][i % 3];
    }
    let mut shares = entries(random, (curved, n), n);
    shares.extend((0..n as u32).map(|j| (curved as u32 + j, j, 1.0)));
    let (t, coupled) =
        (Columns::new(curved + n, n, &shares), curved * usize::from(seed.is_multiple_of(3)));
    let root = Columns::new(2, curved + n, &entries(random, (2, curved), coupled));
    let mut objective =
        Smooth { curved, root, cost: vec![0.0; curved + n], meter: Meter::unlimited() };
    let (mut aggregates, mut at, mut bounds) = (t.apply(&y), Derivatives::default(), Vec::new());
    objective.expand(&y, &aggregates, &mut at).unwrap();
    for (j, &y) in y.iter().enumerate() {
        let kinds = [
            ((y, INF), 1.0),
            ((y, y + 2.0), 0.0),
            ((y - 1.0, y), -1.0),
            ((y, y), 0.3),
            ((y - 1.0, y + 3.0), 0.0),
            ((-INF, INF), 0.0),
        ];
        let (limits, reduced) = kinds[random.usize(..kinds.len())];
        bounds.push(limits);
        objective.cost[curved + j] = reduced - t.dot(j, &at.gradient) - a.dot(j, &multipliers);
    }
    aggregates.truncate(curved);
    Planted { a, right, inequalities, bounds, t, objective, aggregates }
}

impl Planted {
    fn polyhedron(&self) -> Polyhedron {
        Polyhedron::new(
            (&self.a, &blocks(&self.a)),
            (&self.right, self.inequalities),
            |j| self.bounds[j],
            &self.t,
        )
    }

    fn solve<'p>(&mut self, polyhedron: &'p Polyhedron) -> (Ending, Reduced<'p>) {
        let guess = Vec::from_iter(self.bounds.iter().map(|b| 0.0_f64.clamp(b.0, b.1)));
        let mut point = Reduced::new(polyhedron, &guess, &mut self.objective).unwrap().unwrap();
        (point.minimise(&mut self.objective, Some(1e-11)).unwrap(), point)
    }
}

#[test]
fn it_finds_a_planted_minimum_with_multipliers() {
    for seed in 0..1000 {
        let mut case = planted(seed);
        let polyhedron = case.polyhedron();
        let (ending, mut point) = case.solve(&polyhedron);
        assert_eq!(ending, Ending::Solved, "{seed}");
        point.refine();
        // Far below zero, an aggregate has so little curvature that only its gradient is determined.
        let mut pairs = point.aggregates().iter().zip(&case.aggregates);
        assert!(pairs.all(|(t, right)| (t - right).abs() * right.exp().min(1.0) < 1e-7), "{seed}");
        let (y, mut multipliers, mut at) =
            (point.y(), vec![0.0; case.right.len()], Derivatives::default());
        point.multipliers(&mut multipliers);
        case.objective.expand(y, &case.t.apply(y), &mut at).unwrap();
        for (j, &(low, high)) in case.bounds.iter().enumerate() {
            let gradient = case.t.dot(j, &at.gradient) + case.a.dot(j, &multipliers);
            assert!(
                (y[j] - (y[j] - gradient).clamp(low, high)).abs()
                    < 1e-9 * max_abs(&at.diagonal).max(10.0),
                "{seed}"
            );
        }
        for (i, (ay, right)) in case.a.apply(y).into_iter().zip(&case.right).enumerate() {
            let error =
                if i < case.inequalities { (right - ay).min(multipliers[i]) } else { right - ay };
            assert!(error.abs() < 1e-9, "{seed}");
        }
    }
}

/// Two variables with one constraint between them, and only these linear costs.
fn pair(right: f64, high: f64, cost: [f64; 2]) -> Planted {
    let (a, t) = (
        Columns::new(1, 2, &[(0, 0, 1.0), (0, 1, -1.0)]),
        Columns::new(2, 2, &[(0, 0, 1.0), (1, 1, 1.0)]),
    );
    let objective = Smooth {
        curved: 0,
        root: Columns::new(1, 2, &[]),
        cost: cost.to_vec(),
        meter: Meter::unlimited(),
    };
    Planted {
        a,
        right: vec![right],
        inequalities: 0,
        bounds: vec![(0.0, high); 2],
        t,
        objective,
        aggregates: Vec::new(),
    }
}

#[test]
fn it_tells_when_there_is_no_minimum() {
    for (mut case, expected) in [
        (pair(3.0, 2.0, [1.0, 1.0]), Ending::Infeasible),
        (pair(3.0, INF, [1.0, -2.0]), Ending::Unbounded),
    ] {
        let polyhedron = case.polyhedron();
        assert_eq!(case.solve(&polyhedron).0, expected);
    }
}

/// With `y₀ - y₁ = 0` and a price p on `y₀`, the minimum of `exp(y₀) + exp(y₁) + (p - 6) y₀` is at
/// `ln((6 - p) / 2)`, whose derivative is -1/6.
#[test]
fn the_sensitivity_is_the_derivative_of_the_minimum() {
    let mut case = pair(0.0, INF, [-6.0, 0.0]);
    case.objective.curved = 2;
    let polyhedron = case.polyhedron();
    let point = case.solve(&polyhedron).1;
    let sensitivity = point.sensitivity(&Columns::new(1, 2, &[(0, 0, 1.0)]), usize::MAX).unwrap();
    let (mut curvature, mut motion) = (Mat::zeros(1, 1), [0.0; 2]);
    sensitivity.add_curvature(1.0, curvature.as_mut());
    sensitivity.motion(&[1.0], |j, change| motion[j] += change);
    assert!(distance(&[curvature[(0, 0)], -motion[0], -motion[1]], &[1.0 / 6.0; 3]) < 1e-9);
}
