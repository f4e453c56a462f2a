"""The daemon: its parts put together, started in order and stopped cleanly."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import structlog

from gridhelm.controller.alarms import AlarmBoard, AlarmName, Condition
from gridhelm.controller.core import Core
from gridhelm.controller.gateways import Gateways
from gridhelm.controller.inlet import Inlet
from gridhelm.controller.lookahead import Lookahead
from gridhelm.controller.loop import ControlLoop
from gridhelm.controller.messages import MessageError, State, Status, Topics, moment
from gridhelm.controller.metrics import Metrics
from gridhelm.controller.mqtt import Broker, Incoming, Link
from gridhelm.controller.outlet import Outlet, last_will
from gridhelm.controller.solver import Resolver, Worker
from gridhelm.controller.telemetry import TelemetryStore
from gridhelm.controller.upkeep import Upkeep
from gridhelm.controller.view import View
from gridhelm.controller.web import HOST, listen, serve_http
from gridhelm.lookup.library import Library
from gridhelm.lookup.store import default_folder
from gridhelm.models.arrays import Floats
from gridhelm.models.grid.site import Site

ALARM_SCAN_S = 0.1

log = structlog.get_logger()


@dataclass(frozen=True, kw_only=True)
class Options:
    """`speed` multiplies the ramp rates, and is for simulations only."""

    broker: Broker
    state: Path | None = None
    http_port: int | None = None
    shadow: bool = False
    speed: float = 1.0


@asynccontextmanager
async def serve(site: Site, options: Options) -> AsyncIterator["Service"]:
    """Control the site for as long as the block lasts. Signals and log set-up are the caller's."""
    folder = options.state or default_folder(site)
    upkeep = Upkeep(site, folder)
    with listen(options.http_port) as listener, Worker(site) as worker:
        url = f"http://{HOST}:{listener.getsockname()[1]}"
        log.info("starting", site=site.name, http=url, state=str(folder), shadow=options.shadow)
        service = Service(site, options, upkeep, worker, url)
        try:
            async with serve_http(listener, service.view, service.metrics), service.running():
                yield service
        except ExceptionGroup as errors:
            # The task group also wraps what the caller's block raises, which hides it from them.
            raise errors.exceptions[0] if len(errors.exceptions) == 1 else errors from None
        finally:
            await upkeep.save()
            log.info("stopped")


class Service:
    def __init__(
        self, site: Site, options: Options, upkeep: Upkeep, worker: Worker, http_url: str
    ) -> None:
        self.http_url = http_url
        self.metrics = metrics = Metrics()
        self._site, self._upkeep, self._worker = site, upkeep, worker
        self._topics = topics = Topics(site.name)
        self._alarms = AlarmBoard()
        self._inputs = np.array([point.nominal for point in site.inputs])
        boot, shadow = secrets.token_hex(4), options.shadow

        # Telemetry needs no redelivery: by then there is a newer value.
        subscriptions = {topics.telemetry(): 0, topics.forecast: 1}
        if not shadow:
            subscriptions |= {topics.ack(): 1, topics.status: 0}
        self._link = link = Link(
            options.broker,
            subscriptions,
            self._receive,
            will=last_will(site, boot, shadow=shadow),
            on_connection=self._connection_changed,
        )
        self._store = store = TelemetryStore(site)
        self._gateways = gateways = Gateways(site, boot)
        self._outlet = outlet = Outlet(site, link, boot, shadow=shadow)
        self._resolver = resolver = Resolver(worker, self._inputs, metrics)
        core = Core(site, Library(upkeep.table))
        self._loop = ControlLoop(
            site, core, store, resolver, outlet, gateways, metrics, options.speed
        )
        self._lookahead = ahead = Lookahead(upkeep.table, worker, metrics, options.speed)
        self._inlet = Inlet(topics, store, gateways, metrics, self._loop.wake, ahead.receive)
        metrics.watch(self.view)

    def view(self) -> View:
        outlet, now_s = self._outlet, time.time()
        return View(
            site=self._site.name,
            boot=outlet.boot,
            ts=moment(now_s),
            state=outlet.state,
            shadow=outlet.shadow,
            healthy=self._loop.healthy(time.monotonic()),
            ready=outlet.state is State.ONLINE and outlet.connected,
            broker_connected=outlet.connected,
            required_margin=self._site.margin,
            table_rows=len(self._upkeep.table),
            table_pending_rows=self._upkeep.pending_rows,
            pending_scenarios=self._lookahead.waiting,
            forecast=self._lookahead.view(now_s),
            decision=outlet.last_decision(),
            alarms=self._alarms.standing,
            points=self._store.readings(now_s),
        )

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """If a task fails, the block ends with its error: no part may die unnoticed."""
        self._outlet.announce(State.STARTING)
        async with self._link, asyncio.TaskGroup() as group:
            jobs = (
                self._resolver.run(self._loop.accept),
                self._control(),
                self._scan_alarms(),
                self._build(),
                self._upkeep.save_now_and_then(),
            )
            tasks = [group.create_task(job) for job in jobs]
            try:
                yield
            finally:
                for task in tasks:
                    task.cancel()

    async def _control(self) -> None:
        await self._resolver.warmed_up.wait()
        self._outlet.announce(State.ONLINE)
        await self._loop.run()

    async def _build(self) -> None:
        """One builder at a time, or a re-solve could wait for two rows."""
        await self._resolver.warmed_up.wait()
        await self._upkeep.build(self._worker, self._present_inputs)
        await self._lookahead.run(lambda: self._store.snapshot(time.time()).inputs)

    async def _scan_alarms(self) -> None:
        while True:
            now_s = time.monotonic()
            raised, cleared = self._alarms.update(self._conditions(now_s), now_s)
            self._outlet.report(raised, "raised")
            self._outlet.report(cleared, "cleared")
            await asyncio.sleep(ALARM_SCAN_S)

    def _conditions(self, now_s: float) -> Iterator[Condition]:
        if self._outlet.state is State.ONLINE and not self._link.connected:
            yield Condition(AlarmName.BROKER_LOST, f"no connection to {self._link.broker}")
        yield from self._loop.conditions(now_s)
        yield from self._gateways.conditions(now_s)
        yield from self._resolver.conditions()
        yield from self._upkeep.conditions()

    def _present_inputs(self) -> Floats:
        inputs = self._store.snapshot(time.time()).inputs
        return self._inputs if inputs is None else inputs

    def _connection_changed(self, connected: bool) -> None:
        if connected:
            self.metrics.connections.inc()
            self._loop.wake()

    def _receive(self, message: Incoming) -> None:
        if message.topic != self._topics.status:
            self._inlet.receive(message)
        elif not message.retained:
            self._defend_status(message.payload)

    def _defend_status(self, payload: bytes) -> None:
        """A predecessor's late will, or a shadow's status, must not stand in place of ours."""
        with suppress(MessageError):
            status = Status.decode(payload)
            in_control = status.state is not State.OFFLINE and not status.shadow
            if status.boot != self._outlet.boot and not in_control:
                self._outlet.announce(self._outlet.state)
