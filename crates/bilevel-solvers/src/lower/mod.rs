//! Solvers of the lower level at a fixed x, and the one rule that picks among them.
//!
//! To add one, implement [`LowerSolver`] in a new folder, and list its [`Kind`] in [`SOLVERS`].

pub(crate) mod interior;
pub(crate) mod lagrangian;
pub(crate) mod model;
pub(crate) mod reduced;
mod simplex;
mod splitting;
#[cfg(test)]
mod tests;

use crate::numerics::Outcome;
use crate::numerics::convex::Convex;
use crate::numerics::minimise::Goal;
use crate::problem::{Candidate, Context, DIVERGENCE, Fit, Iterate, Oracle, Scaled, violation};
use bilevel_core::internal::Wrt;

/// Among those that fit equally well, the earlier one goes first.
const SOLVERS: &[Kind] =
    &[simplex::KIND, splitting::KIND, reduced::KIND, interior::KIND, lagrangian::KIND];

pub(crate) struct Kind {
    /// For the progress table.
    pub name: &'static str,
    /// How well it suits a problem, if it is valid there.
    pub fit: fn(&Context, Guess) -> Option<Fit>,
    pub build: for<'a> fn(Context<'a>, &Oracle) -> Box<dyn LowerSolver + 'a>,
}

/// Where the first point of a solve lies.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Guess {
    /// Near the solution, so that a warm start pays.
    Near,
    Far,
    /// At the solution for an x that differs in a few entries, in one of very many such solves.
    Sweep,
}

#[derive(Clone, Copy)]
pub(crate) struct Accuracy {
    /// The scaled KKT residual to reach.
    pub residual: f64,
    /// Whether a costly solve may end as soon as it has shown which minimum it is heading for.
    pub rough: bool,
    /// The share of the guess's residual that a warm solver should aim for, if that lies between
    /// the `floor` and the residual.
    pub reduction: f64,
    pub floor: f64,
}

impl From<f64> for Accuracy {
    fn from(residual: f64) -> Self {
        Self { residual, rough: false, reduction: 1.0, floor: 0.0 }
    }
}

impl Accuracy {
    /// For a minimiser that may take this many `iterations`.
    pub fn goal(self, iterations: usize) -> Goal {
        Goal {
            reduction: self.reduction,
            floor: self.floor,
            ..Goal::new(self.residual, iterations, DIVERGENCE)
        }
    }
}

/// How a solver ended by its own account. The verifier checks it before a user sees it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum LowerStatus {
    Solved,
    Infeasible,
    Unbounded,
    NotConvex,
    Stalled,
}

/// It is called many times at nearby x, and may keep its factors in between.
pub(crate) trait LowerSolver {
    /// Improves the scaled `w`, which is y and then the multipliers. It keeps the last point.
    fn solve(
        &mut self,
        oracle: &mut Oracle,
        x: &[f64],
        w: &mut [f64],
        accuracy: Accuracy,
    ) -> Outcome<LowerStatus>;

    /// The KKT residual at the last point, or infinity if the functions were undefined there.
    fn residual(&self) -> f64;

    /// Whether the last solve met negative curvature at a feasible point, even if it was halted.
    fn met_negative_curvature(&self) -> bool {
        false
    }

    /// Improves the adjoint `u` at the last solution z, for the upper level's gradient by y and a step
    /// t. If that is positive, `z - t u` solves the lower level with t times that gradient added.
    /// Returns how much the upper objective at z exceeds the value penalty, without the change of
    /// the prox terms. A solver may have no such method to offer.
    fn adjoint(
        &mut self,
        _: &mut Oracle,
        _: (&[f64], f64),
        _u: &mut [f64],
        _: Accuracy,
    ) -> Outcome<Option<f64>> {
        Ok(None)
    }

    /// The subgradient of the prox terms at the last solution, if the adjoint is that of a term.
    fn subgradient(&self) -> Option<&[f64]> {
        None
    }

    /// The minimiser that holds the Hessian of the last solve, for adjoints. A solver that offers
    /// one must leave `oracle.lower` differentiated by y at its last point.
    fn minimiser(&mut self) -> Option<&mut Convex> {
        None
    }
}

/// The rule: all the solvers that are valid for a problem, the best first.
pub(crate) fn solvers(context: &Context, guess: Guess) -> Vec<&'static Kind> {
    let mut kinds =
        Vec::from_iter(SOLVERS.iter().filter(|kind| (kind.fit)(context, guess).is_some()));
    kinds.sort_by_key(|kind| (kind.fit)(context, guess));
    kinds
}

/// The lower level as methods solve it: by the best solver for warm starts.
pub(crate) struct Lower<'a> {
    pub name: &'static str,
    solver: Box<dyn LowerSolver + 'a>,
    /// For adjoints, if the solver offers no minimiser.
    spare: Option<Box<Convex>>,
}

impl<'a> Lower<'a> {
    pub fn new(context: Context<'a>, oracle: &Oracle) -> Self {
        Self::for_guess(context, oracle, Guess::Near)
    }

    pub fn for_guess(context: Context<'a>, oracle: &Oracle, guess: Guess) -> Self {
        let kind = solvers(&context, guess)[0];
        Self { name: kind.name, solver: (kind.build)(context, oracle), spare: None }
    }

    pub fn solve(
        &mut self,
        oracle: &mut Oracle,
        x: &[f64],
        w: &mut [f64],
        accuracy: impl Into<Accuracy>,
    ) -> Outcome<LowerStatus> {
        self.solver.solve(oracle, x, w, accuracy.into())
    }

    /// As [`LowerSolver::adjoint`].
    pub fn adjoint(
        &mut self,
        oracle: &mut Oracle,
        gradient: (&[f64], f64),
        u: &mut [f64],
        accuracy: Accuracy,
    ) -> Outcome<Option<f64>> {
        self.solver.adjoint(oracle, gradient, u, accuracy)
    }

    pub fn residual(&self) -> f64 {
        self.solver.residual()
    }

    /// As [`LowerSolver::subgradient`].
    pub fn subgradient(&self) -> Option<&[f64]> {
        self.solver.subgradient()
    }

    /// The entries outside which the last solution is zero, if it came from a working set.
    pub fn members(&mut self) -> Option<&[usize]> {
        self.solver.minimiser()?.members()
    }

    /// As [`Self::solve`] at the x of `iterate`, which changes only if that succeeds.
    pub fn update(
        &mut self,
        oracle: &mut Oracle,
        iterate: &mut Scaled,
        accuracy: impl Into<Accuracy>,
    ) -> Outcome<LowerStatus> {
        let (x, w) = iterate.v.split_at_mut(oracle.model.nx);
        let mut solution = w.to_vec();
        let status = self.solve(oracle, x, &mut solution, accuracy)?;
        if status == LowerStatus::Solved {
            w.copy_from_slice(&solution);
        }
        Ok(status)
    }

    /// The solution at the x of `from` for this `tolerance`, with the leader's objective and
    /// violation there, or else why there is none. Both points are in the user's units.
    pub fn respond(
        &mut self,
        oracle: &mut Oracle,
        from: &Iterate,
        tolerance: f64,
    ) -> Outcome<Result<Candidate, LowerStatus>> {
        let (model, mut at) = (oracle.model, oracle.scale.scaled(from));
        let status = self.update(oracle, &mut at, 0.1 * tolerance)?;
        if status != LowerStatus::Solved {
            return Ok(Err(status));
        }
        let (x, w) = at.v.split_at(model.nx);
        let violation = violation(model.upper, oracle.record_upper(x, w, Wrt::Neither)?);
        let (objective, infeasibility) = (oracle.objective(x), violation.max(self.residual()));
        Ok(Ok(Candidate { iterate: oracle.scale.unscaled(at), objective, infeasibility }))
    }

    /// Leaves `oracle.lower` differentiated by y at the last solution `w`, and returns the minimiser
    /// for quadratic models with its Hessian.
    pub fn linearise(&mut self, oracle: &mut Oracle, x: &[f64], w: &[f64]) -> Outcome<&mut Convex> {
        if self.solver.minimiser().is_none() {
            let (y, multipliers) = w.split_at(oracle.model.ny);
            oracle.weigh(x, y)?;
            oracle.lower.record(x, y, Wrt::Y)?;
            oracle.lower.differentiate(1.0, multipliers);
        }
        Ok(self.minimiser())
    }

    /// That minimiser, wherever `oracle.lower` is recorded.
    pub fn minimiser(&mut self) -> &mut Convex {
        let spare = || Box::new(Convex::new(true, false));
        self.solver.minimiser().unwrap_or_else(|| self.spare.get_or_insert_with(spare))
    }
}
