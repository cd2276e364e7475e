"""A whole problem as the user states it, and which level each of its variables belongs to."""

from collections.abc import Iterable, Sequence

import cvxpy as cp
from cvxpy.constraints import Constraint

from ._errors import ModelError
from ._lower import Lower, Multiplier, Objective
from ._trees import bottom_up, kind


def _variables_of(objective: Objective, constraints: Iterable[Constraint]) -> list[cp.Variable]:
    """In order of appearance. CVXPY's own search is recursive, and slow on shared subtrees."""
    seen: set[int] = set()
    found = []
    for root in objective, *constraints:
        for tree in bottom_up(root, lambda tree: id(tree) in seen):
            seen.add(id(tree))
            if kind(tree) == "Variable":
                found.append(tree)
    return found


class Statement:
    """The leader has the listed `variables`, or else all that no follower has."""

    def __init__(
        self,
        objective: Objective,
        constraints: Sequence[Constraint],
        lowers: Sequence[Lower],
        variables: Sequence[cp.Variable] | None,
        slack: float | None,
    ) -> None:
        self.objective, self.constraints = objective, constraints
        self.lowers, self.slack = lowers, slack
        owners: dict[cp.Variable, Lower] = {}
        listed = set(variables or ())
        for lower in lowers:
            for variable in lower.variables:
                if variable in owners or variable in listed:
                    rival = "two followers" if variable in owners else "both levels"
                    raise ModelError(f"the variable {variable} belongs to {rival}")
                owners[variable] = lower
        self.followers = list(owners)

        used = dict.fromkeys(_variables_of(objective, constraints))
        for lower in lowers:
            used |= dict.fromkeys(self._checked_variables(lower, owners))
        self.multipliers = [v for v in used if isinstance(v, Multiplier)]
        self.leaders = [v for v in used if v not in owners and not isinstance(v, Multiplier)]
        for variable in self.leaders:
            if variables is not None and variable not in listed:
                raise ModelError(f"the variable {variable} belongs to no level")
        for multiplier in self.multipliers:
            if not any(multiplier.constraint.id in lower._multipliers for lower in lowers):
                raise ModelError(f"{multiplier} belongs to a follower that is not in this problem")

    @staticmethod
    def _checked_variables(lower: Lower, owners: dict[cp.Variable, Lower]) -> list[cp.Variable]:
        used = _variables_of(lower.objective, lower.constraints)
        for variable in used:
            if isinstance(variable, Multiplier):
                raise ModelError(f"a follower uses {variable}, which only the leader may")
            if owners.get(variable, lower) is not lower:
                raise ModelError(
                    f"a follower uses {variable}, which another follower chooses. Followers who"
                    " affect each other play a game, which is not supported"
                )
        if unused := set(lower.variables).difference(used):
            variable = min(unused, key=lambda variable: variable.id)
            raise ModelError(f"the variable {variable} does not appear in its follower's problem")
        return used

    def asked_multipliers(self) -> dict[int, Multiplier]:
        """All that `Lower.multiplier` has given out, by the id of their constraint."""
        pairs = (pair for lower in self.lowers for pair in lower._multipliers.items())
        return {key: multiplier for key, multiplier in pairs if multiplier is not None}
