"""What happens at the valve of each VSC station, given the power and voltage at its AC bus.

draw = P_valve + a + b I + c I^2
"""

from typing import NamedTuple

import numpy as np

from gridhelm.models.arrays import Floats
from gridhelm.models.grid.stations import (
    VALVE_CURRENT_SQUARED,
    VALVE_P,
    VALVE_Q,
    VALVE_VOLTAGE_SQUARED,
    Stations,
)


class Valves(NamedTuple):
    """Power is positive towards the AC grid. `draw` is taken from the DC side."""

    p: Floats
    q: Floats
    current: Floats
    voltage_squared: Floats
    draw: Floats


def valves(stations: Stations, p: Floats, q: Floats, vm: Floats) -> Valves:
    w = vm * vm
    at_valve = np.einsum("ijk,jk->ik", stations.valve, np.array((w, p, q, (p * p + q * q) / w)))
    valve_p = at_valve[VALVE_P]
    # Rounding can leave an idle station's squared current a hair below zero.
    current = np.sqrt(np.abs(at_valve[VALVE_CURRENT_SQUARED]))
    resistance = _loss_resistance(stations, valve_p)
    draw = valve_p + stations.loss_idle + (stations.loss_linear + resistance * current) * current
    return Valves(valve_p, at_valve[VALVE_Q], current, at_valve[VALVE_VOLTAGE_SQUARED], draw)


def valve_derivatives(
    stations: Stations, at: Valves, p: Floats, q: Floats, vm: Floats
) -> tuple[Floats, Floats]:
    """Of the valve's power and of its draw; the rows of each are by p, by q and by vm."""
    by_w, by_p, by_q, by_current = stations.valve.transpose(1, 0, 2)
    slope = by_current * (2 / (vm * vm))
    slopes = np.array(
        [by_p + slope * p, by_q + slope * q, by_w * (2 * vm) - slope * ((p * p + q * q) / vm)]
    )
    # The term b I has a corner at I = 0; the floor gives it a finite slope there.
    loss_per_squared = stations.loss_linear / (2 * np.maximum(at.current, 1e-7))
    loss_per_squared += _loss_resistance(stations, at.p)
    power = slopes[:, VALVE_P]
    return power, power + loss_per_squared * slopes[:, VALVE_CURRENT_SQUARED]


def _loss_resistance(stations: Stations, valve_p: Floats) -> Floats:
    return np.where(np.signbit(valve_p), stations.loss_rectifier, stations.loss_inverter)


class Capability:
    """The reactive power that each station can give to its bus within its valve's limits.

    Each limited quantity is a quadratic a Q^2 + b Q + c, so each limit is met at a root. Where
    limits conflict, the current limit wins.
    """

    _FAR = 1e3  # stands for an absent limit, in per unit

    def __init__(self, stations: Stations) -> None:
        self._stations = stations
        # Rows: upper and lower valve voltage, upper and lower valve Q, and the current.
        rows = [VALVE_VOLTAGE_SQUARED] * 2 + [VALVE_Q] * 2 + [VALVE_CURRENT_SQUARED]
        self._by_w, self._by_p, self._by_q, self._by_current = (
            stations.valve[rows].transpose(1, 0, 2).copy()
        )
        voltages = np.maximum([stations.valve_vmax, stations.valve_vmin], 0.0)
        fixed = [*voltages**2, stations.q_max, stations.q_min]
        self._fixed_bounds = np.clip([*fixed, stations.current_max**2], -self._FAR, self._FAR)
        modulation = np.array([stations.modulation_max, stations.modulation_min])
        self._bounds_per_vdc_squared = (modulation / stations.nominal_modulation) ** 2
        self._half_b = self._by_q / 2
        self._half_b_squared = self._half_b**2
        # Without reactance Q cannot move the valve voltage, so that limit does not bound it.
        self._steers = self._by_q[:4] > 1e-9
        self._unbounded = self._FAR * np.array([[1.0], [-1.0], [1.0], [-1.0]])

    def reactive_range(self, p: Floats, vm: Floats, vdc: Floats) -> tuple[Floats, Floats]:
        w, half_b = vm * vm, self._half_b
        a = self._by_current / w
        bounds, by_modulation = (
            self._fixed_bounds.copy(),
            self._bounds_per_vdc_squared * (vdc * vdc),
        )
        bounds[0] = np.minimum(bounds[0], by_modulation[0])
        bounds[1] = np.maximum(bounds[1], by_modulation[1])
        room = bounds - self._by_w * w - (self._by_p + a * p) * p
        root = np.sqrt(np.maximum(self._half_b_squared + a * room, 0.0))
        past = half_b + root
        limits = np.where(self._steers, room[:4] / np.maximum(past[:4], 5e-13), self._unbounded)
        limits = limits.clip(-past[4] / a[4], (root[4] - half_b[4]) / a[4])
        high = np.minimum(limits[0], limits[2])
        return np.minimum(np.maximum(limits[1], limits[3]), high), high
