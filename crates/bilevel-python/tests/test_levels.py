"""Convex atoms in each place of each level, beside solves by CVXPY alone.

These cover the epigraphs, the prox terms and the domains, which no value at a point shows.
"""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import bilevel
from bilevel._model import Model, Purpose
from support import converged, reference

rng = np.random.default_rng(2)
A, B, SHARES = rng.normal(size=(9, 6)), rng.normal(size=9), rng.uniform(0.2, 2, 9)
WISH, SHIFT = np.array([1.5, -0.3, 0.1, -2.0, 0.8, 0.9]), rng.uniform(-0.3, 0.3, 6)


def grid(v):
    return cp.reshape(v, (2, 3), order="F")


CONVEX = {
    "norm1": cp.norm1,
    "weighted abs": lambda v: SHARES[:6] @ cp.abs(v),
    "scaled norm1": lambda v: cp.norm1(cp.multiply(SHARES[:6], v)) / 2,
    "part of abs": lambda v: cp.sum(cp.abs(v - 0.2)[1:4]),
    "residual norm1": lambda v: cp.norm1(A @ v - B) / 4,
    "loop of abs": lambda v: sum(cp.abs(v[i] - v[i + 1] - i / 9) for i in range(5)),
    "overlapping abs": lambda v: cp.norm1(v[:4]) + 0.5 * cp.norm1(v[2:]),
    "hinge": lambda v: SHARES @ cp.pos(1 - A @ v) / 4,
    "pos": lambda v: cp.sum(cp.pos(v[:2])) + 3 * cp.sum(cp.pos(v[2:])),
    "pinball": lambda v: cp.sum(cp.maximum(0.3 * (A @ v - B), -0.7 * (A @ v - B))),
    "minimum": lambda v: -cp.sum(cp.minimum(v, 0.5 - 2 * v)),
    "three pieces": lambda v: cp.sum(cp.maximum(v, -v / 2, 0.2)),
    "max": lambda v: cp.sum(cp.max(grid(v), axis=1)),
    "min": lambda v: -3 * cp.min(v),
    "norm_inf": lambda v: 3 * cp.norm_inf(v),
    "nested": lambda v: cp.max(cp.abs(v) + cp.square(v)),
    "smooth of kink": lambda v: cp.exp(cp.norm1(v) / 3),
    "root of minimum": lambda v: -cp.sum(cp.sqrt(cp.minimum(v + 2.5, 3))),
    "sum_largest": lambda v: cp.sum_largest(v, 2.5),
    "sum_smallest": lambda v: -cp.sum_smallest(v, 2),
    "norm": cp.norm,
    "residual norm": lambda v: cp.norm(A @ v - B),
    "groups": lambda v: cp.sum(cp.norm(grid(v), axis=1)),
    "weighted groups": lambda v: SHARES[:3] @ cp.norm(grid(v - SHIFT), axis=0),
    "stacked groups": lambda v: cp.sum(cp.hstack([cp.norm(v[:1]), 3 * cp.norm(v[1:3]), v[5]])),
    "sparse groups": lambda v: cp.norm(v[:2]) + cp.norm(v[2:]) + cp.norm1(v) / 3,
    "tv": cp.tv,
    "image tv": lambda v: cp.tv(grid(v)),
    "3-norm": lambda v: cp.pnorm(v, 3),
    "squared hinge": lambda v: cp.sum_squares(cp.pos(1 - A @ v)),
    "squared norm": lambda v: cp.norm(A @ v - B) ** 2 / 5,
    "huber": lambda v: cp.sum(cp.huber(v, 0.5)),
    "cube": lambda v: cp.sum(v**3),
    "power of a map": lambda v: cp.sum(cp.power(cp.diff(v), 1.5)),
    "log of a map": lambda v: -cp.sum(cp.log(A[:4] @ v - 0.5)),
    "inv_pos": lambda v: cp.sum(cp.inv_pos(v)) / 4,
    "entr": lambda v: -cp.sum(cp.entr(v)),
    "kl_div": lambda v: cp.sum(cp.kl_div(SHARES[:6], v)),
    "geo_mean": lambda v: -3 * cp.geo_mean(v[:4]),
    "quad_over_lin": lambda v: cp.quad_over_lin(v[:3], v[3] + v[4]),
    "log_sum_exp": lambda v: 3 * cp.log_sum_exp(v),
}
each_atom = pytest.mark.parametrize("atom", CONVEX.values(), ids=CONVEX)


def active_limit(atom):
    """A limit that the atom can meet, and that the unconstrained wish does not."""
    v = cp.Variable(6)
    bound = cp.Variable()
    reference(cp.Minimize(bound + cp.sum_squares(v - WISH)), [atom(v) <= bound])
    return bound.value


def assert_responds_like_cvxpy(level, y, value):
    """`level(x)` gives the follower's objective and constraints."""
    x = cp.Variable(np.shape(value), nonneg=bool(np.all(value >= 0)), value=value)
    ours, theirs = level(x), level(cp.Constant(value))
    problem = bilevel.Problem(cp.Minimize(0), bilevel.Lower(*ours, variables=[y]))
    assert problem.best_response(time_limit=30).status == "converged"
    found = y.value
    reference(*theirs)
    assert found == approx(y.value, abs=2e-4)
    for mine, other in zip(ours[1], theirs[1], strict=True):
        assert mine.dual_value == approx(np.reshape(other.dual_value, other.shape), abs=2e-3)


@each_atom
def test_weighted_term_of_the_follower(atom):
    y = cp.Variable(6)
    assert_responds_like_cvxpy(
        lambda x: (cp.Maximize(-x * atom(y) - cp.sum_squares(y - WISH)), []), y, np.array(0.9)
    )


@each_atom
def test_term_of_the_follower_with_the_leader_inside(atom):
    y = cp.Variable(6)
    assert_responds_like_cvxpy(
        lambda x: (cp.Minimize(atom(y - x) + cp.sum_squares(y - WISH)), []), y, SHIFT
    )


@each_atom
def test_constraint_of_the_follower(atom):
    y, limit = cp.Variable(6), active_limit(atom)
    assert_responds_like_cvxpy(
        lambda x: (cp.Minimize(cp.sum_squares(y - WISH)), [atom(y) <= limit + x]), y, np.array(0.05)
    )


# The solver may stall on the apex of a leader's norm, or at the edge of a domain.
MAY_STALL = [(CONVEX[name], "constraint") for name in ("stacked groups", "entr", "geo_mean")]


@each_atom
@pytest.mark.parametrize("place", ["objective", "constraint"])
def test_in_the_leaders_problem(atom, place):
    x, y = cp.Variable(6), cp.Variable(6)
    # The leader's cube is a polynomial, so it needs the constraint that CVXPY implies.
    cost, constraints = cp.sum_squares(y - WISH), [y >= 0] * (atom is CONVEX["cube"])
    if place == "objective":
        cost += atom(y)
    else:
        constraints.append(atom(y) <= active_limit(atom) + 0.05)
    copies = bilevel.Lower(cp.Minimize(cp.sum_squares(y - x)), variables=[y])
    solution = bilevel.Problem(cp.Minimize(cost), copies, constraints).solve(starts=1)
    if solution.status == "stalled" and (atom, place) in MAY_STALL:
        pytest.xfail("stalls")
    assert solution.status == "converged"
    reference(cp.Minimize(bound := cp.Variable()), [cost <= bound, *constraints])
    assert solution.objective == approx(bound.value, abs=1e-5)


@pytest.mark.parametrize(
    "penalty",
    [
        lambda x, y: x @ cp.abs(y),
        lambda x, y: cp.norm1(cp.multiply(x, y)),
        lambda x, y: x @ cp.pos(1 - A[:6] @ y),
        lambda x, y: x @ cp.abs(A[:6] @ y - B[:6]),
        lambda x, y: x[:3] @ cp.norm(grid(y - SHIFT), axis=0),
        lambda x, y: x[:2] @ cp.hstack([cp.norm(y[:2]), cp.norm(y[2:])]),
        lambda x, y: x[0] * (x[1] * cp.norm1(y) + cp.tv(y) / (1 + x[2])),
        lambda x, y: cp.norm(cp.multiply(x, y)),
        lambda x, y: x[0] * cp.normNuc(grid(y)),
        lambda x, y: cp.normNuc(grid(y - x).T),
    ],
)
def test_weights_of_the_leader(penalty):
    y = cp.Variable(6)
    assert_responds_like_cvxpy(
        lambda x: (cp.Minimize(penalty(x, y) + cp.sum_squares(y - WISH)), []), y, SHARES[:6]
    )


@pytest.mark.parametrize(
    "name, operators, direct",
    [
        ("norm1", ["abs"], True),
        ("scaled norm1", ["abs"], True),
        ("groups", ["norm"], True),
        ("hinge", ["pos"], False),
        ("tv", ["abs"], False),
        ("image tv", ["norm"], False),
    ],
)
def test_regularisers_become_prox_terms(name, operators, direct):
    x, y = cp.Variable(nonneg=True), cp.Variable(6)
    cost = cp.Minimize(cp.sum_squares(y - WISH) + x * CONVEX[name](y))
    problem = bilevel.Problem(cp.Minimize(x), bilevel.Lower(cost, [y <= 3], variables=[y]))
    model = Model(problem._statement, Purpose.SOLVE)
    assert [term.operator for term in model.draft.terms] == operators
    assert model.draft.terms[0].argument.is_plain == direct and not model.lower.inequalities


@pytest.mark.parametrize("weight", [0.5, 6.0], ids=["inside", "apex"])
def test_cones_that_the_follower_can_close(weight):
    x, y, top = cp.Variable(value=weight), cp.Variable((2, 3)), cp.Variable(3)
    target = WISH.reshape(2, 3)
    cost = cp.Minimize(cp.sum_squares(y - target) + x * cp.sum(top))
    lower = bilevel.Lower(cost, [cone := cp.SOC(top, y)], variables=[y, top])
    assert bilevel.Problem(cp.Minimize(x), lower).best_response().status == "converged"
    shrunk = target * np.maximum(1 - weight / 2 / np.linalg.norm(target, axis=0), 0)
    assert y.value == approx(shrunk, abs=1e-6)
    if shrunk.any():
        assert cone.dual_value[0] == approx([weight] * 3, abs=1e-5)
        assert cone.dual_value[1] == approx(2 * (shrunk - target), abs=1e-5)


def test_a_kink_that_the_leader_wants_high_is_no_epigraph():
    x, y = cp.Variable(bounds=[-1, 2]), cp.Variable()
    copies = bilevel.Lower(cp.Minimize((y - x) ** 2), variables=[y])
    assert converged(bilevel.Problem(cp.Maximize(cp.abs(y)), copies)).objective == approx(2)


def test_the_variable_of_a_hypograph_keeps_its_sign():
    # Without the sign, the square would gain from a variable far below the minimum.
    x, y = cp.Variable(2, nonneg=True), cp.Variable()
    copies = bilevel.Lower(cp.Minimize((y - x[0]) ** 2), variables=[y])
    problem = bilevel.Problem(cp.Maximize(cp.square(cp.min(x))), copies, [cp.sum(x) <= 6])
    assert converged(problem).objective == approx(9)


def test_the_leaders_cube_is_a_polynomial():
    # abs(y ** 3 + 8) is least at -2, where CVXPY's own cube is not defined.
    x, y = cp.Variable(bounds=[-5, 5]), cp.Variable()
    copies = bilevel.Lower(cp.Minimize((y - x) ** 2), variables=[y])
    converged(bilevel.Problem(cp.Minimize(cp.abs(y**3 + 8)), copies))
    assert x.value == approx(-2, abs=1e-5)
