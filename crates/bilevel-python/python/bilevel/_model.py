"""Translates a statement into a model in Rust."""

import enum
from collections.abc import Mapping, Sequence

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Constraint
from numpy.typing import ArrayLike

from . import _kinks, _linear, _native, _smooth
from ._affine import Affine, Floats, add, stack
from ._convexity import Convexity
from ._errors import ModelError, quote
from ._graph import FOLLOWER, LEADER, MULTIPLIER, Graph
from ._level import Draft, Level, Rows
from ._lower import Lower, is_equality, residual, sense
from ._prox import compile_terms
from ._statement import Statement
from ._survey import Survey
from ._terms import ONE, ZERO, Terms
from ._trees import Tree
from ._variables import Variables

_RULES = _linear.RULES | _smooth.RULES | _kinks.RULES

# A level's objective, inequalities and equalities.
Functions = tuple[_native.Function, _native.Function | None, _native.Function | None]


class Purpose(enum.Enum):
    """What a model is for. With x fixed, the leader has no constraints and no epigraphs."""

    SOLVE = enum.auto()
    # With x fixed, and the leader's objective.
    EVALUATE = enum.auto()
    # With x fixed, and the followers alone.
    RESPOND = enum.auto()


def _require_finite(source: object, *arrays: Floats) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise ModelError(f"an infinity or a division by zero leaves no value for `{quote(source)}`")


def _finite(form: Affine, source: object) -> Affine:
    _require_finite(source, form.data, form.offset)
    return form


def _joined(parts: Sequence[Rows]) -> Affine:
    form = stack([rows.form for rows in parts] or [Affine.constant([])])
    if not (np.isfinite(form.data).all() and np.isfinite(form.offset).all()):
        for rows in parts:
            _finite(rows.form, rows.source)
    return form


class Model:
    """A translation, with the values that the parameters have now.

    Attributes:
        native: The problem in Rust.
        x: The leader's values, if they are fixed.
        lower_functions: The followers' objective without prox terms, inequalities and equalities.
        bounds: The followers' constraints that have become bounds.
    """

    def __init__(
        self,
        statement: Statement,
        purpose: Purpose,
        *,
        prove: bool = False,
        at: Mapping[cp.Variable, ArrayLike] | None = None,
    ) -> None:
        """`at` gives the leader's values, if they are fixed."""
        self.statement, self.graph = statement, Graph()
        self.variables = Variables(self.graph, statement.leaders, statement.followers)
        self._survey = Survey({variable.id for variable in statement.followers})
        self._convexity = Convexity(self.graph, self.variables, self._survey)
        solving, slack = purpose is Purpose.SOLVE, statement.slack
        slack = None if purpose is Purpose.RESPOND else slack
        self.draft = Draft(
            _RULES,
            self.graph,
            self.variables,
            self._survey,
            self._convexity,
            prox=slack is None and not prove,
            leader_epigraphs=solving,
            pessimistic=slack is not None,
        )
        self.upper = Level(self.draft)
        self.lower = Level(self.draft, self.upper)
        self.bounds: list[Rows] = []
        self.x = self.variables.pack(LEADER, at or {})

        # Bad data end as errors that name their place, and NumPy's warnings would not.
        with np.errstate(all="ignore"):
            # The leader's bounds come first, as the followers' convexity may rest on them.
            constraints = [c for c in statement.constraints if not self._bound(self.upper, c)]
            if at is not None:
                self._admit(self.x)
            lower = self._followers()
            self._multipliers()
            upper = ZERO if purpose is Purpose.RESPOND else self._leader_objective()
            if solving:
                for constraint in constraints:
                    self._constrain(self.upper, constraint)
            else:
                self.upper.inequalities.clear()
            # An infinite offset may stay, as one piece of a maximum.
            for node in self.graph.nodes:
                _require_finite(node.source, *(argument.data for argument in node.arguments))
            self.lower_functions = self._compile(self.lower, lower)
            integers = self.variables.integers if solving else []
            self.native = self._built(self._compile(self.upper, upper), integers, slack)

    def with_objective(self, objective: Affine) -> _native.Model:
        """The same followers, under a continuous optimist with this objective and only bounds."""
        return self._built((self.graph.compile(objective), None, None), [], None)

    def _built(self, upper: Functions, integers: list[int], slack: float | None) -> _native.Model:
        graph = self.graph
        bounds = [(graph.low[k], graph.high[k]) for k in map(graph.columns, (LEADER, FOLLOWER))]
        terms = compile_terms(graph, self.draft.terms)
        return _native.Model(bounds, upper, self.lower_functions, terms, integers, slack)

    def _admit(self, x: np.ndarray) -> None:
        """Widens the leader's bounds to hold x, so that no sign is assumed that x does not have."""
        columns = self.graph.columns(LEADER)
        np.minimum.at(self.graph.low, columns, x)
        np.maximum.at(self.graph.high, columns, x)

    def _bound(self, level: Level, constraint: Constraint) -> Rows | None:
        """Makes bounds of an inequality that limits single variables of its level."""
        tree = residual(constraint)
        if is_equality(constraint) or self._survey(tree) != level.role or self._is_priced(tree):
            return None
        form = level.form(tree)
        is_bound = self.graph.confine(form, level.role)
        return Rows(form, constraint, np.arange(len(form))) if is_bound else None

    def _is_priced(self, tree: Tree) -> bool:
        multipliers = self.statement.multipliers
        return bool(multipliers) and not set(multipliers).isdisjoint(tree.variables())

    def _constrain(self, level: Level, constraint: Constraint, checked: bool = False) -> None:
        tree = self._survey.with_plain_powers(residual(constraint), level.role)
        equal = is_equality(constraint)
        if checked:
            self._convexity.require("affine" if equal else "convex", tree, constraint)
        if equal or level is self.upper:
            level.constrain(level.form(tree, 0 if equal else 1), constraint, equal)
        else:
            level.constrain(Terms(level).inequality(tree), constraint)

    def _followers(self) -> Affine:
        """Adds their constraints, and returns the sum of their objectives without prox terms."""
        asked = self.statement.asked_multipliers()
        for lower in self.statement.lowers:
            general = []
            for constraint in lower.constraints:
                if constraint.id not in asked and (rows := self._bound(self.lower, constraint)):
                    self.bounds.append(rows)
                else:
                    general.append(constraint)
            for constraint in general:
                self._constrain(self.lower, constraint, checked=not lower.assume_convex)
        return add([self._follower_objective(lower) for lower in self.statement.lowers])

    def _follower_objective(self, lower: Lower) -> Affine:
        tree = self._survey.with_plain_powers(lower.objective.expr, FOLLOWER)
        direction = sense(lower.objective)
        if not lower.assume_convex:
            self._convexity.require("convex" if direction > 0 else "concave", tree, lower.objective)
        earlier = len(self.draft.terms)
        smooth = Terms(self.lower).smooth_part(tree, ONE.scaled(direction), direction)
        for term in self.draft.terms[earlier:]:
            _finite(stack([term.argument, term.weights]), lower.objective)
        return _finite(smooth, lower.objective)

    def _multipliers(self) -> None:
        """Gives a column to the multiplier of each constraint of the followers."""
        wanted = {m.constraint.id: m for m in self.statement.multipliers}
        for rows in self.lower.inequalities + self.lower.equalities if wanted else []:
            columns = self.graph.inputs(len(rows.entries), MULTIPLIER)
            if isinstance(rows.source, Constraint) and rows.source.id in wanted:
                multiplier = wanted[rows.source.id]
                self.variables.forms[multiplier.id] = columns.summed_by(
                    rows.entries, multiplier.size
                )

    def _leader_objective(self) -> Affine:
        objective = self.statement.objective
        tree, direction = self._survey.with_plain_powers(objective.expr, LEADER), sense(objective)
        return _finite(self.upper.form(tree, direction).scaled(direction), objective)

    def _compile(self, level: Level, objective: Affine) -> Functions:
        forms = _joined(level.inequalities), _joined(level.equalities)
        inequalities, equalities = (self.graph.compile(f) if len(f) else None for f in forms)
        return self.graph.compile(objective), inequalities, equalities
