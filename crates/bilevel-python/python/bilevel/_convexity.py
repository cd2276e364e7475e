"""Signs, monotonicity and the follower's convexity, by CVXPY's rules and the variables' bounds."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from ._affine import flat
from ._errors import ModelError, quote
from ._graph import FOLLOWER, Graph
from ._survey import CURVED, KINKED, Survey
from ._trees import Tree, bottom_up, data, kind, number
from ._variables import Variables


def _plain_sign(tree: Tree) -> int:
    return 1 if tree.is_nonneg() else -1 if tree.is_nonpos() else 0


class Convexity:
    """Its answers hold within the bounds, where alone the solver evaluates a function."""

    def __init__(self, graph: Graph, variables: Variables, survey: Survey) -> None:
        self._graph, self._variables, self._survey = graph, variables, survey

    def _copy(self, root: Tree, is_leaf: Callable[[Tree], bool], leaf: Callable) -> Tree:
        """A copy with `leaf` of each largest subtree that `is_leaf`, and without parameters."""
        copies: dict[int, Tree] = {}

        def is_done(tree: Tree) -> bool:
            if id(tree) not in copies and not self._survey(tree):
                copies[id(tree)] = cp.Constant(data(tree)) if tree.parameters() else tree
            elif id(tree) not in copies and is_leaf(tree):
                copies[id(tree)] = leaf(tree)
            return id(tree) in copies

        for tree in bottom_up(root, is_done):
            arguments = [copies[id(argument)] for argument in tree.args]
            if kind(tree) == "QuadForm" and kind(tree.args[1]) == "Wrap":
                arguments[1] = tree.args[1]
            is_huber = kind(tree) in ("Huber", "huber")
            copy = cp.huber(arguments[0], number(tree.M)) if is_huber else tree.copy(arguments)
            copies[id(tree)] = copy
        return copies[id(root)]

    def _bounded(self, variable: cp.Variable) -> cp.Variable:
        if variable.id not in self._variables.forms:
            return variable
        columns, graph = self._variables.forms[variable.id].indices, self._graph
        sides = [
            side[columns].reshape(variable.shape, order="F") for side in (graph.low, graph.high)
        ]
        return cp.Variable(variable.shape, bounds=sides)

    def sign(self, tree: Tree) -> int:
        """1 if no entry can be negative, -1 if none can be positive, and otherwise 0."""
        if known := _plain_sign(tree):
            return known
        if self._survey(tree):
            bounded = self._copy(tree, lambda part: not part.args, self._bounded)
            low, high = map(flat, bounded.get_bounds())
        else:
            low = high = flat(data(tree))
        return 1 if np.all(low >= 0) else -1 if np.all(high <= 0) else 0

    def monotonicity(self, tree: Tree, k: int) -> int:
        """1 if an atom rises with its argument `k`, -1 if it falls, and 0 if that is not known.

        It still holds when the kinks in that argument become the variables of epigraphs, which
        keep no bounds but their signs.
        """
        name = kind(tree)
        if name not in ("multiply", "MulExpression", "DivExpression", "kron", "conv", "convolve"):
            return 1 if tree.is_incr(k) else -1 if tree.is_decr(k) else 0
        other = tree.args[1 - k]
        sign = _plain_sign(other) if self._survey(other) & KINKED else self.sign(other)
        if name == "DivExpression" and k == 1:
            return -sign * abs(_plain_sign(tree.args[1]))
        return sign

    def _frozen(self, tree: Tree) -> Tree:
        """What the follower sees: a signed variable of its own, or else a signed parameter."""
        sign = self.sign(tree)
        leaf = cp.Variable if self._survey(tree) & FOLLOWER else cp.Parameter
        return leaf(tree.shape, nonneg=sign > 0, nonpos=sign < 0)

    def require(self, curvature: str, tree: Tree, source: object) -> None:
        """Raises unless `tree` is "convex", "concave" or "affine" in the follower's variables."""
        if not self._survey(tree) & CURVED:
            return

        def is_leaf(part: Tree) -> bool:
            return not part.args or not self._survey(part) & FOLLOWER

        if not getattr(self._copy(tree, is_leaf, self._frozen), f"is_{curvature}")():
            need = "affine" if curvature == "affine" else "convex"
            raise ModelError(
                f"the follower's `{quote(source)}` is not {need} in its variables by CVXPY's rules."
                " Check its signs and its sense, and bound any weight that needs a sign. If you"
                " know that it is, pass assume_convex=True"
            )
