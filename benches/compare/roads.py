"""The table on road networks. The follower is the drivers' equilibrium.

equilibrium   The follower alone.
tolls         The leader cuts the total travel time by tolls on the most congested 15 % of the links.
widening      It may instead double their capacities, at a quadratic expense.

Seed 0 is the published demand; the others change each entry by up to a tenth.
Objectives come from the planner's own equilibrium at each method's x, and errors from its y.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

import network
import worker
from network import Flows, Network
from planner import Routes
from table import OURS, SEEDS, VERSUS, Answer, case, heading, own, row, score, vary, versus

FILES = "roads/*_net.tntp"
CASES = ["SiouxFalls", "EMA", "Friedrichshain", "Anaheim", "Winnipeg"]
EQUILIBRIUM_ONLY = ["Winnipeg"]
SECONDS = 20.0


@dataclass
class Task:
    """x acts on the `chosen` links, lies between 0 and `most`, and costs `expense @ x**2`."""

    name: str
    net: Network
    flows: Flows
    chosen: np.ndarray
    most: np.ndarray
    expense: np.ndarray

    def changed(self, x: np.ndarray) -> Network:
        change = np.bincount(self.chosen, x, len(self.net.tail))
        if self.name == "widening":
            return replace(self.net, capacity=self.net.capacity + change)
        return replace(self.net, toll=change)

    def objective(self, x: np.ndarray, flow: np.ndarray) -> float:
        return flow @ (self.net.free + self.changed(x).delay(flow)) + self.expense @ x**2

    def judge(self, answer: Answer) -> tuple[float, float]:
        x = np.clip(answer.x, 0, self.most)
        net, outside = self.changed(x), (abs(answer.x - x) / self.most).max(initial=0)
        objective = self.objective(x, Routes(net).equilibrium(net))
        return objective, max(outside, self.flows.error(net, answer.y))


def tasks(net: Network, flow: np.ndarray) -> list[Task]:
    """`flow` is the equilibrium if the leader does nothing."""
    flows, lost = Flows(net), flow * net.delay(flow)
    chosen = np.sort(np.argsort(-lost, kind="stable")[: -(-15 * len(lost) // 100)])
    # The cap is twice the largest of the tolls that would bring about the system optimum.
    optimum = Routes(net).equilibrium(replace(net, b=(net.power + 1) * net.b))
    cap, capacity = 2 * (net.power * net.delay(optimum)).max(), net.capacity[chosen]
    return [
        Task("equilibrium", net, flows, np.empty(0, int), np.empty(0), np.empty(0)),
        Task("tolls", net, flows, chosen, np.full(len(chosen), cap), np.zeros(len(chosen))),
        # Doubling all the chosen links costs what is now lost on them.
        Task("widening", net, flows, chosen, capacity, lost[chosen].mean() / capacity**2),
    ]


def ours(task: Task, seconds: float) -> Answer:
    net, flows = task.net, task.flows
    arrays = {"links": np.c_[net.free, net.b, net.power, net.capacity]}
    arrays |= {"total": flows.total, "arrivals": flows.arrivals, "demand": flows.demand}
    arrays |= {"chosen": task.chosen, "most": task.most, "expense": task.expense}
    if task.name == "equilibrium":
        return worker.solve("tolls", arrays | {"respond_to": np.empty(0)}, seconds=seconds)
    return worker.solve(task.name, arrays, seconds=seconds)


def planner(task: Task, seconds: float) -> Answer:
    """L-BFGS-B on the equilibrium's sensitivities, from doing nothing."""
    began, routes, x = perf_counter(), Routes(task.net), np.zeros(len(task.most))
    # L-BFGS-B's first step and its tolerances assume numbers near 1.
    length, unit = task.most / 10, task.objective(x, routes.equilibrium(task.net)) / 100

    def scaled_objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        x, net = z * length, task.changed(z * length)
        flow = routes.equilibrium(net)
        delay = net.delay(flow)
        slope = routes.sensitivity(net, flow, net.free + (net.power + 1) * delay)
        if task.name == "widening":
            slope = (slope + flow) * -net.power * delay / net.capacity
        slope = slope[task.chosen] + 2 * task.expense * x
        return task.objective(x, flow) / unit, slope * length / unit

    def stop_if_late(intermediate_result: OptimizeResult) -> None:
        if perf_counter() > began + seconds:
            raise StopIteration

    descend = partial(minimize, scaled_objective, jac=True, method="L-BFGS-B", bounds=Bounds(0, 10))
    options, status, last = {"maxcor": 30, "maxfun": 300, "ftol": 1e-8}, "Converged", np.inf
    # Kinks can end a descent early, so it restarts while that helps.
    for _ in range(3 if len(x) else 0):
        found = descend(x / length, callback=stop_if_late, options=options)
        x, gain, last = found.x * length, last - found.fun, found.fun
        status = "EvaluationLimit" if found.status == 1 else "Converged"
        status = "TimeLimit" if perf_counter() > began + seconds else status
        if gain < 1e-4 or status == "TimeLimit":
            break
    routes.equilibrium(task.changed(x))
    return Answer(status, perf_counter() - began, x, routes.by_origin()[task.flows.usable])


def varied(net: Network) -> list[list[Task]]:
    """The tasks for the first seeds at which the planner's script, which sets them up, works."""
    found: list[list[Task]] = []
    for seed in range(3 * len(SEEDS)):
        changed = replace(net, trips=vary(net.trips, seed))
        with suppress(RuntimeError):
            found.append(tasks(changed, Routes(changed).equilibrium(changed)))
        if len(found) == len(SEEDS):
            return found
    raise RuntimeError("the planner's script found too few equilibria")


def table(cases: dict[str, Path], seconds: float) -> None:
    heading("Network", "Task", "Variables", *OURS, *VERSUS)
    for name, path in cases.items():
        with case(name):
            kinds = list(zip(*varied(network.read(path)), strict=True))
            for kind in kinds[: 1 if name in EQUILIBRIUM_ONLY else None]:
                us, them = (
                    [score(partial(method, task, seconds), task.judge) for task in kind]
                    for method in (ours, planner)
                )
                size = f"{len(kind[0].chosen)} + {kind[0].flows.usable.sum()}"
                row(name, kind[0].name, size, *own(us), *versus(us, them))
    print(f"\nEach method has {seconds:g} s.")
