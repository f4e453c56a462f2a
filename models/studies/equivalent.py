"""A solved state as a plain AC grid, which any AC power flow program can solve again."""

from dataclasses import replace
from math import degrees

import numpy as np

from gridhelm.models.flow.regulation import QLimits, Regulation
from gridhelm.models.flow.state import FlowState
from gridhelm.models.grid.elements import AcControl, Grid, Load, Unit


def ac_equivalent(state: FlowState) -> Grid:
    """Every source becomes a unit at its solved power, in the order of `Grid.sources`.

    A regulator holds its setpoint, unless it sits at a reactive limit and so holds its Q. The
    reactive limits of stations and SVCs are those that apply in this state.
    """
    network = state.network
    grid, base, sources = network.grid, network.base_mva, network.sources
    regulation = Regulation(network, QLimits.ALL)
    q_min, q_max = regulation.reactive_range(state.vm, state.p, state.vdc, state.settings.tap)
    free = sources.holds_voltage & (np.array(state.limited or regulation.initial) == 0)
    # Other programs need a regulator at each reference, so a limited one holds what it reached.
    holds = free | (np.isin(sources.bus, network.buses.references) & sources.holds_voltage)
    vac = np.where(free, state.settings.vac, state.vm[sources.bus])
    units = []
    for k, source in enumerate(grid.sources):
        p_mw = float(state.p[k]) * base
        fixed = Unit(name=source.name, bus=source.bus, p_min_mw=p_mw, p_max_mw=p_mw)
        units.append(
            replace(
                source if isinstance(source, Unit) else fixed,
                ac_control=AcControl.VOLTAGE if holds[k] else AcControl.Q,
                vac_pu=float(vac[k]),
                p_mw=p_mw,
                q_mvar=float(state.q[k]) * base,
                q_min_mvar=float(q_min[k]) * base,
                q_max_mvar=float(q_max[k]) * base,
            )
        )
    return Grid(
        name=grid.name,
        base_mva=base,
        buses=tuple(
            replace(bus, vm_pu=vm, va_deg=degrees(va))
            for bus, vm, va in zip(grid.buses, state.vm.tolist(), state.va, strict=True)
        ),
        loads=tuple(
            Load(bus=bus.id, p_mw=load.real * base, q_mvar=load.imag * base)
            for bus, load in zip(grid.buses, state.settings.load.tolist(), strict=True)
            if load
        ),
        shunts=grid.shunts,
        branches=grid.branches,
        units=tuple(units),
    )
