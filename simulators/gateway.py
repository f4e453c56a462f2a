"""A gateway's rules, without I/O: which setpoints it takes, and for how long they hold."""

from collections.abc import Sequence
from math import inf

from gridhelm.controller.messages import (
    WHOLE_MESSAGE,
    Ack,
    Setpoints,
    merge_setpoints,
    moment,
    shares_of,
)
from gridhelm.simulators.plant import Plant
from gridhelm.simulators.results import LOCAL_CONTROL, Control


class Gateway:
    """`in_force` is the last set that it took, or None while it is under local control.

    It has no memory of sets from before `started_s`, so it takes none that was made earlier,
    by more than the clocks may differ.
    """

    def __init__(
        self, plant: Plant, name: str, *, speed: float = 1.0, started_s: float = -inf
    ) -> None:
        self.name, self._speed, self._started_s = name, speed, started_s
        self.in_force: Setpoints | None = None
        self.whole = False  # no channel of the set in force was refused
        self._plant = plant
        self._newest: Setpoints | None = None

    def receive(self, message: Setpoints, now_s: float, *, retained: bool = False) -> Ack:
        applied: list[str] = []
        if cause := "retained" if retained else self._objection(message, now_s):
            refused = {WHOLE_MESSAGE: cause}
        else:
            plant = self._plant
            merged, applied, refused = merge_setpoints(
                plant.site, self.name, message.setpoints, plant.commanded
            )
            plant.command(merged)
            refused |= self._share(message.participation)
            self.in_force = self._newest = message
            self.whole = not refused
        return self._ack(message, now_s, applied, refused)

    def expire(self, now_s: float) -> Ack | None:
        """Go to local control if the set in force has run out, and say so once."""
        last = self.in_force
        if last is None or now_s < last.valid_until.timestamp():
            return None
        self.in_force = None
        return self._ack(last, now_s, [], {}).model_copy(update={"expired": True})

    def _share(self, factors: dict[str, float]) -> dict[str, str]:
        """Its units that are not named go back to the site's factors. Returns the refusals."""
        plant = self._plant
        units = {rule.unit for rule in plant.site.redispatch}
        taken = shares_of(plant.site, self.name, tuple(f for f in factors.items() if f[0] in units))
        before = shares_of(plant.site, self.name, plant.shares)
        others = {unit: share for unit, share in plant.shares if unit not in before}
        plant.share(tuple(sorted((others | taken).items())))
        return {
            f"{u}.participation": "not a unit of this gateway" for u in factors if u not in taken
        }

    def _ack(
        self, message: Setpoints, now_s: float, applied: list[str], refused: dict[str, str]
    ) -> Ack:
        return Ack(
            boot=message.boot,
            seq=message.seq,
            ts=moment(now_s),
            applied=applied,
            refused=refused,
            epoch=self._newest.epoch if self._newest else None,
            speed=self._speed,
        )

    def _objection(self, message: Setpoints, now_s: float) -> str | None:
        if message.valid_until.timestamp() <= now_s:
            return "expired"
        skew_s = self._plant.site.timing.max_clock_skew_s
        if message.ts.timestamp() < self._started_s - skew_s:
            return "made before this gateway started"
        newest = self._newest
        if newest is None or message.epoch > newest.epoch:
            return None
        if message.epoch < newest.epoch:
            return f"epoch {newest.epoch} is in control"
        # A restarted controller counts from the start again, so only its clock can order it.
        if message.seq <= newest.seq if message.boot == newest.boot else message.ts <= newest.ts:
            return "repeated or out of order"
        return None


def control_of(gateways: Sequence[Gateway], reported_since_s: float) -> Control:
    """Verified means one whole, verified decision at every gateway, on telemetry since then."""
    sets = [gateway.in_force for gateway in gateways if gateway.in_force]
    if not sets or len(sets) < len(gateways):
        return LOCAL_CONTROL
    oldest = min(sets, key=lambda message: message.ts)
    verified = (
        len({(message.boot, message.ts) for message in sets}) == 1
        and all(gateway.whole for gateway in gateways)
        and all(message.verified for message in sets)
        and oldest.telemetry_ts is not None
        and oldest.telemetry_ts.timestamp() >= reported_since_s
    )
    return Control(oldest.mode.value, verified, oldest.reason)
