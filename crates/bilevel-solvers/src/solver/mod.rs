//! The default solver's settings and entry points.

mod questions;
mod rounds;

use crate::driver::job::{Job, Response};
use crate::numerics::Meter;
use crate::problem::settings::{Given, Settings, require, settings_methods};
use crate::problem::{Iterate, Penalty, Start, Tolerance};
use crate::tree::Strategy;
use crate::{Solution, Status, pessimism};
use bilevel_core::internal::{Model, Ranks, Same, fingerprint, threads};
use bilevel_core::{Error, Problem};

/// The default budget: far more than the largest benchmark needs.
const MAX_EVALUATIONS: u64 = 2_000_000;

/// A penalty method that needs no tuning, and certifies its solution.
///
/// The method is local. It tries several starts while they are cheap, and returns the best local
/// minimum that it can certify. The same problem and settings always give the same result.
///
/// ```
/// # use bilevel_core::Problem;
/// # use bilevel_solvers::{Solver, Status};
/// // The follower copies x as far as its bounds allow.
/// let problem = Problem::new(1, 1)
///     .upper(|x, y| (x[0] - 3.0).powi(2) + y[0])
///     .lower(|x, y| (y[0] - x[0]).powi(2))
///     .y_bounds(0.0, 1.0);
/// let solution = Solver::new().solve(&problem)?;
/// assert_eq!(solution.status, Status::Converged);
/// assert!((solution.x[0] - 3.0).abs() < 1e-5 && solution.y[0] == 1.0);
/// # Ok::<(), bilevel_core::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Solver {
    settings: Settings,
    tolerance: f64,
    starts: Option<usize>,
    threads: Option<usize>,
    resumed: Option<Iterate>,
    strategy: Strategy,
    keeps_searching: bool,
}

/// One whole search, for a leader of any kind.
fn search(job: Job, model: &Model, first: Start, strategy: Strategy) -> Result<Solution, Error> {
    match model.slack() {
        Some(_) => pessimism::solve(Job { is_final: false, ..job }, model, first, strategy),
        None => strategy.solve(job, model, first),
    }
}

impl Default for Solver {
    fn default() -> Self {
        Self::new()
    }
}

impl Solver {
    /// The default settings, with a budget of two million evaluations and no time limit.
    pub fn new() -> Self {
        let settings = Settings::new(MAX_EVALUATIONS);
        let (starts, threads, resumed, strategy, keeps_searching) = Default::default();
        let tolerance = Tolerance::DEFAULT;
        Self { settings, tolerance, starts, threads, resumed, strategy, keeps_searching }
    }

    settings_methods!();

    /// Starts from this x, projected onto the bounds, and from the lower-level solution there.
    pub fn start_x(mut self, x: impl AsRef<[f64]>) -> Self {
        (self.settings.start, self.resumed) = ((Some(x.as_ref().to_vec()), None), None);
        self
    }

    /// Starts from an earlier solution and its multipliers, as in a sweep over a parameter.
    ///
    /// The problem must have the same sizes. Only this start is taken, unless [`Self::starts`]
    /// asks for more.
    pub fn resume(mut self, solution: &Solution) -> Self {
        self.resumed = Some(solution.iterate());
        self.start(&solution.x, &solution.y)
    }

    /// Takes exactly this many starts: the given point, then seeded ones. By default, further
    /// starts are taken while they are cheap, or likely to gain much. Without a point, a grid search may choose the first.
    pub fn starts(mut self, count: usize) -> Self {
        self.starts = Some(count);
        self
    }

    /// Goes on after the usual search, on all threads, until the [time limit](Self::time_limit), the
    /// [budget](Self::max_evaluations) or the observer ends it.
    ///
    /// Each further round is a whole search from a new point: a seeded one, or the best so far with
    /// some entries changed. Progress then has one line for each round, with the best point so far.
    /// A limit leaves the best certified solution `Converged`. Pivots count for few evaluations, so
    /// give a linear follower a time limit. A proof goes on by itself, and ignores this setting.
    ///
    /// ```
    /// # use bilevel_core::Problem;
    /// # use bilevel_solvers::{Solver, Status};
    /// // Of about a hundred minima, the lowest is -1 at x = 0.
    /// let problem = Problem::new(1, 1)
    ///     .upper(|_, y| (0.01 * y[0]).powi(2) - (2.0 * y[0]).cos())
    ///     .lower(|x, y| (y[0] - x[0]).powi(2))
    ///     .x_bounds(-100.0, 200.0);
    /// let solver = Solver::new().start_x([150.0]).keep_searching().max_evaluations(100_000);
    /// let solution = solver.solve(&problem)?;
    /// assert!(solution.status == Status::Converged && solution.x[0].abs() < 1e-4);
    /// # Ok::<(), bilevel_core::Error>(())
    /// ```
    pub fn keep_searching(mut self) -> Self {
        self.keeps_searching = true;
        self
    }

    /// Sets [`Certificate::tolerance`](crate::Certificate::tolerance), in (0, 1); by default 1e-9.
    pub fn tolerance(mut self, tolerance: f64) -> Self {
        self.tolerance = tolerance;
        self
    }

    /// Uses at most this many threads, for large products, factorisations and separate starts. The
    /// default is rayon's current pool. The result does not depend on it.
    pub fn threads(mut self, count: usize) -> Self {
        self.threads = Some(count);
        self
    }

    /// Searches until the optimum is proved. It needs the feature `global`.
    ///
    /// All constraints must be linear, the leader's objective linear or convex quadratic, and the
    /// follower's likewise in y. Any other problem is an error. [`Solution::bound`] is then valid
    /// however the run ends, and `Converged` means that it is within a relative 1e-4 of the
    /// objective. The time can grow exponentially with the size, so set a [`Self::time_limit`].
    ///
    /// ```
    /// # use bilevel_core::Problem;
    /// # use bilevel_solvers::{Solver, Status};
    /// // There are local minima of 9 at x = -1, and of 8 at x = 1.
    /// let problem = Problem::new(1, 1)
    ///     .upper(|x, y| (x[0] + 1.0).powi(2) + (y[0] - 3.0).powi(2))
    ///     .lower(|x, y| (y[0] - x[0]).powi(2))
    ///     .y_bounds(0.0, f64::INFINITY);
    /// let solution = Solver::new().global().solve(&problem)?;
    /// assert!(solution.status == Status::Converged && solution.bound > 7.999);
    /// # Ok::<(), bilevel_core::Error>(())
    /// ```
    #[cfg(feature = "global")]
    pub fn global(mut self) -> Self {
        self.strategy = Strategy::Proof;
        self
    }

    /// Solves `problem`.
    ///
    /// # Errors
    /// A mistake in the problem or the settings. Failing to converge is no error: see
    /// [`Solution::status`].
    pub fn solve(&self, problem: &Problem) -> Result<Solution, Error> {
        self.call(problem, self.settings.given(), |model, meter| {
            let strategy = self.strategy;
            strategy.check(&model)?;
            let model = match self.settings.start {
                (Some(_), None) => self.with_lower_solution(model, meter)?,
                _ => model,
            };
            let (first, starts) = self.first_start(&model)?;
            let mut watch = self.settings.watch.clone();
            watch.tree = strategy != Strategy::Local || !model.integers.is_empty();
            watch.lengths = Some((problem.nx(), problem.ny()));
            let watch = watch.begin(model.ranks());
            let job = Job { watch: &watch, starts, is_final: true, ..self.job(meter) };
            let mut solution = search(job, &model, first, strategy)?;
            if self.keeps_searching && strategy == Strategy::Local {
                solution = rounds::keep_searching(job, &model, solution)?;
            }
            (solution.evaluations, solution.time) = (meter.evaluations(), meter.elapsed());
            watch.end(&solution);
            Ok(solution)
        })
    }

    /// A job without observers.
    fn job<'a>(&self, meter: &'a Meter) -> Job<'a> {
        Job { starts: self.starts, ..Job::new(self.tolerance, meter) }
    }

    /// Starts the clock, checks the settings and the problem, and does `work` with the threads and
    /// the ranks that they allow.
    fn call<R>(
        &self,
        problem: &Problem,
        given: Given,
        work: impl FnOnce(Model, &Meter) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let checked = |ranks: &Ranks| {
            let (meter, tolerance) = (self.settings.meter(ranks), self.tolerance);
            require(tolerance > 0.0 && tolerance < 1.0, "tolerance", tolerance, "between 0 and 1")?;
            require(self.starts != Some(0), "starts", 0.0, "at least 1")?;
            require(self.threads != Some(0), "threads", 0.0, "at least 1")?;
            threads::allow(self.threads, || work(self.settings.model(problem, given)?, &meter))
        };
        Model::together(problem, || self.fingerprints(given), checked)
    }

    /// The settings on which ranks must agree.
    fn fingerprints(&self, given: Given) -> Vec<Same> {
        let Settings { max_evaluations, time_limit, .. } = &self.settings;
        let bits =
            |parts: [&[f64]; 2]| fingerprint(parts.into_iter().flatten().map(|v| v.to_bits()));
        let resumed = self.resumed.as_ref().map(|from| bits([&from.v, &from.duals.adjoint]));
        vec![
            ("`tolerance`", self.tolerance.to_bits()),
            ("`starts`", fingerprint(self.starts.map(|count| count as u64))),
            ("`max_evaluations`", *max_evaluations),
            ("`time_limit`", fingerprint(time_limit.map(|limit| limit.as_nanos() as u64))),
            ("the given point", bits([given.0, given.1].map(Option::unwrap_or_default))),
            ("whether there is a `cancel_flag`", self.settings.cancel.is_some().into()),
            ("`keep_searching`", self.keeps_searching.into()),
            ("`global`", self.strategy as u64),
            ("`resume`", fingerprint(resumed)),
        ]
    }

    /// `model` with the lower level's solution as the y of its start, if there is one.
    fn with_lower_solution<'p>(&self, model: Model<'p>, meter: &Meter) -> Result<Model<'p>, Error> {
        let respond = |job: Job| job.respond(&model, &model.start[..model.nx]);
        let Response { iterate, status, .. } = self.job(meter).on(meter.most(), respond)?;
        let point = iterate.point(&model);
        Ok(if status == Status::Converged { model.starting_at(point) } else { model })
    }

    /// The first start, and the number of starts if it is fixed.
    fn first_start(&self, model: &Model) -> Result<(Start, Option<usize>), Error> {
        let mut iterate = Iterate::new(model, &model.start);
        let (x, y) = self.settings.given();
        let given = [x, y].map(Option::unwrap_or_default).concat();
        // A later `start` may have replaced the point that the multipliers belong to.
        let Some(resumed) = self.resumed.as_ref().filter(|from| from.v.starts_with(&given)) else {
            let penalty = if x.is_some() { Penalty::MEDIUM } else { Penalty::TINY };
            return Ok((Start { iterate, penalty: Some(penalty) }, self.starts));
        };
        let multipliers = resumed.v.get(model.visible(&model.start).len()..).unwrap_or(&[]);
        let (duals, lower_count) = (&resumed.duals, model.lower.count() - model.images);
        let lengths = [
            ("the resumed `lower_multipliers`", lower_count, multipliers.len()),
            ("the resumed `upper_multipliers`", model.upper.count(), duals.constraints.len()),
            ("the resumed solution's state", iterate.duals.adjoint.len(), duals.adjoint.len()),
        ];
        if let Some((what, expected, found)) = lengths.into_iter().find(|(_, a, b)| a != b) {
            return Err(Error::Length { what, expected, found });
        }
        // A run that failed may have left multipliers that are not finite; those are no help.
        let numbers = [multipliers, &duals.adjoint, &duals.constraints, &[duals.penalty]].concat();
        if numbers.iter().all(|number| number.is_finite()) {
            iterate.v[model.start.len()..][..multipliers.len()].copy_from_slice(multipliers);
            iterate.duals = duals.clone();
        }
        Ok((Start { iterate, penalty: None }, self.starts.or(Some(1))))
    }
}
