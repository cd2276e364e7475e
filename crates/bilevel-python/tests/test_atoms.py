"""Each atom's value and gradient in Rust, beside CVXPY's own numerics."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import sparse

import bilevel
from bilevel._graph import FOLLOWER, LEADER
from bilevel._model import _RULES, Model, Purpose
from bilevel._trees import bottom_up, kind

rng = np.random.default_rng(0)
C, D, TALL = rng.normal(size=(3, 4)), rng.normal(size=(4, 2)), rng.normal(size=(400, 3))
CUBE, SPARSE = rng.normal(size=(2, 3, 4)), sparse.random_array((6, 3), density=0.5, rng=rng)
SPD = C @ C.T + np.eye(3)

# Positive variables: the leader's, and the follower's matrix, vector, cube and scalar.
X, Y = cp.Variable((3, 4), name="X"), cp.Variable((3, 4), name="Y")
v, Z, s = cp.Variable(4, name="v"), cp.Variable((2, 3, 4), name="Z"), cp.Variable(name="s")
VARIABLES = X, Y, v, Z, s

LINEAR = [
    lambda: Y + X - 2 * C + s,
    lambda: Y + v,
    lambda: Y - X[:, :1] + X[:1],
    lambda: Z - Y,
    lambda: Y / C + X / 3,
    lambda: Y[1:, ::-2],
    lambda: Y[[2, 0, 2], [1, 3, 1]],
    lambda: Y[C > 0],
    lambda: Z[1, :, None, 2:],
    lambda: Z[:, [0, 2], 1:],
    lambda: Y.T,
    lambda: cp.transpose(Z, (1, 2, 0)),
    lambda: cp.swapaxes(Z, 0, 2),
    lambda: cp.reshape(Y, (6, 2), order="C"),
    lambda: cp.reshape(Z, (4, 6), order="F"),
    lambda: cp.hstack([Y, X, C]),
    lambda: cp.hstack([s, 2, v]),
    lambda: cp.vstack([Y, v]),
    lambda: cp.concatenate([Z, CUBE], axis=1),
    lambda: cp.stack([X, Y], axis=1),
    lambda: cp.bmat([[Y, X], [C, Y]]),
    lambda: cp.broadcast_to(v, (2, 3, 4)),
    lambda: cp.diag(v),
    lambda: cp.diag(v, -1),
    lambda: cp.diag(Y[:, 1:], 1),
    lambda: cp.upper_tri(Y[:, 1:]),
    lambda: cp.vec_to_upper_tri(v[:3]),
    lambda: cp.trace(Y[:, 1:]),
    lambda: cp.trace(Y @ X.T),
    lambda: cp.real(Y) + cp.conj(Y),
    lambda: cp.psd_wrap(Y[:, 1:]),
    lambda: cp.sum(Y),
    lambda: cp.sum(Y, axis=0),
    lambda: cp.sum(Y, axis=-1, keepdims=True),
    lambda: cp.sum(Z, axis=(0, 2)),
    lambda: cp.sum(v[:0]) + s,
    lambda: cp.mean(Z, axis=1),
    lambda: cp.cumsum(v),
    lambda: cp.cumsum(Y, axis=1),
    lambda: cp.cumsum(Z, axis=1),
    lambda: cp.cumsum(Y, axis=None),
    lambda: cp.diff(Y, 2, axis=1),
    lambda: C @ v,
    lambda: v @ D,
    lambda: v @ D[:, 0],
    lambda: C.T @ Y @ D,
    lambda: TALL @ Y,
    lambda: Y.T @ TALL.T,
    lambda: TALL.T @ (TALL @ (Y + X)[:, 0] + 1),
    lambda: SPARSE @ (Y + X),
    lambda: Y.T @ SPARSE.T,
    lambda: cp.multiply(SPARSE, cp.vstack([Y[:, 1:], X[:, 1:]])),
    lambda: Z @ D,
    lambda: C.T @ Z,
    lambda: cp.kron(D, Y),
    lambda: cp.kron(Y, D),
    lambda: cp.convolve(C[0, :3], v),
    lambda: cp.outer(v, C[0]),
    lambda: cp.vdot(C, Y),
    lambda: cp.einsum("ij,kij->k", C, Z),
]
SMOOTH = [
    lambda: cp.multiply(X, Y),
    lambda: cp.sum(cp.multiply(X, Y)),
    lambda: s * Y,
    lambda: X / Y,
    lambda: C / s,
    lambda: X @ Y.T,
    lambda: X @ v,
    lambda: Y[:, 0] @ X,
    lambda: v @ v,
    lambda: Z @ X.T,
    lambda: cp.exp(Y - X),
    lambda: cp.log(Y + X),
    lambda: cp.log1p(Y - 1),
    lambda: cp.logistic(40 * (Y - X)),
    lambda: cp.entr(Y),
    lambda: cp.xexp(Y),
    lambda: cp.huber(Y - X, 0.3),
    lambda: cp.huber(Y - X, cp.Parameter(nonneg=True, value=0.2)),
    lambda: cp.sqrt(Y),
    lambda: cp.inv_pos(Y),
    lambda: cp.power(Y, cp.Parameter(value=2.5)),
    *[lambda p=p: cp.power(Y, p) for p in (-2.5, 0, 0.3, 1, 1.5)],
    *[lambda p=p: cp.power(Y - X, p) for p in (2, 3, 4, 5, 6)],
    lambda: cp.square(cp.pos(Y - X)),
    lambda: cp.power(cp.neg(Y - X), 3),
    lambda: cp.sum_squares(cp.pos(Y - X), axis=0),
    lambda: cp.abs(Y - X) ** 2,
    lambda: cp.norm(Y - X, axis=1) ** 2,
    lambda: cp.kl_div(Y, X),
    lambda: cp.kl_div(np.maximum(C, 0), Y),
    lambda: cp.rel_entr(Y, s),
    lambda: cp.rel_entr(Y, np.abs(C)),
    lambda: cp.sum_squares(TALL @ Y - 1),
    lambda: cp.sum_squares(Z - CUBE, axis=1),
    lambda: cp.quad_over_lin(Y - C, s),
    lambda: cp.var(Y),
    lambda: cp.quad_form(Y[:, 0], SPD),
    lambda: cp.quad_form(v, sparse.diags_array([1.0, 2.0, 0.0, 4.0])),
    lambda: cp.matrix_frac(Y[:, 1], SPD),
    lambda: cp.matrix_frac(Y, cp.Constant(SPD)),
    lambda: cp.log_sum_exp(Y),
    lambda: cp.log_sum_exp(Z + 800, axis=1),
    lambda: cp.prod(Y, axis=1),
    lambda: cp.inv_prod(v),
    lambda: cp.geo_mean(v),
    lambda: cp.geo_mean(v, [1, 0, 2, 3]),
    lambda: cp.harmonic_mean(v),
    *[lambda name=name: getattr(cp.nlp, name)(Y / 2) for name in ("sin", "cos", "tan", "atan")],
    *[
        lambda name=name: getattr(cp.nlp, name)(Y / 2)
        for name in ("sinh", "tanh", "asinh", "atanh")
    ],
]
KINKED = [
    lambda: cp.abs(Y - X),
    lambda: cp.abs(-cp.exp(Y)),
    lambda: cp.pos(Y - X),
    lambda: cp.neg(Y - X),
    lambda: cp.scalene(Y - X, 2, 3),
    lambda: cp.maximum(Y, X, v, 0.9),
    lambda: cp.minimum(Y, s),
    lambda: cp.max(Y),
    lambda: cp.max(Z, axis=1),
    lambda: cp.min(Y, axis=1, keepdims=True),
    lambda: cp.ptp(Y, axis=0),
    lambda: cp.norm1(Y - X),
    lambda: cp.norm1(Y - X, axis=1),
    lambda: cp.norm1(cp.exp(Y), axis=1),
    lambda: cp.norm_inf(Y - X, axis=0),
    lambda: cp.norm_inf(-cp.exp(v)),
    lambda: cp.norm(Y - X, 1),
    lambda: cp.norm(Y - X, "inf"),
    lambda: cp.norm(Y - X, "fro"),
    lambda: cp.norm(Y - X, axis=0),
    lambda: cp.mixed_norm(Y - X, 2, 1),
    *[lambda p=p: cp.pnorm(v - 1, p) for p in (1.5, 3)],
    *[lambda p=p: cp.pnorm(v, p) for p in (0.5, -2)],
    lambda: cp.std(Y),
    lambda: cp.tv(v),
    lambda: cp.tv(Y),
    lambda: cp.sum_largest(Y, 3),
    lambda: cp.sum_largest(v, 7),
    lambda: cp.sum_smallest(Y, 2.5),
    lambda: cp.cvar(v, 0.4),
]
CASES = LINEAR + SMOOTH + KINKED


def built(case):
    """The expression, unless this version of CVXPY lacks it."""
    try:
        return case()
    except AttributeError:
        pytest.skip("not in this CVXPY")


def set_values(point):
    ends = np.cumsum([variable.size for variable in VARIABLES])
    for variable, entries in zip(VARIABLES, np.split(point, ends[:-1]), strict=True):
        variable.value = entries.reshape(variable.shape, order="F")


def entries(expression, point):
    set_values(point)
    value = expression.value
    return np.ravel(value.toarray() if sparse.issparse(value) else value, order="F")


@pytest.mark.parametrize("case", CASES, ids=range(len(CASES)))
def test_value_and_gradient(case):
    expression, rng = built(case), np.random.default_rng(1)
    rest = sum(cp.sum(variable) for variable in VARIABLES)
    follower = bilevel.Lower(cp.Minimize(rest), variables=VARIABLES[1:])
    model = Model(bilevel.Problem(cp.Minimize(0), follower)._statement, Purpose.EVALUATE)
    plain = model.draft.survey.with_plain_powers(expression, LEADER)
    function = model.graph.compile(model.upper.form(plain))

    point = rng.uniform(0.4, 1.6, len(model.graph.columns(FOLLOWER)) + X.size)
    assert function.values(point) == approx(entries(expression, point), rel=1e-11, abs=1e-11)
    for _ in range(3):
        weights, step = rng.normal(size=expression.size), 1e-6 * rng.normal(size=len(point))
        change = entries(expression, point + step) - entries(expression, point - step)
        slope = function.gradient(point, weights) @ step
        assert 2 * slope == approx(weights @ change, rel=1e-5, abs=1e-11)


def test_every_rule_has_a_case():
    seen, kinds = {}, set()
    for case in CASES:
        for tree in bottom_up(built(case), lambda tree: id(tree) in seen):
            seen[id(tree)] = tree
            kinds.add(kind(tree))
    # The nuclear norm is only a prox term, and the others are older names.
    assert set(_RULES) - kinds <= {"normNuc", "conv", "huber", "geo_mean"}


def test_a_long_recurrence():
    x, y = cp.Variable(name="x"), cp.Variable(name="y")
    state = y
    for _ in range(130):
        state = 0.99 * state + 0.01 * x
    lower = bilevel.Lower(cp.Minimize(y), [state >= 1], variables=[y])
    x.value = 0.5
    assert bilevel.Problem(cp.Minimize(x), lower).best_response().status == "converged"
    assert y.value == approx(0.5 + 0.5 / 0.99**130)
