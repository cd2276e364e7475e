//! The entry points for questions about a given point or a model.

use super::Solver;
use crate::driver::certify;
use crate::driver::job::Response;
use crate::numerics::{Halt, Meter, settle};
use crate::pessimism::{self, Pessimist, Worst};
use crate::problem::lower_objective;
use crate::tree::Strategy;
use crate::verify::check;
use crate::verify::lower::is_lower;
use crate::{
    BestResponse, Certificate, Descent, Fault, Finding, Sensitivity, Solution, Status, WorstCase,
};
use bilevel_core::internal::{Evaluator, Level, Model, Ranks, Wrt};
use bilevel_core::{Error, Problem};

impl Solver {
    /// Solves the follower's problem at `x`, from the y of [`Self::start`] if one is given.
    ///
    /// ```
    /// # use bilevel_core::Problem;
    /// # use bilevel_solvers::Solver;
    /// let problem = Problem::new(1, 1).upper(|_, y| y[0]).lower(|x, y| (y[0] - 2.0 * x[0]).powi(2));
    /// let response = Solver::new().best_response(&problem, &[1.5])?;
    /// assert!((response.y[0] - 3.0).abs() < 1e-8);
    /// # Ok::<(), bilevel_core::Error>(())
    /// ```
    ///
    /// # Errors
    /// As [`Self::solve`], or `x` has the wrong length or is not finite.
    pub fn best_response(&self, problem: &Problem, x: &[f64]) -> Result<BestResponse, Error> {
        self.call(problem, (Some(x), self.settings.given().1), |model, meter| {
            let leader_term = model.leader_term(x);
            let Response { iterate, status, .. } = self.job(meter).respond(&model, x)?;

            let (y, multipliers) = iterate.v[model.nx..].split_at(model.ny);
            let mut upper = Evaluator::new(&model, Level::Upper);
            let taken = &iterate.v[model.nx..][..model.ny + model.multiplier_count(Level::Upper)];
            Ok(BestResponse {
                y: model.visible(y).to_vec(),
                multipliers: model.visible(multipliers).to_vec(),
                lower_objective: lower_objective(&model, x, y)?,
                upper_objective: upper.record(x, taken, Wrt::Neither)?[0] + leader_term,
                status,
            })
        })
    }

    /// Solves the follower's problem at `x`, and gives the derivatives of that solution.
    ///
    /// It covers constraints, bounds and prox terms. Without constraints and with up to 32 entries
    /// of x, a well-conditioned Hessian is only multiplied by. Otherwise that of the free variables
    /// is stored, and may have 2²⁵ nonzeros.
    ///
    /// ```
    /// # use bilevel_core::Problem;
    /// # use bilevel_solvers::Solver;
    /// // The follower wants (3, 3), but its entries must add up to at most x.
    /// let problem = Problem::new(1, 2)
    ///     .upper(|_, y| y[0])
    ///     .lower(|_, y| (y[0] - 3.0).powi(2) + (y[1] - 3.0).powi(2))
    ///     .lower_constraints(|x, y| [y[0] + y[1] - x[0]]);
    /// let mut at = Solver::new().sensitivity(&problem, &[2.0])?;
    /// assert!((at.forward(&[1.0])?[1] - 0.5).abs() < 1e-8 && (at.hypergradient()?[0] - 0.5).abs() < 1e-8);
    /// # Ok::<(), bilevel_core::Error>(())
    /// ```
    ///
    /// # Errors
    /// As [`Self::best_response`], or that solution is not certified, or the problem is pessimistic.
    pub fn sensitivity(&self, problem: &Problem, x: &[f64]) -> Result<Sensitivity, Error> {
        self.call(problem, (Some(x), self.settings.given().1), |model, meter| {
            if model.slack().is_some() {
                return Err(Error::Unsupported {
                    method: "`sensitivity`",
                    feature: "a pessimistic leader".to_owned(),
                    advice: "leave `pessimistic` out, to differentiate the lower-level solution",
                });
            }
            let Response { iterate, status, scale, structure } =
                self.job(meter).respond(&model, x)?;
            let sparse = structure.pattern.is_some()
                || structure.decomposition.is_some()
                || structure.splitting.is_some();
            let found = match status {
                Status::Converged => Sensitivity::at(&model, &scale, &iterate, sparse, meter),
                status => Err(Halt::Status(status)),
            };
            let method = "sensitivity";
            settle(found)?.map_err(|end| match (end, self.settings.time_limit) {
                (Status::TimeLimit, Some(limit)) => Error::OutOfTime { method, limit },
                (Status::Stopped, _) => Error::Cancelled { method },
                _ => Error::NoDerivative { cause: format!("the search for it ended as {end:?}") },
            })
        })
    }

    /// The certificate of a point from anywhere, to this solver's tolerance.
    ///
    /// A short descent from the point supplies the multipliers, and the point itself is then
    /// checked unmoved. So `stationarity` is an upper bound, which is tight at a local minimum.
    /// If those fail, and [`Self::solve`] ends at this very point, its multipliers serve.
    /// Integer variables are taken as fixed, and a fractional value violates `x_bounds`.
    /// For a pessimistic problem, y must be a worst case within the slack, or `lower_gap` fails.
    ///
    /// ```
    /// # use bilevel_core::Problem;
    /// # use bilevel_solvers::Solver;
    /// let problem = Problem::new(1, 1)
    ///     .upper(|x, y| x[0].powi(2) + (y[0] - 2.0).powi(2))
    ///     .lower(|x, y| (y[0] - x[0]).powi(2));
    /// assert!(Solver::new().certify(&problem, &[1.0], &[1.0])?.holds());
    /// assert!(!Solver::new().certify(&problem, &[0.0], &[2.0])?.is_feasible());
    /// # Ok::<(), bilevel_core::Error>(())
    /// ```
    ///
    /// # Errors
    /// As [`Self::solve`], with this point as the start.
    pub fn certify(&self, problem: &Problem, x: &[f64], y: &[f64]) -> Result<Certificate, Error> {
        self.call(problem, (Some(x), Some(y)), |model, meter| {
            let (found, fell) = match model.slack() {
                Some(_) => (Pessimist::new(self.job(meter), &model)?.certify(x, y)?, false),
                None => certify::certify(self.job(meter), problem, (x, y))?,
            };
            if found.holds() || found.descent == Descent::Found || fell || meter.check().is_err() {
                return Ok(found);
            }
            // Near a degenerate minimum the multipliers are huge, and only a full solve finds them.
            let mut solver = Solver { strategy: Strategy::Local, ..self.within(meter) };
            solver.settings.watch = Default::default();
            let same = |end: &Solution| end.status == Status::Converged && end.x == x && end.y == y;
            Ok(solver.solve(problem).ok().filter(same).map_or(found, |end| end.certificate))
        })
    }

    /// The largest upper objective over the follower's optimal set at `solution.x`.
    ///
    /// If it exceeds `solution.objective`, the solution relies on a cooperative follower. The
    /// leader's constraints play no part, as the follower ignores them. For a pessimistic problem,
    /// the set includes every y within the slack.
    ///
    /// ```
    /// # use bilevel_core::Problem;
    /// # use bilevel_solvers::Solver;
    /// // The follower does not care about y[1].
    /// let problem = Problem::new(1, 2)
    ///     .upper(|x, y| x[0].powi(2) + y[1])
    ///     .lower(|x, y| (y[0] - x[0]).powi(2))
    ///     .y_bounds(-1.0, 1.0);
    /// let solution = Solver::new().solve(&problem)?;
    /// let worst = Solver::new().worst_case(&problem, &solution)?;
    /// assert!((solution.objective + 1.0).abs() < 1e-6 && (worst.objective - 1.0).abs() < 1e-6);
    /// # Ok::<(), bilevel_core::Error>(())
    /// ```
    ///
    /// # Errors
    /// As [`Self::solve`], or the solution has other sizes than the problem.
    pub fn worst_case(&self, problem: &Problem, solution: &Solution) -> Result<WorstCase, Error> {
        let (x, y) = (&solution.x[..], &solution.y[..]);
        self.call(problem, (Some(x), Some(y)), |model, meter| {
            let solver =
                Solver { resumed: None, strategy: Strategy::Local, ..self.clone() }.start(x, y);
            let (job, optimistic) = (self.job(meter), model.optimistic());
            let mut opposite = model.highest(0, x);
            let (y, objective, status) = match model.slack().filter(|&slack| slack > 0.0) {
                Some(slack) => {
                    pessimism::check_form(&model)?;
                    let worst = Worst::at(job, &model, (slack, &[]), (x, y))?;
                    (worst.copies, worst.values[0], worst.status)
                }
                None => {
                    let response = job.respond(&Model::new(&optimistic, Some((x, y)))?, x)?;
                    if response.status == Status::Converged {
                        opposite = pessimism::highest(job, &model, 0, &response.iterate)?;
                    }
                    let worst = solver.within(meter).solve(&opposite)?;
                    (worst.y, model.leader_term(x) - worst.objective, worst.status)
                }
            };
            let (findings, finished) = solver.within(meter).sample(&opposite, &[Level::Upper])?;
            let local = !finished || findings.iter().any(|found| found.fault == Fault::NotConvex);
            Ok(WorstCase { y, objective, local, status })
        })
    }

    /// Compares every gradient with finite differences, and samples the follower for non-convexity.
    ///
    /// The points are seeded, and lie in the box or around the start. Each fault of each function
    /// is reported once. Finding none is evidence, not proof.
    ///
    /// ```
    /// # use bilevel_core::{Part, Problem};
    /// # use bilevel_solvers::{Fault, Solver};
    /// let problem = Problem::new(1, 1).upper(|_, y| y[0]).lower(|x, y| (x[0] * y[0]).sin());
    /// let findings = Solver::new().check(&problem)?;
    /// assert_eq!((findings[0].fault, findings[0].part), (Fault::NotConvex, Part::Lower));
    /// # Ok::<(), bilevel_core::Error>(())
    /// ```
    ///
    /// # Errors
    /// As [`Self::solve`], or the time limit passed before anything was found.
    pub fn check(&self, problem: &Problem) -> Result<Vec<Finding>, Error> {
        let (mut findings, finished) =
            self.sample(problem, &[Level::Upper, Level::Lower, Level::Weights])?;
        findings.retain(|finding| finding.fault != Fault::NotConvex || is_lower(finding.part));
        let inconclusive = !finished && findings.is_empty();
        let cancelled = self.settings.meter(&Ranks::ALONE).is_cancelled();
        match self.settings.time_limit {
            _ if inconclusive && cancelled => Err(Error::Cancelled { method: "check" }),
            Some(limit) if inconclusive => Err(Error::OutOfTime { method: "check", limit }),
            _ => Ok(findings),
        }
    }

    /// These settings for one search, with the time that is left on `meter`.
    fn within(&self, meter: &Meter) -> Self {
        let mut solver = self.clone();
        (solver.settings.time_limit, solver.keeps_searching) = (meter.time_left(), false);
        solver
    }

    /// What sampling these `levels` finds, and whether it finished in time.
    fn sample(&self, problem: &Problem, levels: &[Level]) -> Result<(Vec<Finding>, bool), Error> {
        let unlimited = self.clone().max_evaluations(u64::MAX);
        unlimited.call(problem, self.settings.given(), |model, meter| {
            let mut findings = Vec::new();
            let finished = settle(check::sample(&model, meter, levels, &mut findings))?;
            Ok((findings, finished.is_ok()))
        })
    }
}
