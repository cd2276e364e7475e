"""One level of a problem while it is translated: its constraints, and the forms of its trees."""

from __future__ import annotations

import enum
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ._affine import Affine, Indices, broadcast
from ._convexity import Convexity
from ._errors import ModelError, quote
from ._graph import FOLLOWER, LEADER, NONLINEAR, Graph
from ._survey import KINKED, Survey
from ._trees import Tree, bottom_up, data, kind
from ._variables import Variables

# Translates one atom. The *sense* is 1 if the level gains from a lower value of every entry, -1
# if it gains from a higher one, and 0 if neither is known.
Rule = Callable[["Level", Tree, int], Affine]


@dataclass(slots=True)
class Rows:
    """Constraints on `form`, which holds these `entries` of a constraint or an atom of the user."""

    form: Affine
    source: Tree
    entries: Indices


@dataclass(slots=True)
class Term:
    """A prox term: each weight times an operator of `term.rs` on an equal run of the argument."""

    operator: str
    argument: Affine
    weights: Affine
    width: int = 0


class Edge(enum.Enum):
    """What an atom does at the edge of its domain."""

    SMOOTH = enum.auto()
    INFINITE_SLOPE = enum.auto()
    INFINITE = enum.auto()


@dataclass(slots=True)
class Domain:
    """A linear form that an atom of this level needs positive at the start."""

    form: Affine
    level: int
    is_bound: bool


@dataclass
class Draft:
    """What both levels share."""

    rules: Mapping[str, Rule]
    graph: Graph
    variables: Variables
    survey: Survey
    convexity: Convexity
    # Whether the follower may get prox terms, and the leader auxiliary variables.
    prox: bool
    leader_epigraphs: bool
    pessimistic: bool
    terms: list[Term] = field(default_factory=list)
    domains: list[Domain] = field(default_factory=list)


class Level:
    """The leader, or all followers together."""

    def __init__(self, draft: Draft, leader: Level | None = None) -> None:
        self.draft, self.graph, self.survey = draft, draft.graph, draft.survey
        self.role, self._leader = (FOLLOWER, leader) if leader else (LEADER, self)
        self.inequalities: list[Rows] = []
        self.equalities: list[Rows] = []
        self._forms: dict[tuple[int, int], Affine] = {}

    def form(self, root: Tree, sense: int = 0) -> Affine:
        """The entries of an expression.

        With a sense, a kink may become the variable of an epigraph. The form then bounds the
        expression on the side that the level does not want, and can meet it.
        """
        if not self.survey(root) & KINKED:
            sense = 0
            # Working upwards keeps a long recurrence from exhausting the stack.
            for tree in bottom_up(root, self._is_ready):
                self._forms[id(tree), 0] = self._translate(tree, 0)
        if (id(root), sense) not in self._forms:
            self._forms[id(root), sense] = self._translate(root, sense)
        return self._forms[id(root), sense]

    def _is_ready(self, tree: Tree) -> bool:
        return (id(tree), 0) in self._forms or not self.survey(tree)

    def _translate(self, tree: Tree, sense: int) -> Affine:
        name = kind(tree)
        if not self.survey(tree):
            return Affine.constant(data(tree))
        if name == "Variable":
            return self.draft.variables.forms[tree.id]
        if name not in self.draft.rules:
            raise ModelError(f"the atom {name} is not supported: {quote(tree)}")
        outer, self.graph.source = self.graph.source, tree
        form = self.draft.rules[name](self, tree, sense)
        self.graph.source = outer
        return form

    def argument(self, tree: Tree, k: int, sense: int) -> Affine:
        """The form of an atom's argument `k`, given the sense of the atom."""
        if sense and self.survey(tree.args[k]) & KINKED:
            return self.form(tree.args[k], sense * self.draft.convexity.monotonicity(tree, k))
        return self.form(tree.args[k])

    def arguments(self, tree: Tree, sense: int) -> list[Affine]:
        """The forms of all arguments, broadcast to the shape of the atom."""
        forms = [self.argument(tree, k, sense) for k in range(len(tree.args))]
        return [
            form if len(form) == tree.size else form[broadcast(argument.shape, tree.shape)]
            for form, argument in zip(forms, tree.args, strict=True)
        ]

    def constrain(self, form: Affine, source: Tree, equal: bool = False) -> Rows:
        """Adds `form <= 0`, or `form == 0`. An inequality with an infinite limit is left out."""
        entries = np.arange(len(form))
        if not equal and (form.offset == -np.inf).any():
            entries = np.flatnonzero(form.offset != -np.inf)
            form = form[entries]
        rows = Rows(form, source, entries)
        (self.equalities if equal else self.inequalities).append(rows)
        return rows

    def confine(self, form: Affine, tree: Tree, edge: Edge) -> None:
        """Keeps `form`, an argument of the atom `tree`, at zero or above.

        That takes a bound or a constraint, unless the atom is infinite at zero.
        """
        flags = self.graph.flags(form)
        owner = self if flags & FOLLOWER else self._leader
        if is_linear := not flags & NONLINEAR:
            form = self.graph.multiplied_out(form)
            form = form[np.flatnonzero(form.counts())]
        is_bound = self.graph.confine(-form, owner.role)
        if is_linear and edge is not Edge.SMOOTH:
            self.draft.domains.append(Domain(form, self.role, is_bound))
        if not is_bound and edge is not Edge.INFINITE:
            owner.constrain(-form[np.flatnonzero(~self.graph.is_nonnegative(form))], tree)
