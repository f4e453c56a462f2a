"""The plant on the wall clock, behind gateways that speak only MQTT."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from itertools import repeat
from math import ceil, floor, inf

import structlog

from gridhelm.controller.messages import MessageError, Setpoints, Topics
from gridhelm.controller.mqtt import Broker, Incoming, Link
from gridhelm.models.grid.site import Site
from gridhelm.simulators.carrier import Carrier
from gridhelm.simulators.events import Event
from gridhelm.simulators.forecaster import Forecaster, with_coming_hour
from gridhelm.simulators.gateway import Gateway, control_of
from gridhelm.simulators.loopback import SOURCE
from gridhelm.simulators.meters import Meters
from gridhelm.simulators.plant import Plant
from gridhelm.simulators.results import StepResult
from gridhelm.simulators.steps import Step

LEAST_REPORTS_PER_STEP = 3
LONGEST_PERIOD_S = 0.25

log = structlog.get_logger()


class LivePlant:
    """`speed` is how many of the plant's seconds pass in one second. Expiry is not sped up.

    `messages` counts the setpoint messages as "applied" or "refused", in whole or in part.
    `plant.inject` adds an event while it runs; call it from the same event loop.
    """

    def __init__(
        self,
        site: Site,
        broker: Broker,
        *,
        speed: float = 1.0,
        seed: int = 0,
        events: Iterable[Event] = (),
    ) -> None:
        self.plant = plant = Plant(site, site.plant.noise, events=events, seed=seed)
        self.messages = Counter(applied=0, refused=0)
        self._speed, self._topics = speed, Topics(site.name)
        self._meters = Meters(self.plant, seed)
        self._forecaster = Forecaster(site, speed, seed)
        self._gateways = {
            name: Gateway(plant, name, speed=speed, started_s=_whole_ms(time.time()))
            for name in site.gateways
        }
        self._up = Carrier[Callable[[], object]](plant.timeline, "to_controller", seed)
        self._down = Carrier[Callable[[], object]](plant.timeline, "to_plant", seed)
        self._link = Link(broker, {self._topics.setpoints(): 1}, self._hear)
        self._advanced_s = self._due_s = time.monotonic()
        self._period_s = min([LONGEST_PERIOD_S, *(point.max_age_s / 4 for point in site.inputs)])
        self.has_connected = False

    async def run(
        self,
        steps: Iterable[Step],
        on_step: Callable[[StepResult], None] = lambda result: None,
        *,
        forecasts: bool = False,
    ) -> None:
        """Play the steps, from the first connection on. A lost broker does not stop the grid.

        With `forecasts`, a noisy forecast of the coming steps is published now and then.
        """
        async with self._link:
            while not self._link.connected:
                await asyncio.sleep(0.01)
            self.has_connected = True
            for step, coming in with_coming_hour(steps) if forecasts else zip(steps, repeat([])):
                if coming:
                    forecast = self._forecaster.forecast(coming, time.time())
                    self._link.publish(self._topics.forecast, forecast.encode())
                on_step(await self._play(step))
                await self._stay_silent(step.silence_s / self._speed)

    async def _play(self, step: Step) -> StepResult:
        wall_s = step.duration_s / self._speed
        reports = max(LEAST_REPORTS_PER_STEP, ceil(wall_s / self._period_s))
        plant, shown_since_s = self.plant, inf  # since when telemetry shows the grid as it is
        plant.begin(step)
        for k in range(reports):
            changed, now_s = plant.go_on(step.duration_s * k / reports), time.time()
            self._report(step, now_s)
            if self._meters.switched != plant.switched:
                shown_since_s = inf
            elif changed or shown_since_s == inf:
                shown_since_s = _whole_ms(now_s)
            await self._wait(wall_s / reports)
        return plant.finish(control_of(list(self._gateways.values()), shown_since_s))

    def _report(self, step: Step, now_s: float) -> None:
        payload = self._meters.read(self.plant.observe(), step.age_s, now_s).encode()
        publish = partial(self._link.publish, self._topics.telemetry(SOURCE), payload, qos=0)
        self._pass(self._up, partial(publish, valid_for_s=self._period_s))

    def _pass(self, carrier: Carrier[Callable[[], object]], deliver: Callable[[], object]) -> None:
        carrier.send(deliver, time.monotonic())
        _deliver(carrier)

    async def _stay_silent(self, wall_s: float) -> None:
        periods = ceil(wall_s / self._period_s)
        for _ in range(periods):
            await self._wait(wall_s / periods)

    async def _wait(self, period_s: float) -> None:
        """Keep the pace. A plant that has fallen behind runs late, and does not cut steps short."""
        self._due_s = max(self._due_s + period_s, time.monotonic() + period_s / 2)
        await asyncio.sleep(self._due_s - time.monotonic())
        self._advance()
        _deliver(self._up)
        _deliver(self._down)
        for gateway in self._gateways.values():
            if ack := gateway.expire(time.time()):
                log.warning("local_control", gateway=gateway.name, cause="setpoints expired")
                self._acknowledge(gateway, ack.encode(), inf)

    def _advance(self) -> None:
        before_s, self._advanced_s = self._advanced_s, time.monotonic()
        self.plant.advance((self._advanced_s - before_s) * self._speed)

    def _hear(self, incoming: Incoming) -> None:
        self._pass(self._down, partial(self._receive, incoming))

    def _receive(self, incoming: Incoming) -> None:
        gateway = self._gateways.get(self._topics.split(incoming.topic)[1])
        if gateway is None:
            return
        try:
            message = Setpoints.decode(incoming.payload)
        except MessageError as error:
            self._count_refusal(gateway, str(error))
            return
        self._advance()
        ack = gateway.receive(message, time.time(), retained=incoming.retained)
        self._acknowledge(gateway, ack.encode(), self.plant.site.timing.ack_timeout_s)
        if ack.refused:
            self._count_refusal(gateway, str(ack.refused))
        else:
            self.messages["applied"] += 1

    def _acknowledge(self, gateway: Gateway, payload: bytes, valid_for_s: float) -> None:
        topic = self._topics.ack(gateway.name)
        publish = partial(self._link.publish, topic, payload, newest_only=False)
        self._pass(self._up, partial(publish, valid_for_s=valid_for_s))

    def _count_refusal(self, gateway: Gateway, cause: str) -> None:
        self.messages["refused"] += 1
        log.warning("setpoints_refused", gateway=gateway.name, cause=cause[:200])


def _deliver(carrier: Carrier[Callable[[], object]]) -> None:
    for deliver in carrier.arrivals(time.monotonic()):
        deliver()


def _whole_ms(unix_s: float) -> float:
    """Rounded down, because a controller may quote the time in whole milliseconds."""
    return floor(unix_s * 1000) / 1000
