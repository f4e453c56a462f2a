"""Setpoints, and how each device follows them in its control mode.

    unit            P = p (1 + margin, if it scales with the load) + participation * imbalance
    farm            P = p
    converter       P = p, or Vdc = vdc, or nothing if it forms its island
    DC droop        draw (or the valve's AC power) = p + gain (Vdc - vdc), outside a dead band
    reactive side   Q = q, or V = vac, or in droop Q = q + k (vac - V)

Any number of states can follow one set of setpoints. A regulator never lets go of its voltage,
so a state's own limits keep it inside its reactive range.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from gridhelm.models.arrays import Floats, Indices, Mask
from gridhelm.models.conic.parts import Rule, summed_at, times, value_of, within
from gridhelm.models.conic.relations import Curve, root
from gridhelm.models.conic.state import ConicState
from gridhelm.models.grid.elements import DcControl
from gridhelm.models.grid.network import Network, Settings

# The rows of a table of setpoints, which has a column for each source.
P, Q, VAC, VDC = range(4)

_DROOPS = (DcControl.DROOP, DcControl.AC_SIDE_DROOP)


@dataclass(frozen=True, eq=False)
class Freedom:
    """Which setpoints a problem may choose, and between which values, as tables in per unit."""

    free: Mask
    low: Floats
    high: Floats

    @classmethod
    def complete(cls, network: Network) -> "Freedom":
        shape = (4, len(network.sources.bus))
        return cls(np.ones(shape, dtype=bool), np.full(shape, -np.inf), np.full(shape, np.inf))


def in_use(network: Network) -> Mask:
    """The table of setpoints that the devices' control modes read."""
    sources = network.sources
    used = np.zeros((4, len(sources.bus)), dtype=bool)
    used[P, sources.units] = used[P, sources.farms] = True
    used[P, sources.converters][_in_mode(network, DcControl.POWER, *_DROOPS)] = True
    used[VDC, sources.converters][_in_mode(network, DcControl.VOLTAGE, *_DROOPS)] = True
    used[Q], used[VAC] = ~sources.holds_voltage, _regulating(network) | (sources.ac_droop != 0)
    return used


def held_values(settings: Settings) -> Floats:
    """Settings in the form that `Setpoints` takes."""
    return np.concatenate([settings.p, settings.q, settings.vac**2, settings.vdc**2])


class Setpoints:
    """A variable for each free setpoint, and the held value for each other one.

    `w_ac` and `w_dc` are the squares of the voltage setpoints.
    """

    def __init__(self, network: Network, freedom: Freedom, held: cp.Expression) -> None:
        self._network, self._freedom, self._used = network, freedom, in_use(network)
        self.free = freedom.free & self._used
        self._chosen = cp.Variable(int(self.free.sum()))
        self._all = summed_at(np.flatnonzero(self.free), self._chosen, self.free.size)
        self._all += times((~self.free).ravel().astype(float), held)
        count = self.free.shape[1]
        self.p, self.q, self.w_ac, self.w_dc = (
            self._all[row * count : (row + 1) * count] for row in range(4)
        )

    def ranges(self) -> list[Rule]:
        low, high = self._freedom.low.copy(), self._freedom.high.copy()
        low[VAC:], high[VAC:] = np.where(low[VAC:] > 0, low[VAC:] ** 2, -np.inf), high[VAC:] ** 2
        return within(self._chosen, low[self.free], high[self.free])

    def centred_on(self, state: ConicState) -> list[Rule]:
        """Many pairs of setpoints give one droop line. Take the pair at this state's voltage."""
        sources, dc, free = self._network.sources, self._network.dc, self.free
        ac = np.flatnonzero(free[Q] & free[VAC])
        both = np.flatnonzero((free[P] & free[VDC])[sources.converters])
        return [
            self.w_ac[ac] == state.w[sources.bus[ac]],
            self.w_dc[sources.converters][both] == state.dc.w[dc.converter_bus[both]],
        ]

    def solution(self, present: ConicState) -> Settings:
        """The solved setpoints. One that no control mode reads takes the present state's value."""
        sources = self._network.sources
        w_dc = np.ones(len(sources.bus))
        w_dc[sources.converters] = value_of(present.dc.w)[self._network.dc.converter_bus]
        readings = [
            value_of(present.p),
            value_of(present.q),
            value_of(present.w)[sources.bus],
            w_dc,
        ]
        table = np.where(self._used, value_of(self._all).reshape(4, -1), readings)
        load = value_of(present.load_p) + 1j * value_of(present.load_q)
        vac, vdc = np.sqrt(table[VAC:])
        return Settings(load, table[P], table[Q], vac, vdc, self._network.settings.tap)


def units_follow(
    state: ConicState, setpoints: Setpoints, *, margin: float, balancing: Mask
) -> list[Rule]:
    """The units of each `balancing` island share an imbalance; the others have none."""
    sources, buses = state.network.sources, state.network.buses
    units = sources.units
    island = buses.island[sources.bus[units]]
    share = sources.participation[units] * balancing[island]
    sharing = np.flatnonzero(share)
    islands, own = np.unique(island[sharing], return_inverse=True)
    imbalance = cp.Variable(len(islands))
    taken = summed_at(sharing, times(share[sharing], imbalance[own]), len(share))
    scheduled = times(1 + margin * sources.scales_with_load[units], setpoints.p[units])
    return [state.p[units] == scheduled + taken]


def farms_follow(state: ConicState, setpoints: Setpoints) -> list[Rule]:
    farms = state.network.sources.farms
    return [state.p[farms] == setpoints.p[farms]]


def converters_follow(state: ConicState, setpoints: Setpoints) -> list[Rule]:
    network = state.network
    dc, converters = network.dc, network.sources.converters
    p, w_set, w = setpoints.p[converters], setpoints.w_dc[converters], state.dc.w[dc.converter_bus]
    power, voltage = _in_mode(network, DcControl.POWER), _in_mode(network, DcControl.VOLTAGE)
    rules: list[Rule] = [state.p[converters][power] == p[power], w[voltage] == w_set[voltage]]
    for mode, measured in zip(_DROOPS, (state.valves.draw, state.valves.p), strict=True):
        if len(k := _in_mode(network, mode)):
            arguments = (measured[k] - p[k], w[k], w_set[k])
            gain, band = dc.droop_gain[k], dc.dead_band[k]
            rules.append(_droop(network, converters.start + k, arguments, gain, band))
    return rules


def regulators_follow(state: ConicState, setpoints: Setpoints) -> list[Rule]:
    sources = state.network.sources
    w = state.w[sources.bus]
    voltage, droop = np.flatnonzero(_regulating(state.network)), np.flatnonzero(sources.ac_droop)
    reactive = np.flatnonzero(~sources.holds_voltage & (sources.ac_droop == 0))
    arguments = (state.q[droop] - setpoints.q[droop], setpoints.w_ac[droop], w[droop])
    return [
        w[voltage] == setpoints.w_ac[voltage],
        state.q[reactive] == setpoints.q[reactive],
        _droop(state.network, droop, arguments, sources.ac_droop[droop], np.zeros(len(droop))),
    ]


def _droop(
    network: Network,
    sources: Indices,
    arguments: tuple[cp.Expression, ...],
    gain: Floats,
    dead_band: Floats,
) -> Curve:
    """y = gain (V1 - V2) outside the dead band, for the arguments (y, V1^2, V2^2)."""

    def response(squares: Floats) -> tuple[Floats, Floats]:
        (first, second), slopes = root(squares)
        past = first - second - np.clip(first - second, -dead_band, dead_band)
        acting = gain * (np.abs(first - second) >= dead_band)
        return gain * past, np.array([acting, -acting]) * slopes

    names = list(network.sources.index)
    labels = [f"the droop of {names[k]}" for k in sources]
    return Curve(labels, arguments, np.ones(len(gain)), response)


def _regulating(network: Network) -> Mask:
    """A regulator without a reactive range holds nothing, here as in the exact flow."""
    sources, stations = network.sources, network.stations
    has_range = sources.q_min != sources.q_max
    has_range[sources.stations] = stations.q_min != stations.q_max
    regulating: Mask = sources.holds_voltage & has_range
    return regulating


def _in_mode(network: Network, *modes: DcControl) -> Indices:
    return np.flatnonzero([mode in modes for mode in network.dc.control])
