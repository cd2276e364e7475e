"""The leader's problem, and all that can be asked of it."""

import math
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Constraint

from . import _native, _start
from ._duals import save_duals
from ._errors import ModelError, quote
from ._graph import FOLLOWER, LEADER
from ._lower import (
    Lower,
    Objective,
    checked_constraints,
    checked_objective,
    checked_variables,
    listed,
    sense,
)
from ._model import Model, Purpose
from ._naming import describe, named_errors, violation
from ._options import Options
from ._results import Certificate, Progress, Response, Solution, WorstCase
from ._sensitivity import Sensitivity
from ._statement import Statement
from ._variables import Values


class Problem:
    """A leader who chooses first, knowing how its followers will respond.

    Each call translates the model anew, with the values that its parameters then have.

    Args:
        objective: `cp.Minimize` or `cp.Maximize` of an expression, which need not be convex.
        lower: One follower, or several who do not use each other's variables.
        constraints: What the leader must meet by its choice. The followers ignore them.
        variables: The leader's variables, as a check. By default it has all that no follower has.
        pessimistic: Plans for the worst response that leaves the followers, in total, within this
            much of their optimum. By default, ties are broken in the leader's favour.

    Raises:
        ModelError: An argument is not what it should be, or a variable has no single owner.
    """

    def __init__(
        self,
        objective: Objective,
        lower: Lower | Iterable[Lower],
        constraints: Iterable[Constraint] | None = None,
        *,
        variables: Iterable[cp.Variable] | None = None,
        pessimistic: float | None = None,
    ) -> None:
        if not (lowers := listed(lower, Lower, "bilevel.Lower")):
            raise ModelError("a problem needs at least one follower")
        is_slack = isinstance(pessimistic, Real) and not isinstance(pessimistic, bool)
        if pessimistic is not None and not (is_slack and 0 <= pessimistic < math.inf):
            raise ModelError(f"pessimistic must be a slack of 0 or more, not {pessimistic!r}")
        self._statement = Statement(
            checked_objective(objective),
            checked_constraints(constraints),
            lowers,
            None if variables is None else checked_variables(variables),
            pessimistic,
        )
        self._sense = sense(objective)
        self._last: _Run | None = None

    def solve(
        self,
        *,
        time_limit: float | None = None,
        max_evaluations: int | None = None,
        tolerance: float | None = None,
        starts: int | None = None,
        threads: int | None = None,
        keep_searching: bool = False,
        prove: bool = False,
        warm_start: bool = False,
        verbose: bool = False,
        callback: Callable[[Progress], object] | None = None,
    ) -> Solution:
        """Finds a local optimum, and sets each variable's `value` and constraint's `dual_value`.

        Other Python threads run meanwhile, and Ctrl-C ends it. Not converging is a status.

        Args:
            time_limit: The most seconds in the solver. By default there is no limit.
            max_evaluations: The most evaluations; by default two million.
            tolerance: That of the certificate; by default 1e-9.
            starts: The number of starting points. By default, as many as the evidence earns.
            threads: The most threads; by default all cores. The result does not depend on it.
            keep_searching: Goes on looking for better optima, until a limit or the callback ends
                that. Each further iteration is then a whole search, with the best point so far.
            prove: Searches until the optimum is proved global. It needs `bilevel.CAN_PROVE`,
                linear constraints and convex quadratic objectives.
            warm_start: Starts from the values of the leader's variables. If they are still those
                of the last solve, it resumes that, and takes no further starts.
            verbose: Prints a line for each iteration, and then the solution.
            callback: Called after each iteration, with the variables set to its values. The solve
                stops if it returns true.

        Raises:
            ModelError: The model has a mistake, or a part that is not supported.
            ValueError: An option is out of range.
        """
        options = Options(
            time_limit=time_limit,
            max_evaluations=max_evaluations,
            tolerance=tolerance,
            starts=starts,
            threads=threads,
            keep_searching=bool(keep_searching),
            prove=bool(prove),
        )
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be callable, not {callback!r}")
        model = Model(self._statement, Purpose.SOLVE, prove=options.prove)
        x = model.variables.pack(LEADER, model.variables.current(LEADER) if warm_start else {})
        if warm_start and self._last and self._last.continues_in(model):
            options.resume = self._last.native
        else:
            options.start = _start.warm(model, x) if warm_start else _start.cold(model, x, options)

        def observe(report: dict[str, Any], point: list[float]) -> bool:
            progress = Progress(**self._signed(report))
            if verbose:
                print(progress, flush=True)
            if callback is None:
                return False
            model.variables.assign(LEADER, point[: len(x)])
            model.variables.assign(FOLLOWER, point[len(x) :])
            return bool(callback(progress))

        if verbose:
            print(Progress._HEADING, flush=True)
        with named_errors(model, options.start):
            native = model.native.solve(
                options, observe if verbose or callback is not None else None
            )
        solution = self._solution(model, native.report())
        self._last = _Run(model, native, solution, options.prove)
        if verbose:
            print(solution, flush=True)
        return solution

    def best_response(self, *, time_limit: float | None = None) -> Response:
        """Solves the followers at the leader's current values, and sets their values and duals.

        If they have several solutions, this is any one. The leader's constraints play no part.

        Raises:
            ModelError: As in `solve`, or a variable of the leader has no value.
        """
        model, options = self._at_current_values(Purpose.RESPOND, time_limit)
        with named_errors(model, options.start or (model.x, None)):
            report = model.native.best_response(options, model.x)
        values = model.variables.assign(FOLLOWER, report["y"])
        save_duals(model, model.x, report["y"], report["multipliers"])
        return Response(report["status"], self._objective(), values)

    def sensitivity(self, *, lenient: bool = False, time_limit: float | None = None) -> Sensitivity:
        """Solves the followers at the leader's current values, and differentiates their solution.

        Args:
            lenient: Gives derivatives also on a kink, where it fixes the active constraints, and
                among several solutions, where it takes the least change.
            time_limit: The most seconds in the solver.

        Raises:
            ModelError: As in `best_response`, or that does not converge, or the leader is
                pessimistic.
        """
        model, options = self._at_current_values(Purpose.EVALUATE, time_limit)
        with named_errors(model, options.start or (model.x, None)):
            return Sensitivity(model, model.native.sensitivity(options, model.x, bool(lenient)))

    def worst_case(self, *, time_limit: float | None = None) -> WorstCase:
        """The followers' optimal response that is worst for the leader, at the last solution.

        It shows how much that solution owes to their goodwill. No variable's value changes.

        Raises:
            ModelError: The problem has not been solved yet.
        """
        if (last := self._last) is None:
            raise ModelError("the worst case belongs to a solution, so call solve first")
        leaders = {variable: last.solution.values[variable] for variable in self._statement.leaders}
        model = Model(self._statement, Purpose.EVALUATE, prove=last.proved, at=leaders)
        with named_errors(model):
            report = model.native.worst_case(Options(time_limit=time_limit), last.native)
        values = model.variables.unpack(FOLLOWER, report.pop("y"))
        return WorstCase(values=values, **self._signed(report))

    def __repr__(self) -> str:
        statement = self._statement
        counts = f"{len(statement.constraints)} constraints, {len(statement.lowers)} followers"
        return f"<Problem: {quote(statement.objective)}, {counts}>"

    def __getstate__(self) -> dict[str, Any]:
        # The solver's own record of the last solve cannot be copied.
        return self.__dict__ | {"_last": None}

    def _at_current_values(
        self, purpose: Purpose, time_limit: float | None
    ) -> tuple[Model, Options]:
        options, values = Options(time_limit=time_limit), {}
        for variable in self._statement.leaders:
            if variable.value is None:
                raise ModelError(f"the leader's variable {variable} has no value")
            values[variable] = variable.value
        model = Model(self._statement, purpose, at=values)
        options.start = _start.interior(model, model.x, fixed=True)
        return model, options

    def _objective(self) -> float:
        """The leader's objective at the current values, as CVXPY computes it."""
        with np.errstate(all="ignore"):
            return float(np.asarray(self._statement.objective.expr.value).item())

    def _signed(self, report: dict[str, Any]) -> dict[str, Any]:
        """The solver minimises, so a maximiser's values change their sign."""
        keys = [key for key in ("objective", "bound", "tie") if report.get(key) is not None]
        return report | {key: self._sense * report[key] for key in keys}

    def _solution(self, model: Model, report: dict[str, Any]) -> Solution:
        """Sets the values and duals, and puts the report in the user's terms."""
        report = self._signed(report)
        x, y, found = report.pop("x"), report.pop("y"), report.pop("certificate")
        values = model.variables.assign(LEADER, x) | model.variables.assign(FOLLOWER, y)
        save_duals(model, x, y, report.pop("lower_multipliers"), report.pop("upper_multipliers"))
        # Short of an optimum, the variable of an epigraph need not equal its atom.
        has_epigraphs = len(x) > sum(variable.size for variable in self._statement.leaders)
        if has_epigraphs and math.isfinite(report["objective"]):
            exact = self._objective()
            report["objective"] = exact if math.isfinite(exact) else report["objective"]
        report["minima"] = [(self._sense * value, count) for value, count in report["minima"]]
        if found["worst_constraint"]:
            found["worst_constraint"] = violation(model, *found["worst_constraint"])
        if found["wrong_slope"]:
            found["wrong_slope"] = describe(model, found["wrong_slope"])
        return Solution(values=values, certificate=Certificate(**found), **report)


class _Run:
    """A finished solve."""

    def __init__(
        self, model: Model, native: _native.Solution, solution: Solution, proved: bool
    ) -> None:
        self.native, self.solution, self.proved = native, solution, proved
        self._sizes = self._sizes_of(model)

    @staticmethod
    def _sizes_of(model: Model) -> list[int]:
        levels = model.upper, model.lower
        parts = [part for level in levels for part in (level.inequalities, level.equalities)]
        sizes = [len(model.graph.columns(role)) for role in (LEADER, FOLLOWER)]
        sizes += [len(term.argument) for term in model.draft.terms]
        return sizes + [sum(len(rows.entries) for rows in part) for part in parts]

    def continues_in(self, model: Model) -> bool:
        """Whether the leader's values are still this run's, and new parameters kept the sizes."""
        values: Values = self.solution.values
        same = all(np.array_equal(v.value, values[v]) for v in model.statement.leaders)
        return same and self._sizes == self._sizes_of(model)
