"""Which alarms stand. No I/O: conditions and a monotonic time go in, changes come out."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum

CLEAR_AFTER_S = 1.0


class AlarmName(StrEnum):
    STALE_TELEMETRY = "stale_telemetry"
    NO_SECURE_SOLUTION = "no_secure_solution"
    SAFE_MODE = "safe_mode"
    ACK_MISSING = "ack_missing"
    SETPOINTS_REFUSED = "setpoints_refused"
    SETPOINTS_EXPIRED = "setpoints_expired"
    SOLVER_FAILURE = "solver_failure"
    DECISION_FAILURE = "decision_failure"
    BROKER_LOST = "broker_lost"
    TABLE_NOT_SAVED = "table_not_saved"
    TABLE_DAMAGED = "table_damaged"
    JOURNAL_TROUBLE = "journal_trouble"
    DUPLICATE_CLIENT = "duplicate_client"
    WEAK_AFTER_OUTAGE = "weak_after_outage"
    MARGIN_OUT_OF_REACH = "margin_out_of_reach"
    SLOW_RECOVERY = "slow_recovery"
    SUBSTITUTED_TELEMETRY = "substituted_telemetry"
    EQUIPMENT_OUT = "equipment_out"
    DEAD_BUSES = "dead_buses"
    DC_VOLTAGE_STAND_IN = "dc_voltage_stand_in"
    SETPOINTS_IGNORED = "setpoints_ignored"
    MODEL_DISAGREEMENT = "model_disagreement"
    RELOAD_REFUSED = "reload_refused"
    RATE_LIMIT = "rate_limit"
    TOOK_OVER = "took_over"
    EPOCH_NOT_SAVED = "epoch_not_saved"
    SIMULATED_SPEED = "simulated_speed"


@dataclass(frozen=True, slots=True)
class Condition:
    """Something that is wrong now. `subject` tells conditions of one name apart."""

    name: AlarmName
    detail: str
    subject: str = ""


class AlarmBoard:
    """An alarm is raised at once and cleared after a quiet spell, so a flicker is one alarm."""

    def __init__(self) -> None:
        self._standing: dict[tuple[AlarmName, str], Condition] = {}
        self._gone_since_s: dict[tuple[AlarmName, str], float] = {}

    @property
    def standing(self) -> list[Condition]:
        return list(self._standing.values())

    def update(
        self, conditions: Iterable[Condition], now_s: float
    ) -> tuple[list[Condition], list[Condition]]:
        """Take all that is wrong now, and return the alarms raised and the alarms cleared."""
        present = {(condition.name, condition.subject): condition for condition in conditions}
        raised = [condition for key, condition in present.items() if key not in self._standing]
        self._standing |= present
        gone = {k: self._gone_since_s.get(k, now_s) for k in self._standing if k not in present}
        over = [key for key, since_s in gone.items() if now_s - since_s >= CLEAR_AFTER_S]
        self._gone_since_s = gone
        return raised, [self._standing.pop(key) for key in over]


def listed(names: Iterable[str], most: int = 5) -> str:
    """A few of the names, so that a detail stays short whatever a site or a gateway holds."""
    every = [name[:120] for name in names]
    more = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(every[:most]) + more
