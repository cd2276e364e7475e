"""A solve beside the interpreter: output, callbacks, limits, signals, threads and processes."""

import multiprocessing
import os
import signal
import threading
import time

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import bilevel
from support import Shop, converged

# So many starts that only a limit or an interrupt ends the solve.
ENDLESS = 10**6


def rugged():
    rng = np.random.default_rng(4)
    x, y = cp.Variable(20, bounds=[-2, 2]), cp.Variable(40, bounds=[-1, 1])
    cost = cp.Minimize(cp.sum_squares(y - rng.normal(size=(40, 20)) @ x))
    lower = bilevel.Lower(cost, [rng.normal(size=(25, 40)) @ y <= 1], variables=[y])
    return bilevel.Problem(cp.Maximize(rng.normal(size=40) @ y), lower)


def test_verbose_prints_in_the_users_terms(capsys):
    solution = converged(Shop().problem, verbose=True)
    heading, *lines = capsys.readouterr().out.splitlines()
    table, report = lines[: -len(str(solution).splitlines())], str(solution).splitlines()
    column = heading.split().index("objective")
    assert any(float(line.split()[column]) == approx(16) for line in table)
    assert lines[len(table) :] == report


def test_the_callback_runs_on_the_calling_thread_and_sees_values():
    shop, seen = Shop(), []

    def watch(progress):
        revenue = shop.price.value * shop.bought.value
        seen.append((threading.get_ident(), progress.objective == approx(revenue, abs=1e-8)))

    converged(shop.problem, callback=watch)
    assert set(seen) == {(threading.get_ident(), True)}


def test_the_callback_can_stop_raise_and_solve():
    assert rugged().solve(starts=ENDLESS, callback=lambda _: True).status == "stopped"
    with pytest.raises(KeyError):
        rugged().solve(starts=ENDLESS, callback=lambda progress: {}[progress.iteration])
    inner = []
    rugged().solve(callback=lambda _: inner.append(Shop().problem.solve().objective) or True)
    assert inner == approx([16])


def test_limits():
    assert rugged().solve(max_evaluations=5).status == "evaluation_limit"
    assert rugged().solve(time_limit=0).status == "time_limit"
    assert Shop().problem.solve(time_limit=np.inf, tolerance=1e-5).certificate.tolerance == 1e-5


def test_a_warm_start_resumes():
    worth = cp.Parameter(value=8.0)
    problem = Shop(worth).problem
    cold = converged(problem)
    worth.value = 8.2
    warm = converged(problem, warm_start=True)
    assert warm.objective == approx(4.1**2) and warm.starts == 1
    assert warm.evaluations < cold.evaluations


def test_a_warm_start_survives_a_parameter_that_adds_a_constraint():
    shop, cap = Shop(), cp.Parameter(value=np.inf)
    revenue = cp.Maximize(shop.price * shop.bought)
    problem = bilevel.Problem(revenue, shop.buyer, [shop.bought <= cap])
    converged(problem)
    cap.value = 2
    assert converged(problem, warm_start=True).objective == approx(12)


def test_ctrl_c_from_another_thread():
    # The timer's thread can run only if the solve has released the interpreter lock.
    problem, timer = rugged(), threading.Timer(0.3, signal.raise_signal, [signal.SIGINT])
    earlier, began = signal.signal(signal.SIGINT, signal.default_int_handler), time.monotonic()
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            problem.solve(starts=ENDLESS, max_evaluations=10**12, time_limit=30)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, earlier)
    assert time.monotonic() - began < 10


def solve_on_two_threads():
    converged(rugged(), starts=4, threads=2)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded")
def test_a_forked_process_can_solve():
    solve_on_two_threads()
    child = multiprocessing.get_context("fork").Process(target=solve_on_two_threads, daemon=True)
    child.start()
    child.join(30)
    assert child.exitcode == 0
