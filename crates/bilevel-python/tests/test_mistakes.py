"""Each mistake raises an exception that names the user's own variable, constraint or atom."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from bilevel import Lower, ModelError, Problem
from support import Ferry, Shop

x, y = cp.Variable(name="lead"), cp.Variable(2, name="follow")
other, FIT = cp.Variable(name="other"), cp.sum_squares(y - x)


def solve(cost=FIT, rules=(), own=(y,), goal=None, limits=(), **options):
    lower = Lower(cp.Minimize(cost), rules, variables=own)
    goal = cp.Minimize(cp.sum(y) + x**2 if goal is None else goal)
    return Problem(goal, lower, limits, **options).solve()


def with_variable(**attributes):
    odd = cp.Variable((2, 2), name="odd", **attributes)
    return solve(FIT + cp.sum_squares(odd), own=[y, odd])


def with_multiplier(use):
    lower = Lower(cp.Minimize(FIT), [cap := cp.sum(y) <= 1], variables=[y])
    return use(lower, lower.multiplier(cap))


NAN, EMPTY = np.array([0, np.nan]), cp.Parameter(name="empty")
COUNT = cp.Variable(2, integer=True, name="count")
MISTAKES = {
    # Convexity.
    r"follow\[0\], 0.5.*not convex": lambda: solve(FIT + cp.sqrt(y[0])),
    r"lead [*@] norm1.*not convex": lambda: solve(FIT + x * cp.norm1(y)),
    r"follow\[0\] [*@] follow\[1\].*not convex": lambda: solve(rules=[y[0] * y[1] <= 1]),
    r"abs\(follow\) == 1.*not affine": lambda: solve(rules=[cp.abs(y) == 1]),
    "lead, 3.*not convex": lambda: solve(FIT + x**3 * cp.sum_squares(y)),
    "QuadForm.*not convex": lambda: solve(cp.quad_form(y, np.diag([1.0, -1.0]))),
    # Ownership.
    "other belongs to no level": lambda: solve(FIT + other, variables=[x]),
    "follow belongs to both": lambda: solve(variables=[x, y]),
    "other does not appear": lambda: solve(own=[y, other]),
    r"follow\[0\] is not a CVXPY variable": lambda: solve(own=[y[0]]),
    "no variables": lambda: solve(own=[]),
    "follow belongs to two": lambda: with_multiplier(
        lambda lower, _: Problem(cp.Minimize(x), [lower, lower])
    ),
    "uses follow, which another": lambda: with_multiplier(
        lambda lower, _: Problem(
            cp.Minimize(x), [lower, Lower(cp.Minimize(cp.abs(other - y[0])), variables=other)]
        )
    ),
    r"uses multiplier\(Sum": lambda: with_multiplier(lambda _, price: solve(FIT + price)),
    "not in this problem": lambda: with_multiplier(lambda _, price: solve(goal=price)),
    "follow <= 1.0` is no": lambda: with_multiplier(lambda lower, _: lower.multiplier(y <= 1)),
    # What is not supported.
    "odd is integer": lambda: with_variable(boolean=True),
    "odd has the unsupported `PSD`": lambda: with_variable(PSD=True),
    "odd has the unsupported `complex`": lambda: with_variable(complex=True),
    "log_det": lambda: solve(FIT - cp.log_det(cp.diag(y))),
    "ExpCone": lambda: solve(rules=[cp.ExpCone(y[0], x, y[1])]),
    "normNuc.*only as a term": lambda: solve(rules=[cp.normNuc(cp.diag(y)) <= 1]),
    "indicator": lambda: solve(FIT + cp.transforms.indicator([y >= 0])),
    # Data.
    "empty has no value": lambda: solve(FIT + EMPTY * y[0]),
    "parameter empty": lambda: solve(goal=cp.power(x, EMPTY)),
    "NaN.*nan": lambda: solve(rules=[y <= NAN]),
    "complex.*1j": lambda: solve(goal=cp.real(1j * x)),
    "infinity.*follow == inf": lambda: solve(rules=[y == np.inf]),
    "infinity.*inf <= follow": lambda: solve(rules=[y >= np.inf]),
    "division by zero.*lead / 0": lambda: solve(goal=x / 0),
    "infinity.*quad_over_lin": lambda: solve(goal=cp.sum_squares(np.inf * y)),
    "infinity.*@ follow": lambda: solve(FIT + cp.norm1(np.array([[1, np.inf], [0, 1]]) @ y)),
    r"cumsum\(year.*too long": lambda: solve(
        limits=[cp.cumsum(cp.Variable(10**5, name="year")) <= 1]
    ),
    "bounds of the variable whole": lambda: solve(
        goal=cp.Variable(integer=True, bounds=[0.2, 0.8], name="whole")
    ),
    r"count\[1\] must be an integer": lambda: solve(limits=[COUNT[1] >= 0.2, COUNT[1] <= 0.8]),
    "`1.0 / lead` has no finite value": lambda: solve(FIT + y[0] + 1 / x),
    r"`log\(.*` has no finite value": lambda: solve(limits=[cp.log(x**2 - 1) <= 3]),
    # Arguments.
    "must be cp.Minimize": lambda: Lower(FIT, variables=[y]),
    "True is not a CVXPY constraint": lambda: solve(rules=[True]),
    "is not a bilevel.Lower": lambda: Problem(cp.Minimize(x), cp.Problem(cp.Minimize(FIT))),
    "at least one follower": lambda: Problem(cp.Minimize(x), []),
    # Pessimism.
    "slack of 0 or more, not True": lambda: solve(pessimistic=True),
    r"unlike norm1\(follow\)": lambda: solve(goal=cp.norm1(y), pessimistic=0.1),
    r"exp\(follow\) <= 9.0`, which curves": lambda: solve(
        limits=[y[0] <= 1, cp.exp(y) <= 9], pessimistic=0.1
    ),
    r"follow\[1\] == 1.0`, which may depend": lambda: solve(limits=[y[1] == 1], pessimistic=0.1),
    # Questions.
    "price has no value": lambda: Shop().problem.best_response(),
    "call solve first": lambda: Ferry().problem.worst_case(),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_the_message_names_the_cause(cause):
    with pytest.raises(ModelError, match=cause):
        MISTAKES[cause]()


def test_a_direction_must_fit():
    shop = Shop()
    shop.price.value = 1
    at = shop.problem.sensitivity()
    for change in {shop.bought: 1}, {shop.price: [1, 2]}, {shop.price: np.nan}, {shop.price: "a"}:
        with pytest.raises(ModelError, match=next(iter(change)).name()):
            at.forward(change)


@pytest.mark.parametrize(
    "name, value",
    [
        ("starts", -1),
        ("starts", 2.5),
        ("threads", 2**70),
        ("max_evaluations", 0),
        ("time_limit", np.nan),
        ("time_limit", "long"),
        ("tolerance", 1),
        ("callback", 3),
    ],
)
def test_a_bad_option(name, value):
    with pytest.raises(ValueError, match=name):
        Shop().problem.solve(**{name: value})


def test_an_infeasible_result_names_the_constraint():
    table = cp.Variable((2, 3), name="table")
    lower = Lower(cp.Minimize(cp.sum_squares(table - x)), variables=[table])
    floors = table >= np.array([[-np.inf, 0, 0], [0, 4, 0]])
    solution = Problem(cp.Minimize(x), lower, [x <= 1, table <= 9, floors]).solve()
    worst = solution.certificate.worst_constraint
    assert solution.status == "infeasible" and not solution.certificate.feasible
    assert (worst.level, worst.source, worst.entry) == ("leader", floors, (1, 1))
    assert worst.amount > 1 and "<= table` fails by" in str(solution)


def test_limits_that_cross_are_infeasible():
    solution = solve(limits=[x >= 2, ceiling := x <= 1])
    worst = solution.certificate.worst_constraint
    assert solution.status == "infeasible" and worst.source is ceiling and worst.amount == approx(1)


@pytest.mark.parametrize(
    "model",
    [
        {"limits": [COUNT >= 0, COUNT <= 3, 2 * cp.sum(COUNT) == 3]},
        {"limits": [y >= 2, x <= 1], "pessimistic": 0.1},
        {"rules": [y >= 2, cp.sum(y) <= 1]},
    ],
    ids=["integer", "pessimistic", "follower"],
)
def test_other_kinds_of_infeasibility(model):
    solution = solve(**model)
    assert solution.status == "infeasible"
    assert solution.certificate.worst_constraint.source in {
        *model.get("rules", ()),
        *model.get("limits", ()),
    }


def test_a_false_promise_of_convexity_is_a_status():
    z = cp.Variable(bounds=[-1, 1])
    lower = Lower(cp.Minimize(x * z - z**2), variables=[z], assume_convex=True)
    assert Problem(cp.Minimize(x**2 + z**2), lower).solve().status == "follower_not_convex"
