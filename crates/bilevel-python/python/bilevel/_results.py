"""What the solver reports, as plain data. Objectives have the sign that the user gave them."""

from dataclasses import dataclass, field
from typing import Literal

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Constraint

from ._errors import quote
from ._variables import Values

Status = Literal[
    "converged",
    "infeasible",
    "unbounded",
    "follower_unbounded",
    "follower_not_convex",
    "stalled",
    "evaluation_limit",
    "time_limit",
    "stopped",
]

# The variables, and the entries of each, that a result prints.
_SHOWN = 8


def _table(heading: str, lines: list[tuple[str, str]]) -> str:
    width = max(len(label) for label, _ in lines)
    return "\n".join([heading] + [f"{label:<{width}}  {text}" for label, text in lines]).strip()


def _listed(values: Values) -> list[tuple[str, str]]:
    lines = []
    for variable, value in list(values.items())[:_SHOWN]:
        text = ", ".join(f"{entry + 0.0:.6g}" for entry in np.ravel(value)[:_SHOWN])
        if value.size > _SHOWN or value.ndim > 1:
            text = f"[{text}{', ...' * (value.size > _SHOWN)}] of shape {value.shape}"
        elif value.ndim:
            text = f"[{text}]"
        lines.append((variable.name(), text))
    more = len(values) - _SHOWN
    return lines + [("...", f"{more} more variables")] * (more > 0)


class _Printable:
    """A notebook shows the printed form."""

    def _repr_pretty_(self, printer: object, cycle: bool) -> None:
        printer.text(str(self))  # type: ignore[attr-defined]


@dataclass(frozen=True, eq=False)
class Violation:
    """The constraint that a point violates most.

    Attributes:
        level: Whose constraint it is.
        source: The constraint, the variable whose bound it is, or the atom whose domain or
            epigraph it is.
        entry: Its index in a constraint or a variable.
        amount: By how much it fails.
    """

    level: str
    source: Constraint | cp.Expression | None
    entry: tuple[int, ...]
    amount: float

    def __str__(self) -> str:
        what = "constraint" if self.source is None else f"`{quote(self.source)}`"
        what = f"bound on {what}" if isinstance(self.source, cp.Variable) else what
        where = f" at entry {list(self.entry)}" if self.entry else ""
        return f"the {self.level}'s {what} fails by {self.amount:.3g}{where}"


@dataclass(frozen=True, eq=False)
class Certificate(_Printable):
    """How nearly a point solves the problem, by a verifier that is separate from the method.

    The measures are scaled, so units do not change them. One that there was no time for is NaN.

    Attributes:
        holds: Whether every measure is within its limit, and no descent was found.
        feasible: Whether all constraints hold, and the followers are optimal.
        upper_violation: The largest violation of the leader's constraints.
        lower_violation: The same for the followers.
        lower_residual: The largest entry of the gradient of the followers' Lagrangian.
        lower_gap: What a fresh solve gains for the followers.
        complementarity: The largest multiplier of a slack constraint.
        stationarity: The leader's projected gradient, given how the followers respond.
        negative_curvature: Whether a follower was seen not to be convex.
        descent: What the search for a better point nearby gave.
        wrong_slope: A function whose gradient disagrees with its values, as on a kink.
        worst_constraint: The worst violation, if one is beyond the tolerance.
        tolerance: The limit of the measures. That of `stationarity` is its square root.
    """

    holds: bool
    feasible: bool
    upper_violation: float
    lower_violation: float
    lower_residual: float
    lower_gap: float
    complementarity: float
    stationarity: float
    negative_curvature: bool
    descent: Literal["not_sought", "none_found", "out_of_work", "found"]
    wrong_slope: str | None
    worst_constraint: Violation | None
    tolerance: float

    def _lines(self) -> list[tuple[str, str]]:
        leader = f"violation {self.upper_violation:.1e}, stationarity {self.stationarity:.1e}"
        follower = f"violation {self.lower_violation:.1e}, residual {self.lower_residual:.1e}"
        follower += f", gap {self.lower_gap:.1e}" + ", negative curvature" * self.negative_curvature
        descents = {
            "found": "a nearby point is better",
            "out_of_work": "none found, though its share of the work did not cover all",
        }
        lines = [
            ("leader", f"{leader}, complementarity {self.complementarity:.1e}"),
            ("follower", follower),
            ("descent", descents.get(self.descent)),
            ("wrong slope", self.wrong_slope),
            ("worst", self.worst_constraint),
        ]
        return [(label, str(text)) for label, text in lines if text]

    def __str__(self) -> str:
        return _table(f"the certificate {'holds' if self.holds else 'fails'}", self._lines())


@dataclass(frozen=True, eq=False)
class Solution(_Printable):
    """The best point that a solve found, and the evidence for it. Check `status` first.

    Attributes:
        status: How the solve ended.
        objective: The leader's objective. It may be too good unless `certificate.feasible`.
        bound: What no feasible point can beat. It is infinite without a proof.
        tie: The objective at a worse response that is as good for the followers, if one was found.
            It is infinite if that violates the leader's constraints.
        starts: The number of starting points.
        evaluations: The calls of functions and of Hessian products.
        time: The seconds in the solver, without the translation.
        advice: What the status means, and what to try next.
        minima: The objective of each distinct local optimum, best first, with its number of starts.
        values: The value of each variable, which later calls leave as it is.
        certificate: How nearly the point solves the problem.
    """

    status: Status
    objective: float
    bound: float
    tie: float | None
    starts: int
    evaluations: int
    time: float
    advice: str = field(repr=False)
    minima: list[tuple[float, int]] = field(repr=False)
    values: Values = field(repr=False)
    certificate: Certificate = field(repr=False)

    def __str__(self) -> str:
        caveat = "" if self.certificate.feasible else ", at a point that is not certified feasible"
        lines = [("objective", f"{self.objective + 0.0:.6g}{caveat}")]
        if np.isfinite(self.bound):
            lines.append(("bound", f"{self.bound:.6g}"))
        lines += _listed(self.values) + self.certificate._lines()
        if self.tie is not None:
            harm = f"gives {self.tie + 0.0:.6g}" if np.isfinite(self.tie) else "is infeasible"
            advice = "see worst_case, or plan for it with pessimistic"
            lines.append(("ties", f"another optimal response {harm} for the leader; {advice}"))
        if self.minima:
            others = ", ".join(f"{objective:.6g}" for objective, _ in self.minima[1:_SHOWN])
            reached = f"{self.minima[0][1]} of {self.starts} reached this value"
            lines.append(("starts", f"{reached}; other optima: {others}" if others else reached))
        lines.append(("work", f"{self.evaluations} evaluations in {self.time:.3g} s"))
        return _table(f"{self.status}: {self.advice}", lines)


@dataclass(frozen=True, eq=False)
class Response(_Printable):
    """The followers' solution at fixed values of the leader.

    Attributes:
        status: "converged" if it is certified optimal, whatever the leader's constraints say.
        objective: The leader's objective there.
        values: The value of each variable of the followers.
    """

    status: Status
    objective: float
    values: Values = field(repr=False)

    def __str__(self) -> str:
        return _table(
            self.status, [("objective", f"{self.objective + 0.0:.6g}"), *_listed(self.values)]
        )


@dataclass(frozen=True, eq=False)
class WorstCase(Response):
    """The followers' optimal response that is worst for the leader.

    Attributes:
        local: Whether a worse one may exist, as the leader's cost is not concave in them.
    """

    local: bool


@dataclass(frozen=True)
class Progress:
    """The state of a solve after one iteration.

    Attributes:
        start: Which starting point this is, from 0.
        iteration: The iteration within it, from 1. In a search tree, the nodes so far.
        objective: The leader's objective. It is too good while `infeasibility` is large.
        infeasibility: The scaled violation, with the followers' residual. Up to 1e-4 is usable.
        stationarity: The method's own measure of the leader's residual.
        evaluations: The evaluations so far, over all starts.
        time: The seconds so far.
        bound: What no feasible point can beat. It is infinite without a proof.
        open_nodes: The nodes of a search tree that are still to be examined.
    """

    start: int
    iteration: int
    objective: float
    infeasibility: float
    stationarity: float
    evaluations: int
    time: float
    bound: float
    open_nodes: int

    _HEADING = "start   iter       objective infeasible stationary evaluations  seconds"

    def __str__(self) -> str:
        line = (
            f"{self.start:5} {self.iteration:6} {self.objective:15.7e} {self.infeasibility:10.2e}"
        )
        line += f" {self.stationarity:10.2e} {self.evaluations:11} {self.time:8.3f}"
        line += f"  {self.open_nodes} open nodes" if self.open_nodes else ""
        return line + (f"  bound {self.bound:.7e}" if np.isfinite(self.bound) else "")
