"""Writes the solver's multipliers to the `dual_value` of the user's constraints."""

import numpy as np
from cvxpy.constraints import SOC, Constraint
from numpy.typing import ArrayLike

from ._affine import Floats
from ._level import Level, Rows
from ._model import Model


def _save(rows: Rows, multipliers: Floats) -> None:
    constraint = rows.source
    if isinstance(constraint, SOC):
        _save_cone(constraint, multipliers)
    elif isinstance(constraint, Constraint):
        values = np.zeros(constraint.size)
        values[rows.entries] = multipliers
        constraint.save_dual_value(values.reshape(constraint.shape, order="F"))


def _save_cone(cone: SOC, multipliers: Floats) -> None:
    """The dual is `multiplier * (1, -v / |v|)`. At the apex, v does not determine it."""
    sides = np.atleast_1d(cone.args[1].value)
    sides = np.atleast_2d(sides.T if cone.axis == 0 else sides)
    lengths = np.linalg.norm(sides, axis=1)
    if len(multipliers) == len(sides) and lengths.all():
        directions = np.column_stack([np.ones(len(sides)), -sides / lengths[:, None]])
        cone.save_dual_value(multipliers[:, None] * directions)


def _save_level(level: Level, multipliers: Floats) -> None:
    first = 0
    for rows in level.inequalities + level.equalities:
        _save(rows, multipliers[first : first + len(rows.entries)])
        first += len(rows.entries)


def _save_bounds(model: Model, point: Floats, multipliers: Floats) -> None:
    """The multiplier of a bound is what is left of the gradient of the follower's Lagrangian."""
    graph, count = model.graph, sum(len(rows.entries) for rows in model.lower.inequalities)
    weights = np.ones(1), multipliers[:count], multipliers[count:]
    pairs = zip(model.lower_functions, weights, strict=True)
    gradient = np.sum([f.gradient(point, w) for f, w in pairs if f is not None], axis=0)
    # A prox term adds a subgradient that the solver does not report.
    for term in model.draft.terms:
        gradient[graph.places()[term.argument.indices]] = np.nan
    unknown = np.isnan(gradient)
    for rows in model.bounds:
        form, places = rows.form, graph.places()[rows.form.indices]
        if unknown[places].any():
            continue
        sides = np.where(form.data > 0, graph.high[form.indices], graph.low[form.indices])
        pressed = (sides == -form.offset / form.data) & np.isfinite(sides)
        pressed &= gradient[places] * form.data < 0
        # Of several entries that state the same bound, the first takes its multiplier.
        first = np.flatnonzero(pressed)[np.unique(places[pressed], return_index=True)[1]]
        values = np.zeros(len(form))
        values[first] = -gradient[places[first]] / form.data[first]
        gradient[places[first]] = 0
        _save(rows, values)


def save_duals(
    model: Model, x: ArrayLike, y: ArrayLike, lower: ArrayLike, upper: ArrayLike = ()
) -> None:
    """Sets the duals that these multipliers determine, and clears the others."""
    statement = model.statement
    for constraints in statement.constraints, *(each.constraints for each in statement.lowers):
        for constraint in constraints:
            for dual in constraint.dual_variables:
                dual.save_value(None)
    if np.size(upper):
        _save_level(model.upper, np.array(upper))
    _save_level(model.lower, np.array(lower))
    # A pessimist's y is a worst case, at which the follower's gradient says nothing.
    if model.bounds and not model.draft.pessimistic:
        with np.errstate(all="ignore"):
            _save_bounds(model, np.concatenate([x, y]), np.array(lower))
    for multiplier in statement.asked_multipliers().values():
        multiplier.save_value(multiplier.constraint.dual_value)
