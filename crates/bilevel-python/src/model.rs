//! A `Problem` built from translated functions, with the solver's entry points.

use crate::arrays::Array;
use crate::function::Function;
use crate::options::Options;
use crate::refusal;
use crate::reports::{self, Report, Sensitivity, Solution};
use crate::supervise::supervise;
use crate::term::Term;
use bilevel::Problem;
use pyo3::prelude::*;

/// The lower and upper bounds of a level's variables.
type Bounds = [Array<f64>; 2];
/// A level's objective, inequalities and equalities.
type Functions = (Function, Option<Function>, Option<Function>);

fn with_upper(problem: Problem<'static>, functions: Functions) -> Problem<'static> {
    let (objective, inequalities, equalities) = functions;
    let problem = match objective {
        f if f.takes_multipliers => {
            problem.upper_with_multipliers(move |x, y, m| f.call_with(x, y, m)[0])
        }
        f => problem.upper(move |x, y| f.call(x, y)[0]),
    };
    let problem = match inequalities {
        Some(g) if g.takes_multipliers => {
            problem.upper_constraints_with_multipliers(move |x, y, m| g.call_with(x, y, m))
        }
        Some(g) => problem.upper_constraints(move |x, y| g.call(x, y)),
        None => problem,
    };
    match equalities {
        Some(h) if h.takes_multipliers => {
            problem.upper_equalities_with_multipliers(move |x, y, m| h.call_with(x, y, m))
        }
        Some(h) => problem.upper_equalities(move |x, y| h.call(x, y)),
        None => problem,
    }
}

fn with_lower(mut problem: Problem<'static>, functions: Functions) -> Problem<'static> {
    let (objective, inequalities, equalities) = functions;
    if let Some(g) = inequalities {
        problem = problem.lower_constraints(move |x, y| g.call(x, y));
    }
    if let Some(h) = equalities {
        problem = problem.lower_equalities(move |x, y| h.call(x, y));
    }
    problem.lower(move |x, y| objective.call(x, y)[0])
}

/// A problem that holds no Python object.
#[pyclass(frozen, module = "bilevel._native")]
pub struct Model(Problem<'static>);

#[pymethods]
impl Model {
    #[new]
    fn new(
        bounds: [Bounds; 2],
        upper: Functions,
        lower: Functions,
        terms: Vec<Term>,
        integers: Vec<usize>,
        slack: Option<f64>,
    ) -> PyResult<Self> {
        let [[x_low, x_high], [y_low, y_high]] = bounds.map(|sides| sides.map(|side| side.0));
        let mut problem = Problem::new(x_low.len(), y_low.len())
            .x_bounds(x_low, x_high)
            .y_bounds(y_low, y_high)
            .x_integer(integers);
        problem = with_lower(with_upper(problem, upper), lower);
        for term in terms {
            problem = term.add_to(problem).map_err(refusal)?;
        }
        if let Some(slack) = slack {
            problem = problem.pessimistic(slack);
        }
        Ok(Self(problem))
    }

    fn solve(
        &self,
        py: Python,
        options: Options,
        observer: Option<Py<PyAny>>,
    ) -> PyResult<Solution> {
        supervise(py, options.solver(), observer, |solver| solver.solve(&self.0)).map(Solution)
    }

    fn best_response<'py>(&self, py: Python<'py>, options: Options, x: Array<f64>) -> Report<'py> {
        let respond = |solver: &bilevel::Solver| solver.best_response(&self.0, &x.0);
        reports::response(py, &supervise(py, options.solver(), None, respond)?)
    }

    /// The solution may have further entries of x, from the epigraphs of the leader's kinks.
    fn worst_case<'py>(&self, py: Python<'py>, options: Options, at: &Solution) -> Report<'py> {
        let mut solution = at.0.clone();
        solution.x.truncate(self.0.nx());
        let search = |solver: &bilevel::Solver| solver.worst_case(&self.0, &solution);
        reports::worst_case(py, &supervise(py, options.solver(), None, search)?)
    }

    fn sensitivity(
        &self,
        py: Python,
        options: Options,
        x: Array<f64>,
        lenient: bool,
    ) -> PyResult<Sensitivity> {
        let at = supervise(py, options.solver(), None, |solver| solver.sensitivity(&self.0, &x.0))?;
        Ok(Sensitivity(if lenient { at.lenient() } else { at }.into()))
    }
}
