"""Arranges the prox terms as the solver takes them: one operator on y, and others on maps of y."""

from dataclasses import dataclass, replace

import numpy as np

from . import _native
from ._affine import Affine, Indices, stack
from ._graph import LEADER, Graph
from ._level import Term


@dataclass
class Compiled:
    """A term as `term.rs` reads it."""

    operator: str
    width: int
    groups: list[Indices]
    weights: _native.Function
    map: Affine | None


def _split(graph: Graph, terms: list[Term]) -> tuple[list[Term], list[Term]]:
    """The terms that share the operator on y itself, and the others."""
    direct: list[Term] = []
    mapped, free = [], np.ones(len(graph.low), bool)
    # Norms go first, as piecewise linear terms lose least behind a map.
    for term in sorted(terms, key=lambda term: term.operator in ("abs", "pos")):
        columns = term.argument.indices
        if direct:
            takes_any_length = term.operator != "pos" and not term.width
            fits = takes_any_length and (term.operator, 0) == (direct[0].operator, direct[0].width)
        else:
            bounded = np.isfinite([graph.low[columns], graph.high[columns]]).any()
            fits = not (bounded and term.operator == "nuclear")
        if fits and term.argument.is_plain and free[columns].all():
            free[columns] = False
            direct.append(term)
        else:
            mapped.append(term)
    return direct, mapped


def _joined(terms: list[Term]) -> list[Term]:
    """One term for all that have the same operator and weight, as a sum in a Python loop has."""
    alike: dict[object, list[Term]] = {}
    for term in terms:
        key: object = id(term)
        if len(weight := term.weights) == 1 and term.operator in ("abs", "pos", "norm"):
            if term.operator == "norm":
                term = replace(term, width=term.width or len(term.argument))
            key = term.operator, term.width, *weight.indices, *weight.data, *weight.offset
        alike.setdefault(key, []).append(term)
    return [
        replace(same[0], argument=stack([term.argument for term in same]))
        for same in alike.values()
    ]


def compile_terms(graph: Graph, terms: list[Term]) -> list[Compiled]:
    """The terms for `_native.Model`."""
    places, compiled = graph.places() - len(graph.columns(LEADER)), []
    direct, mapped = _split(graph, terms)
    if direct:
        runs = (places[term.argument.indices].reshape(len(term.weights), -1) for term in direct)
        groups = [group for run in runs for group in run]
        weights = graph.compile(stack([term.weights for term in direct]))
        compiled.append(Compiled(direct[0].operator, direct[0].width, groups, weights, None))
    for term in _joined(mapped):
        form, weights = term.argument.renumbered(places), graph.compile(term.weights)
        groups = list(np.arange(len(form)).reshape(len(term.weights), -1))
        compiled.append(Compiled(term.operator, term.width, groups, weights, form))
    return compiled
