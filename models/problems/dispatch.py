"""The constraints of a dispatch: one set of setpoints, at present load and under stress."""

from dataclasses import dataclass
from itertools import pairwise

import cvxpy as cp
import numpy as np

from gridhelm.models.arrays import Floats, Mask
from gridhelm.models.conic import controls
from gridhelm.models.conic.controls import Freedom, P, Setpoints
from gridhelm.models.conic.parts import Problem, Rule, joined
from gridhelm.models.conic.state import ConicState
from gridhelm.models.conic.svcs import svc_limits
from gridhelm.models.conic.units import unit_limits
from gridhelm.models.conic.wind import farm_reactive_limits, wind_range
from gridhelm.models.flow.limits import Limits, Tolerance
from gridhelm.models.flow.newton import mismatch
from gridhelm.models.flow.state import FlowState
from gridhelm.models.grid.network import Network, Settings

EXACT_MVA = 0.01  # the largest mismatch, and the largest excess of power, in a solved dispatch
EXACT_VOLTAGE_PU = 1e-5


@dataclass(frozen=True, kw_only=True, eq=False)
class Scope:
    """What a dispatch may choose, and what it must keep.

    `present` and `stressed` are `network` with the limits that the optimiser keeps in each state.
    """

    network: Network
    freedom: Freedom
    present: Network
    stressed: Network
    margin: float = 0.0
    ratings_under_stress: bool = False


class Dispatch:
    """The conditions are parameters, so one compiled problem serves for all of them."""

    def __init__(self, scope: Scope, conditions: Settings) -> None:
        self.scope, network = scope, scope.network
        self._values = cp.Parameter(len(self._stacked(conditions)))
        self.assume(conditions)
        buses, farms = len(conditions.load), len(network.grid.farms)
        edges = np.cumsum([0, buses, buses, farms, farms, farms, scope.freedom.free.size])
        load_p, load_q, self.available, self._least_wind, self._most_wind, held = (
            self._values[start:end] for start, end in pairwise(edges)
        )
        self.setpoints = Setpoints(network, _without_farm_ranges(scope), held)
        self.present = ConicState(scope.present, load_p, load_q)
        self.states = [self.present]
        self._limits = [Limits(network, tolerance=exact_tolerance(network))]
        if scope.margin:
            raised = 1 + scope.margin
            self.states.append(ConicState(scope.stressed, load_p * raised, load_q * raised))
            ratings = scope.ratings_under_stress
            self._limits.append(
                Limits(network, ratings=ratings, tolerance=exact_tolerance(network))
            )

    def assume(self, conditions: Settings) -> None:
        """Loads, available wind, and the values of the setpoints that are not free."""
        self._values.value = self._stacked(conditions)

    def problem(self, objective: cp.Expression, rules: list[Rule], price: float = 1.0) -> Problem:
        voltages = joined(w for state in self.states for w in (state.w, state.dc.w))
        return Problem(objective, [*self._rules(), *rules], voltages, price)

    def solution(self) -> list[FlowState]:
        """The solved present state, then the stressed one if there is a margin."""
        network, settings = self.scope.network, self.setpoints.solution(self.present)
        both = (settings, network.stressed(settings, self.scope.margin))
        return [state.solution(network, at) for state, at in zip(self.states, both, strict=False)]

    def is_exact(self) -> bool:
        allowed = EXACT_MVA / self.scope.network.base_mva
        return all(
            mismatch(state) <= allowed and not limits.breaches(state)
            for state, limits in zip(self.solution(), self._limits, strict=True)
        )

    def prices(self) -> Floats:
        """Load that is added to a bus is also added, raised by the margin, under stress."""
        factors = (1.0, 1 + self.scope.margin)[: len(self.states)]
        prices: Floats = np.array(factors) @ np.array([state.prices() for state in self.states])
        return prices

    def _rules(self) -> list[Rule]:
        scope, present, setpoints = self.scope, self.present, self.setpoints
        uncommanded = self._uncommanded_islands()
        rules = [
            *setpoints.ranges(),
            *setpoints.centred_on(present),
            *wind_range(present, self._least_wind, self._most_wind),
            *_operation(present, setpoints, 0.0, uncommanded),
            *_ratings(present),
        ]
        for stressed in self.states[1:]:
            rules += _operation(stressed, setpoints, scope.margin, np.ones_like(uncommanded))
            rules += _ratings(stressed) if scope.ratings_under_stress else []
        return rules

    def _uncommanded_islands(self) -> Mask:
        """Where no unit's power can be chosen, the units must balance even the present state."""
        sources, buses = self.scope.network.sources, self.scope.network.buses
        commanded = sources.bus[sources.units][self.setpoints.free[P, sources.units]]
        return ~np.isin(np.arange(len(buses.references)), buses.island[commanded])

    def _stacked(self, conditions: Settings) -> Floats:
        farms, freedom = self.scope.network.sources.farms, self.scope.freedom
        available = conditions.p[farms]
        least = np.clip(freedom.low[P, farms], 0.0, available)
        most = np.clip(freedom.high[P, farms], least, available)
        load, held = conditions.load, controls.held_values(conditions)
        return np.concatenate([load.real, load.imag, available, least, most, held])


def exact_tolerance(network: Network) -> Tolerance:
    return Tolerance(voltage_pu=EXACT_VOLTAGE_PU, power_pu=EXACT_MVA / network.base_mva)


def _operation(
    state: ConicState, setpoints: Setpoints, margin: float, balancing: Mask
) -> list[Rule]:
    return [
        *state.physics(),
        *controls.units_follow(state, setpoints, margin=margin, balancing=balancing),
        *controls.farms_follow(state, setpoints),
        *controls.converters_follow(state, setpoints),
        *controls.regulators_follow(state, setpoints),
        *state.voltage_limits(),
        *unit_limits(state),
        *svc_limits(state),
        *farm_reactive_limits(state),
        *state.valves.limits(state.dc.w),
        *state.dc.voltage_limits(),
    ]


def _ratings(state: ConicState) -> list[Rule]:
    return [*state.branches.ratings(), *state.branches.angle_limits(), *state.dc.ratings()]


def _without_farm_ranges(scope: Scope) -> Freedom:
    """A farm's range is that of its limit, which its output stays below in a calm."""
    farms, low, high = (
        scope.network.sources.farms,
        scope.freedom.low.copy(),
        scope.freedom.high.copy(),
    )
    low[P, farms], high[P, farms] = -np.inf, np.inf
    return Freedom(scope.freedom.free, low, high)
