"""Every operating limit of a network, and which of them a state breaks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import degrees

import numpy as np

from gridhelm.models.arrays import Floats
from gridhelm.models.flow.dfigs import dfig_currents
from gridhelm.models.flow.regulation import QLimits
from gridhelm.models.flow.state import FlowState
from gridhelm.models.grid.network import Network

_FAR = 1e6  # the most room that any limit is said to leave, so that differences stay finite


@dataclass(frozen=True)
class Tolerance:
    """By how much a limit may be passed. The default only absorbs the solver's rounding."""

    voltage_pu: float = 1e-6  # also for modulation indices, and for angles in radians
    power_pu: float = 1e-6  # also for currents


EXACT = Tolerance()


@dataclass(frozen=True)
class Breach:
    """One broken limit, in engineering units."""

    subject: str
    quantity: str
    value: float
    limit: float
    unit: str

    def __str__(self) -> str:
        side = "above" if self.value > self.limit else "below"
        value, limit = (f"{x:.6g} {self.unit}".strip() for x in (self.value, self.limit))
        return f"{self.subject}: {self.quantity} {value} is {side} {limit}"

    @property
    def name(self) -> str:
        side = "upper" if self.value > self.limit else "lower"
        return (
            f"{self.subject}: {side} {self.quantity} limit of {self.limit:.6g} {self.unit}".strip()
        )


@dataclass(frozen=True)
class _Family:
    """One quantity of one kind of device."""

    subjects: Sequence[str]
    quantity: str
    unit: str
    low: Floats | float
    high: Floats
    read: Callable[[FlowState], Floats]


class Limits:
    """`ratings` adds the ratings and angle limits of branches, and the ratings of DC lines."""

    def __init__(
        self,
        network: Network,
        *,
        ratings: bool = True,
        q_limits: QLimits = QLimits.ALL,
        tolerance: Tolerance = EXACT,
    ) -> None:
        families = _voltages(network) + _sources(network, q_limits) + _stations(network)
        families += _lccs(network) + _dfigs(network, q_limits) + _dc_units(network)
        families += _ratings(network) if ratings else []
        self._families = [family for family in families if family.subjects]
        self._starts = np.cumsum([0] + [len(family.subjects) for family in self._families])
        self._low = np.concatenate([np.broadcast_to(f.low, f.high.shape) for f in self._families])
        self._high = np.concatenate([family.high for family in self._families])
        is_power = [
            f.unit.startswith("M") or f.quantity.endswith("current") for f in self._families
        ]
        allowed = np.where(is_power, tolerance.power_pu, tolerance.voltage_pu)
        allowed = np.repeat(allowed, np.diff(self._starts))
        self._floor = np.maximum(self._low - allowed, -_FAR)
        self._ceiling = np.minimum(self._high + allowed, _FAR)
        self._scale = dict.fromkeys(("MW", "Mvar", "MVA"), network.base_mva) | {"deg": degrees(1)}

    def excess(self, state: FlowState) -> Floats:
        """Per unit beyond each upper limit and its tolerance, then beyond each lower one."""
        values = self._values(state)
        return np.concatenate([values - self._ceiling, self._floor - values])

    def breaches(self, state: FlowState) -> tuple[Breach, ...]:
        """The broken limits, worst first. A value that is not a number counts as one."""
        excess = self.excess(state)
        if excess.max() <= 0:
            return ()
        broken, values, found = np.flatnonzero(~(excess <= 0)), self._values(state), []
        for position in broken[np.argsort(-excess[broken], kind="stable")]:
            is_lower, k = divmod(position, len(values))
            kind = int(self._starts.searchsorted(k, side="right")) - 1
            family = self._families[kind]
            subject = family.subjects[k - self._starts[kind]]
            scale = self._scale.get(family.unit, 1.0)
            value, limit = values[k] * scale, (self._low if is_lower else self._high)[k] * scale
            found.append(Breach(subject, family.quantity, float(value), float(limit), family.unit))
        return tuple(found)

    def _values(self, state: FlowState) -> Floats:
        return np.concatenate([family.read(state) for family in self._families])


def _voltages(network: Network) -> list[_Family]:
    buses, dc = network.buses, network.dc
    ac_names, dc_names = [f"bus {k}" for k in buses.index], [f"DC bus {k}" for k in dc.index]
    return [
        _Family(ac_names, "voltage", "pu", buses.vmin, buses.vmax, lambda s: s.vm),
        _Family(dc_names, "voltage", "pu", dc.vmin, dc.vmax, lambda s: s.vdc),
    ]


def _sources(network: Network, q_limits: QLimits) -> list[_Family]:
    sources = network.sources
    names, counted = list(sources.index), q_limits.apply_to(network)
    low, high = np.where(counted, sources.q_min, -np.inf), np.where(counted, sources.q_max, np.inf)
    svcs, svc_bus = sources.svcs, sources.bus[sources.svcs]
    svc_low, svc_high = low[svcs].copy(), high[svcs].copy()
    low[svcs], high[svcs] = -np.inf, np.inf

    def susceptance(state: FlowState) -> Floats:
        return state.q[svcs] / state.vm[svc_bus] ** 2

    return [
        _Family(names, "active power", "MW", sources.p_min, sources.p_max, lambda s: s.p),
        _Family(names, "reactive power", "Mvar", low, high, lambda s: s.q),
        _Family(names[svcs], "susceptance", "Mvar", svc_low, svc_high, susceptance),
    ]


def _stations(network: Network) -> list[_Family]:
    names, at = list(network.sources.index)[network.sources.stations], network.stations

    def valve_vm(state: FlowState) -> Floats:
        return np.sqrt(state.valves.voltage_squared)

    return [
        _Family(names, "current", "pu", -np.inf, at.current_max, lambda s: s.valves.current),
        _Family(names, "valve power", "MW", at.p_min, at.p_max, lambda s: s.valves.p),
        _Family(names, "valve reactive power", "Mvar", at.q_min, at.q_max, lambda s: s.valves.q),
        _Family(names, "valve voltage", "pu", at.valve_vmin, at.valve_vmax, valve_vm),
        _Family(
            names, "modulation", "", at.modulation_min, at.modulation_max, lambda s: s.modulation
        ),
    ]


def _lccs(network: Network) -> list[_Family]:
    lccs, at = network.lccs, network.sources.lccs
    names = list(network.sources.index)[at]
    return [
        _Family(
            names, "current", "pu", lccs.current_min, lccs.current_max, lambda s: s.bridges.current
        ),
        _Family(
            names, "valve angle", "deg", lccs.angle_min, lccs.angle_max, lambda s: s.bridges.angle
        ),
        _Family(names, "tap", "", lccs.tap_min, lccs.tap_max, lambda s: s.settings.tap[at]),
    ]


def _dfigs(network: Network, q_limits: QLimits) -> list[_Family]:
    dfigs, every_name = network.dfigs, list(network.sources.index)
    farms, bus = dfigs.source, network.sources.bus[dfigs.source]
    names = [] if q_limits is QLimits.NONE else [every_name[k] for k in farms]

    def currents(state: FlowState) -> tuple[Floats, Floats]:
        return dfig_currents(dfigs, state.p[farms], state.q[farms], state.vm[bus])

    def absorption(state: FlowState) -> Floats:
        return -state.q[farms] / state.vm[bus] ** 2

    return [
        _Family(names, "stator current", "pu", -np.inf, dfigs.stator_max, lambda s: currents(s)[0]),
        _Family(names, "rotor current", "pu", -np.inf, dfigs.rotor_max, lambda s: currents(s)[1]),
        _Family(names, "absorption at 1 pu", "Mvar", -np.inf, dfigs.susceptance, absorption),
    ]


def _dc_units(network: Network) -> list[_Family]:
    names, units = [unit.name for unit in network.grid.dc_units], network.dc.units
    return [_Family(names, "active power", "MW", units.p_min, units.p_max, lambda s: s.dc_unit_p)]


def _ratings(network: Network) -> list[_Family]:
    branches = network.branches
    names = [f"branch {branch.name}" for branch in network.grid.branches]
    cables = [f"DC line {line.name}" for line in network.grid.dc_lines]

    def loading(state: FlowState) -> Floats:
        return np.maximum(*np.abs(state.branch_power))  # type: ignore[no-any-return]

    def angle(state: FlowState) -> Floats:
        return state.va[branches.start] - state.va[branches.end]

    def cable_loading(state: FlowState) -> Floats:
        return np.maximum(*np.abs(state.dc_line_power))  # type: ignore[no-any-return]

    return [
        _Family(names, "loading", "MVA", -np.inf, branches.rating, loading),
        _Family(names, "angle", "deg", branches.angle_min, branches.angle_max, angle),
        _Family(cables, "loading", "MW", -np.inf, network.dc.rating, cable_loading),
    ]
