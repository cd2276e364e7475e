"""The table on published linear bilevel instances, with their integrality dropped."""

from functools import partial
from pathlib import Path

import kkt
import mps
from program import ours
from table import Score, case, faults, heading, row, score, spread

FILES = "linear/*.mps"
# None are named, so all in the folder are run.
CASES: list[str] = []
SECONDS = 4.0
METHODS = {"bilevel": ours, "alternating LPs": kkt.alternating, "big-M": kkt.big_m}


def near_best(scores: list[Score]) -> list[bool]:
    """Which points are feasible and within 1 % of the best that is, whatever their status."""
    best = min((s.objective for s in scores if s.feasible), default=0.0)
    return [s.feasible and s.objective <= best + max(0.01 * abs(best), 1e-6) for s in scores]


def table(cases: dict[str, Path], seconds: float) -> None:
    """The instances are fixed, so the medians and ranges are over them."""
    heading("Method", "Within 1 % of the best", "Seconds", "Not converged or not feasible")
    results = []
    for name, path in cases.items():
        with case(name):
            p = mps.read(path)
            results.append([score(partial(run, p, seconds), p.judge) for run in METHODS.values()])
    for k, name in enumerate(METHODS):
        scores, near = [r[k] for r in results], sum(near_best(r)[k] for r in results)
        times = spread(s.answer.seconds for s in scores)
        row(name, f"{near} of {len(results)}", times, faults(scores) or "none")
    print(f"\nEach method has {seconds:g} s.")
