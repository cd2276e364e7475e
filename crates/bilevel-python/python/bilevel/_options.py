"""The settings of one call of the solver."""

from dataclasses import dataclass
from numbers import Integral, Real

from . import _native
from ._affine import Floats

# An x and a y. Without the y, the followers are solved at x first.
Start = tuple[Floats, Floats | None]


@dataclass
class Options:
    """As `options.rs` reads them. `Problem.solve` says what each means."""

    time_limit: float | None = None
    max_evaluations: int | None = None
    tolerance: float | None = None
    starts: int | None = None
    threads: int | None = None
    keep_searching: bool = False
    prove: bool = False
    start: Start | None = None
    resume: _native.Solution | None = None

    def __post_init__(self) -> None:
        for name in "max_evaluations", "starts", "threads":
            count = getattr(self, name)
            if count is not None and not (isinstance(count, Integral) and 1 <= int(count) < 2**63):
                raise ValueError(f"{name} must be a positive integer, not {count!r}")
        limit, tolerance = self.time_limit, self.tolerance
        if limit is not None and not (isinstance(limit, Real) and limit >= 0):
            raise ValueError(f"time_limit must be a number of seconds, not {limit!r}")
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < 1):
            raise ValueError(f"tolerance must be between 0 and 1, not {tolerance!r}")
        if self.prove and not _native.CAN_PROVE:
            raise NotImplementedError(
                "prove=True needs a build with HiGHS: install the package again, and pass pip"
                " `-C maturin.build-args=--features=global`"
            )
