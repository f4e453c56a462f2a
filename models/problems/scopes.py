"""What may be chosen and what must be kept, on a bare case and at a site."""

from dataclasses import replace

import numpy as np

from gridhelm.models.arrays import Floats, Mask
from gridhelm.models.conic.controls import TAP, VAC, VDC, Freedom, P, Q, in_use
from gridhelm.models.grid.elements import AcControl, Grid
from gridhelm.models.grid.lccs import Lccs
from gridhelm.models.grid.network import Network, compile_network
from gridhelm.models.grid.outage import outages
from gridhelm.models.grid.site import BackOff, Setting
from gridhelm.models.grid.site_model import SiteModel
from gridhelm.models.problems.dispatch import Scope

_ROW = {
    Setting.POWER: P,
    Setting.WIND_LIMIT: P,
    Setting.REACTIVE_POWER: Q,
    Setting.AC_VOLTAGE: VAC,
    Setting.DC_VOLTAGE: VDC,
    Setting.TAP: TAP,
}


def case_scope(grid: Grid, margin: float) -> Scope:
    """Every setpoint is free, and every unit regulates its voltage."""
    units = tuple(replace(unit, ac_control=AcControl.VOLTAGE) for unit in grid.units)
    network = compile_network(replace(grid, units=units))
    freedom = Freedom.complete(network)
    return Scope(network=network, freedom=freedom, present=network, stressed=network, margin=margin)


def site_scope(model: SiteModel, margin: float) -> Scope:
    """The channels are free, and the margin and the limits are kept with the site's back-off."""
    site, network, freedom = model.site, model.network, _channels(model)
    held = in_use(network) & (~freedom.free | (freedom.low == freedom.high))
    held_under_stress = held.copy()
    held_under_stress[P] &= (network.sources.participation == 0) & ~network.sources.scales_with_load
    return Scope(
        network=network,
        freedom=freedom,
        present=_backed_off(network, site.back_off, held),
        stressed=_backed_off(network, site.back_off, held_under_stress),
        margin=margin + site.back_off.margin if margin else 0.0,
        ratings_under_stress=site.ratings_under_stress,
        dc_units_free=False,
        outages=tuple(
            (
                outage,
                _backed_off(outage.network, site.back_off, held_under_stress[:, outage.sources]),
            )
            for outage in outages(network, site.outages if site.secure_after_outages else ())
        ),
    )


def _channels(model: SiteModel) -> Freedom:
    network, freedom = model.network, Freedom.complete(model.network)
    freedom.free[:] = False
    for channel in model.site.channels:
        if channel.device in network.sources.index:
            row, source = _ROW[channel.setting], network.sources.index[channel.device]
            scale = network.base_mva if row in (P, Q) else 1.0
            freedom.free[row, source] = True
            freedom.low[row, source] = channel.minimum / scale
            freedom.high[row, source] = channel.maximum / scale
    return freedom


def _backed_off(network: Network, back_off: BackOff, held: Mask) -> Network:
    """A value that is held cannot move away from its limit, so that limit stays where it is."""
    buses, sources, stations, dc = network.buses, network.sources, network.stations, network.dc
    volts, power, share = back_off.voltage_pu, back_off.power_mw / network.base_mva, back_off.rating
    ac_room, dc_room = np.full(len(buses.vmin), volts), np.full(len(dc.vmin), volts)
    ac_room[sources.bus[held[VAC] & ~in_use(network)[Q]]] = 0.0
    dc_room[dc.converter_bus[(held[VDC] & ~in_use(network)[P])[sources.converters]]] = 0.0
    p_room = (power + sources.participation * back_off.imbalance_mw / network.base_mva) * ~held[P]
    q_room = power * ~(held[Q] & (sources.ac_droop == 0))
    # Wind sets the power of a grid-forming converter, and a calm must stay within its limits.
    valve_p_room = np.where(np.minimum(-stations.p_min, stations.p_max) > power, power, 0.0)

    vmin, vmax = _inside(buses.vmin, buses.vmax, ac_room)
    dc_vmin, dc_vmax = _inside(dc.vmin, dc.vmax, dc_room)
    p_min, p_max = _inside(sources.p_min, sources.p_max, p_room)
    q_min, q_max = _inside(sources.q_min, sources.q_max, q_room)
    valve_p = _inside(stations.p_min, stations.p_max, valve_p_room)
    valve_q = _inside(stations.q_min, stations.q_max, power)
    valve_v = _inside(stations.valve_vmin, stations.valve_vmax, volts)
    modulation = _inside(stations.modulation_min, stations.modulation_max, volts)
    branches, dfigs = network.branches, network.dfigs
    angle_min, angle_max = _inside(branches.angle_min, branches.angle_max, volts)
    return replace(
        network,
        buses=replace(buses, vmin=vmin, vmax=vmax),
        branches=replace(
            branches, rating=branches.rating * (1 - share), angle_min=angle_min, angle_max=angle_max
        ),
        lccs=_backed_off_lccs(network.lccs, back_off),
        dfigs=replace(
            dfigs,
            stator_max=dfigs.stator_max * (1 - share),
            rotor_max=dfigs.rotor_max * (1 - share),
            susceptance=dfigs.susceptance * (1 - share),
        ),
        sources=replace(sources, p_min=p_min, p_max=p_max, q_min=q_min, q_max=q_max),
        dc=replace(dc, vmin=dc_vmin, vmax=dc_vmax, rating=dc.rating * (1 - share)),
        stations=replace(
            stations,
            current_max=stations.current_max * (1 - share),
            p_min=valve_p[0],
            p_max=valve_p[1],
            q_min=valve_q[0],
            q_max=valve_q[1],
            valve_vmin=valve_v[0],
            valve_vmax=valve_v[1],
            modulation_min=modulation[0],
            modulation_max=modulation[1],
        ),
    )


def _backed_off_lccs(lccs: Lccs, back_off: BackOff) -> Lccs:
    """The cosine of the angle moves as the voltages do, so it takes their back-off."""
    cosines = _inside(np.cos(lccs.angle_max), np.cos(lccs.angle_min), back_off.voltage_pu)
    angle_max, angle_min = np.arccos(cosines)
    current_max = lccs.current_max * (1 - back_off.rating)
    return replace(lccs, angle_min=angle_min, angle_max=angle_max, current_max=current_max)


def _inside(low: Floats, high: Floats, room: Floats | float) -> tuple[Floats, Floats]:
    """A narrow range keeps its middle half, and so a fixed value stays fixed."""
    room = np.minimum(room, (high - low) / 4)
    return low + room, high - room
