//! Followers made of blocks that meet only in a few aggregates.

use crate::trace::trace;
use crate::*;
use bilevel::vector::sum;

const ROADS: usize = 12;
const GROUPS: usize = 8;

/// Groups of drivers who share roads side by side, on which a trip takes `empty + slope * flow`.
/// y holds each group's flow on each road.
struct Corridor {
    empty: Vec<f64>,
    slope: Vec<f64>,
    trips: Vec<f64>,
    total: Matrix,
}

impl Corridor {
    fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut draw =
            |count, least, width| Vec::from_iter((0..count).map(|_| least + width * random.f64()));
        let ones = Vec::from_iter((0..ROADS * GROUPS).map(|j| (j % ROADS, j, 1.0)));
        let total = Matrix::from_triplets(ROADS, ROADS * GROUPS, &ones).unwrap();
        Self {
            empty: draw(ROADS, 1.0, 9.0),
            slope: draw(ROADS, 0.2, 2.0),
            trips: draw(GROUPS, 1.0, 4.0),
            total,
        }
    }

    /// The flows, each at most its `cap`, at which `empty + toll + factor * slope * flow` is equal
    /// on all roads in between, by bisection.
    fn level(&self, factor: f64, toll: f64, cap: f64) -> Vec<f64> {
        let flow = |time: f64, a: usize| {
            let (toll, cap) = if a == self.fastest() { (toll, cap) } else { (0.0, INF) };
            ((time - self.empty[a] - toll) / (factor * self.slope[a])).clamp(0.0, cap)
        };
        let (mut low, mut high) = (0.0, 1e3);
        for _ in 0..100 {
            let middle = 0.5 * (low + high);
            let short = (0..ROADS).map(|a| flow(middle, a)).sum::<f64>() < self.trips.iter().sum();
            *if short { &mut low } else { &mut high } = middle;
        }
        (0..ROADS).map(|a| flow(low, a)).collect()
    }

    fn fastest(&self) -> usize {
        (0..ROADS).min_by(|&a, &b| self.empty[a].total_cmp(&self.empty[b])).unwrap()
    }

    fn cost<S: Into<Var> + Copy>(&self, flows: &[S], factor: f64) -> Var {
        let term = |(a, flow): (usize, Var)| flow * (self.empty[a] + factor * self.slope[a] * flow);
        flows.iter().map(|&flow| flow.into()).enumerate().map(term).sum()
    }

    fn demands(&self, y: &[Var]) -> Vec<Var> {
        y.chunks_exact(ROADS).zip(&self.trips).map(|(y, &trips)| sum(y) - trips).collect()
    }

    /// A toll on each road, and the total time as the leader's objective. `flows` gives the
    /// roads' flows from a y with this many `more` entries.
    fn tolled<'c>(
        &'c self,
        more: usize,
        flows: impl Fn(&[Var]) -> Vec<Var> + Copy + Send + Sync + 'c,
    ) -> Problem<'c> {
        Problem::new(ROADS, ROADS * GROUPS + more)
            .upper(move |_, y| self.cost(&flows(y), 1.0))
            .lower(move |x, y| self.cost(&flows(y), 0.5) + dot(x, &flows(y)))
            .lower_equalities(|_, y| self.demands(y))
            .x_bounds(0.0, 20.0)
            .y_bounds(0.0, INF)
    }

    fn plain(&self) -> Problem<'_> {
        self.tolled(0, |y| matvec(&self.total, y))
    }
}

fn summed(y: &[Var]) -> Vec<Var> {
    (0..ROADS).map(|a| (0..GROUPS).map(|group| y[group * ROADS + a]).sum()).collect()
}

fn flows(y: &[f64]) -> Vec<f64> {
    (0..ROADS).map(|a| (0..GROUPS).map(|group| y[group * ROADS + a]).sum()).collect()
}

#[test]
fn tolls_reach_the_system_optimum_however_the_flows_are_written() {
    for seed in 0..4 {
        let roads = Corridor::new(seed);
        let defined = |_: &[Var], y: &[Var]| {
            Vec::from_iter(
                summed(y).into_iter().zip(&y[ROADS * GROUPS..]).map(|(sum, &own)| sum - own),
            )
        };
        let explicit =
            roads.tolled(ROADS, |y| y[ROADS * GROUPS..].to_vec()).add_lower_equalities(defined);
        for problem in [roads.plain(), roads.tolled(0, summed), explicit] {
            let response = Solver::new().best_response(&problem, &[0.0; ROADS]).unwrap();
            assert_eq!(response.status, Status::Converged);
            assert_near(&flows(&response.y), &roads.level(1.0, 0.0, INF), 1e-8);
            let solution = Solver::new().solve(&problem).unwrap();
            assert_eq!(solution.status, Status::Converged);
            // An unused road has no gradient, so a local minimum is the optimum on the roads in use.
            let (found, mut open) = (flows(&solution.y), Corridor::new(seed));
            (0..ROADS).filter(|&a| found[a] == 0.0).for_each(|a| open.empty[a] = INF);
            assert_near(&found, &open.level(2.0, 0.0, INF), 1e-3);
            let [least, idle] =
                [2.0, 1.0].map(|k| roads.cost(&roads.level(k, 0.0, INF), 1.0).value());
            assert!(solution.objective - least < 0.01 * (idle - least));
            // The verifier's probe by SQP shows in the table too, where it takes a step.
            let [mut names, recoveries] = trace(Solver::new(), &problem);
            names.retain(|name| name != "sqp kkt");
            assert!(
                names == ["penalty reduced"] && recoveries.is_empty(),
                "{seed} {names:?} {recoveries:?}"
            );
        }
    }
}

#[test]
fn a_cap_on_one_road_holds_whichever_level_has_it() {
    for seed in 0..4 {
        let roads = Corridor::new(seed);
        let cap = 0.5 * roads.level(2.0, 0.0, INF)[roads.fastest()];
        let excess = |_: &[Var], y: &[Var]| [summed(y)[roads.fastest()] - cap];
        let response = Solver::new()
            .best_response(&roads.plain().lower_constraints(excess), &[0.0; ROADS])
            .unwrap();
        assert_near(&flows(&response.y), &roads.level(1.0, 0.0, cap), 1e-8);
        for problem in
            [roads.plain().lower_constraints(excess), roads.plain().upper_constraints(excess)]
        {
            let solution = Solver::new().solve(&problem).unwrap();
            assert_eq!(solution.status, Status::Converged);
            assert_near(&flows(&solution.y), &roads.level(2.0, 0.0, cap), 1e-3);
        }
    }
}

#[test]
fn the_revenue_of_one_toll_is_that_of_a_scan() {
    for seed in 0..4 {
        let roads = Corridor::new(seed);
        let (road, mut most) = (roads.fastest(), [0.0; ROADS]);
        most[road] = 20.0;
        let problem =
            roads.plain().upper(|x, y| -dot(x, &matvec(&roads.total, y))).x_bounds(0.0, most);
        let revenue = |toll: f64| toll * roads.level(1.0, toll, INF)[road];
        let best = (0..2000).map(|k| revenue(0.01 * f64::from(k))).fold(0.0, f64::max);
        let solution = Solver::new().solve(&problem).unwrap();
        assert_eq!(solution.status, Status::Converged);
        assert!(-solution.objective > best - 1e-6, "{} for {best}", -solution.objective);
        assert!((revenue(solution.x[road]) + solution.objective).abs() < 1e-7);
    }
}

#[test]
fn a_follower_without_a_solution_is_reported() {
    let roads = Corridor::new(0);
    let closed = roads.plain().y_bounds(0.0, 0.01);
    let concave = roads.plain().lower(|x, y| roads.cost(&summed(y), -0.5) + dot(x, &summed(y)));
    assert_eq!(Solver::new().solve(&closed).unwrap().status, Status::Infeasible);
    assert_eq!(
        Solver::new().best_response(&closed, &[0.0; ROADS]).unwrap().status,
        Status::Infeasible
    );
    // Every vertex with all drivers on one road is a local minimum, and only one is the follower's choice.
    assert_eq!(
        Solver::new().best_response(&concave, &[0.0; ROADS]).unwrap().status,
        Status::FollowerNotConvex
    );
}

#[test]
fn a_run_that_is_cut_short_returns_an_equilibrium() {
    let roads = Corridor::new(1);
    let problem = roads.plain();
    let solution = Solver::new().max_evaluations(90).solve(&problem).unwrap();
    assert_eq!(solution.status, Status::EvaluationLimit);
    let response = Solver::new().best_response(&problem, &solution.x).unwrap();
    assert_near(&flows(&solution.y), &flows(&response.y), 1e-4);
}
