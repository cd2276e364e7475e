"""What each expression depends on, found before anything is translated."""

from collections.abc import Container

import cvxpy as cp
from cvxpy.atoms.atom import Atom
from cvxpy.expressions.leaf import Leaf

from ._errors import ModelError, quote
from ._graph import FOLLOWER, LEADER
from ._trees import KINKS, LINEAR, PRODUCTS, Tree, bottom_up, kind, number

# Beside LEADER and FOLLOWER: not plainly affine in the followers' variables, holds a nonsmooth
# atom, and holds a power.
CURVED, KINKED, POWERED = 4, 8, 16


class Survey:
    """The flags of expressions. A constant has none. Multipliers count as the leader's."""

    def __init__(self, followers: Container[int]) -> None:
        self._followers = followers
        # Keeping each tree keeps its id from being reused.
        self._seen: dict[int, tuple[Tree, int]] = {}

    def __call__(self, root: Tree) -> int:
        """The flags of `root`."""
        if id(root) not in self._seen:
            for tree in bottom_up(root, self._is_seen):
                self._seen[id(tree)] = tree, self._flags(tree)
        return self._seen[id(root)][1]

    def _is_seen(self, tree: Tree) -> bool:
        if id(tree) in self._seen:
            return True
        if not isinstance(tree, Atom | Leaf):
            raise ModelError(f"{kind(tree)} is not supported: {quote(tree)}")
        return False

    def _flags(self, tree: Tree) -> int:
        name, parts = kind(tree), [self._seen[id(argument)][1] for argument in tree.args]
        if 0 in tree.shape:
            return 0
        if name == "Variable":
            return FOLLOWER if tree.id in self._followers else LEADER
        flags = 0
        for part in parts:
            flags |= part
        if not flags or name in LINEAR:
            return flags
        if name in PRODUCTS:
            return flags | CURVED * bool(parts[0] & parts[1] & FOLLOWER)
        if name == "DivExpression":
            return flags | CURVED * bool(parts[1] & FOLLOWER)
        flags |= CURVED * bool(flags & FOLLOWER)
        return flags | KINKED * (name in KINKS) | POWERED * (name == "Power")

    def with_plain_powers(self, root: Tree, level: int) -> Tree:
        """An equal expression whose powers mean to CVXPY's rules what they mean to the solver."""
        if not self(root) & POWERED:
            return root
        copies: dict[int, Tree] = {}
        for tree in bottom_up(root, lambda tree: id(tree) in copies or not self(tree) & POWERED):
            arguments = [copies.get(id(argument), argument) for argument in tree.args]
            changed = any(new is not old for new, old in zip(arguments, tree.args, strict=True))
            copy = tree.copy(arguments) if changed else tree
            copies[id(tree)] = self._plain(copy, level) if kind(tree) == "Power" else copy
        return copies[id(root)]

    def _plain(self, power: Tree, level: int) -> Tree:
        base, p = power.args[0], number(power.p)
        # These squares are smooth, and quadratic.
        if p == 2 and kind(base) == "abs" and not self(base.args[0]) & CURVED:
            return cp.square(base.args[0])
        if p == 2 and kind(base) == "Pnorm" and base.p == 2:
            return cp.quad_over_lin(base.args[0], 1, axis=base.axis, keepdims=base.keepdims)
        # CVXPY confines the base of a cube to be nonnegative. Only a follower needs that.
        if p > 2 and p.is_integer() and not (level & self(base) & FOLLOWER or base.is_nonneg()):
            even = cp.power(cp.square(base), p // 2)
            return cp.multiply(base, even) if p % 2 else even
        return power if kind(power.p) == "Constant" else cp.power(base, p)
