"""The exact power flow: its equations, its control modes and its limits."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from gridhelm.models.flow import linear
from gridhelm.models.flow.limits import Limits
from gridhelm.models.flow.newton import PowerFlow, QLimits, mismatch
from gridhelm.models.grid.elements import AcControl, Bus, DcControl, Shunt, Unit
from gridhelm.models.grid.network import compile_network
from gridhelm.models.studies.equivalent import ac_equivalent
from tests.support import pypower_peer
from tests.support.grids import STATION, changed, every_device, line, radial


def solved(grid, q_limits=QLimits.ALL):
    network = compile_network(grid)
    state = PowerFlow(network, q_limits).solve(network.settings)
    assert mismatch(state) < 1e-7
    return state


def of(state, name):
    k = state.network.sources.index[name]
    return state.p[k] * 100, state.q[k] * 100, state.vm[state.network.sources.bus[k]]


def test_a_load_behind_a_reactance_has_the_textbook_voltage():
    assert solved(radial(60)).vm[1] == pytest.approx(np.sqrt(0.5 + np.sqrt(0.25 - 0.3**2)))


def test_a_load_beyond_the_nose_has_no_solution():
    network = compile_network(radial(101))
    assert PowerFlow(network).solve(network.settings) is None


def test_each_device_follows_its_control_mode():
    state = solved(every_device())
    assert of(state, "follower")[:2] == pytest.approx((25, 5))
    assert of(state, "offshore") == pytest.approx((-60, 0, 1), abs=1e-6)
    assert state.vdc[0] == pytest.approx(1.0)
    assert [
        of(state, name)[2] for name in ("g1", "g2", "slack", "statcom", "svc")
    ] == pytest.approx([1.03, 1.02, 1.01, 1.0, 1.0])
    assert of(state, "g1")[0] - 50 == pytest.approx(3 * (of(state, "g2")[0] - 35))
    generated = sum(of(state, name)[0] for name in ("g1", "g2", "wf"))
    assert generated - 140 == pytest.approx(state.losses * 100)


def test_a_monopolar_line_carries_half_of_a_bipolar_one_at_the_same_voltages():
    state = solved(every_device())
    v1, v2, v3 = state.vdc
    expected = [2 * v1 * (v1 - v2) / 0.02, v1 * (v1 - v3) / 0.03, 2 * v2 * (v2 - v3) / 0.04]
    assert state.dc_line_power[0] == pytest.approx(expected)


def test_a_lossless_dc_line_ties_its_voltages():
    state = solved(changed(every_device(), "dc1-2", r_pu=0.0))
    assert state.vdc[1] == pytest.approx(state.vdc[0])


def test_a_station_equals_its_circuit_solved_node_by_node_in_pypower(tmp_path):
    state = solved(every_device())
    valve, ac = state.valves, ac_equivalent(state)
    at_valve = {"bus": 8, "p_mw": valve.p[1] * 100, "q_mvar": valve.q[1] * 100}
    circuit = replace(
        changed(ac, "follower", **at_valve),
        buses=(*ac.buses, Bus(id=7), Bus(id=8)),
        shunts=(Shunt(bus=7, b_mvar=STATION.filter_b_pu * 100),),
        branches=(
            *ac.branches,
            line(4, 7, STATION.transformer_r_pu, STATION.transformer_x_pu, tap=STATION.tap),
            line(7, 8, STATION.reactor_r_pu, STATION.reactor_x_pu),
        ),
    )
    peer = pypower_peer.solve(pypower_peer.exported(circuit, tmp_path))
    assert peer["bus"][:6, 7] == pytest.approx(state.vm, abs=1e-8)
    assert peer["bus"][7, 7] == pytest.approx(np.sqrt(valve.voltage_squared[1]), abs=1e-8)
    assert peer["branch"][-2, 13:15] == pytest.approx([-25, -5], abs=1e-5)


@pytest.mark.parametrize(
    ("limits", "quantity", "expected"),
    [
        ({"current_max_pu": 0.4}, lambda s: s.valves.current[0], 0.4),
        ({"valve_vmax_pu": 1.03}, lambda s: s.valves.voltage_squared[0], 1.03**2),
        ({"modulation_max": 0.87}, lambda s: s.modulation[0], 0.87),
        ({"q_max_mvar": 10}, lambda s: s.valves.q[0], 0.1),
    ],
)
def test_a_converter_leaves_its_voltage_at_the_first_limit_of_its_valve(limits, quantity, expected):
    state = solved(
        changed(every_device(), "slack", vac_pu=1.09, station=replace(STATION, **limits))
    )
    assert quantity(state) == pytest.approx(expected)
    assert of(state, "slack")[2] < 1.09
    assert not Limits(state.network).breaches(state)


def test_a_saturated_svc_is_a_capacitor_and_a_saturated_statcom_a_current_source():
    state = solved(changed(changed(every_device(), "svc", vac_pu=1.2), "statcom", vac_pu=1.2))
    _, q_mvar, vm = of(state, "svc")
    assert q_mvar == pytest.approx(15 * vm**2)
    assert state.valves.current[3] == pytest.approx(0.2)


def test_ac_droop_gives_reactive_power_in_proportion_to_the_voltage_error():
    droop = {
        "ac_control": AcControl.DROOP,
        "vac_pu": 1.05,
        "ac_droop_mvar_per_pu": 100,
        "q_mvar": 2,
    }
    _, q_mvar, vm = of(solved(changed(every_device(), "svc", **droop)), "svc")
    assert q_mvar == pytest.approx(2 + 100 * (1.05 - vm))


@pytest.mark.parametrize("band", [0.0, 0.01])
def test_dc_droop_acts_outside_its_dead_band(band):
    droop = {"dc_control": DcControl.DROOP, "droop_pu_per_mw": 0.002, "dead_band_pu": band}
    state = solved(changed(changed(every_device(), "slack", p_mw=10, **droop), "follower", **droop))
    assert state.valves.draw[:2] * 100 == pytest.approx(
        [10, 25] + (state.vdc[:2] - 1 - band) / 0.002
    )


def test_two_unequal_units_hold_their_bus_until_both_are_at_their_limit():
    def with_demand(q_mvar):
        grid = radial(50)
        small = Unit(name="small", bus=2, q_min_mvar=-2, q_max_mvar=5)
        large = Unit(name="large", bus=2, q_min_mvar=-40, q_max_mvar=30)
        loads = (replace(grid.loads[0], q_mvar=q_mvar),)
        return solved(replace(grid, loads=loads, units=(*grid.units, small, large)))

    holding, given_up = with_demand(28), with_demand(29)
    assert holding.vm[1] == pytest.approx(1.0)
    assert (holding.q[1:] < [0.05, 0.3]).all()
    assert given_up.vm[1] < 0.999
    assert given_up.q[1:] == pytest.approx([0.05, 0.3])


def test_a_limited_regulator_returns_to_its_voltage():
    network = compile_network(every_device())
    flow = PowerFlow(network)
    heavy = flow.solve(network.stressed(network.settings, 1.2))
    back = flow.solve(network.settings, heavy)
    assert any(heavy.limited)
    assert not any(back.limited)
    assert back.vm == pytest.approx(solved(every_device()).vm)


@pytest.mark.parametrize("dense_up_to", [0, 1000])
def test_the_jacobian_is_the_slope_of_the_equations(monkeypatch, dense_up_to):
    monkeypatch.setattr(linear, "DENSE_UP_TO", dense_up_to)
    grid = changed(
        every_device(), "follower", dc_control=DcControl.AC_SIDE_DROOP, droop_pu_per_mw=0.01
    )
    grid = changed(grid, "slack", dc_control=DcControl.DROOP, droop_pu_per_mw=0.002, vac_pu=1.3)
    network = compile_network(changed(grid, "svc", vac_pu=0.8))
    flow = PowerFlow(network)
    state = flow.solve(network.settings)
    equations = flow.equations
    x, regime = equations.layout.vector(state), equations.regime(state.limited)
    assert len(regime.moving) >= 2

    def value(point):
        return equations.evaluate(point, regime, state.settings)

    slopes = np.array([value(x + step) - value(x - step) for step in 1e-6 * np.eye(len(x))]) / 2e-6
    factors = equations.factorise(x, regime, state.settings)
    assert np.array([factors.solve(column) for column in slopes]) == pytest.approx(
        np.eye(len(x)), abs=1e-4
    )
    assert factors.negative_blocks(np.zeros(len(x), int)) == (np.linalg.det(slopes) < 0)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    margin=st.floats(-0.6, 0.8),
    voltages=st.lists(st.floats(0.95, 1.06), min_size=8, max_size=8),
)
def test_every_regulator_holds_its_voltage_or_is_limited_on_the_right_side(margin, voltages):
    network = compile_network(every_device())
    given_settings = replace(network.stressed(network.settings, margin), vac=np.array(voltages))
    flow = PowerFlow(network)
    state = flow.solve(given_settings)
    assume(state is not None)
    sources, side = network.sources, np.array(state.limited)
    error = (state.vm[sources.bus] - given_settings.vac)[sources.holds_voltage]
    side = side[sources.holds_voltage]
    assert mismatch(state) < 1e-7
    assert np.abs(error[side == 0]).max() < 1e-7
    assert (side * error < 1e-6).all()
    reactive = {"reactive power", "susceptance", "current"}
    assert not [b for b in Limits(network).breaches(state) if b.quantity in reactive]
