"""A model's columns, and the operations that compute some of them from others."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from . import _native
from ._affine import Affine, Floats, Indices, stack

# What a column depends on, as bits. The first three are also the roles of the input columns.
LEADER, FOLLOWER, MULTIPLIER, NONLINEAR = 1, 2, 4, 8

# From this many entries on, a matrix with this share of nonzeros is multiplied as a dense one.
_DENSE_SIZE, _DENSE_SHARE = 1000, 0.25

# `node` is the operation that computes a column, or -1 for an input. A column of zero `role` is no
# input.
_COLUMN = np.dtype(
    [("role", "u1"), ("flags", "u1"), ("node", np.intp), ("low", float), ("high", float)]
)


@dataclass(slots=True)
class Node:
    """An operation of `operation.rs`. Its results are the `size` columns from `first` on."""

    name: str
    arguments: list[Affine]
    first: int
    size: int
    parameter: float
    matrix: Floats | None
    source: Any


class Graph:
    """Columns are numbered as they are made, and get their places when a function is compiled."""

    def __init__(self) -> None:
        self._columns = np.zeros(64, _COLUMN)
        self._count = 0
        self._places = np.zeros(0, np.intp)
        self._lengths = [0, 0, 0]
        self.nodes: list[Node] = []
        # The user's expression that new nodes belong to, for messages.
        self.source: Any = None

    @property
    def low(self) -> Floats:
        """The lower bound of each column. It may be changed in place."""
        return self._columns["low"]

    @property
    def high(self) -> Floats:
        """The upper bound of each column. It may be changed in place."""
        return self._columns["high"]

    def _allocate(self, size: int, role: int, flags: int, node: int) -> Affine:
        first, self._count = self._count, self._count + size
        if self._count > len(self._columns):
            self._columns = np.concatenate([self._columns, np.zeros(self._count, _COLUMN)])
        self._columns[first : self._count] = role, flags, node, -np.inf, np.inf
        return Affine.of(np.arange(first, self._count))

    def inputs(self, size: int, role: int) -> Affine:
        """New entries of x, of y or of the multipliers, without bounds."""
        return self._allocate(size, role, role, -1)

    def columns(self, role: int) -> Indices:
        """The inputs with this role, in order."""
        return np.flatnonzero(self._columns["role"] == role)

    def flags(self, form: Affine) -> int:
        """All that `form` depends on."""
        return int(np.bitwise_or.reduce(self._columns["flags"][form.indices]))

    def node(
        self,
        name: str,
        *arguments: Affine,
        size: int | None = None,
        parameter: float = 0.0,
        matrix: Floats | None = None,
    ) -> Affine:
        """The results of an operation. By default there is one for each entry of its argument."""
        size, flags = size or len(arguments[0]), NONLINEAR if matrix is None else 0
        for argument in arguments:
            flags |= self.flags(argument)
        node = Node(name, list(arguments), self._count, size, parameter, matrix, self.source)
        self.nodes.append(node)
        return self._allocate(size, 0, flags, len(self.nodes) - 1)

    def times(self, a: Affine, b: Affine) -> Affine:
        """The product, entry by entry. Either side may be a scalar."""
        size = max(len(a), len(b))
        if a.is_constant:
            return b.repeated(size).scaled(a.offset)
        if b.is_constant:
            return a.repeated(size).scaled(b.offset)
        return self.node("multiply", a.repeated(size), b.repeated(size))

    def divide(self, a: Affine, b: Affine) -> Affine:
        """The quotient of two vectors of one size."""
        return a.scaled(1 / b.offset) if b.is_constant else self.node("divide", a, b)

    def dot(self, a: Affine, b: Affine, size: int = 1) -> Affine:
        """The inner products of `size` equal runs of two vectors."""
        if not (a.is_constant or b.is_constant or len(a) == size):
            return self.node("dot", a, b, size=size)
        terms = self.times(a, b)
        if size == 1:
            return terms.total()
        return terms.summed_by(np.arange(len(a)) // (len(a) // size), size)

    def product(self, matrix: Floats | sparse.sparray, form: Affine) -> Affine:
        """A constant matrix times the matrix whose columns `form` holds, one after another."""
        rows, depth = matrix.shape
        width = len(form) // depth
        if (
            isinstance(matrix, np.ndarray)
            and rows > 1
            and matrix.size >= _DENSE_SIZE
            and np.count_nonzero(matrix) >= _DENSE_SHARE * matrix.size
        ):
            dense = np.ascontiguousarray(matrix, float)
            return self.node("dense", form, size=rows * width, parameter=width, matrix=dense)
        return form.mapped(_repeat(matrix, width))

    def multiplied_out(self, form: Affine) -> Affine:
        """The same form, with the dense products that it reads multiplied out."""
        while dense := [node for node in self.nodes_of(form) if node.matrix is not None]:
            node = dense[-1]
            product = node.arguments[0].mapped(_repeat(node.matrix, int(node.parameter)))
            before, after = np.arange(node.first), np.arange(node.first + node.size, self._count)
            columns = stack([Affine.of(before), product, Affine.of(after)])
            form = columns.mapped(form.matrix(self._count)) + Affine.constant(form.offset)
        return form.merged()

    def nodes_of(self, form: Affine) -> list[Node]:
        """The nodes whose results `form` reads, in order."""
        numbers = self._columns["node"][form.indices]
        return [self.nodes[k] for k in np.unique(numbers[numbers >= 0])]

    def is_nonnegative(self, form: Affine) -> NDArray[np.bool_]:
        """For each entry, whether the bounds of its columns keep it at zero or above."""
        sides = np.where(form.data > 0, self.low[form.indices], self.high[form.indices])
        return np.bincount(form.rows(), form.data * sides, len(form)) + form.offset >= 0

    def confine(self, form: Affine, role: int) -> bool:
        """Makes bounds of `form <= 0`, if it limits single variables of this role and can hold."""
        if not form.is_selection or (self._columns["role"][form.indices] != role).any():
            return False
        columns, limits, above = form.indices, -form.offset / form.data + 0.0, form.data > 0
        earlier = self.low[columns], self.high[columns]
        np.minimum.at(self.high, columns[above], limits[above])
        np.maximum.at(self.low, columns[~above], limits[~above])
        low, high = self.low[columns], self.high[columns]
        if ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            return True
        self.low[columns], self.high[columns] = earlier
        return False

    def places(self) -> Indices:
        """Where each input lies in a point: x, then y, then the multipliers."""
        if len(self._places) != self._count:
            groups = [self.columns(role) for role in (LEADER, FOLLOWER, MULTIPLIER)]
            self._lengths = [len(group) for group in groups]
            self._places = np.zeros(self._count, np.intp)
            self._places[np.concatenate(groups)] = np.arange(sum(self._lengths))
        return self._places

    def compile(self, output: Affine) -> _native.Function:
        """`output` as a function in Rust, with the nodes that it needs."""
        needed: dict[int, Node] = {}
        level = [output := output.merged()]
        while level:
            found = {n.first: n for n in self.nodes_of(stack(level)) if n.first not in needed}
            needed |= found
            level = [argument for node in found.values() for argument in node.arguments]

        places, nodes = self.places(), []
        (nx, ny, count), takes_multipliers = self._lengths, bool(self.flags(output) & MULTIPLIER)
        end = nx + ny + count * takes_multipliers
        for node in (needed[first] for first in sorted(needed)):
            nodes.append(replace(node, arguments=[a.renumbered(places) for a in node.arguments]))
            places[node.first : node.first + node.size] = np.arange(end, end + node.size)
            end += node.size
        return _native.Function((nx, ny), nodes, output.renumbered(places), takes_multipliers)


def _repeat(matrix: Floats | sparse.sparray | None, count: int) -> sparse.csr_array:
    """`count` copies of a matrix along the diagonal."""
    block = sparse.csr_array(matrix, dtype=float)
    return block if count == 1 else sparse.kron(sparse.eye_array(count), block, format="csr")
