"""Derivatives of the followers' solution by the leader's variables."""

from collections.abc import Mapping

import cvxpy as cp
from numpy.typing import ArrayLike

from . import _native
from ._graph import FOLLOWER, LEADER
from ._lower import sense
from ._model import Model
from ._naming import named_errors
from ._variables import Values


class Sensitivity:
    """How the followers' solution changes with the leader's variables, from `Problem.sensitivity`.

    Each derivative costs one linear solve. Variables that a mapping leaves out count as zero.

    Attributes:
        values: The followers' solution.
        smoothness: "smooth", "kink" or "many_answers". Unless it is the first, each derivative
            raises a `ModelError`, if `lenient` was not asked for.
    """

    def __init__(self, model: Model, native: _native.Sensitivity) -> None:
        self._model, self._variables, self._native = model, model.variables, native
        self.values: Values = model.variables.unpack(FOLLOWER, native.y())
        self.smoothness: str = native.smoothness()

    def forward(self, change: Mapping[cp.Variable, ArrayLike]) -> Values:
        """The change of each variable of the followers, along a `change` of the leader's."""
        with named_errors(self._model):
            dy = self._native.forward(self._variables.pack(LEADER, change))
        return self._variables.unpack(FOLLOWER, dy)

    def reverse(self, gradient: Mapping[cp.Variable, ArrayLike]) -> Values:
        """The gradient by the leader's variables of a function with this one by the followers'."""
        with named_errors(self._model):
            dx = self._native.reverse(self._variables.pack(FOLLOWER, gradient))
        return self._variables.unpack(LEADER, dx)

    def hypergradient(self) -> Values:
        """The gradient of the leader's objective by its variables, as the followers respond."""
        with named_errors(self._model):
            dx = self._native.hypergradient()
        direction = sense(self._model.statement.objective)
        return self._variables.unpack(LEADER, [direction * entry for entry in dx])

    def __repr__(self) -> str:
        return f"<Sensitivity: {self.smoothness}>"
