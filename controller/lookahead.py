"""Builds rows for the coming hour while the control loop runs."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from math import inf

import structlog

from gridhelm.controller.forecast import Forecast
from gridhelm.controller.messages import MessageError, moment
from gridhelm.controller.metrics import Metrics
from gridhelm.controller.solver import LAST_RETRY_S, SolverError, Worker
from gridhelm.controller.view import ForecastView
from gridhelm.lookup.scenarios import Outlook, Scenarios
from gridhelm.lookup.table import Table
from gridhelm.models.arrays import Floats

LOOK_EVERY_S = 0.25
LEAST_FORECAST_INTERVAL_S = 1.0
MOST_WAITING = 64

log = structlog.get_logger()


class Lookahead:
    """Of forecasts that come faster than one a second, only the newest is worked on."""

    def __init__(self, table: Table, worker: Worker, metrics: Metrics, speed: float) -> None:
        self._table, self._worker, self._metrics = table, worker, metrics
        self._scenarios = Scenarios(table.site, speed)
        self._waiting: deque[Floats] = deque()
        self._forecast: Forecast | None = None
        self._news: Outlook | None = None
        self._taken_s = -inf

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def receive(self, forecast: Forecast) -> None:
        """Raises `MessageError`, and keeps the forecast that it has, if this one is of no use."""
        now_s, held = time.time(), self._forecast
        outlook = forecast.outlook(self._table.site, now_s)
        # A stamp from before the clocks were set back must not shut out new forecasts.
        latest = moment(now_s + self._table.site.timing.max_clock_skew_s)
        if held and forecast.ts < held.ts <= latest:
            raise MessageError("ts: a later forecast has already arrived")
        if forecast != held:
            self._forecast, self._news = forecast, outlook

    def view(self, now_s: float) -> ForecastView | None:
        held = self._forecast
        if held is None or held.times[-1].timestamp() < now_s:
            return None
        return ForecastView(ts=held.ts, until=held.times[-1], points=list(held.points))

    async def run(self, present_inputs: Callable[[], Floats | None]) -> None:
        while True:
            self._queue(present_inputs())
            if self._waiting:
                await self._build(self._waiting.popleft())
            await asyncio.sleep(0 if self._waiting else LOOK_EVERY_S)

    def _queue(self, present: Floats | None) -> None:
        now_s = time.time()
        if self._news and time.monotonic() - self._taken_s >= LEAST_FORECAST_INTERVAL_S:
            self._scenarios.expect(self._news)
            self._news, self._taken_s = None, time.monotonic()
            self._waiting.clear()
        # A worker that has fallen behind turns to the present before what is left of the hour.
        self._waiting.extendleft(reversed(self._scenarios.of_persistence(now_s, present)))
        self._waiting.extend(self._scenarios.of_forecast(now_s, present))
        while len(self._waiting) > MOST_WAITING:
            self._waiting.pop()

    async def _build(self, inputs: Floats) -> None:
        table, result = self._table, "no_solution"
        try:
            if not table.has_hole_at(inputs):
                targets = list(table.economical_targets(inputs))
                if (row := await self._worker.solve_unless_served(inputs, targets)) is None:
                    result = "served"
                else:
                    table.add(row)
                    result = "no_solution" if row.setpoints is None else "solved"
        except SolverError as error:
            log.warning("scenario_skipped", cause=str(error))
            self._metrics.scenarios.labels("failed").inc()
            await asyncio.sleep(LAST_RETRY_S)
        else:
            self._metrics.scenarios.labels(result).inc()
