"""The rules for nonsmooth atoms that are no prox terms.

A kink becomes the variable of an epigraph where its level gains from pressing that variable
against it. Anywhere else it is evaluated as it is, and a solution right on it may end as stalled.
"""

import numpy as np

from ._affine import Affine, Indices, stack
from ._errors import ModelError, quote
from ._graph import FOLLOWER
from ._level import Edge, Level, Rule
from ._smooth import nonnegative
from ._trees import Tree, kind, labels, runs


def _takes_epigraph(level: Level, tree: Tree, sense: int) -> bool:
    """Whether a convex kink with this sense may become a variable of the level."""
    follows = bool(level.survey(tree) & FOLLOWER)
    if sense <= 0 or level.role == FOLLOWER:
        return sense > 0 and follows
    if follows and level.draft.pessimistic:
        raise ModelError(
            "a pessimistic leader's costs and constraints must be linear or concave in the"
            f" follower's variables, unlike {quote(tree)}"
        )
    return level.draft.leader_epigraphs


def _maxima(level: Level, tree: Tree, sense: int, pieces: Affine, groups: Indices) -> Affine:
    """The largest piece of each group. The atom is that, or minus that if it is concave."""
    graph, size, flip = level.graph, groups.max() + 1, 1 if tree.is_atom_convex() else -1
    pieces = pieces.scaled(flip)
    if _takes_epigraph(level, tree, sense * flip):
        top = graph.inputs(size, level.role)
        level.constrain(pieces - top[groups], tree)
        # An atom around this one may be monotone only while the sign holds.
        if tree.is_nonpos() if flip > 0 else tree.is_nonneg():
            graph.high[top.indices] = 0
    else:
        sorted_pieces = pieces[np.argsort(groups, kind="stable")]
        top = graph.node("largest", sorted_pieces, size=size, parameter=1)
    return top.scaled(flip)


def _of_arguments(level: Level, tree: Tree, sense: int) -> Affine:
    groups = np.tile(np.arange(tree.size), len(tree.args))
    return _maxima(level, tree, sense, stack(level.arguments(tree, sense)), groups)


def _of_entries(level: Level, tree: Tree, sense: int) -> Affine:
    return _maxima(level, tree, sense, level.argument(tree, 0, sense), labels(tree))


def _largest_magnitudes(level: Level, tree: Tree, sense: int, groups: Indices) -> Affine:
    form = level.argument(tree, 0, sense)
    # With a known sign, the other side is redundant, and would not be convex for a curved argument.
    if sign := level.draft.convexity.sign(tree.args[0]):
        if tree.size == len(form) or kind(tree) == "norm1":
            return form.scaled(sign)
        return _maxima(level, tree, sense, form.scaled(sign), groups)
    return _maxima(level, tree, sense, stack([form, -form]), np.tile(groups, 2))


def _abs(level: Level, tree: Tree, sense: int) -> Affine:
    return _largest_magnitudes(level, tree, sense, np.arange(tree.args[0].size))


def _sum_largest(level: Level, tree: Tree, sense: int) -> Affine:
    """The epigraph is that of CVaR: `k t + Σ pos(v - t)`, at its least over t."""
    graph, form, groups = level.graph, level.argument(tree, 0, sense), labels(tree)
    count = float(tree.k)
    if count >= len(form) // tree.size:
        return form.summed_by(groups, tree.size)
    if not _takes_epigraph(level, tree, sense):
        return graph.node("largest", form[runs(tree)], size=tree.size, parameter=count)
    threshold, excess = graph.inputs(tree.size, level.role), graph.inputs(len(form), level.role)
    graph.low[excess.indices] = 0
    level.constrain(form - threshold[groups] - excess, tree)
    total = threshold.scaled(count) + excess.summed_by(groups, tree.size)
    if tree.is_nonpos():
        level.constrain(total, tree)
    return total


def _pnorm(level: Level, tree: Tree, sense: int) -> Affine:
    graph, p = level.graph, float(tree.p)
    if p > 1:
        form = level.argument(tree, 0, sense)[runs(tree)]
        return graph.node("norm", form, size=tree.size, parameter=p)
    form = nonnegative(level, tree, 0, sense, Edge.INFINITE_SLOPE)
    powers = graph.node("power", form, parameter=p)
    return graph.node("power", powers.summed_by(labels(tree), tree.size), parameter=1 / p)


def _nuclear_norm(level: Level, tree: Tree, sense: int) -> Affine:
    raise ModelError(
        "normNuc is supported only as a term of a follower's objective, and neither with a proof"
        f" nor with pessimism: {quote(tree)}"
    )


RULES: dict[str, Rule] = {
    "maximum": _of_arguments,
    "minimum": _of_arguments,
    "max": _of_entries,
    "min": _of_entries,
    "abs": _abs,
    "norm1": lambda level, tree, sense: _abs(level, tree, sense).summed_by(labels(tree), tree.size),
    "norm_inf": lambda level, tree, sense: _largest_magnitudes(level, tree, sense, labels(tree)),
    "sum_largest": _sum_largest,
    "Pnorm": _pnorm,
    "normNuc": _nuclear_norm,
}
