"""A follower's problem, as the user states it."""

from collections.abc import Iterable
from typing import TypeAlias

import cvxpy as cp
from cvxpy.constraints import SOC, Constraint, Equality, Inequality, NonNeg, NonPos, Zero

from ._errors import ModelError, quote
from ._trees import Tree

Objective: TypeAlias = cp.Minimize | cp.Maximize


def sense(objective: Objective) -> int:
    """The factor that makes an objective one to minimise."""
    return 1 if isinstance(objective, cp.Minimize) else -1


def is_equality(constraint: Constraint) -> bool:
    """Whether its `residual` must be zero, and not just at most zero."""
    return isinstance(constraint, Equality | Zero)


def residual(constraint: Constraint) -> Tree:
    """The expression that a constraint keeps at zero or below, whose multiplier is CVXPY's dual."""
    if isinstance(constraint, SOC):
        top, side = constraint.args
        side = side if side.ndim == 2 else cp.reshape(side, (side.size, 1), order="F")
        return cp.pnorm(side, 2, axis=constraint.axis) - top
    return -constraint.expr if isinstance(constraint, NonNeg) else constraint.expr


def checked_objective(objective: Objective) -> Objective:
    """The objective, if it is one."""
    if not isinstance(objective, Objective):
        raise ModelError(f"an objective must be cp.Minimize or cp.Maximize, not {quote(objective)}")
    return objective


def listed(items: object, cls: type, what: str) -> list:
    """One instance of `cls`, or any number of them, as a list."""
    if items is None:
        return []
    several = isinstance(items, Iterable) and not isinstance(items, cp.Expression | str)
    found = list(items) if several else [items]  # type: ignore[call-overload]
    for item in found:
        if not isinstance(item, cls):
            raise ModelError(f"{quote(item)} is not a {what}")
    return found


def checked_constraints(constraints: Iterable[Constraint] | None) -> tuple[Constraint, ...]:
    """The constraints, each once, if they are of supported kinds."""
    found = listed(constraints, Constraint, "CVXPY constraint")
    for constraint in found:
        if not isinstance(constraint, Inequality | Equality | NonNeg | NonPos | Zero | SOC):
            name = type(constraint).__name__
            raise ModelError(f"{name} constraints are not supported: {quote(constraint)}")
    return tuple({constraint.id: constraint for constraint in found}.values())


def checked_variables(variables: Iterable[cp.Variable] | None) -> tuple[cp.Variable, ...]:
    """The variables, each once."""
    return tuple(dict.fromkeys(listed(variables, cp.Variable, "CVXPY variable")))


class Multiplier(cp.Variable):
    """The multiplier of a follower's constraint, as a leaf of the leader's expressions."""

    def __init__(self, constraint: Constraint) -> None:
        super().__init__(constraint.shape, nonneg=not is_equality(constraint))
        self.constraint = constraint

    def name(self) -> str:
        """How it prints."""
        return f"multiplier({quote(self.constraint)})"


class Lower:
    """A follower: a problem that is convex in its own variables, for any choice of the leader.

    Args:
        objective: `cp.Minimize` or `cp.Maximize` of an expression.
        constraints: What the follower must respect. It ignores the leader's constraints.
        variables: The variables that it chooses. Their bounds are among its constraints.
        assume_convex: Skips CVXPY's rules, which reject some convex problems, such as
            maximising `(a - x - y) * y`.

    Raises:
        ModelError: An argument is not what it should be.
    """

    def __init__(
        self,
        objective: Objective,
        constraints: Iterable[Constraint] | None = None,
        *,
        variables: Iterable[cp.Variable],
        assume_convex: bool = False,
    ) -> None:
        self.objective = checked_objective(objective)
        self.constraints = checked_constraints(constraints)
        self.variables = checked_variables(variables)
        self.assume_convex = assume_convex
        # By the id of their constraint, and None until they are asked for.
        self._multipliers: dict[int, Multiplier | None] = {c.id: None for c in self.constraints}
        if not any(variable.size for variable in self.variables):
            raise ModelError(f"the follower who must {quote(objective)} has no variables")

    def multiplier(self, constraint: Constraint) -> cp.Expression:
        """The multiplier of one of this follower's constraints, for the leader's expressions.

        It has the shape and sign of CVXPY's `dual_value`, so the price of `supply == demand` is
        minus its multiplier. If it is not unique, the one best for the leader counts.

        Raises:
            ModelError: It is no equality or inequality of this follower.
        """
        is_plain = isinstance(constraint, Constraint) and not isinstance(constraint, SOC)
        if not is_plain or constraint.id not in self._multipliers:
            raise ModelError(
                f"`{quote(constraint)}` is no equality or inequality constraint of this follower;"
                " pass the very object that is in its list"
            )
        if (multiplier := self._multipliers[constraint.id]) is None:
            multiplier = self._multipliers[constraint.id] = Multiplier(constraint)
        return multiplier

    def __repr__(self) -> str:
        names, count = quote(", ".join(map(str, self.variables))), len(self.constraints)
        return f"<Lower: {quote(self.objective)} over {names}, {count} constraints>"
