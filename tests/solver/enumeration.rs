//! Random linear and quadratic problems against exact enumeration of the follower's active sets.

use crate::*;

const NX: usize = 2;
/// x and y, then one multiplier for each of the follower's rows.
const N: usize = 4;
const ROWS: usize = 5;

/// An affine function of (x, y, λ), with the constant last.
type Affine = [f64; N + ROWS + 1];

struct Instance {
    /// The leader minimises `⟨cost, v⟩ + upper |v|² / 2`, with x in [0, 3]².
    cost: [f64; N],
    upper: f64,
    /// The follower's gradient in y; its Hessian is `lower` times the identity.
    slopes: [Affine; 2],
    lower: f64,
    /// Two random rows, `y₀ + y₁ <= 6`, and `y >= 0`.
    rows: [Affine; ROWS],
}

fn affine(coefficients: [f64; N], constant: f64) -> Affine {
    std::array::from_fn(|i| {
        if i == N + ROWS { constant } else { coefficients.get(i).copied().unwrap_or(0.0) }
    })
}

fn unit(i: usize, value: f64) -> Affine {
    let mut row = affine([0.0; N], -value);
    row[i] = 1.0;
    row
}

fn at(row: &Affine, v: &[f64]) -> f64 {
    row.iter().zip(v).map(|(a, v)| a * v).sum::<f64>() + row[N + ROWS]
}

/// Gaussian elimination on rows that end in their right-hand side.
fn solve_linear(mut rows: Vec<Vec<f64>>) -> Option<Vec<f64>> {
    for k in 0..rows.len() {
        let best =
            (k..rows.len()).max_by(|&a, &b| rows[a][k].abs().total_cmp(&rows[b][k].abs()))?;
        rows.swap(k, best);
        let pivot = Some(rows[k].clone()).filter(|pivot| pivot[k].abs() > 1e-10)?;
        for (_, row) in rows.iter_mut().enumerate().filter(|(i, row)| *i != k && row[k] != 0.0) {
            let factor = row[k] / pivot[k];
            row.iter_mut().zip(&pivot).for_each(|(entry, p)| *entry -= factor * p);
        }
    }
    Some(rows.iter().enumerate().map(|(k, row)| row[rows.len()] / row[k]).collect())
}

impl Instance {
    fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut draw = || 2.0 * random.f64() - 1.0;
        let (upper, lower) = ((seed % 2) as f64, (seed / 2 % 2) as f64);
        let slopes =
            [[lower, 0.0], [0.0, lower]].map(|[a, b]| affine([draw(), draw(), a, b], 2.0 * draw()));
        let [first, second] = [(); 2].map(|()| affine([(); N].map(|()| draw()), draw() - 0.5));
        let fixed = [
            ([0.0, 0.0, 1.0, 1.0], -6.0),
            ([0.0, 0.0, -1.0, 0.0], 0.0),
            ([0.0, 0.0, 0.0, -1.0], 0.0),
        ];
        let [sum, low0, low1] =
            fixed.map(|(coefficients, constant)| affine(coefficients, constant));
        Self {
            cost: [(); N].map(|()| 3.0 * draw()),
            upper,
            slopes,
            lower,
            rows: [first, second, sum, low0, low1],
        }
    }

    fn problem(&self) -> Problem<'_> {
        let row = |row: &Affine, x: &[Var], y: &[Var]| {
            dot(&row[..NX], x) + dot(&row[NX..N], y) + row[N + ROWS]
        };
        Problem::new(NX, 2)
            .upper(|x, y| {
                dot(&self.cost, &[x, y].concat()) + 0.5 * self.upper * (dot(x, x) + dot(y, y))
            })
            .lower(move |x, y| {
                dot(y, &self.slopes.each_ref().map(|slope| row(slope, x, y)))
                    - 0.5 * self.lower * dot(y, y)
            })
            .lower_constraints(move |x, y| [0, 1, 2].map(|i| row(&self.rows[i], x, y)))
            .x_bounds(0.0, 3.0)
            .y_bounds(0.0, INF)
    }

    /// The leader's best value and point, over all x or at the given one. Each row has its slack,
    /// its multiplier or both at zero, and each x is free or at a bound; every such face gives one
    /// linear system.
    fn enumerate(&self, x: Option<&[f64]>) -> Option<(f64, Vec<f64>)> {
        let stationarity = [0, 1].map(|j| {
            let mut row = self.slopes[j];
            (0..ROWS).for_each(|i| row[N + i] = self.rows[i][NX + j]);
            row
        });
        let face = |code: usize| {
            let digit = |k: usize| code / 3_usize.pow(k as u32) % 3;
            let mut equal = stationarity.to_vec();
            for i in 0..ROWS {
                equal.extend((digit(i) != 0).then_some(self.rows[i]));
                equal.extend((digit(i) != 1).then_some(unit(N + i, 0.0)));
            }
            let value =
                |i: usize| x.map(|x| x[i]).or([None, Some(0.0), Some(3.0)][digit(ROWS + i)]);
            equal.extend((0..NX).filter_map(|i| Some(unit(i, value(i)?))));
            let size = Some(N + ROWS).filter(|&size| equal.len() <= size)?;
            let optimal = (0..size).map(|i| {
                let curvature = (0..size).map(|j| if i == j && i < N { self.upper } else { 0.0 });
                curvature
                    .chain(equal.iter().map(|row| row[i]))
                    .chain([-self.cost.get(i).unwrap_or(&0.0)])
                    .collect()
            });
            let feasible = equal
                .iter()
                .map(|row| [&row[..size], &vec![0.0; equal.len()], &[-row[size]]].concat());
            let v = solve_linear(optimal.chain(feasible).collect())?[..size].to_vec();
            let inside = v[..NX].iter().all(|x| (-1e-7..3.0 + 1e-7).contains(x));
            let valid =
                inside && (0..ROWS).all(|i| at(&self.rows[i], &v) <= 1e-7 && v[N + i] >= -1e-7);
            valid.then(|| {
                ((0..N).map(|i| v[i] * (self.cost[i] + 0.5 * self.upper * v[i])).sum::<f64>(), v)
            })
        };
        let faces = 3_usize.pow((ROWS + if x.is_some() { 0 } else { NX }) as u32);
        (0..faces).filter_map(face).min_by(|a, b| a.0.total_cmp(&b.0))
    }

    fn lower_objective(&self, v: &[f64]) -> f64 {
        (0..2)
            .map(|j| v[NX + j] * (at(&self.slopes[j], &v[..N]) - 0.5 * self.lower * v[NX + j]))
            .sum()
    }
}

#[test]
fn converged_means_feasible_and_never_better_than_the_optimum() {
    let (mut solvable, mut global) = (0, 0);
    for seed in 0..400 {
        let instance = Instance::new(seed);
        let solution = Solver::new().threads(1).solve(&instance.problem()).unwrap();
        let Some((optimum, _)) = instance.enumerate(None) else {
            assert_eq!(solution.status, Status::Infeasible, "seed {seed}");
            continue;
        };
        assert_eq!(solution.status, Status::Converged, "seed {seed}: {solution}");
        let point = [solution.x.clone(), solution.y.clone()].concat();
        let (_, answer) =
            instance.enumerate(Some(&solution.x)).expect("the follower has a solution");
        assert!(instance.rows.iter().all(|row| at(row, &point) <= 1e-7), "seed {seed}");
        assert!(
            instance.lower_objective(&point) <= instance.lower_objective(&answer) + 1e-6,
            "seed {seed}"
        );
        assert!(solution.objective >= optimum - 1e-5, "seed {seed}: {optimum}\n{solution}");
        solvable += 1;
        global += usize::from(solution.objective <= optimum + 1e-5);
    }
    println!("{global} of {solvable} solvable problems ended at their global minimum");
    assert!(global * 100 >= solvable * 97, "{global} of {solvable}");
}
