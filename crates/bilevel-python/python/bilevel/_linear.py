"""The rules for atoms that are linear in each argument: sums, indexing and products."""

import numpy as np
from scipy import sparse

from ._affine import Affine, add, flat, numbering, stack
from ._errors import ModelError, quote
from ._level import Level, Rule
from ._trees import MOVES, Tree, data, kind, labels, origins

# A cumulative sum is written out, and this many terms take a few gigabytes.
_MOST_TERMS = 50_000_000


def _move(level: Level, tree: Tree, sense: int) -> Affine:
    return stack([level.argument(tree, k, sense) for k in range(len(tree.args))])[origins(tree)]


def _diagonal_matrix(level: Level, tree: Tree, sense: int) -> Affine:
    entries = stack([Affine.constant(0.0), level.argument(tree, 0, sense)])
    return entries[flat(tree.numeric([numbering(tree.args[0].shape) + 1])).astype(np.intp)]


def _sum(level: Level, tree: Tree, sense: int) -> Affine:
    if tree.size > 1:
        return level.argument(tree, 0, sense).summed_by(labels(tree), tree.size)
    if kind(tree.args[0]) == "multiply":
        left, right = level.arguments(tree.args[0], sense)
        return level.graph.dot(left, right)
    return level.argument(tree, 0, sense).total()


def _cumulative_sum(level: Level, tree: Tree, sense: int) -> Affine:
    numbers = numbering(tree.args[0].shape)
    if tree.axis is None or not numbers.ndim:
        sources, targets = numbers.ravel()[None], np.arange(tree.size)[None]
    else:
        sources = targets = np.moveaxis(numbers, tree.axis, -1)
    if tree.size * sources.shape[-1] // 2 > _MOST_TERMS:
        raise ModelError(
            f"{quote(tree)} is too long; use a variable, and constrain its differences"
        )
    later, earlier = np.tril_indices(sources.shape[-1])
    terms = level.argument(tree, 0, sense)[sources[..., earlier].ravel()]
    return terms.summed_by(targets[..., later].ravel(), tree.size)


def _trace(level: Level, tree: Tree, sense: int) -> Affine:
    diagonals = np.diagonal(numbering(tree.args[0].shape), axis1=-2, axis2=-1)
    terms = level.argument(tree, 0, sense)[flat(diagonals)]
    return terms.summed_by(np.arange(len(terms)) % tree.size, tree.size)


def _transposed(form: Affine, rows: int, columns: int) -> Affine:
    return form if 1 in (rows, columns) else form[flat(numbering((rows, columns)).T)]


def _matrix_product(level: Level, tree: Tree, sense: int) -> Affine:
    (left, right), graph = tree.args, level.graph
    if not left.ndim or not right.ndim:
        return graph.times(*level.arguments(tree, sense))
    depth = left.shape[-1]
    rows, columns = left.size // depth, right.size // depth
    if tree.size > 1 and max(left.ndim, right.ndim) <= 2:
        if not level.survey(left):
            return graph.product(data(left).reshape((rows, depth)), level.argument(tree, 1, sense))
        if not level.survey(right):
            turned = _transposed(level.argument(tree, 0, sense), rows, depth)
            product = graph.product(data(right).reshape((depth, columns)).T, turned)
            return _transposed(product, columns, rows)

    # Each entry of the result is an inner product, along the last axis of these arrays.
    a, b = numbering(left.shape), numbering(right.shape)
    a, b = np.atleast_2d(a), b[None] if b.ndim == 1 else np.swapaxes(b, -1, -2)
    a, b = np.broadcast_arrays(a[..., :, None, :], b[..., None, :, :])
    a, b = (flat(np.moveaxis(side, -1, 0)) for side in (a, b))
    return graph.dot(
        level.argument(tree, 0, sense)[a], level.argument(tree, 1, sense)[b], tree.size
    )


def _kronecker_product(level: Level, tree: Tree, sense: int) -> Affine:
    a, b = (numbering(argument.shape) for argument in tree.args)
    left = level.argument(tree, 0, sense)[flat(np.kron(a, np.ones_like(b)))]
    right = level.argument(tree, 1, sense)[flat(np.kron(np.ones_like(a), b))]
    return level.graph.times(left, right)


def _convolution(level: Level, tree: Tree, sense: int) -> Affine:
    kernel, signal = level.argument(tree, 0, sense), level.argument(tree, 1, sense)
    i, j = np.indices((len(kernel), len(signal))).reshape(2, -1)
    sums = sparse.csr_array((np.ones(len(i)), (i + j, np.arange(len(i)))))
    return level.graph.times(kernel[i], signal[j]).mapped(sums)


RULES: dict[str, Rule] = {
    **dict.fromkeys(MOVES, _move),
    "diag_vec": _diagonal_matrix,
    "AddExpression": lambda level, tree, sense: add(level.arguments(tree, sense)),
    "NegExpression": lambda level, tree, sense: -level.argument(tree, 0, sense),
    "Sum": _sum,
    "cumsum": _cumulative_sum,
    "Trace": _trace,
    "multiply": lambda level, tree, sense: level.graph.times(*level.arguments(tree, sense)),
    "DivExpression": lambda level, tree, sense: level.graph.divide(*level.arguments(tree, sense)),
    "MulExpression": _matrix_product,
    "kron": _kronecker_product,
    "conv": _convolution,
    "convolve": _convolution,
}
