"""Everything that the controller says to the broker: setpoints, status and alarms."""

import time
from collections.abc import Iterable
from typing import Literal

import structlog

from gridhelm.controller.alarms import Condition
from gridhelm.controller.decision import Decision
from gridhelm.controller.messages import (
    Alarm,
    Setpoints,
    State,
    Status,
    Topics,
    moment,
    split_setpoints,
)
from gridhelm.controller.mqtt import Link, Will
from gridhelm.controller.view import DecisionView
from gridhelm.models.grid.site import Site

log = structlog.get_logger()


def last_will(site: Site, boot: str, *, shadow: bool) -> Will:
    offline = Status(state=State.OFFLINE, boot=boot, shadow=shadow)
    return Will(Topics(site.name).status, offline.encode())


class Outlet:
    """`seq` numbers the published decisions from 1. All gateways get the same number."""

    def __init__(self, site: Site, link: Link, boot: str, *, shadow: bool) -> None:
        self.boot, self.shadow = boot, shadow
        self.state = State.STARTING
        self.seq = 0
        self._site, self._link, self._topics = site, link, Topics(site.name)
        self._last: tuple[Decision, float] | None = None

    @property
    def connected(self) -> bool:
        return self._link.connected

    def send(self, decision: Decision, telemetry_s: float | None) -> None:
        now_s, valid_for_s = time.time(), self._site.timing.valid_for_s
        topic = self._topics.shadow if self.shadow else self._topics.setpoints
        self.seq += 1
        for gateway, share in split_setpoints(
            self._site, decision.setpoints, decision.stand_ins
        ).items():
            message = Setpoints(
                boot=self.boot,
                seq=self.seq,
                ts=moment(now_s),
                telemetry_ts=None if telemetry_s is None else moment(telemetry_s),
                valid_until=moment(now_s + valid_for_s),
                mode=decision.mode,
                verified=decision.verified,
                margin=decision.margin,
                reason=decision.reason,
                setpoints=share,
            )
            self._link.publish(topic(gateway), message.encode(), valid_for_s=valid_for_s)
        if self._last is None or self._last[0].mode is not decision.mode:
            log.info("mode", mode=decision.mode.value, seq=self.seq, reason=decision.reason)
        self._last = decision, now_s

    def announce(self, state: State) -> None:
        self.state = state
        status = Status(state=state, boot=self.boot, shadow=self.shadow, ts=moment(time.time()))
        self._link.publish(self._topics.status, status.encode(), retain=True)
        log.info("status", state=state.value)

    def report(self, alarms: Iterable[Condition], state: Literal["raised", "cleared"]) -> None:
        for alarm in alarms:
            name, subject, detail = alarm.name.value, alarm.subject, alarm.detail
            now = moment(time.time())
            message = Alarm(
                boot=self.boot, ts=now, name=name, subject=subject, state=state, detail=detail
            )
            self._link.publish(self._topics.alarms, message.encode(), newest_only=False)
            write = log.warning if state == "raised" else log.info
            write(f"alarm_{state}", alarm=name, subject=subject, detail=detail)

    def last_decision(self) -> DecisionView | None:
        if self._last is None:
            return None
        decision, sent_s = self._last
        until_s = sent_s + self._site.timing.valid_for_s
        expired = time.time() > until_s
        return DecisionView(
            seq=self.seq,
            ts=moment(sent_s),
            valid_until=moment(until_s),
            expired=expired,
            mode=decision.mode,
            verified=decision.verified and not expired,
            margin=decision.margin,
            reason=decision.reason,
            lookup=decision.lookup,
            settled=decision.settled,
            available_mw=decision.available_mw,
            curtailed_mw=decision.curtailed_mw,
            losses_mw=decision.losses_mw,
            setpoints=split_setpoints(self._site, decision.setpoints, decision.stand_ins),
        )
