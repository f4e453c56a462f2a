"""The whole loop in one process: the real daemon and the plant, which meet only at a broker."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from gridhelm.controller.mqtt import Broker
from gridhelm.controller.service import Options, Service, serve
from gridhelm.models.grid.site import Site
from gridhelm.simulators.broker import EmbeddedBroker
from gridhelm.simulators.events import Event
from gridhelm.simulators.live import LivePlant

_POLL_S = 0.02


@dataclass(frozen=True)
class Demo:
    """`live` has yet to be run."""

    broker: EmbeddedBroker
    service: Service
    live: LivePlant


@asynccontextmanager
async def ready_demo(
    site: Site,
    broker: EmbeddedBroker,
    *,
    state: Path,
    http_port: int | None,
    speed: float,
    seed: int,
    events: Iterable[Event] = (),
) -> AsyncIterator[Demo]:
    """Start the controller, and give the plant only once the controller is ready to decide."""
    address = Broker.parse(broker.url)
    options = Options(broker=address, state=state, http_port=http_port, speed=speed)
    async with serve(site, options) as service:
        while not service.view().ready:
            broker.require_running()
            await asyncio.sleep(_POLL_S)
        yield Demo(broker, service, LivePlant(site, address, speed=speed, seed=seed, events=events))
