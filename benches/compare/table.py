"""What a method answers, and how that appears in a Markdown table."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

# The relative error up to which a point counts as feasible.
TOLERANCE = 1e-6


@dataclass
class Answer:
    """A method that ends without a point leaves y empty."""

    status: str
    seconds: float = np.nan
    x: np.ndarray = field(default_factory=lambda: np.empty(0))
    y: np.ndarray = field(default_factory=lambda: np.empty(0))
    # Of the follower's inequalities, then of its equalities.
    multipliers: np.ndarray = field(default_factory=lambda: np.empty(0))
    # As the method itself reports them.
    objective: float = np.nan
    peak_bytes: float = np.nan


@dataclass
class Score:
    """An answer's objective and error, as a check apart from its method finds them."""

    answer: Answer
    objective: float = np.nan
    error: float = np.nan

    @property
    def feasible(self) -> bool:
        return self.error <= TOLERANCE

    def value(self) -> str:
        """An infeasible point's objective means nothing, so it is not shown."""
        if np.isnan(self.error):
            return "no point"
        return f"{self.objective + 0.0:.7g}" if self.feasible else "infeasible"

    def ours(self) -> list[str]:
        """The cells under `OURS`."""
        answer = self.answer
        return [answer.status, self.value(), figure(self.error, ".0e"), figure(answer.seconds)]

    def theirs(self) -> list[str]:
        """A peer's objective with anything that went wrong, and its seconds."""
        faults = [f"by {self.error:.0e}"] if self.error > TOLERANCE else []
        faults += [self.answer.status] if self.answer.status != "Converged" else []
        remark = f" ({', '.join(faults)})" if faults else ""
        return [self.value() + remark, figure(self.answer.seconds)]


OURS = ("Status", "Objective", "Error", "Seconds")


def score(method: Callable[[], Answer], judge: Callable[[Answer], tuple[float, float]]) -> Score:
    """Runs a method and judges its answer. A failure of either becomes the status."""
    try:
        answer = method()
    except (ArithmeticError, RuntimeError, ValueError) as error:
        return Score(Answer(f"failed: {error}"))
    if not len(answer.y) or not np.isfinite(np.r_[answer.x, answer.y, answer.multipliers]).all():
        return Score(answer)
    try:
        return Score(answer, *judge(answer))
    except (ArithmeticError, RuntimeError, ValueError) as error:
        answer.status += f", but the check failed: {error}"
        return Score(answer)


@contextmanager
def case(name: str) -> Iterator[None]:
    """A case that cannot be read or set up gets a row that says so, and the table goes on."""
    try:
        yield
    except (OSError, EOFError, LookupError, RuntimeError, ValueError) as error:
        row(name, f"left out: {type(error).__name__}: {error}")


def figure(value: float, form: str = ".3g") -> str:
    return "" if np.isnan(value) else format(value, form)


def row(*cells: str) -> None:
    plain = (" ".join(cell.replace("|", "/").split()) for cell in cells)
    print(f"| {' | '.join(plain)} |", flush=True)


def heading(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n|{'---|' * len(names)}")
