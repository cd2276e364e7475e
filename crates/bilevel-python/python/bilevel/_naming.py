"""Finds the user's own constraint or atom behind a part and an index that the solver reports."""

import contextlib
import re
from collections.abc import Iterator

import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.constraints import SOC

from . import _native
from ._affine import Affine, stack
from ._errors import ModelError, quote
from ._graph import FOLLOWER, LEADER, MULTIPLIER, NONLINEAR
from ._level import Rows
from ._model import Model
from ._options import Start
from ._results import Violation
from ._trees import Tree

# How the solver's messages refer to a function, and to one of its entries.
_PART = re.compile(r"`((?:upper|lower)\w*)`(?: \(entry (\d+)\)|(, whose entry (\d+)))?")
_ENTRY_OF_X = re.compile(r"entry (\d+) of x\b")
_WORDS = {
    "`Solver::global`": "`prove`",
    "`y_prox`": "the follower's norms and hinges",
    "start elsewhere, or add bounds": "add bounds, or set other values and pass warm_start=True",
}


def _owner(part: str) -> str:
    return "leader" if part.startswith(("upper", "x")) else "follower"


def _rows(model: Model, part: str) -> list[Rows]:
    level = model.upper if _owner(part) == "leader" else model.lower
    return level.inequalities if part.endswith("_constraints") else level.equalities


def _locate(model: Model, part: str, index: int) -> tuple[Tree, tuple[int, ...]] | None:
    """The constraint, atom or variable with this entry of a part, and the entry's place in it."""
    if part.endswith("_bounds"):
        variables = model.variables.of[LEADER if part == "x_bounds" else FOLLOWER]
        sources: list[tuple[Tree, np.ndarray]] = [(v, np.arange(v.size)) for v in variables]
    else:
        sources = [(rows.source, rows.entries) for rows in _rows(model, part)]
    for source, entries in sources:
        if index < len(entries):
            if isinstance(source, SOC | Atom):
                return source, ()
            return source, tuple(
                map(int, np.unravel_index(entries[index], source.shape, order="F"))
            )
        index -= len(entries)
    return None


def violation(model: Model, part: str, index: int, amount: float) -> Violation:
    """The solver's worst constraint, in the user's terms."""
    source, entry = _locate(model, part, index) or (None, ())
    return Violation(_owner(part), source, entry, amount)


def describe(model: Model, part: str, index: int | None = None) -> str:
    """A part of the problem, or one of its entries, in the user's terms."""
    owner, statement = _owner(part), model.statement
    if part in ("upper", "lower"):
        levels = [statement] if part == "upper" else statement.lowers
        return f"the {owner}'s `{quote('; '.join(str(level.objective) for level in levels))}`"
    if part == "y_prox":
        return _WORDS["`y_prox`"]
    if index is not None:
        found = _locate(model, part, index)
        sources = [found[0]] if found else []
    else:
        sources = [r.source for r in _rows(model, part) if model.graph.flags(r.form) & NONLINEAR]
    return (
        f"the {owner}'s `{quote('; '.join(map(str, sources[:3])))}`"
        if sources
        else f"the {owner}'s constraints"
    )


def _undefined_atom(model: Model, start: Start | None) -> str:
    """Names the first atom without a value at the start."""
    graph = model.graph
    columns = np.concatenate([graph.columns(role) for role in (LEADER, FOLLOWER, MULTIPLIER)])
    point = np.concatenate([[]] + [part for part in start or () if part is not None])
    point = np.pad(point, (0, len(columns) - len(point))).clip(
        graph.low[columns], graph.high[columns]
    )
    results = [Affine.of(np.arange(node.first, node.first + node.size)) for node in graph.nodes]
    if not results:
        return ""
    bad = np.flatnonzero(~np.isfinite(graph.compile(stack(results)).values(point)))
    if not len(bad):
        return ""
    node = graph.nodes[np.searchsorted(np.cumsum([len(r) for r in results]), bad[0], "right")]
    return "" if node.source is None else f". `{quote(node.source)}` has no finite value there"


@contextlib.contextmanager
def named_errors(model: Model, start: Start | None = None) -> Iterator[None]:
    """Turns an error of the solver into a `ModelError` in the user's terms."""

    def replace(match: re.Match[str]) -> str:
        index = match[2] or match[4]
        name = describe(model, match[1], int(index) if index else None)
        return f"{name}, which" if match[3] else name

    def replace_entry(match: re.Match[str]) -> str:
        found = _locate(model, "x_bounds", int(match[1]))
        return f"the variable {found[0]}{list(found[1]) or ''}" if found else match[0]

    try:
        yield
    except _native.Refusal as refusal:
        message = _ENTRY_OF_X.sub(replace_entry, str(refusal))
        atom = _undefined_atom(model, start) if "at the start" in message else ""
        for theirs, ours in _WORDS.items():
            message = message.replace(theirs, ours)
        raise ModelError(_PART.sub(replace, message) + atom) from None
