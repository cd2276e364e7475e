"""The table on published linear bilevel instances, with their integrality dropped."""

from functools import partial
from pathlib import Path

import kkt
import mps
from program import ours
from table import OURS, Score, case, heading, row, score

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
    heading("Instance", "Variables", *OURS, "Alternating LPs'", "Seconds", "Big-M's", "Seconds")
    results = []
    for name, path in cases.items():
        with case(name):
            p = mps.read(path)
            us, *peers = (score(partial(run, p, seconds), p.judge) for run in METHODS.values())
            theirs = (cell for peer in peers for cell in peer.theirs())
            row(name, f"{p.nx} + {len(p.lower)}", *us.ours(), *theirs)
            results.append(near_best([us, *peers]))
    counts = (f"{name} {sum(near[k] for near in results)}" for k, name in enumerate(METHODS))
    print(
        f"\nWithin 1 % of the best that any method reached in {seconds:g} s, "
        f"of {len(results)} instances: {', '.join(counts)}."
    )
