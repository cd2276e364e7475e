"""Bilevel optimisation with CVXPY's expressions, solved in Rust.

State each follower as a `Lower`, and the leader as a `Problem`:

>>> import bilevel, cvxpy as cp
>>> price, bought = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
>>> buyer = bilevel.Lower(cp.Maximize((10 - price) * bought - bought**2 / 2), variables=[bought])
>>> solution = bilevel.Problem(cp.Maximize(price * bought), buyer).solve()
>>> solution.status, round(solution.objective, 6), round(float(price.value), 3)
('converged', 25.0, 5.0)

Attributes:
    CAN_PROVE: Whether this build supports `solve(prove=True)`.
"""

from ._errors import ModelError
from ._lower import Lower
from ._native import CAN_PROVE
from ._native import VERSION as __version__
from ._problem import Problem
from ._results import Certificate, Progress, Response, Solution, Violation, WorstCase
from ._sensitivity import Sensitivity

__all__ = [
    "CAN_PROVE",
    "Certificate",
    "Lower",
    "ModelError",
    "Problem",
    "Progress",
    "Response",
    "Sensitivity",
    "Solution",
    "Violation",
    "WorstCase",
    "__version__",
]
