"""Finds the followers' prox terms: weighted norms and hinges in objectives, and cones."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np

from ._affine import Affine, Floats, add, broadcast, stack
from ._graph import FOLLOWER
from ._level import Level, Term
from ._survey import CURVED, KINKED
from ._trees import MOVES, Tree, kind, labels, origins, runs

ONE, ZERO = Affine.constant(1.0), Affine.constant(0.0)

# A shifted norm of more entries than a point in space has is taken for the residual of a fit.
_SPACE = 3


class Terms:
    """Pushes weights down a follower's objective until they meet a norm or a hinge."""

    def __init__(self, level: Level) -> None:
        self._level, self._graph = level, level.graph

    def inequality(self, tree: Tree) -> Affine:
        """The form of a constraint `tree <= 0`.

        A norm has a kink at the apex of its cone. That matters if the constraint can be active
        there, through variables outside the norm. The cone then becomes a prox term.
        """
        level, graph = self._level, self._graph
        form = level.form(tree, 1)
        if not (level.draft.prox and level.survey(tree) & KINKED):
            return form
        form = form.merged()
        for node in graph.nodes_of(form):
            side = self._reachable_norm(node.source) if node.name == "norm" else None
            reads = (form.indices >= node.first) & (form.indices < node.first + node.size)
            if side is None or (form.data[reads] < 0).any():
                continue
            outside = np.setdiff1d(form.indices[~reads], graph.multiplied_out(side).indices)
            adds_norms = np.bincount(form.rows()[reads]).max() > 1
            if adds_norms or graph.flags(Affine.of(outside)) & FOLLOWER:
                indices = form.indices.copy()
                tops = self._cones(self._of_y_alone(side, node.source), node.size)
                indices[reads] = tops.indices[indices[reads] - node.first]
                form = replace(form, indices=indices)
        return form

    def _cones(self, sides: Affine, count: int) -> Affine:
        """New variables that are at least the norms of `count` equal runs."""
        tops = self._graph.inputs(count, FOLLOWER)
        order = np.c_[np.arange(count), count + np.arange(len(sides)).reshape(count, -1)]
        self._add(Term("cone", stack([tops, sides])[order.ravel()], ONE.repeated(count)))
        return tops

    def _reachable_norm(self, tree: Tree) -> Affine | None:
        """The argument of a Euclidean norm that is affine in y, unless it is a fit's residual.

        A residual rarely vanishes, and is much faster as a smooth function.
        """
        level = self._level
        if kind(tree) != "Pnorm" or tree.p != 2:
            return None
        if level.survey(tree.args[0]) & (FOLLOWER | CURVED) != FOLLOWER:
            return None
        form = level.form(tree.args[0])[runs(tree)]
        if tree.size == 1 and len(form) > _SPACE and form.offset.any():
            return form if self._graph.multiplied_out(form).is_selection else None
        return form

    def _of_y_alone(self, form: Affine, tree: Tree) -> Affine:
        """A form that is affine in y, as a map of y alone. It takes new variables if x is in it."""
        if self._graph.flags(form) == FOLLOWER:
            return self._graph.multiplied_out(form)
        copy = self._graph.inputs(len(form), FOLLOWER)
        self._level.constrain(copy - form, tree, equal=True)
        return copy

    def smooth_part(self, tree: Tree, weights: Affine, sense: int) -> Affine:
        """`weights @ tree` without its prox terms. The sense is the sign of all weights, or 0."""
        flags = self._level.survey(tree)
        if flags & KINKED and flags & FOLLOWER and self._level.draft.prox:
            rest = self._through(tree, weights, sense)
            rest = self._extract(tree, weights, sense) if rest is None else rest
            if rest is not None:
                return rest
        return self._graph.dot(weights, self._level.form(tree, sense))

    def _through(self, tree: Tree, weights: Affine, sense: int) -> Affine | None:
        """The smooth part of an atom that passes weights on to its arguments."""
        name, arguments = kind(tree), tree.args
        if name == "NegExpression":
            return self.smooth_part(arguments[0], -weights, -sense)
        if name in ("Sum", "norm1"):
            inner = arguments[0] if name == "Sum" else cp.abs(arguments[0])
            return self.smooth_part(inner, weights[labels(tree)], sense)
        if name == "AddExpression":
            shares = [_gathered(weights, tree, argument) for argument in arguments]
        elif name in MOVES:
            ends = np.cumsum([0] + [argument.size for argument in arguments])
            joined = weights.summed_by(origins(tree), ends[-1])
            shares = [joined[np.arange(a, b)] for a, b in itertools.pairwise(ends)]
        else:
            return self._through_product(tree, weights, sense)
        pairs = zip(arguments, shares, strict=True)
        return add([self.smooth_part(argument, share, sense) for argument, share in pairs])

    def _split(self, tree: Tree) -> tuple[Tree, Tree] | None:
        """A product's factor that the follower cannot change, and the other one."""
        name = kind(tree)
        if name in ("multiply", "DivExpression") or (name == "MulExpression" and tree.size == 1):
            for factor, rest in [tree.args[::-1], tree.args][: 1 if name == "DivExpression" else 2]:
                if not self._level.survey(factor) & FOLLOWER and factor.size == rest.size:
                    return factor, rest
        return None

    def _factor(self, tree: Tree, factor: Tree) -> Affine:
        """What `_split`'s other factor is multiplied by: one number if that is the same for all."""
        form = self._level.form(factor.args[0] if kind(factor) == "Promote" else factor)
        if kind(tree) == "DivExpression":
            return self._graph.divide(ONE.repeated(len(form)), form)
        return form

    def _through_product(self, tree: Tree, weights: Affine, sense: int) -> Affine | None:
        if (split := self._split(tree)) is None:
            return None
        factor, rest = split
        weights = self._times(weights, self._factor(tree, factor)).repeated(rest.size)
        return self.smooth_part(rest, weights, sense * self._level.draft.convexity.sign(factor))

    def _times(self, weights: Affine, factor: Affine) -> Affine:
        """A product that keeps a common weight recognisable."""
        if len(factor) == 1 and (common := _common_weight(weights)):
            return self._graph.times(
                self._graph.times(common[0], factor), Affine.constant(common[1])
            )
        return self._graph.times(weights, factor)

    def _extract(self, tree: Tree, weights: Affine, sense: int) -> Affine | None:
        """Makes a prox term of a kink, if it can be one, and returns what is left."""
        level, name, inner = self._level, kind(tree), tree.args[0]
        flip = -1 if name == "minimum" else 1
        # A weight of unknown sign gets here only if convexity is assumed. The solver checks it.
        if sense * flip < 0 or any(level.survey(argument) & CURVED for argument in tree.args):
            return None
        if name == "normNuc":
            form = self._of_y_alone(level.form(inner), tree)
            self._add(Term("nuclear", form, weights, inner.shape[0]))
            return ZERO
        if (side := self._reachable_norm(tree)) is not None:
            self._add(Term("norm", self._of_y_alone(side, tree), weights))
            return ZERO
        if name == "abs":
            split = self._split(inner) if kind(inner) != "MulExpression" else None
            if split and (sign := level.draft.convexity.sign(split[0])):
                weights = self._times(weights, self._factor(inner, split[0]).scaled(sign))
                return self.smooth_part(cp.abs(split[1]), weights, sense)
            return ZERO if self._add_linear("abs", level.form(inner), weights) else None
        if name in ("maximum", "minimum") and len(tree.args) == 2:
            # max(a, b) = b + pos(a - b), and min(a, b) = b - pos(b - a).
            a, b = sorted(level.arguments(tree, 0), key=lambda form: form.is_constant)
            if self._add_linear("pos", (a - b).scaled(flip), weights.scaled(flip)):
                return self._graph.dot(weights, b)
        return None

    def _add_linear(self, operator: str, form: Affine, weights: Affine) -> bool:
        """Adds a piecewise linear term, if its argument is a linear map of y alone."""
        if self._graph.flags(form) != FOLLOWER or not np.isfinite(form.offset).all():
            return False
        form = self._graph.multiplied_out(form)
        # One operator serves all entries, so they can differ in their weight or in their offset.
        if (form.offset != form.offset[0]).any() and not _common_weight(weights):
            return False
        self._add(Term(operator, form, weights))
        return True

    def _add(self, term: Term) -> None:
        """Adds a term. Runs with proportional weights become one, which the solver finds faster."""
        count = len(term.weights)
        common = _common_weight(term.weights) if count > 1 and term.operator != "cone" else None
        width, offsets = len(term.argument) // count, term.argument.offset.reshape(count, -1)
        # Scaling the entries of y themselves would cost the term its place on y.
        if common and (np.ptp(common[1]) == 0 or not term.argument.is_plain):
            argument = term.argument.scaled(np.repeat(common[1], width)).merged()
            term = Term(term.operator, argument, common[0], width * (term.operator == "norm"))
        elif (offsets != offsets[0]).any():
            for k in range(count):
                run = term.argument[np.arange(k * width, (k + 1) * width)]
                self._add(Term(term.operator, run, term.weights[np.array([k])], term.width))
            return
        self._level.draft.terms.append(term)


def _gathered(weights: Affine, tree: Tree, argument: Tree) -> Affine:
    """The weights of an argument that is broadcast to the shape of `tree`."""
    if argument.size == tree.size:
        return weights
    return weights.summed_by(broadcast(argument.shape, tree.shape), argument.size)


def _common_weight(weights: Affine) -> tuple[Affine, Floats] | None:
    """A weight, and the share of it between 0 and 1 that each of `weights` is, if any fit."""
    weights, count = weights.merged(), len(weights)
    if np.ptp(weights.counts()) or np.ptp(weights.indices.reshape(count, -1), axis=0).any():
        return None
    rows = np.column_stack([weights.data.reshape(count, -1), weights.offset])
    row, column = np.unravel_index(np.abs(rows).argmax(), rows.shape)
    shares = rows[:, column] / (rows[row, column] or 1)
    fits = np.allclose(rows, np.outer(shares, rows[row]), rtol=1e-15, atol=0) and shares.min() >= 0
    return (weights[np.array([row])], shares) if fits else None
