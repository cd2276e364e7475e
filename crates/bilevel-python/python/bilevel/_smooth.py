"""The rules for smooth nonlinear atoms, with the domains that CVXPY gives them."""

import numpy as np

from ._affine import Affine, add, flat
from ._errors import ModelError, quote
from ._graph import FOLLOWER, NONLINEAR
from ._level import Edge, Level, Rule
from ._survey import KINKED
from ._trees import Tree, data, kind, labels, number, runs

_UNRESTRICTED = "exp", "logistic", "sin", "cos", "tan", "atan", "sinh", "tanh", "asinh", "atanh"


def nonnegative(level: Level, tree: Tree, k: int, sense: int, edge: Edge) -> Affine:
    """The form of an atom's argument `k`, which its domain keeps at zero or above."""
    form = level.argument(tree, k, sense)
    if not (level.graph.flags(form) & NONLINEAR and tree.args[k].is_nonneg()):
        level.confine(form, tree, edge)
    return form


def _unrestricted(level: Level, tree: Tree, sense: int) -> Affine:
    return level.graph.node(kind(tree), level.argument(tree, 0, sense))


def _log(level: Level, tree: Tree, sense: int) -> Affine:
    return level.graph.node("log", nonnegative(level, tree, 0, sense, Edge.INFINITE))


def _log1p(level: Level, tree: Tree, sense: int) -> Affine:
    form = level.argument(tree, 0, sense)
    level.confine(form + Affine.constant(1.0), tree, Edge.INFINITE)
    return level.graph.node("log1p", form)


def _entropy(level: Level, tree: Tree, sense: int) -> Affine:
    return level.graph.node("entr", nonnegative(level, tree, 0, sense, Edge.INFINITE_SLOPE))


def _xexp(level: Level, tree: Tree, sense: int) -> Affine:
    form = nonnegative(level, tree, 0, sense, Edge.SMOOTH)
    return level.graph.times(form, level.graph.node("exp", form))


def _huber(level: Level, tree: Tree, sense: int) -> Affine:
    return level.graph.node("huber", level.argument(tree, 0, sense), parameter=number(tree.M))


def _power_of_positive_part(level: Level, base: Tree, p: float) -> Affine | None:
    """`base ** p` if the base is `pos` of a smooth expression. For p > 1 that has no kink."""
    if kind(base) != "maximum" or len(base.args) != 2 or p <= 1:
        return None
    for inner, floor in base.args, base.args[::-1]:
        is_smooth = inner.size == base.size and not level.survey(inner) & KINKED
        if is_smooth and not level.survey(floor) and not flat(data(floor)).any():
            return level.graph.node("power", level.form(inner), parameter=p)
    return None


def _power(level: Level, tree: Tree, sense: int) -> Affine:
    graph, p = level.graph, number(tree.p)
    if p in (0, 1):
        return level.argument(tree, 0, sense) if p else Affine.constant(np.ones(tree.size))
    if (rectified := _power_of_positive_part(level, tree.args[0], p)) is not None:
        return rectified
    if p == 0.5:
        return graph.node("sqrt", nonnegative(level, tree, 0, sense, Edge.INFINITE_SLOPE))
    if 1 < p < 2**31 and np.log2(p).is_integer():
        return graph.node("integer_power", level.argument(tree, 0, sense), parameter=p)
    form = level.argument(tree, 0, sense)
    # A floor under a convex base would not be a convex constraint. CVXPY too takes 0 below it.
    if p < 1 or not (level.role & graph.flags(form) & FOLLOWER and graph.flags(form) & NONLINEAR):
        edge = Edge.INFINITE if p < 0 else Edge.INFINITE_SLOPE if p < 1 else Edge.SMOOTH
        nonnegative(level, tree, 0, sense, edge)
    return graph.node("power", form, parameter=p)


def _relative_entropy(level: Level, tree: Tree, sense: int) -> Affine:
    """`rel_entr(a, b) = -entr(a) - a log(b)`, to which `kl_div` adds `b - a`."""
    graph, (a, b) = level.graph, level.arguments(tree, sense)
    is_positive = a.is_constant and a.offset.all()
    nonnegative(level, tree, 0, sense, Edge.INFINITE_SLOPE)
    nonnegative(level, tree, 1, sense, Edge.INFINITE if is_positive else Edge.INFINITE_SLOPE)
    log = Affine.constant(np.log(b.offset)) if b.is_constant else graph.node("log", b)
    terms = [-graph.node("entr", a), -graph.times(a, log)]
    return add([*terms, b, -a] if kind(tree) == "kl_div" else terms)


def _quad_over_lin(level: Level, tree: Tree, sense: int) -> Affine:
    graph = level.graph
    if (squares := _power_of_positive_part(level, tree.args[0], 2)) is not None:
        squares = squares.summed_by(labels(tree), tree.size)
    else:
        squares = graph.node("squares", level.argument(tree, 0, sense)[runs(tree)], size=tree.size)
    if level.survey(tree.args[1]):
        denominator = nonnegative(level, tree, 1, sense, Edge.INFINITE_SLOPE)
        return graph.times(squares, graph.node("power", denominator, parameter=-1))
    if (divisor := number(tree.args[1])) <= 0:
        raise ModelError(f"the divisor must be positive: {quote(tree)}")
    return squares.scaled(1 / divisor)


def _quadratic_form(level: Level, tree: Tree, sense: int) -> Affine:
    """`quad_form` and `matrix_frac`, which takes the inverse of its matrix."""
    if level.survey(tree.args[1]):
        raise ModelError(f"the matrix of {kind(tree)} must be constant: {quote(tree)}")
    form, matrix = level.argument(tree, 0, sense), data(tree.args[1])
    if kind(tree) == "MatrixFrac":
        matrix = flat(matrix).reshape(matrix.shape, order="F")
        if np.linalg.eigvalsh(matrix + matrix.T)[0] <= 0:
            raise ModelError(f"the matrix must be positive definite: {quote(tree)}")
        matrix = np.linalg.inv(matrix)
    return level.graph.dot(form, level.graph.product(matrix, form))


def _reduction(level: Level, tree: Tree, sense: int) -> Affine:
    name = "product" if kind(tree) == "Prod" else kind(tree)
    return level.graph.node(name, level.argument(tree, 0, sense)[runs(tree)], size=tree.size)


def _geometric_mean(level: Level, tree: Tree, sense: int) -> Affine:
    graph, form = level.graph, level.argument(tree, 0, sense)
    weights = np.array(tree.w, float)
    order = runs(tree).reshape(tree.size, -1)
    if order.shape[1] != len(weights):
        # CVXPY drops the entries without weight, and this private mask alone says which.
        order = order[:, tree._keep]
    form = form[order.ravel()]
    level.confine(form, tree, Edge.INFINITE_SLOPE)
    logs = graph.dot(
        graph.node("log", form), Affine.constant(np.tile(weights, tree.size)), tree.size
    )
    return graph.node("antilog", logs)


RULES: dict[str, Rule] = {
    **dict.fromkeys(_UNRESTRICTED, _unrestricted),
    "log": _log,
    "log1p": _log1p,
    "entr": _entropy,
    "xexp": _xexp,
    "Huber": _huber,
    "huber": _huber,
    "Power": _power,
    "rel_entr": _relative_entropy,
    "kl_div": _relative_entropy,
    "quad_over_lin": _quad_over_lin,
    "QuadForm": _quadratic_form,
    "MatrixFrac": _quadratic_form,
    "log_sum_exp": _reduction,
    "Prod": _reduction,
    "GeoMean": _geometric_mean,
    "geo_mean": _geometric_mean,
}
