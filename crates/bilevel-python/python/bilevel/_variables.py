"""The user's variables as columns of a graph, with their bounds and their values."""

from collections.abc import Iterable, Mapping

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from ._affine import Affine, Floats, Indices, flat
from ._errors import ModelError
from ._graph import FOLLOWER, LEADER, Graph
from ._trees import data

_STRUCTURES = "complex", "imag", "symmetric", "diag", "PSD", "NSD", "hermitian", "sparsity"

Values = dict[cp.Variable, Floats]


def _marked(variable: cp.Variable, attribute: str) -> Indices:
    """The entries that are `integer`, or those that are `boolean`."""
    if variable.attributes[attribute] is False:
        return np.zeros(0, np.intp)
    marks = tuple(getattr(variable, f"{attribute}_idx"))
    return flat(np.ravel_multi_index(marks, variable.shape or (1,), order="F"))


def _bounds(variable: cp.Variable) -> tuple[Floats, Floats]:
    low, high = np.full(variable.size, -np.inf), np.full(variable.size, np.inf)
    for side, bound in zip((low, high), variable.bounds or (), strict=False):
        side[:] = flat(data(bound) if isinstance(bound, cp.Expression) else bound)
    has, boolean = variable.attributes, _marked(variable, "boolean")
    if has["nonneg"] or has["pos"]:
        low = low.clip(min=0)
    if has["nonpos"] or has["neg"]:
        high = high.clip(max=0)
    low[boolean], high[boolean] = low[boolean].clip(min=0), high[boolean].clip(max=1)
    return low, high


class Variables:
    """They are declared first, so they come before the auxiliary variables of their level."""

    def __init__(
        self, graph: Graph, leaders: Iterable[cp.Variable], followers: Iterable[cp.Variable]
    ) -> None:
        self._graph = graph
        self.of = {LEADER: list(leaders), FOLLOWER: list(followers)}
        self.forms: dict[int, Affine] = {}
        self.integers: list[int] = []
        for role, variables in self.of.items():
            for variable in variables:
                self._declare(variable, role)

    def _declare(self, variable: cp.Variable, role: int) -> None:
        for structure in _STRUCTURES:
            if variable.attributes[structure]:
                raise ModelError(f"the variable {variable} has the unsupported `{structure}`")
        integer = np.union1d(_marked(variable, "integer"), _marked(variable, "boolean"))
        if len(integer) and role == FOLLOWER:
            raise ModelError(
                f"the variable {variable} is integer or boolean, which a follower's cannot be"
            )
        if not variable.size:
            # Expressions of an empty variable count as constants, and so need its value.
            variable.save_value(np.zeros(variable.shape))
        low, high = _bounds(variable)
        low[integer], high[integer] = np.ceil(low[integer]), np.floor(high[integer])
        if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise ModelError(f"the bounds of the variable {variable} leave it no value")
        form = self.forms[variable.id] = self._graph.inputs(variable.size, role)
        self._graph.low[form.indices], self._graph.high[form.indices] = low, high
        self.integers += form.indices[integer].tolist()

    def pack(self, role: int, values: Mapping[cp.Variable, ArrayLike]) -> Floats:
        """The vector x or y with these values, and zeros elsewhere."""
        columns = self._graph.columns(role)
        vector, known = np.zeros(len(columns)), set(self.of[role])
        for variable, value in values.items():
            if variable not in known:
                owner = "the leader" if role == LEADER else "a follower"
                raise ModelError(f"{variable} is not a variable of {owner}")
            try:
                entries = flat(np.broadcast_to(np.asarray(value, float), variable.shape))
            except (TypeError, ValueError) as error:
                raise ModelError(f"the value for {variable} does not fit it: {error}") from None
            if not np.isfinite(entries).all():
                raise ModelError(f"the value for {variable} holds NaN or an infinity")
            vector[np.searchsorted(columns, self.forms[variable.id].indices)] = entries
        return vector

    def unpack(self, role: int, vector: ArrayLike) -> Values:
        """The value of each variable in x or y."""
        entries, values, first = np.array(vector, float), {}, 0
        for variable in self.of[role]:
            part, first = entries[first : first + variable.size], first + variable.size
            values[variable] = part.reshape(variable.shape, order="F")
        return values

    def current(self, role: int) -> Values:
        """The values that the variables of a level have now, if they have any."""
        return {v: np.asarray(v.value) for v in self.of[role] if v.value is not None}

    def assign(self, role: int, vector: ArrayLike) -> Values:
        """Gives the variables their values in x or y, and returns a copy of those."""
        for variable, value in self.unpack(role, vector).items():
            variable.save_value(value)
        return self.unpack(role, vector)
