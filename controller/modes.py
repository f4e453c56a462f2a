"""Which mode follows from what a cycle found."""

from enum import Enum, auto

from gridhelm.controller.decision import Mode


class Finding(Enum):
    TABLE_STEP = auto()  # a secure step towards a target from the table
    SOLVED_STEP = auto()  # a secure step towards a freshly solved target
    INSECURE_STEP = auto()  # a secure target, but no secure way there yet
    LAST_STILL_SECURE = auto()  # no target, but the last setpoints pass on fresh telemetry
    NOTHING_SECURE = auto()  # stale telemetry, or neither target nor last setpoints pass
    HELD_TOO_LONG = auto()  # the same, for longer than the site allows


# A finding that is not listed for a mode leaves the mode as it is.
_ON_FRESH_TELEMETRY = {
    Finding.TABLE_STEP: Mode.TABLE,
    Finding.SOLVED_STEP: Mode.SOLVED,
    Finding.INSECURE_STEP: Mode.RECOVERING,
    Finding.LAST_STILL_SECURE: Mode.HOLD,
}
TRANSITIONS: dict[Mode, dict[Finding, Mode]] = {
    Mode.TABLE: _ON_FRESH_TELEMETRY | {Finding.NOTHING_SECURE: Mode.HOLD},
    Mode.SOLVED: _ON_FRESH_TELEMETRY | {Finding.NOTHING_SECURE: Mode.HOLD},
    Mode.RECOVERING: _ON_FRESH_TELEMETRY | {Finding.NOTHING_SECURE: Mode.HOLD},
    Mode.HOLD: _ON_FRESH_TELEMETRY | {Finding.HELD_TOO_LONG: Mode.SAFE},
    Mode.SAFE: _ON_FRESH_TELEMETRY,
}


class Modes:
    """The present mode, and how long nothing secure has been known."""

    def __init__(self, hold_for_s: float) -> None:
        self.mode = Mode.HOLD
        self._hold_for_s = hold_for_s
        self._insecure_since_s: float | None = None

    def advance(self, finding: Finding, now_s: float) -> Mode:
        if finding is not Finding.NOTHING_SECURE:
            self._insecure_since_s = None
        elif self._insecure_since_s is None:
            self._insecure_since_s = now_s
        elif now_s - self._insecure_since_s >= self._hold_for_s:
            finding = Finding.HELD_TOO_LONG
        self.mode = TRANSITIONS[self.mode].get(finding, self.mode)
        return self.mode
