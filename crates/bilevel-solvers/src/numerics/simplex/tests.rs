use super::*;
use crate::numerics::tests::{entries, vector};
use crate::numerics::{Meter, add_scaled, dot, max_abs};
use fastrand::Rng;

const INF: f64 = f64::INFINITY;

fn simplex(matrix: &Columns, right: &[f64], bounds: &[(f64, f64)]) -> Simplex {
    Simplex::new(matrix.clone(), right, bounds, &units(matrix, right, bounds))
}

fn dense(entries: &[(u32, f64)], len: usize) -> Vec<f64> {
    let mut v = vec![0.0; len];
    entries.iter().for_each(|&(i, value)| v[i as usize] += value);
    v
}

#[test]
fn the_lu_factors_invert_their_basis_through_updates() {
    for seed in 0..100 {
        let (random, m) = (&mut Rng::with_seed(seed), 2 + seed as usize);
        let mut all = entries(random, (m, 2 * m), (3 + seed as usize % 5) * m);
        all.extend((0..m as u32).map(|i| (i, 2 * m as u32 + i, 1.0)));
        let matrix = Columns::new(m, 3 * m, &all);
        let column =
            |j: u32| Entries::from_iter(matrix.column(j as usize).map(|e| (e.0 as u32, e.1)));
        let mut basis = Basis::default();
        basis.factorise(&matrix, &Vec::from_iter(0..m as u32));
        for entering in m as u32..2 * m as u32 {
            let mut solved = column(entering);
            basis.solve(&mut solved);
            let (mut left, size) =
                (dense(&column(entering), m), max_abs(solved.iter().map(|e| e.1)));
            for &(place, value) in &solved {
                add_scaled(&mut left, -value, &dense(&column(basis.variables[place as usize]), m));
            }
            assert!(max_abs(left) < 1e-9 * (1.0 + size), "{seed}");
            if let Some(&(place, pivot)) = solved.iter().find(|e| e.1.abs() > 0.5 * size) {
                let mut row = Entries::new();
                assert!(
                    (basis.exchange(place, entering, &mut row) / pivot - 1.0).abs() < 1e-7,
                    "{seed}"
                );
                let row = dense(&row, m);
                for &(other, _) in &solved {
                    let entry = dot(&row, &dense(&column(basis.variables[other as usize]), m));
                    assert!(
                        (entry - f64::from(other == place)).abs() < 1e-9 * max_abs(&row),
                        "{seed}"
                    );
                }
            }
        }
    }
}

/// A programme in a box, with breakpoints inside it. All constraints are active at one point, and a
/// third of them are equalities.
struct Case {
    matrix: Columns,
    right: Vec<f64>,
    bounds: Vec<(f64, f64)>,
    costs: Vec<[f64; 2]>,
    hessian: Columns,
}

impl Case {
    /// With this many `parts` of one pattern, and this many `squares` of sums in its cost.
    fn new(random: &mut Rng, parts: usize, squares: usize) -> Self {
        let (width, height) = (random.usize(1..50), random.usize(1..40));
        let (n, m, block) =
            (parts * width, parts * height, entries(random, (height, width), 3 * height));
        let shifted = |k: u32| {
            block.iter().map(move |&(i, j, v)| (i + k * height as u32, j + k * width as u32, v))
        };
        let matrix = Columns::new(m, n, &Vec::from_iter((0..parts as u32).flat_map(shifted)));
        let right = matrix.apply(&Vec::from_iter((0..n).map(|_| f64::from(random.i8(-1..=1)))));
        let slack = |j: usize| if j.is_multiple_of(3) { 0.0 } else { INF };
        let bounds =
            (0..n + m).map(|j| if j < n { (-1.0, 1.0) } else { (0.0, slack(j)) }).collect();
        let roots = entries(random, (n, squares.max(1)), 3 * squares);
        let roots = Columns::new(n + m, squares.max(1), &roots);
        let hessian = roots.times(&roots.transpose());
        Self { matrix, right, bounds, costs: vec![[0.0; 2]; n + m], hessian }
    }

    /// Gives this `share` of the variables new costs, half of them with a breakpoint.
    fn change_costs(&mut self, random: &mut Rng, share: f64, simplex: &mut Simplex) {
        for (j, slope) in vector(random, self.matrix.width()).into_iter().enumerate() {
            if random.f64() < share {
                self.costs[j] = [slope, slope + f64::from(random.bool()) * random.f64()];
                simplex.set_cost(j, self.costs[j]);
            }
        }
    }

    /// Solves it, and returns the largest residual of the KKT conditions.
    fn error(&self, simplex: &mut Simplex) -> f64 {
        assert_eq!(simplex.minimise(&Meter::unlimited()).unwrap(), Ending::Optimal);
        let (n, len) = (self.matrix.width(), self.bounds.len());
        let v = Vec::from_iter((0..len).map(|j| simplex.value(j)));
        let multipliers = Vec::from_iter((n..len).map(|j| simplex.multiplier(j)));
        let dual = |j: usize| {
            let rows = if j < n { self.matrix.dot(j, &multipliers) } else { multipliers[j - n] };
            let (moved, [below, above]) = (v[j] - rows - self.hessian.dot(j, &v), self.costs[j]);
            (moved - moved.clamp(below, above)).clamp(self.bounds[j].0, self.bounds[j].1) - v[j]
        };
        let image = self.matrix.apply(&v[..n]);
        max_abs((0..len).map(dual).chain((n..len).map(|j| image[j - n] + v[j] - self.right[j - n])))
    }
}

#[test]
fn warm_solves_of_degenerate_programmes_meet_the_kkt_conditions() {
    for seed in 0..600 {
        let random = &mut Rng::with_seed(seed);
        let mut case = Case::new(random, 1, [0, 3, 40][seed as usize % 3]);
        let mut simplex =
            simplex(&case.matrix, &case.right, &case.bounds).with_hessian(case.hessian.clone());
        simplex.set_hessian_weight(1.0);
        let mut first = None;
        for share in [1.0, 0.1, 1.0, 0.1, 0.1] {
            case.change_costs(random, share, &mut simplex);
            let error = case.error(&mut simplex);
            assert!(error < 1e-7, "{seed}: {error}");
            // A bound that keeps a feasible point, and then a return to that point.
            let first: &mut (Vertex, Vec<f64>) = first.get_or_insert_with(|| {
                (simplex.save(), (0..simplex.len()).map(|j| simplex.value(j)).collect())
            });
            let j = random.usize(..case.matrix.width());
            case.bounds[j].1 = first.1[j].max(case.bounds[j].0);
            simplex.set_bounds(j, case.bounds[j]);
            match random.u8(..3) {
                0 => simplex.restore(&first.0),
                1 => first.1.iter().enumerate().for_each(|(j, &value)| simplex.set_value(j, value)),
                _ => {}
            }
        }
    }
}

#[test]
fn independent_parts_start_at_their_optimum_on_any_number_of_threads() {
    for seed in 0..4 {
        let run = |threads: usize| {
            let (random, meter) = (&mut Rng::with_seed(seed), Meter::unlimited());
            let mut case = Case::new(random, 400, 0);
            let mut simplex = simplex(&case.matrix, &case.right, &case.bounds);
            case.change_costs(random, 1.0, &mut simplex);
            bilevel_core::internal::threads::allow(Some(threads), || simplex.start(&meter))
                .unwrap();
            let values = Vec::from_iter((0..simplex.len()).map(|j| simplex.value(j)));
            assert!(case.error(&mut simplex) < 1e-7, "{seed}");
            let in_rows = (0..case.matrix.width()).filter(|&j| !case.matrix.span(j).is_empty());
            assert!(max_abs(in_rows.map(|j| values[j] - simplex.value(j))) < 1e-6, "{seed}");
            (values, meter.work())
        };
        assert!(run(1) == run(2), "{seed}");
    }
}

#[test]
fn infeasible_and_unbounded_programmes_are_told_apart() {
    let ending = |right: f64| {
        let bounds = [(0.0, INF), (0.0, 1.0), (0.0, INF)];
        let mut simplex = simplex(&Columns::new(1, 2, &[(0, 1, 1.0)]), &[right], &bounds);
        simplex.set_cost(0, [-1.0; 2]);
        simplex.minimise(&Meter::unlimited()).unwrap()
    };
    assert_eq!([-1.0, 1.0].map(ending), [Ending::Infeasible, Ending::Unbounded]);
}
