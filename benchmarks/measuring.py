"""What every benchmark uses: timing, and the figure that it reports."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Figure:
    """`value` beside a peer's value in the same unit. `at_most` bounds the ratio of the two."""

    work: str
    value: float
    unit: str
    peer: str = ""
    peer_value: float | None = None
    at_most: float | None = None

    @property
    def ratio(self) -> float | None:
        return self.value / self.peer_value if self.peer_value else None

    @property
    def met(self) -> bool | None:
        return None if self.at_most is None or self.ratio is None else self.ratio <= self.at_most


def limited(work: str, value: float, unit: str, limit: float) -> Figure:
    return Figure(work, value, unit, "the limit", limit, at_most=1.0)


def times_ms(work: Callable, arguments: Iterable) -> np.ndarray:
    """How long each call takes."""
    taken = []
    for argument in arguments:
        start = time.perf_counter()
        work(argument)
        taken.append(time.perf_counter() - start)
    return 1e3 * np.array(taken)
