"""The control loop: when to decide, and what follows from a decision."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from math import inf

import structlog

from gridhelm.controller.alarms import AlarmName, Condition, listed
from gridhelm.controller.core import Core
from gridhelm.controller.decision import Decision, Mode, Snapshot
from gridhelm.controller.gateways import Gateways
from gridhelm.controller.metrics import Metrics
from gridhelm.controller.outlet import Outlet
from gridhelm.controller.solver import Resolver
from gridhelm.controller.telemetry import TelemetryStore
from gridhelm.lookup.answers import Answer
from gridhelm.lookup.rows import Row
from gridhelm.models.grid.site import Site
from gridhelm.models.grid.variant import AS_FILED

_JUST_AFTER_S = 0.002

log = structlog.get_logger()


class ControlLoop:
    """Decides on news, and otherwise in time to renew the setpoints or to notice staleness."""

    def __init__(
        self,
        site: Site,
        core: Core,
        store: TelemetryStore,
        resolver: Resolver,
        outlet: Outlet,
        gateways: Gateways,
        metrics: Metrics,
        speed: float = 1.0,
    ) -> None:
        self._speed = speed
        self._site, self._core, self._store, self._resolver = site, core, store, resolver
        self._outlet, self._gateways, self._metrics = outlet, gateways, metrics
        self._news = asyncio.Event()
        self._started_s, self._completed_s = inf, inf
        self._answer: Row | None = None
        self._last: Decision | None = None
        self._had_inputs = False
        self._insecure = self._failure = ""

    def wake(self) -> None:
        """Decide as soon as the rate limit allows."""
        self._news.set()

    def accept(self, row: Row) -> None:
        self._core.accept(Answer(AS_FILED, row))
        self._answer = row
        self.wake()

    async def run(self) -> None:
        self._started_s = self._completed_s = time.monotonic()
        while True:
            began_s, prompted = time.monotonic(), self._news.is_set()
            self._news.clear()
            self._guarded_cycle(began_s)
            # A mere renewal starts no pause, or it would delay the telemetry just behind it.
            pause_s = 1 / self._site.timing.max_decisions_per_s if prompted else 0.0
            due_s = time.monotonic() + self._longest_wait_s()
            await asyncio.sleep(min(began_s + pause_s, due_s) - time.monotonic())
            with suppress(TimeoutError):
                async with asyncio.timeout(due_s - time.monotonic()):
                    await self._news.wait()

    def _cycle(self, now_s: float) -> None:
        """Freeze the telemetry, decide, publish. Nothing in here waits."""
        snapshot = replace(self._store.snapshot(time.time()), speed=self._speed)
        if self._last is None and snapshot.inputs is None and snapshot.read_back is None:
            return  # Waiting for first telemetry must not use up the time allowed for holding.
        with self._metrics.decision_seconds.time():
            decision = self._core.decide(snapshot, now_s)
        published = not self._merely_waiting(decision)
        if published:
            self._outlet.send(decision, snapshot.newest_s)
            if not self._outlet.shadow:
                self._gateways.sent(self._outlet.seq, now_s, empty=decision.setpoints is None)
        self._resolver.request(decision.solve_for)
        self._metrics.count(decision, published=published)
        self._note(snapshot, decision, published)

    def _guarded_cycle(self, now_s: float) -> None:
        self._had_inputs = False
        try:
            # The core ramps from what it last decided, so it must not decide what nobody hears.
            if self._outlet.connected:
                self._cycle(now_s)
        except Exception as error:
            # Nothing goes out, so the gateways fall back on their own; the next state may pass.
            if not self._failure:
                log.exception("decision_failed")
            self._failure = repr(error)[:300]
        else:
            self._completed_s, self._failure = now_s, ""

    def _longest_wait_s(self) -> float:
        """Until the setpoints are to be renewed, or a point goes stale."""
        timing = self._site.timing
        renew_s = min(timing.renew_after_s, timing.valid_for_s / 2)
        fresh_s = self._store.fresh_for_s(time.time()) + _JUST_AFTER_S
        return min(renew_s, fresh_s) if self._had_inputs else renew_s

    def _merely_waiting(self, decision: Decision) -> bool:
        """Whether there is nothing to say yet, because the first solve is still running."""
        if decision.setpoints is not None or self._last or self._answer is not None:
            return False
        return decision.solve_for is not None and not any(self._resolver.conditions())

    def _note(self, snapshot: Snapshot, decision: Decision, published: bool) -> None:
        if published:
            self._last = decision
        self._had_inputs = snapshot.inputs is not None
        if decision.mode not in (Mode.HOLD, Mode.SAFE):
            self._insecure, self._answer = "", None
        elif snapshot.inputs is not None:
            # While a solve runs nothing new is known, so the last finding stands.
            solving = decision.solve_for is not None
            if self._answer is not None and self._answer.setpoints is None:
                self._insecure = self._answer.reason
            elif decision.mode is Mode.SAFE or not (decision.verified or solving):
                self._insecure = decision.reason

    def healthy(self, now_s: float) -> bool:
        return now_s - self._completed_s <= self._site.timing.valid_for_s

    def conditions(self, now_s: float) -> Iterator[Condition]:
        # After the start, each point has as long to arrive as it may ever stay away.
        waited_s = now_s - self._started_s
        stale = set(self._store.snapshot(time.time()).stale)
        overdue = [
            point.name
            for point in self._site.inputs
            if point.name in stale and (self._last or waited_s > point.max_age_s)
        ]
        if overdue:
            yield Condition(AlarmName.STALE_TELEMETRY, f"no fresh value of {listed(overdue)}")
        if self._insecure:
            yield Condition(AlarmName.NO_SECURE_SOLUTION, self._insecure)
        if self._last and self._last.mode is Mode.SAFE:
            yield Condition(AlarmName.SAFE_MODE, self._last.reason)
        if self._failure:
            yield Condition(AlarmName.DECISION_FAILURE, self._failure)
