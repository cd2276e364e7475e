"""Starting points at which logarithms and roots have a value. `None` leaves it to the solver."""

import contextlib
import time

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from . import _native
from ._affine import Affine, Floats, stack
from ._graph import FOLLOWER, LEADER, MULTIPLIER
from ._model import Model
from ._options import Options, Start

# The budget of the search for a leader's start. It needs a point inside, and no optimum.
_EVALUATIONS = 5000


def interior(model: Model, x: Floats, fixed: bool) -> Start | None:
    """An x and a y inside the atoms' domains, unless the given x and y = 0 will do.

    The solver moves off a bound by itself, so only other domains call for a search.
    """
    graph = model.graph
    domains = [d for d in model.draft.domains if not graph.flags(d.form) & MULTIPLIER]
    if all(domain.is_bound for domain in domains):
        return None
    columns = np.concatenate([graph.columns(LEADER), graph.columns(FOLLOWER)])
    low, high = graph.low[columns], graph.high[columns]
    if fixed:
        low[: len(x)] = high[: len(x)] = x.clip(low[: len(x)], high[: len(x)])
    form = stack([domain.form for domain in domains]).renumbered(graph.places())
    matrix, point = form.matrix(len(columns)), np.pad(x, (0, len(columns) - len(x))).clip(low, high)
    general = np.concatenate([np.full(len(d.form), not d.is_bound) for d in domains])
    if (matrix @ point + form.offset > 0)[general].all():
        return None

    # The domains share one margin. Each has one of its own too, in case another leaves no room.
    rows = len(form)
    constraints = sparse.block_array([[-matrix, sparse.eye_array(rows), np.ones((rows, 1))]])
    box = np.column_stack([np.r_[low, np.zeros(rows + 1)], np.r_[high, np.ones(rows + 1) / 2]])
    costs = np.r_[np.zeros(len(columns)), -np.ones(rows), -2 * rows]
    found = linprog(costs, constraints, form.offset, bounds=box).x
    return None if found is None else (found[: len(x)], found[len(x) : len(columns)])


def warm(model: Model, x: Floats) -> Start:
    """A start at this x."""
    return interior(model, x, fixed=True) or (x, None)


def cold(model: Model, origin: Floats, options: Options) -> Start | None:
    """A start without any values. What it takes of the time limit is deducted from `options`.

    If an atom of the leader needs a positive y, then only the choice of x can see to that. So a
    short solve first minimises the shortfall of those domains below 1.
    """
    graph = model.graph
    start = interior(model, origin, fixed=False)
    forms = [domain.form for domain in model.draft.domains if domain.level == LEADER]
    if not any(graph.flags(form) & FOLLOWER for form in forms):
        return start
    shortfall = graph.node("power", Affine.constant(1.0) - stack(forms), parameter=2).total()
    budget = Options(
        time_limit=options.time_limit,
        max_evaluations=_EVALUATIONS,
        starts=1,
        threads=options.threads,
        start=start,
    )
    began = time.monotonic()
    # The solve itself meets any error again, and names its cause.
    with contextlib.suppress(_native.Refusal):
        found = model.with_objective(shortfall).solve(budget, None).report()
        point = np.r_[found["x"], found["y"], found["lower_multipliers"]]
        if np.min(graph.compile(stack(forms)).values(point)) > 0:
            start = np.array(found["x"]), np.array(found["y"])
    if options.time_limit is not None:
        options.time_limit = max(options.time_limit - (time.monotonic() - began), 0)
    return start
