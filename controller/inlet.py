"""Everything that the controller hears from the broker, checked and passed to where it belongs."""

import time
from collections import defaultdict
from collections.abc import Callable

import structlog

from gridhelm.controller.alarms import listed
from gridhelm.controller.forecast import Forecast
from gridhelm.controller.gateways import Gateways
from gridhelm.controller.messages import Ack, MessageError, Telemetry, Topics
from gridhelm.controller.metrics import Metrics
from gridhelm.controller.mqtt import Incoming
from gridhelm.controller.telemetry import Fault, TelemetryStore

log = structlog.get_logger()


class Inlet:
    """`on_telemetry` is called for each message that held a believable reading."""

    def __init__(
        self,
        topics: Topics,
        store: TelemetryStore,
        gateways: Gateways,
        metrics: Metrics,
        on_telemetry: Callable[[], None],
        on_forecast: Callable[[Forecast], None],
    ) -> None:
        self._topics, self._store, self._gateways = topics, store, gateways
        self._metrics, self._on_telemetry = metrics, on_telemetry
        self._on_forecast = on_forecast

    def receive(self, message: Incoming) -> None:
        kind, sender = self._topics.split(message.topic)
        self._metrics.messages.labels(kind).inc()
        try:
            if kind == "telemetry":
                self._telemetry(sender, message)
            elif kind == "forecast":
                if message.payload:  # An empty one only clears what the broker has retained.
                    self._on_forecast(Forecast.decode(message.payload))
            elif not message.retained:
                self._ack(sender, message)
        except MessageError as error:
            self._metrics.rejected_messages.labels(kind).inc()
            log.warning(f"{kind}_rejected", sender=sender[:100], cause=str(error))

    def _telemetry(self, source: str, message: Incoming) -> None:
        telemetry = Telemetry.decode(message.payload)
        faults = self._store.observe(telemetry, time.time(), retained=message.retained)
        if len(faults) < len(telemetry.values):
            self._on_telemetry()
        points: dict[Fault, list[str]] = defaultdict(list)
        for name, fault in faults.items():
            points[fault].append(name)
        for fault, names in points.items():
            self._metrics.rejected_readings.labels(fault).inc(len(names))
            about = {"fault": fault.value, "sender": source[:100], "points": listed(names)}
            log.warning("readings_rejected", **about)

    def _ack(self, gateway: str, message: Incoming) -> None:
        if not self._gateways.acknowledge(gateway, Ack.decode(message.payload)):
            raise MessageError("it answers nothing that this controller sent to that gateway")
