"""Reading CVXPY's expression trees: the kinds of their nodes, their data and their indexing."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ._affine import Indices, broadcast, flat, numbering
from ._errors import ModelError, quote

# A node of a tree. CVXPY does not export the classes of most atoms, so they go by their `kind`.
Tree = Any

# The atoms that only move or repeat entries.
MOVES = frozenset(
    {"index", "special_index", "reshape", "transpose", "Promote", "broadcast_to", "upper_tri"}
    | {"Hstack", "Vstack", "Concatenate", "diag_mat", "real", "conj", "Wrap"}
)
PRODUCTS = frozenset({"multiply", "MulExpression", "kron", "conv", "convolve"})
LINEAR = MOVES | {"AddExpression", "NegExpression", "Sum", "cumsum", "Trace", "diag_vec"}
KINKS = frozenset(
    {"abs", "maximum", "minimum", "max", "min", "sum_largest"}
    | {"norm1", "norm_inf", "Pnorm", "normNuc"}
)


@functools.cache
def _kind(cls: type) -> str:
    if issubclass(cls, cp.Variable):
        return "Variable"
    name = cls.__name__.removesuffix("Approx").removesuffix("Atom")
    return "Wrap" if name.endswith("_wrap") else name


def kind(tree: Tree) -> str:
    """The name of a node's class, the same for all variants of one atom."""
    return _kind(type(tree))  # type: ignore[arg-type]


def bottom_up(root: Tree, skip: Callable[[Tree], bool]) -> Iterator[Tree]:
    """The nodes after their arguments, without recursion. `skip` must hold for each one yielded."""
    pending = [(root, False)]
    while pending:
        tree, ready = pending.pop()
        if ready:
            yield tree
        elif not skip(tree):
            pending.append((tree, True))
            pending.extend((argument, False) for argument in reversed(tree.args))


def data(tree: Tree) -> Any:
    """The value of an expression without variables: an array, which may be sparse."""
    if kind(tree) != "Constant":
        for parameter in tree.parameters():
            if parameter.value is None:
                raise ModelError(f"the parameter {parameter.name()} has no value")
    value = tree.value
    value = sparse.coo_array(value) if sparse.issparse(value) else np.asarray(value)
    entries: Any = value.data if sparse.issparse(value) else value
    if entries.dtype.kind == "c" or np.isnan(entries).any():
        raise ModelError(f"the data hold NaN or a complex number: {quote(tree)}")
    return value.astype(float, copy=False)


def number(tree: Tree) -> float:
    """The value of a scalar without variables."""
    return float(data(tree).item())


def origins(tree: Tree) -> Indices:
    """For an atom of `MOVES`, where each entry comes from among those of all its arguments."""
    numbers, count = [], 0
    for argument in tree.args:
        numbers.append(numbering(argument.shape) + count if count else numbering(argument.shape))
        count += argument.size
    return flat(tree.numeric(numbers)).astype(np.intp, copy=False)


def labels(tree: Tree) -> Indices:
    """For a reduction, the entry of the result that each entry of the argument goes to."""
    shape, axis = tree.args[0].shape, getattr(tree, "axis", None)
    if axis is None or tree.size == 1:
        return np.zeros(tree.args[0].size, np.intp)
    axes = np.atleast_1d(axis) % len(shape)
    return broadcast(tuple(1 if k in axes else n for k, n in enumerate(shape)), shape)


def runs(tree: Tree) -> Indices:
    """For a reduction, the entries of the argument, sorted by the result that they go to."""
    return np.argsort(labels(tree), kind="stable")
