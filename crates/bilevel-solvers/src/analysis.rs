//! Questions about a given point: the follower's answer, the certificate, and the worst case.

use crate::budget::{Meter, Outcome, settle};
use crate::check::{self, Fault};
use crate::follower::{Follower, Response};
use crate::iterate::{Duals, Iterate};
use crate::progress::Watch;
use crate::run::Context;
use crate::scale::Scale;
use crate::start::{Path, Start};
use crate::track::Track;
use crate::{Certificate, Solution, Solver, Status};
use bilevel_core::internal::{Evaluator, Level, Model, Wrt, pessimistic};
use bilevel_core::{Error, Problem};
use bilevel_prox::Prox;

/// A solution of the follower's problem at a given x.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct BestResponse {
    /// The follower's choice. If it has many, this is any one of them.
    pub y: Vec<f64>,
    /// The multipliers of its inequalities, then of its equalities.
    pub multipliers: Vec<f64>,
    /// The follower's objective, with its prox term.
    pub lower_objective: f64,
    /// The leader's objective, with its prox term.
    pub upper_objective: f64,
    /// `Converged` if y is certified optimal for the follower, whatever the leader's constraints say.
    pub status: Status,
}

/// The follower's optimal answer that hurts the leader most.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct WorstCase {
    /// That answer.
    pub y: Vec<f64>,
    /// The leader's objective there.
    pub objective: f64,
    /// Whether the maximum is only local, because the leader's objective was seen to curve upwards
    /// in y. If it is linear or concave, the maximum is global.
    pub local: bool,
    /// How the search ended. `Unbounded` means that the follower can hurt the leader without limit.
    pub status: Status,
}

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
        Model::check_sizes(problem)?;
        let origin = || vec![0.0; problem.ny()];
        let y = self.settings.start.as_ref().map_or_else(origin, |start| start.1.clone());
        let (mut model, meter, threads) = self.clone().start(x, y).prepare(problem)?;
        // The question makes sense outside the leader's bounds too.
        model.start[..x.len()].copy_from_slice(x);
        model.check_finite(&model.start)?;
        let ([units, scale], unwatched) =
            (Scale::or_identity(&model, &meter, &threads)?, Watch::default());
        let context = Context::new(&model, &units, self.tolerance, &unwatched, threads.clone());
        let mut iterate = Iterate::new(&model, &model.start);
        let status = settle(certified_response(&context, &mut iterate, scale, &meter))?;

        let (y, multipliers) = iterate.v[model.nx..].split_at(model.ny);
        let outputs = |level| {
            Evaluator::new(&model, level, threads.clone())
                .record(x, y, Wrt::Neither)
                .map(<[f64]>::to_vec)
        };
        let weights = outputs(Level::Weights)?;
        let term = |k| weights.get(k).unwrap_or(&1.0) * model.y.group_value(k, y, &mut Vec::new());
        Ok(BestResponse {
            y: y.to_vec(),
            multipliers: multipliers.to_vec(),
            lower_objective: outputs(Level::Lower)?[0]
                + (0..model.y.groups().len()).map(term).sum::<f64>(),
            upper_objective: outputs(Level::Upper)?[0] + leader_term(&model, x),
            status: status.unwrap_or_else(|halted| halted),
        })
    }

    /// The certificate of a point from anywhere, to this solver's tolerance.
    ///
    /// A short descent from the point supplies the multipliers, and the point itself is then
    /// judged unmoved. So `stationarity` is an upper bound, which is tight at a local minimum.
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
        let (model, meter, threads) = self.clone().start(x, y).prepare(problem)?;
        let given = model.join(x, y)?;
        let ([units, scale], unwatched) =
            (Scale::or_identity(&model, &meter, &threads)?, Watch::default());
        let context = Context::new(&model, &units, self.tolerance, &unwatched, threads);
        match settle(best_certificate(&context, &given, &scale, &meter))? {
            Ok(certificate) => Ok(certificate),
            Err(_) => Ok(context.glance(&Iterate::new(&model, &given), &scale, &meter)?.0),
        }
    }

    /// The largest upper objective over the follower's optimal set at `solution.x`.
    ///
    /// If it exceeds `solution.objective`, the solution depends on a friendly follower. The
    /// leader's constraints play no part, as the follower ignores them.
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
        let solver = Solver { resumed: None, ..self.clone() }.start(x, y);
        let constant = leader_term(&solver.prepare(problem)?.0, x);
        let opposite = pessimistic(problem, x);
        let worst = solver.solve(&opposite)?;
        let local = check::sample(&solver, &opposite, &[Level::Upper])?
            .iter()
            .any(|finding| finding.fault == Fault::NotConvex);
        Ok(WorstCase {
            y: worst.y,
            objective: constant - worst.objective,
            local,
            status: worst.status,
        })
    }
}

/// Solves the follower's problem at `iterate`, which keeps the last point even if that fails.
fn certified_response(
    context: &Context,
    iterate: &mut Iterate,
    mut scale: Scale,
    meter: &Meter,
) -> Outcome<Status> {
    // The second pass works in the scale that judged the first.
    for _ in 0..2 {
        let (mut scaled, mut oracle) = (scale.scaled(iterate), context.oracle(&scale, meter));
        let (x, w) = scaled.v.split_at_mut(context.model.nx);
        let response = Follower::new(&oracle).solve(&mut oracle, x, w, 0.1 * context.tolerance);
        scale.to_user(&mut scaled);
        *iterate = scaled;
        match response? {
            Response::Infeasible => return Ok(Status::Infeasible),
            Response::Unbounded => return Ok(Status::FollowerUnbounded),
            Response::NotConvex => return Ok(Status::FollowerNotConvex),
            Response::Solved | Response::Stalled => {}
        }
        let certificate;
        (certificate, _, scale) = context.certify(iterate, meter)?;
        if certificate.negative_curvature {
            return Ok(Status::FollowerNotConvex);
        } else if (Certificate { upper_violation: 0.0, ..certificate }).is_feasible() {
            return Ok(Status::Converged);
        }
    }
    Ok(Status::Stalled)
}

/// The certificate of `point` under the best multipliers that can be found for it.
fn best_certificate(
    context: &Context,
    point: &[f64],
    scale: &Scale,
    meter: &Meter,
) -> Outcome<Certificate> {
    let (model, n) = (context.model, point.len());
    let judge = |multipliers: &[f64], duals: &Duals| {
        let iterate = Iterate { v: [point, multipliers].concat(), duals: duals.clone() };
        context.certify(&iterate, meter).map(|(certificate, ..)| certificate)
    };
    // The follower's own multipliers prove feasibility wherever it holds.
    let mut answered = Iterate::new(model, &model.start);
    context.respond(&mut answered, scale, 0.01 * context.tolerance, meter)?;
    answered.v[..n].copy_from_slice(&model.start);
    let mut best = judge(&answered.v[n..], &answered.duals)?;
    for penalty in [10.0, 1e3] {
        if best.holds() {
            break;
        }
        let start =
            Start { iterate: answered.clone(), path: Some(Path { penalty, respond: false }) };
        let track = Track::new(context.watch, 0, meter.evaluations());
        let Iterate { v, duals } = context.run(start, scale, track, meter)?.end.iterate;
        for other in [judge(&v[n..], &duals)?, judge(&answered.v[n..], &duals)?] {
            let better = other.is_feasible() >= best.is_feasible() && other.error() < best.error();
            if other.holds() || (better && !best.holds()) {
                best = other;
            }
        }
    }
    Ok(best)
}

fn leader_term(model: &Model, x: &[f64]) -> f64 {
    if model.x.groups().len() == 0 { 0.0 } else { model.x.value(x) }
}
