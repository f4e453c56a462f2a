"""One direction of the way between plant and controller, which events can slow or break."""

from heapq import heappop, heappush
from itertools import count
from typing import Generic, TypeVar

import numpy as np

from gridhelm.simulators.events import Delay, Direction, Loss
from gridhelm.simulators.timeline import Timeline

MOST_IN_TRANSIT = 10_000

Parcel = TypeVar("Parcel")


class Carrier(Generic[Parcel]):
    """Messages with different delays overtake one another."""

    def __init__(self, timeline: Timeline, direction: Direction, seed: int) -> None:
        self._timeline, self._directions = timeline, (direction, "both")
        self._random = np.random.default_rng([seed, 4, direction == "to_plant"])
        self._numbers = count()
        self._in_transit: list[tuple[float, int, Parcel]] = []

    def send(self, parcel: Parcel, now_s: float) -> None:
        for loss in self._timeline.under_way(Loss):
            if (
                loss.event.direction in self._directions
                and self._random.random() < loss.event.share
            ):
                return
        for delay in self._timeline.under_way(Delay):
            if delay.event.direction in self._directions:
                now_s += delay.event.delay_s + delay.event.jitter_s * self._random.random()
        if len(self._in_transit) < MOST_IN_TRANSIT:
            heappush(self._in_transit, (now_s, next(self._numbers), parcel))

    def arrivals(self, now_s: float) -> list[Parcel]:
        arrived = []
        while self._in_transit and self._in_transit[0][0] <= now_s:
            arrived.append(heappop(self._in_transit)[2])
        return arrived
