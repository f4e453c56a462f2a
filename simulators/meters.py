"""The plant's meters: a seeded, noisy reading for each of a site's telemetry points."""

from math import isfinite, nan

import numpy as np

from gridhelm.models.arrays import Floats
from gridhelm.models.flow.state import FlowState
from gridhelm.models.grid.site import Point, Quantity
from gridhelm.simulators.plant import Plant

DECIMALS = 6


class Meters:
    def __init__(self, plant: Plant, seed: int = 0) -> None:
        site = plant.site
        self._plant = plant
        self._rng = np.random.default_rng([seed, 1])  # a stream apart from the weather's
        self._input_at = {point.name: k for k, point in enumerate(site.inputs)}
        self._channel_at = {channel.name: k for k, channel in enumerate(site.channels)}

    def read(self, state: FlowState | None, age_s: Floats) -> dict[str, float]:
        """Inputs in a gap are left out, and so are flows and voltages if there is no state."""
        site, readings = self._plant.site, {}
        errors = site.plant.noise * self._rng.standard_normal(len(site.points))
        for point, error in zip(site.points, errors.tolist(), strict=True):
            value = float(self._true_value(point, state, age_s))
            if not isfinite(value):
                continue
            if point.quantity is not Quantity.READ_BACK:
                noisy = round(value * (1 + error), DECIMALS)
                # Noise alone must not make a believable value unbelievable.
                value = min(max(noisy, min(point.minimum, value)), max(point.maximum, value))
            readings[point.name] = value
        return readings

    def _true_value(self, point: Point, state: FlowState | None, age_s: Floats) -> float:
        if point.required:
            k = self._input_at[point.name]
            return nan if age_s[k] else self._plant.inputs[k]
        if point.quantity is Quantity.READ_BACK:
            return float(self._plant.commanded[self._channel_at[point.subject]])
        if state is None:
            return nan
        network = state.network
        if point.quantity is Quantity.BUS_VOLTAGE:
            bus = network.buses.index.get(int(point.subject))
            return 0.0 if bus is None else state.vm[bus]
        source = network.sources.index.get(point.subject)
        return 0.0 if source is None else state.p[source] * network.base_mva
