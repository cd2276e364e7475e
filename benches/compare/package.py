"""Prints the table of docs/python.md: the Python package beside Rust closures, and beside BLVPY.

Run it with a Python that has the package. BLVPY is timed if that Python has it too; it needs
Python 3.12 and IPOPT, and its version 0.5 needs CVXPY 1.9. The models are of the kinds in its
gallery, on made-up data, and a lasso.
"""

import importlib.util
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import bilevel
import cvxpy as cp
import numpy as np
from scipy import linalg, sparse

import table
import worker

# Each time is the least of this many runs.
RUNS = 5


@dataclass
class Model:
    """Both levels minimise. The arrays are what `package.rs` reads."""

    x: cp.Variable
    y: cp.Variable
    upper: cp.Expression
    lower: cp.Expression
    arrays: dict[str, np.ndarray]
    lower_constraints: list[cp.Constraint] = field(default_factory=list)
    upper_constraints: list[cp.Constraint] = field(default_factory=list)


def weights(low: float, high: float, *shape: int) -> cp.Variable:
    """BLVPY needs the sign, which the bounds alone do not give it."""
    return cp.Variable(shape, nonneg=True, bounds=[low, high])


def regression(
    rng: np.random.Generator, shape: tuple[int, int], x: cp.Variable, penalty: Callable
) -> Model:
    train, valid = rng.normal(size=(2, *shape))
    truth = np.r_[rng.normal(size=8), np.zeros(shape[1] - 8)]
    seen, unseen = (a @ truth + rng.normal(size=len(a)) for a in (train, valid))
    y, arrays = (
        cp.Variable(shape[1]),
        {"train": train, "valid": valid, "seen": seen, "unseen": unseen},
    )
    fit = cp.sum_squares(train @ y - seen) + x * penalty(y)
    return Model(x, y, cp.sum_squares(valid @ y - unseen), fit, arrays)


def ridge(rng: np.random.Generator) -> Model:
    """The weight of a ridge penalty."""
    return regression(rng, (30, 20), weights(0.01, 100), cp.sum_squares)


def lasso(rng: np.random.Generator) -> Model:
    """The weight of a lasso, with far more features than samples."""
    return regression(rng, (200, 2000), weights(10, 400), cp.norm1)


def tax(rng: np.random.Generator) -> Model:
    """A tax on the emissions of eight plants, which costs something to collect."""
    cost, dirt = rng.uniform(1, 4, 8), rng.uniform(0, 1, 8)
    x, y = weights(0, 10), cp.Variable(8)
    private = cost @ y + cp.sum_squares(y)
    social, taxed = private + 3 * dirt @ y + 0.1 * x**2, private + x * (dirt @ y)
    return Model(
        x, y, social, taxed, {"cost": cost, "dirt": dirt}, [cp.sum(y) == 10, y >= 0, y <= 3]
    )


def tariff(rng: np.random.Generator) -> Model:
    """Hourly surcharges that flatten a day's load."""
    habit = 2 + np.sin(np.arange(24) / 4) + rng.uniform(0, 0.5, 24)
    x, y = cp.Variable(24, bounds=[-1, 1]), cp.Variable(24)
    peaks, bill = cp.sum_squares(y) + 0.1 * cp.sum_squares(x), x @ y + cp.sum_squares(y - habit)
    return Model(x, y, peaks, bill, {"habit": habit}, [cp.sum(y) == habit.sum(), y >= 0])


def tolls(rng: np.random.Generator) -> Model:
    """Tolls on six parallel roads, whose times grow linearly with their flows."""
    free, slope = rng.uniform(1, 4, 6), rng.uniform(0.5, 2, 6)
    x, y = weights(0, 5, 6), cp.Variable(6)
    total = free @ y + slope @ cp.square(y) + 0.01 * cp.sum_squares(x)
    potential = (free + x) @ y + slope @ cp.square(y) / 2
    return Model(x, y, total, potential, {"free": free, "slope": slope}, [cp.sum(y) == 10, y >= 0])


def capacity(rng: np.random.Generator) -> Model:
    """The size of a solar farm, whose output displaces fuel in each hour."""
    sun, load = 0.05 + np.sin(np.linspace(0, np.pi, 24)) ** 2, rng.uniform(2, 4, 24)
    x, y = weights(0, 10), cp.Variable(48)
    solar, burnt = y[:24], y[24:]
    fuel, rules = cp.sum(burnt) + cp.sum_squares(burnt), [solar <= x * sun, solar + burnt == load]
    return Model(x, y, 8 * x + fuel, fuel, {"sun": sun, "load": load}, [*rules, y >= 0])


def patrols(rng: np.random.Generator) -> Model:
    """Two patrols for eight sites, against an attacker who spreads its risk."""
    worth = rng.uniform(2, 6, 8)
    x, y = weights(0, 1, 8), cp.Variable(8)
    damage, rules = cp.multiply(worth, 1 - x) @ y, [cp.sum(y) == 1, y >= 0]
    regret = cp.sum_squares(y) - damage
    return Model(x, y, damage, regret, {"worth": worth}, rules, [cp.sum(x) <= 2])


def controller(rng: np.random.Generator) -> Model:
    """The effort weight of a predictive controller, whose model understates the plant's gain."""
    model = linalg.toeplitz(0.2 * 0.8 ** np.arange(20), np.zeros(20))
    plant = rng.uniform(1.2, 1.4) * model
    x, y = weights(0.01, 10), cp.Variable(20)
    plan, arrays = cp.sum_squares(model @ y - 1), {"model": model, "plant": plant}
    plan += x * cp.sum_squares(y)
    return Model(x, y, cp.sum_squares(plant @ y - 1), plan, arrays, [y >= -2, y <= 2])


def truss(rng: np.random.Generator) -> Model:
    """The sections of a cantilever's bars. Its six free joints minimise the potential energy."""
    joints = np.array([(i, j) for i in range(4) for j in range(2)])
    bars = []
    for b in range(2, 8):
        for a in range(b):
            if np.abs(along := joints[b] - joints[a]).max() == 1:
                bars.append(np.outer(np.eye(8)[b] - np.eye(8)[a], along / (along @ along)).ravel())
    strain, force = np.array(bars)[:, 4:], np.r_[np.zeros(10), rng.uniform(-0.1, 0.1), -0.3]
    x, y = weights(0.1, 5, len(bars)), cp.Variable(12)
    energy, arrays = x @ cp.square(strain @ y) / 2 - force @ y, {"strain": strain, "force": force}
    return Model(x, y, force @ y, energy, arrays, [], [cp.sum(x) <= len(bars)])


def with_package(model: Model) -> tuple[table.Answer, float]:
    """The answer with the time of the whole call, and the solver's share of that time."""
    began = time.perf_counter()
    lower = bilevel.Lower(cp.Minimize(model.lower), model.lower_constraints, variables=[model.y])
    problem = bilevel.Problem(cp.Minimize(model.upper), lower, model.upper_constraints)
    found = problem.solve(threads=1)
    seconds = time.perf_counter() - began
    return table.Answer(found.status, seconds, objective=found.objective), found.time


def with_closures(name: str, model: Model) -> table.Answer:
    arrays = {key: a if a.ndim == 1 else sparse.coo_array(a) for key, a in model.arrays.items()}
    return worker.solve(f"package_{name}", arrays)


def with_blvpy(model: Model) -> table.Answer:
    import blvpy

    began = time.perf_counter()
    lower = blvpy.LowerProblem(cp.Minimize(model.lower), model.lower_constraints, [model.x])
    problem = blvpy.BilevelProblem(cp.Minimize(model.upper), lower, model.upper_constraints)
    found = problem.solve(verbose=False)
    seconds = time.perf_counter() - began
    # It relaxes the follower's optimality, so its x is judged with the follower solved exactly.
    fixed = {id(model.x): cp.Constant(model.x.value), id(model.y): model.y}
    parts = [part.tree_copy(fixed) for part in (model.lower, *model.lower_constraints)]
    cp.Problem(cp.Minimize(parts[0]), parts[1:]).solve(solver=cp.CLARABEL)
    return table.Answer(found.status, seconds, objective=float(model.upper.value))


def main() -> None:
    has_blvpy = importlib.util.find_spec("blvpy") is not None
    times = "Package, ms", "In its solver, ms", "Closures, ms", "BLVPY, ms"
    table.heading("Model", "Variables", "Objective", *times, "Other objectives")
    for build in ridge, tax, tariff, tolls, capacity, patrols, controller, truss, lasso:
        # CVXPY caches what it learns of an expression, so each run gets a new model.
        name, models = build.__name__, [build(np.random.default_rng(0)) for _ in range(2 * RUNS)]
        answers, solver_times = zip(*map(with_package, models[:RUNS]), strict=True)
        peers = {"closures": [with_closures(name, model) for model in models[:RUNS]]}
        if has_blvpy and build is not lasso:
            peers["BLVPY"] = [with_blvpy(model) for model in models[RUNS:]]

        ours, notes = answers[0], []
        for peer, (first, *_) in {"package": answers, **peers}.items():
            if first.status not in ("converged", "Converged", "optimal"):
                notes.append(f"{peer}: {first.status}")
            elif not np.isclose(first.objective, ours.objective, rtol=1e-4):
                notes.append(f"{peer}: {first.objective:.6g}")
        least = [min(answer.seconds for answer in runs) for runs in (answers, *peers.values())]
        cells = [f"{1000 * t:.1f}" for t in (least[0], min(solver_times), *least[1:])] + [""]
        sizes = f"{models[0].x.size} + {models[0].y.size}"
        table.row(name, sizes, f"{ours.objective:.6g}", *cells[:4], "; ".join(notes))


if __name__ == "__main__":
    main()
