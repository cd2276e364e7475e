"""Whole problems with closed forms, and the questions that can be asked of them."""

import copy
import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import bilevel
from support import Ferry, Shop, converged, reference


def test_values_and_report():
    shop = Shop()
    solution = converged(shop.problem)
    assert solution.objective == approx(16) and solution.minima[0][0] == approx(16)
    assert solution.bound == np.inf and solution.evaluations > 0
    assert shop.price.value == approx(4, abs=1e-5) and np.shape(shop.price.value) == ()
    shop.price.value = 1
    assert solution.values[shop.price] == approx(4, abs=1e-5)
    lines = [line.split() for line in str(solution).splitlines()]
    assert lines[0][0] == "converged:" and lines[1:3] == [["objective", "16"], ["price", "4"]]


def test_parameters_are_read_at_each_call():
    worth, cap = cp.Parameter(), cp.Parameter(value=100.0)
    shop = Shop(worth)
    capped = bilevel.Problem(cp.Maximize(shop.price * shop.bought), shop.buyer, [shop.price <= cap])
    for worth.value, cap.value, revenue in (6, 100, 9), (10, 2, 16), (10, np.inf, 25):
        assert converged(capped).objective == approx(revenue)


def test_several_followers():
    price, worths = cp.Variable(bounds=[0, 9]), [6, 8, 10]
    bought = [cp.Variable(nonneg=True) for _ in worths]
    buyers = [
        bilevel.Lower(cp.Minimize((amount - worth + price) ** 2), variables=amount)
        for amount, worth in zip(bought, worths, strict=True)
    ]
    assert converged(bilevel.Problem(cp.Maximize(price * sum(bought)), buyers)).objective == approx(
        48
    )


def test_a_leader_without_variables_chooses_among_ties():
    y = cp.Variable(2, nonneg=True)
    lower = bilevel.Lower(cp.Maximize(cp.sum(y)), [cp.sum(y) <= 1], variables=[y])
    converged(bilevel.Problem(cp.Minimize(cp.sum_squares(y - np.array([1, 0.5]))), lower))
    assert y.value == approx([0.75, 0.25], abs=1e-5)


def test_empty_variables_and_constraints():
    shop, nothing = Shop(), cp.Variable(0)
    revenue = cp.Maximize(shop.price * shop.bought + cp.sum(nothing))
    assert converged(bilevel.Problem(revenue, shop.buyer, [nothing >= 1])).objective == approx(16)


def test_integer_entries():
    x = cp.Variable((2, 2), integer=([0, 1], [1, 0]), bounds=[-0.5, 3.5])
    flag, y = cp.Variable(boolean=True), cp.Variable((2, 2))
    lower = bilevel.Lower(cp.Minimize(cp.sum_squares(y - x - flag)), variables=[y])
    wish = np.array([[0.3, 4.9], [2.4, 0.6]])
    solution = converged(bilevel.Problem(cp.Minimize(cp.sum_squares(y - wish)), lower))

    def cost(flag, upper, lower):
        diagonal = np.clip(np.diag(wish) - flag, -0.5, 3.5)
        return np.sum((np.diag(diagonal) + np.array([[0, upper], [lower, 0]]) + flag - wish) ** 2)

    choices = itertools.product([0, 1], range(4), range(4))
    assert solution.objective == approx(min(itertools.starmap(cost, choices)))
    assert (flag.value, x.value[0, 1], x.value[1, 0]) == (1, 3, 1)


def test_a_leader_who_is_paid_a_multiplier():
    # The price in each hour is the rivals' marginal cost, demand less the leader's sale.
    demand, sale, rivals = (
        np.array([[6.0, 10.0], [4.0, 12.0]]),
        *(cp.Variable((2, 2)) for _ in "ab"),
    )
    limits = rivals <= np.array([[np.inf, 50], [np.inf, 50]])
    balance = rivals + sale == demand
    market = bilevel.Lower(
        cp.Minimize(cp.sum_squares(rivals) / 2), [limits, balance], variables=rivals
    )
    price = market.multiplier(limits) - market.multiplier(balance)
    cap = price[1, 1] <= 5
    solution = converged(bilevel.Problem(cp.Maximize(cp.vdot(price, sale)), market, [cap]))
    assert price.value == approx(np.array([[3, 5], [2, 5]]), abs=1e-4)
    assert solution.objective == approx(9 + 25 + 4 + 35) and cap.dual_value == approx(2, abs=1e-3)


def test_the_multiplier_of_a_bound():
    # Scarcity rent: the follower would take 6, and its multiplier is 6 less the quota.
    quota, y = cp.Variable(bounds=[0, 6]), cp.Variable()
    floor = y >= 0
    lower = bilevel.Lower(cp.Minimize((y + 6 - quota) ** 2 / 2), [floor], variables=[y])
    assert converged(
        bilevel.Problem(cp.Maximize(lower.multiplier(floor) * quota), lower)
    ).objective == approx(9)


def test_duals_match_cvxpy():
    target = np.array([[3.0, -1.0, 2.0], [-4.0, 4.0, 0.5]])
    x, y = cp.Variable(value=1.0), cp.Variable((2, 3), bounds=[-3, None])

    def constraints(x):
        top = np.array([[2.5, np.inf, 9], [9, 9, 9]])
        return [
            2 * y[0] <= 5.5,
            y[:, 2] <= top[:, 2],
            y[:, 0] <= top[:, 0],
            cp.NonNeg(3 * y[0, 1] + 1),
            y[1, 1] + y[1, 2] <= 3 * x,
            cp.Zero(y[0, 2] - x),
        ]

    ours, theirs, goal = constraints(x), constraints(1.0), cp.Maximize(-cp.sum_squares(y - target))
    bilevel.Problem(cp.Minimize(x), bilevel.Lower(goal, ours, variables=[y])).best_response()
    reference(goal, theirs)
    for mine, other in zip(ours, theirs, strict=True):
        assert np.shape(mine.dual_value) == mine.shape
        assert mine.dual_value == approx(other.dual_value, abs=1e-5)


def test_a_dual_that_is_not_known_is_none_until_it_is_asked_for():
    x, y = cp.Variable(value=1.0), cp.Variable()
    lower = bilevel.Lower(cp.Minimize((y - 5) ** 2 + x * cp.abs(y)), [cap := y <= 2], variables=y)
    problem = bilevel.Problem(cp.Minimize(x), lower, [x >= 0])
    assert problem.best_response().status == "converged" and cap.dual_value is None
    multiplier = lower.multiplier(cap)
    assert problem.best_response().status == "converged"
    assert cap.dual_value == approx(5) and multiplier.value == approx(5)


def test_pessimism():
    # Passengers who may waste 0.1 leave 0.1 / (5 - fare) seats empty.
    ferry = Ferry(pessimistic=0.1)
    assert converged(ferry.problem).objective == approx(8.1, abs=1e-5)
    assert [ferry.fare.value, ferry.aboard.value] == approx([4.5, 1.8], abs=1e-3)
    assert ferry.problem.worst_case().objective == approx(8.1, abs=1e-5)


def test_worst_case():
    ferry = Ferry()
    assert converged(ferry.problem).objective == approx(10)
    worst = ferry.problem.worst_case()
    assert (worst.status, worst.local) == ("converged", False)
    assert [worst.objective, worst.values[ferry.aboard]] == approx([0, 0], abs=1e-6)
    assert ferry.aboard.value == approx(2)


def test_the_worst_case_moves_the_leaders_kinks():
    ferry = Ferry()
    gain = ferry.fare * ferry.aboard - cp.pos(3 - ferry.aboard)
    problem = bilevel.Problem(cp.Maximize(gain), ferry.passengers)
    assert converged(problem).objective == approx(9)
    assert problem.worst_case().objective == approx(-3, abs=1e-6)


def test_best_response_ignores_the_leaders_constraints():
    shop = Shop()
    problem = bilevel.Problem(cp.Maximize(shop.price * shop.bought), shop.buyer, [shop.price <= 1])
    for shop.price.value, bought, dual in (3.0, 5, 0), (11.0, 0, 3):
        response = problem.best_response()
        assert response.objective == approx(bought * shop.price.value, abs=1e-6)
        assert [shop.bought.value, shop.floor.dual_value] == approx([bought, dual], abs=1e-6)


def test_sensitivity_of_ridge_regression():
    rng = np.random.default_rng(3)
    a, b, direction = rng.normal(size=(8, 3)), rng.normal(size=(8, 2)), rng.normal(size=(3, 2))
    weight, w = cp.Variable(nonneg=True, value=0.7), cp.Variable((3, 2))
    fit = cp.Minimize(cp.sum_squares(a @ w - b) + weight * cp.sum_squares(w))
    problem = bilevel.Problem(cp.Maximize(weight - cp.norm1(w)), bilevel.Lower(fit, variables=[w]))
    at = problem.sensitivity()
    inverse = np.linalg.inv(a.T @ a + 0.7 * np.eye(3))
    solution = inverse @ a.T @ b
    slope = -inverse @ solution
    assert at.smoothness == "smooth" and at.values[w] == approx(solution)
    assert at.forward({weight: 2})[w] == approx(2 * slope)
    assert at.reverse({w: direction})[weight] == approx(np.vdot(direction, slope))
    assert at.hypergradient()[weight] == approx(1 - np.vdot(np.sign(solution), slope))


def test_sensitivity_on_a_kink():
    shop = Shop()
    shop.price.value = 8
    at = shop.problem.sensitivity()
    assert at.smoothness == "kink"
    with pytest.raises(bilevel.ModelError, match="no derivative"):
        at.hypergradient()
    slope = shop.problem.sensitivity(lenient=True).forward({shop.price: 1})[shop.bought]
    assert min(abs(slope), abs(slope + 1)) < 1e-6


def test_the_leader_starts_where_its_logarithm_has_a_value():
    x, y = cp.Variable(), cp.Variable()
    copies = bilevel.Lower(cp.Minimize((y - x) ** 2), variables=[y])
    solution = converged(bilevel.Problem(cp.Minimize(cp.abs(y - 1) - 3 * cp.log(y)), copies))
    assert solution.objective == approx(2 - 3 * np.log(3))


def test_a_function_without_a_value_supports_no_claim():
    # The follower's response to this start is a pole of the leader's constraint.
    x, y = cp.Variable(6, value=np.zeros(6)), cp.Variable(6)
    copies = bilevel.Lower(cp.Minimize(cp.sum_squares(y - x)), variables=[y])
    wish, limit = np.array([1.5, -0.3, 0.1, -2, 0.8, 0.9]), cp.sum(cp.inv_pos(y)) / 4 <= 2.85
    problem = bilevel.Problem(cp.Minimize(cp.sum_squares(y - wish)), copies, [limit])
    solution = problem.solve(warm_start=True, starts=1)
    best = reference(cp.Minimize(cp.sum_squares(y - wish)), [limit])
    assert solution.status == "stalled" or solution.objective == approx(best)


def test_a_solved_problem_can_be_copied():
    shop = Shop()
    solution = converged(shop.problem)
    assert pickle.loads(pickle.dumps(solution)).objective == solution.objective
    for twin in copy.deepcopy(shop.problem), pickle.loads(pickle.dumps(shop.problem)):
        assert converged(twin).objective == approx(16)


def two_wells():
    """The follower takes `|x|` less 1, or 0. There are minima of 1.5 at -3 and of 0.5 at 3."""
    x, y = cp.Variable(bounds=[-3, 3]), cp.Variable(nonneg=True)
    lower = bilevel.Lower(cp.Minimize(y), [x - 1 <= y, -x - 1 <= y], variables=[y])
    return x, bilevel.Problem(cp.Minimize(3 - x / 6 - y), lower)


def test_keeping_on_leaves_a_local_minimum():
    x, problem = two_wells()
    x.value = -3
    options = {"warm_start": True, "starts": 1, "max_evaluations": 3000}
    assert converged(problem, **options).objective == approx(1.5)
    assert converged(problem, keep_searching=True, **options).objective == approx(0.5)


def test_a_tie_is_reported_with_the_users_sign():
    x, y = cp.Variable(bounds=[0, 9]), cp.Variable(bounds=[1, 2])
    lower = bilevel.Lower(cp.Minimize((x - 8) * y), variables=[y])
    solution = converged(bilevel.Problem(cp.Maximize(x * y), lower))
    assert (solution.objective, solution.tie) == (approx(16), approx(8))
    assert "worst_case" in str(solution) and converged(Shop().problem).tie is None


@pytest.mark.skipif(not bilevel.CAN_PROVE, reason="needs the feature `global`")
def test_a_proof_leaves_a_local_minimum():
    x, problem = two_wells()
    x.value = -3
    solution = converged(problem, warm_start=True, starts=1, prove=True)
    assert solution.objective == approx(0.5) and solution.bound == approx(0.5, rel=1e-4)


@pytest.mark.skipif(not bilevel.CAN_PROVE, reason="needs the feature `global`")
def test_a_proof_takes_kinks_and_names_what_it_cannot_take():
    # The follower shrinks x by a half, and the leader wants it at 2.
    x, y = cp.Variable(bounds=[-5, 5]), cp.Variable(name="y")
    lower = bilevel.Lower(cp.Minimize((y - x) ** 2 + cp.abs(y)), variables=[y])
    solution = converged(bilevel.Problem(cp.Maximize(-cp.abs(y - 2) - x / 2), lower), prove=True)
    assert solution.objective == approx(-1.25) and solution.bound == approx(-1.25, rel=1e-4)
    with pytest.raises(bilevel.ModelError, match=r"`prove`.*exp\(y\) <= 9"):
        bilevel.Problem(cp.Minimize(y), lower, [y <= x, cp.exp(y) <= 9]).solve(prove=True)


@pytest.mark.skipif(bilevel.CAN_PROVE, reason="needs a build without the feature `global`")
def test_a_build_without_proofs_says_how_to_get_them():
    with pytest.raises(NotImplementedError, match="features=global"):
        two_wells()[1].solve(prove=True)
