"""Affine maps of a graph's columns. Entries of arrays are numbered in column-major order."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Shape = tuple[int, ...]

# A sum with more coefficients merges repeated columns, which a recurrence would double each step.
_UNMERGED = 32


def flat(array: ArrayLike) -> np.ndarray:
    """The entries of a dense or sparse array, in column-major order."""
    dense = array.toarray() if sparse.issparse(array) else array  # type: ignore[union-attr]
    return np.asarray(dense).ravel(order="F")


@functools.lru_cache(maxsize=32)
def numbering(shape: Shape) -> Indices:
    """An array that holds the number of each of its entries. It is shared, and so read-only."""
    numbers = np.arange(math.prod(shape)).reshape(shape, order="F")
    numbers.flags.writeable = False
    return numbers


def broadcast(shape: Shape, to: Shape) -> Indices:
    """For each entry of the broadcast array, the entry that it repeats."""
    if math.prod(shape) == 1:
        return np.zeros(math.prod(to), np.intp)
    return flat(np.broadcast_to(numbering(shape), to))


def _pointers(counts: ArrayLike) -> Indices:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.intp, copy=False)


@dataclass(slots=True, eq=False)
class Affine:
    """The vector `A @ columns + offset`, with A in compressed sparse rows.

    The arrays are bare, as SciPy's checks would cost more than translating a scalar constraint.
    They are shared between maps, and never changed.
    """

    indptr: Indices
    indices: Indices
    data: Floats
    offset: Floats

    @staticmethod
    def constant(value: ArrayLike) -> Affine:
        """The entries of an array."""
        offset = flat(value).astype(float)
        return Affine(np.zeros(len(offset) + 1, np.intp), np.zeros(0, np.intp), np.zeros(0), offset)

    @staticmethod
    def of(columns: Indices) -> Affine:
        """These columns themselves."""
        size = len(columns)
        return Affine(np.arange(size + 1), columns, np.ones(size), np.zeros(size))

    @staticmethod
    def from_matrix(matrix: sparse.csr_array, offset: Floats) -> Affine:
        """The map with this A."""
        indptr, indices = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp)
        return Affine(indptr, indices, matrix.data, offset)

    def matrix(self, width: int | None = None) -> sparse.csr_array:
        """A copy of A."""
        shape = len(self), self.indices.max(initial=0) + 1 if width is None else width
        return sparse.csr_array((self.data, self.indices, self.indptr), shape=shape, copy=True)

    def __len__(self) -> int:
        return len(self.offset)

    def __neg__(self) -> Affine:
        return Affine(self.indptr, self.indices, -self.data, -self.offset)

    def __add__(self, other: Affine) -> Affine:
        return add([self, other])

    def __sub__(self, other: Affine) -> Affine:
        return add([self, -other])

    def __getitem__(self, rows: Indices) -> Affine:
        if len(rows) == 1:
            first, last = self.indptr[rows[0]], self.indptr[rows[0] + 1]
            indptr = np.array([0, last - first])
            return Affine(
                indptr, self.indices[first:last], self.data[first:last], self.offset[rows]
            )
        counts = self.indptr[rows + 1] - self.indptr[rows]
        indptr = _pointers(counts)
        kept = np.repeat(self.indptr[rows] - indptr[:-1], counts) + np.arange(indptr[-1])
        return Affine(indptr, self.indices[kept], self.data[kept], self.offset[rows])

    @property
    def is_constant(self) -> bool:
        """Whether it reads no column."""
        return not len(self.indices)

    @property
    def is_selection(self) -> bool:
        """Whether each entry reads exactly one column."""
        one_each = len(self.indices) == len(self) and (self.counts() == 1).all()
        return bool(one_each and self.data.all())

    @property
    def is_plain(self) -> bool:
        """Whether its entries are distinct columns, as they are."""
        unchanged = self.is_selection and (self.data == 1).all() and not self.offset.any()
        return bool(unchanged) and len(np.unique(self.indices)) == len(self)

    def counts(self) -> Indices:
        """The number of coefficients of each entry."""
        return self.indptr[1:] - self.indptr[:-1]

    def rows(self) -> Indices:
        """The entry that each coefficient belongs to."""
        return np.repeat(np.arange(len(self)), self.counts())

    def repeated(self, size: int) -> Affine:
        """A scalar `size` times, or a vector of that size as it is."""
        return self if len(self) == size else self[np.zeros(size, np.intp)]

    def scaled(self, factors: Floats | float) -> Affine:
        """Times one factor, or one for each entry."""
        each = factors if np.size(factors) == 1 else np.repeat(factors, self.counts())
        return Affine(self.indptr, self.indices, self.data * each, self.offset * factors)

    def total(self) -> Affine:
        """The sum of the entries."""
        indptr = np.array([0, len(self.indices)])
        return Affine(indptr, self.indices, self.data, self.offset.sum(keepdims=True))

    def summed_by(self, labels: Indices, size: int) -> Affine:
        """For each label below `size`, the sum of the entries that carry it."""
        rows = labels[self.rows()]
        order = np.argsort(rows, kind="stable")
        indptr = _pointers(np.bincount(rows, minlength=size))
        offset = np.bincount(labels, self.offset, size).astype(float)
        return Affine(indptr, self.indices[order], self.data[order], offset)

    def mapped(self, matrix: sparse.csr_array) -> Affine:
        """`matrix @ self`"""
        return Affine.from_matrix(matrix @ self.matrix(), matrix @ self.offset)

    def renumbered(self, columns: Indices) -> Affine:
        """With `columns[j]` in place of each column j."""
        return Affine(self.indptr, columns[self.indices], self.data, self.offset).merged()

    def merged(self) -> Affine:
        """With ascending columns in each entry, none of them twice or with a factor of zero."""
        if self.data.all() and (len(self.indices) < 2 or self.counts().max() < 2):
            return self
        matrix = self.matrix()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return Affine.from_matrix(matrix, self.offset)


def stack(parts: Sequence[Affine]) -> Affine:
    """The entries of all parts, one part after another."""
    if len(parts) == 1:
        return parts[0]
    return Affine(
        _pointers(np.concatenate([part.counts() for part in parts])),
        np.concatenate([part.indices for part in parts]),
        np.concatenate([part.data for part in parts]),
        np.concatenate([part.offset for part in parts]),
    )


def add(parts: Sequence[Affine]) -> Affine:
    """The sum of vectors of one size, and of scalars."""
    size = max(map(len, parts))
    if size == 1:
        indices = np.concatenate([part.indices for part in parts])
        data = np.concatenate([part.data for part in parts])
        offset = functools.reduce(np.add, [part.offset for part in parts])
        total = Affine(np.array([0, len(indices)]), indices, data, offset)
    else:
        labels = np.tile(np.arange(size), len(parts))
        total = stack([part.repeated(size) for part in parts]).summed_by(labels, size)
    return total.merged() if len(total.indices) > _UNMERGED else total
