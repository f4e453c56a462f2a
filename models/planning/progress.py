"""How a long run tells its progress, and keeps what it needs to resume."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True, slots=True)
class Stage:
    """What is under way, how much of it is done, and the bounds on the optimum so far."""

    name: str
    done: int = 0
    total: int | None = None
    lower_bound: float | None = None
    upper_bound: float | None = None


Progress = Callable[[Stage], object]


def no_progress(stage: Stage) -> None:
    pass


class Checkpoint:
    """Named arrays of numbers or text, under the `digest` of a problem. This one keeps nothing."""

    def load(self, key: str) -> dict[str, NDArray[Any]] | None:
        """What was last saved for this problem."""
        return None

    def save(self, key: str, arrays: Mapping[str, ArrayLike]) -> None:
        """Replace what is kept for this problem."""


NO_CHECKPOINT = Checkpoint()
