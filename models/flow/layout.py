"""Where each unknown lies in the state vector. Its equation has the same position."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from gridhelm.models.arrays import Floats, Indices
from gridhelm.models.flow.state import FlowState
from gridhelm.models.grid.network import Network, Settings

Entries = tuple[Indices, Indices, Floats | float]  # rows, columns and values of a matrix


@dataclass(frozen=True, eq=False)
class Layout:
    network: Network
    va: slice  # active balance of each bus
    vm: slice  # reactive balance of each bus
    q: slice  # reactive control of each source
    p: slice  # active control of each station
    imbalance: slice  # the angle of each island's reference
    vdc: slice  # balance of each DC bus
    dc_current: slice  # voltage drop along each DC line
    size: int

    @classmethod
    def of(cls, network: Network) -> "Layout":
        buses, dc = network.buses, network.dc
        parts = (buses.vmin, buses.vmin, network.sources.bus, network.stations.q_max)
        edges = list(accumulate(map(len, (*parts, buses.references, dc.vmin, dc.r)), initial=0))
        va, vm, q, p, imbalance, vdc, dc_current = (slice(*pair) for pair in pairwise(edges))
        return cls(network, va, vm, q, p, imbalance, vdc, dc_current, edges[-1])

    def vector(self, state: FlowState) -> Floats:
        sources, buses = self.network.sources, self.network.buses
        taken = (state.p - state.settings.p)[sources.units]
        imbalance = np.bincount(
            buses.island[sources.bus[sources.units]], taken, len(buses.references)
        )
        station_p = state.p[sources.stations]
        return np.concatenate(
            [state.va, state.vm, state.q, station_p, imbalance, state.vdc, state.dc_current]
        )

    def state(self, x: Floats, settings: Settings, limited: tuple[int, ...]) -> FlowState:
        network = self.network
        sources = network.sources
        p = (
            settings.p
            + sources.participation * x[self.imbalance][network.buses.island[sources.bus]]
        )
        p[sources.stations] = x[self.p]
        vm, va, q, vdc, current = x[self.vm], x[self.va], x[self.q], x[self.vdc], x[self.dc_current]
        return FlowState(network, settings, vm, va, p, q, vdc, current, limited)
