"""The latest believable value of each point. It has no I/O and no clock of its own.

Every `now_s` here is a Unix time, real or virtual, because it is compared with senders' stamps.
"""

from dataclasses import dataclass
from enum import StrEnum
from math import inf

import numpy as np

from gridhelm.controller.decision import Snapshot
from gridhelm.controller.messages import GOOD, Telemetry
from gridhelm.models.arrays import Floats
from gridhelm.models.grid.site import Point, Quantity, Site


class Fault(StrEnum):
    """Why a reading was not believed."""

    RETAINED = "retained"
    FUTURE = "future"
    TOO_OLD = "too_old"
    OUT_OF_ORDER = "out_of_order"
    UNKNOWN_POINT = "unknown_point"
    BAD_QUALITY = "bad_quality"
    NOT_A_NUMBER = "not_a_number"
    IMPLAUSIBLE = "implausible"


@dataclass(frozen=True, slots=True)
class Reading:
    """A point as it stands. `value` and `age_s` are None until a reading has been believed."""

    name: str
    unit: str
    required: bool
    value: float | None
    age_s: float | None
    fresh: bool
    fault: Fault | None  # of the last reading, if that was not believed


@dataclass(slots=True)
class _Slot:
    point: Point
    value: float = 0.0
    stamp_s: float = -inf  # by the sender's clock
    taken_s: float = -inf  # the same, but never after its arrival: a fast clock buys no time
    fault: Fault | None = None


class TelemetryStore:
    """A reading that is not believed counts as not sent: the one before it goes on ageing."""

    def __init__(self, site: Site) -> None:
        self._skew_s = site.timing.max_clock_skew_s
        self._slots = {point.name: _Slot(point) for point in site.points}
        self._inputs = [self._slots[point.name] for point in site.inputs]
        following = {
            slot.point.subject: slot
            for slot in self._slots.values()
            if slot.point.quantity is Quantity.READ_BACK
        }
        names = [channel.name for channel in site.channels]
        complete = all(name in following for name in names)
        self._read_back = [following[name] for name in names] if complete else []

    def observe(
        self, message: Telemetry, now_s: float, *, retained: bool = False
    ) -> dict[str, Fault]:
        """Take in a message, and return the fault of each reading that was not believed."""
        if retained:
            return dict.fromkeys(message.values, Fault.RETAINED)
        stamp_s = message.ts.timestamp()
        taken_s, quality, faults = min(stamp_s, now_s), message.quality, {}
        for name, value in message.values.items():
            slot = self._slots.get(name)
            if slot is None:
                faults[name] = Fault.UNKNOWN_POINT
                continue
            slot.fault = self._time_fault(slot, stamp_s, now_s) or _value_fault(
                slot.point, value, quality.get(name, GOOD)
            )
            if slot.fault:
                faults[name] = slot.fault
            elif value is not None:
                slot.value, slot.stamp_s, slot.taken_s = value, stamp_s, taken_s
        return faults

    def snapshot(self, now_s: float) -> Snapshot:
        stale = tuple(slot.point.name for slot in self._inputs if not self._fresh(slot, now_s))
        read_back = self._read_back
        if not all(self._fresh(slot, now_s) for slot in read_back):
            read_back = []
        newest_s = max((slot.stamp_s for slot in self._inputs + read_back), default=-inf)
        return Snapshot(
            inputs=None if stale else _values(self._inputs),
            stale=stale,
            newest_s=newest_s if newest_s > -inf else None,
            read_back=_values(read_back) if read_back else None,
        )

    def fresh_for_s(self, now_s: float) -> float:
        """How long the inputs stay fresh if nothing more arrives; below zero if they are not."""
        ends_s = (slot.taken_s + slot.point.max_age_s for slot in self._inputs)
        return min(ends_s, default=inf) - now_s

    def readings(self, now_s: float) -> list[Reading]:
        return [
            Reading(
                name=name,
                unit=slot.point.unit,
                required=slot.point.required,
                value=slot.value if slot.taken_s > -inf else None,
                age_s=now_s - slot.taken_s if slot.taken_s > -inf else None,
                fresh=self._fresh(slot, now_s),
                fault=slot.fault,
            )
            for name, slot in self._slots.items()
        ]

    def _fresh(self, slot: _Slot, now_s: float) -> bool:
        # An age below zero means that our own clock was set back, and the true age is unknown.
        return -self._skew_s <= now_s - slot.taken_s <= slot.point.max_age_s

    def _time_fault(self, slot: _Slot, stamp_s: float, now_s: float) -> Fault | None:
        latest_s = now_s + self._skew_s
        if stamp_s > latest_s:
            return Fault.FUTURE
        if now_s - stamp_s > slot.point.max_age_s:
            return Fault.TOO_OLD
        # A stamp from before the clocks were set back must not shut out the new readings.
        if stamp_s < slot.stamp_s <= latest_s:
            return Fault.OUT_OF_ORDER
        return None


def _value_fault(point: Point, value: float | None, quality: str | None) -> Fault | None:
    if quality != GOOD and (quality is None or quality.lower() != GOOD):
        return Fault.BAD_QUALITY
    if value is None:
        return Fault.NOT_A_NUMBER
    return None if point.minimum <= value <= point.maximum else Fault.IMPLAUSIBLE


def _values(slots: list[_Slot]) -> Floats:
    return np.array([slot.value for slot in slots], dtype=float)
