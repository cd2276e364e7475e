"""The tables on problems that need no files: made up, or bundled with scikit-learn."""

import sys
from collections.abc import Callable

import numpy as np
from sklearn import datasets
from sklearn.preprocessing import PolynomialFeatures, scale

import peers
import worker
from peers import Arrays
from table import Answer, heading


def ours(task: str, arrays: Arrays, threads: int = 1) -> Answer:
    answer = worker.solve(task, arrays, threads)
    if answer.status != "Converged":
        sys.exit(f"bilevel did not converge on {task}: {answer.status}")
    return answer


def instance(task: str, n: int, seed: int) -> Arrays:
    """The random problems of Lu and Mei's section 4, or a learning problem on real data."""
    if task == "ridge":
        features, labels = datasets.load_breast_cancer(return_X_y=True)
        signed = scale(features) * (2 * labels[:, None] - 1)
        train, valid = np.array_split(np.random.default_rng(seed).permutation(signed), 2)
        return {"n": np.array([n]), "train": train, "valid": valid}
    if task == "lasso":
        features, targets = datasets.load_diabetes(return_X_y=True)
        products = PolynomialFeatures(2, include_bias=False).fit_transform(features)
        table = np.random.default_rng(seed).permutation(scale(np.c_[products, targets]))
        train, valid = np.array_split(table, 2)
        seen, unseen = train[:, n], valid[:, n]
        return {
            "n": np.array([n]),
            "train": train[:, :n],
            "valid": valid[:, :n],
            "seen": seen,
            "unseen": unseen,
        }

    random = np.random.default_rng([seed, n])
    c, d = random.standard_normal((2, n))
    answer = np.clip(0.1 * random.standard_normal(n), -1, 1)
    if task == "qp":
        basis = np.linalg.qr(random.standard_normal((n, n)))[0]
        b = basis * np.maximum(0.01 * random.standard_normal(n), 0) @ basis.T
        a, b = 0.01 * random.standard_normal((n, n)), (b + b.T) / 2
        e, limits = -2 * b @ answer, np.empty(0)
    else:
        a, b = 0.01 * random.standard_normal((2, n // 20, n))
        e = -b.T @ random.uniform(size=n // 20) if task == "lp" else random.standard_normal(n)
        limits = b @ answer
    return {"n": np.array([n]), "c": c, "d": d, "e": e, "a": a, "b": b, "limits": limits}


def race(task: str, n: int, seeds: int, peer: Callable[[Arrays], tuple[float, float]]) -> None:
    problems = [instance(task, n, seed) for seed in range(seeds)]
    results = [ours(task, problem) for problem in problems]
    objective, seconds = np.mean([(r.objective, r.seconds) for r in results], axis=0)
    their_objective, their_seconds = np.mean([peer(problem) for problem in problems], axis=0)
    print(
        f"| {task} {n} | {seeds} | {objective:.5g} | {their_objective:.5g} "
        f"| {seconds:.3g} | {their_seconds:.3g} | {their_seconds / seconds:.1f} |",
        flush=True,
    )


RACE = ("Problem", "Seeds", "Objective", "Peer's", "Seconds", "Peer's", "Speed-up")


def families() -> None:
    heading(*RACE)
    for task, largest in [("qp", 600), ("lp", 1000), ("vertex", 1000)]:
        for n, seeds in [(100, 3), (300, 3), (largest, 1)]:
            race(task, n, seeds, peers.ipopt)


def tuning() -> None:
    heading(*RACE)
    race("ridge", 30, 10, peers.implicit_differentiation)
    race("lasso", 65, 10, peers.grid_search)


def growth() -> None:
    heading("Variables", "Seconds", "Peak bytes for each variable")
    for n in (10**4, 10**5, 10**6):
        result = ours("sparse", {"n": np.array([n]), "target": np.sin(0.37 * np.arange(n))})
        print(f"| {2 * n:,} | {result.seconds:.3g} | {result.peak_bytes / (2 * n):.0f} |")


def threads() -> None:
    heading("Problem", "Starts", "Seconds on one thread", "On two", "Speed-up")
    for task, n, starts in [("lp", 100, 1), ("vertex", 300, 33)]:
        problem = instance(task, n, 0) | {"starts": np.array([starts])}
        one, two = (min(ours(task, problem, count).seconds for _ in range(2)) for count in (1, 2))
        print(f"| {task} {n} | {starts} | {one:.3g} | {two:.3g} | {one / two:.2f} |", flush=True)
