"""What goes into the control core, and what comes out of it."""

from dataclasses import dataclass
from enum import StrEnum

from gridhelm.models.arrays import Floats


class Mode(StrEnum):
    TABLE = "table"
    SOLVED = "solved"
    RECOVERING = "recovering"
    HOLD = "hold"
    SAFE = "safe"


class Lookup(StrEnum):
    """How the table answered."""

    HIT = "hit"
    MISS = "miss"  # it has no rows near the measured state
    REJECTED = "rejected"  # its rows failed the exact check
    NOT_ASKED = "not_asked"


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The telemetry at one moment, frozen for one decision.

    `inputs` is None unless every required point is fresh; `stale` then names the others.
    `read_back` is None unless every channel has a fresh one. `newest_s` is a Unix time.
    """

    inputs: Floats | None
    stale: tuple[str, ...] = ()
    newest_s: float | None = None
    read_back: Floats | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Decision:
    """One cycle's outcome.

    `setpoints` is None until the core has known any: it then commands nothing. `margin` is the
    margin that the check proved, and None if it proved none. `solve_for` asks for a re-solve at
    those inputs, and is repeated until an answer is accepted. `settled` says that the setpoints
    have reached their target.
    """

    mode: Mode
    verified: bool
    setpoints: Floats | None
    margin: float | None
    reason: str
    lookup: Lookup
    settled: bool
    solve_for: Floats | None = None
    available_mw: float | None = None
    curtailed_mw: float | None = None
    losses_mw: float | None = None
