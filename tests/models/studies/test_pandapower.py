"""SVCs, STATCOMs and VSCs against pandapower's own models of them."""

from dataclasses import replace

import pandapower as pp
import pytest

from gridhelm.models.grid.elements import (
    AcControl,
    Bus,
    Converter,
    DcBus,
    DcControl,
    DcLine,
    Grid,
    Load,
    Statcom,
    Station,
    Svc,
    Unit,
)
from gridhelm.models.studies.flow import power_flow
from tests.support.grids import line

KV, OHM = 200.0, 400.0  # and so one per unit on 100 MVA
RING = Grid(
    buses=tuple(Bus(id=k, reference=k == 0) for k in range(4)),
    loads=(Load(bus=1, p_mw=40, q_mvar=15), Load(bus=2, p_mw=90, q_mvar=35), Load(bus=3, p_mw=30)),
    branches=(line(0, 1), line(1, 2, x=0.2), line(2, 3, r=0.03), line(3, 0, x=0.25)),
    units=(Unit(name="g", bus=0, vac_pu=1.03),),
)
COUPLING = Station(reactor_r_pu=0.005, reactor_x_pu=0.12)


@pytest.fixture
def net():
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 4, KV)
    pp.create_ext_grid(net, 0, vm_pu=1.03)
    for load in RING.loads:
        pp.create_load(net, load.bus, load.p_mw, load.q_mvar)
    for b in RING.branches:
        pp.create_line_from_parameters(
            net, b.from_bus, b.to_bus, 1, b.r_pu * OHM, b.x_pu * OHM, 0, 9
        )
    return net


def solved_alike(net, **devices):
    pp.runpp(net, numba=False, lightsim2grid=False, tolerance_mva=1e-7, max_iteration=50)
    result = power_flow(replace(RING, **devices))
    assert [bus.vm_pu for bus in result.buses] == pytest.approx(list(net.res_bus.vm_pu), abs=1e-6)
    assert [bus.va_deg for bus in result.buses] == pytest.approx(
        list(net.res_bus.va_degree), abs=1e-4
    )
    assert result.generators[0].p_mw == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-3)
    return result


def test_svc(net):
    pp.create_svc(net, 2, 100, -200, 1.01, 140)
    svc = Svc(name="svc", bus=2, vac_pu=1.01, b_min_mvar=-200, b_max_mvar=200)
    (found,) = solved_alike(net, svcs=(svc,)).svcs
    assert found.q_mvar == pytest.approx(-net.res_svc.q_mvar[0], abs=1e-3)
    assert found.b_pu == pytest.approx(-OHM / net.res_svc.x_ohm[0], abs=1e-5)


def test_statcom(net):
    pp.create_ssc(net, 2, 0.005 * OHM, 0.12 * OHM, 1.01)
    statcom = Statcom(name="statcom", bus=2, vac_pu=1.01, station=COUPLING)
    (found,) = solved_alike(net, statcoms=(statcom,)).statcoms
    assert found.q_mvar == pytest.approx(-net.res_ssc.q_mvar[0], abs=1e-3)
    assert found.valve_vm_pu == pytest.approx(net.res_ssc.vm_internal_pu[0], abs=1e-6)


def test_vsc_link(net):
    """pandapower holds the power on the DC side, as a droop without gain does."""
    for _ in range(2):
        pp.create_bus_dc(net, KV)
    pp.create_line_dc_from_parameters(net, 0, 1, 1, 0.02 * OHM, 9)
    coupling = {"r_ohm": 0.005 * OHM, "x_ohm": 0.12 * OHM, "r_dc_ohm": 1e-3}
    pp.create_vsc(
        net,
        1,
        0,
        **coupling,
        control_mode_ac="q_mvar",
        control_value_ac=-5,
        control_mode_dc="vm_pu",
        control_value_dc=1.0,
    )
    pp.create_vsc(net, 2, 1, **coupling, control_value_ac=1.01, control_value_dc=50)
    sending = {"ac_control": AcControl.Q, "q_mvar": 5, "dc_control": DcControl.VOLTAGE}
    receiving = {"dc_control": DcControl.DROOP, "droop_pu_per_mw": 1e9, "p_mw": 50}
    result = solved_alike(
        net,
        converters=(
            Converter(name="a", bus=1, dc_bus=0, station=COUPLING, **sending),
            Converter(name="b", bus=2, dc_bus=1, vac_pu=1.01, station=COUPLING, **receiving),
        ),
        dc_buses=(DcBus(id=0), DcBus(id=1)),
        dc_lines=(DcLine(name="cable", from_bus=0, to_bus=1, r_pu=0.02, poles=1),),
    )
    assert [b.v_pu for b in result.dc_buses] == pytest.approx(list(net.res_bus_dc.vm_pu), abs=1e-6)
    for field in ("p_mw", "q_mvar"):
        found = [-getattr(converter, field) for converter in result.converters]
        assert found == pytest.approx(list(net.res_vsc[field]), abs=1e-3)
