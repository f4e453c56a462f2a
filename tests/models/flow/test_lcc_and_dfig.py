"""Rabiee and Soroudi's devices in the exact flow, against their Tables I to III."""

from dataclasses import replace
from math import radians

import numpy as np
import pytest

from gridhelm.models.flow.security import SecurityCheck
from gridhelm.models.grid.elements import DcControl, DcUnit, Link
from gridhelm.models.grid.network import compile_network
from gridhelm.models.studies.flow import power_flow
from tests.support.grids import changed, every_device, lcc_link

# The taps of Table II. From Table III: Vr, Vi, the inverter's Vd and the rectifier's P; then the
# rectifier's Vd, the inverter's P, both angles, both reactive demands and the current.
# Link 1 in period 1 is left out: its rows imply rectifier taps from 0.445 to 0.465.
ROWS = [
    ((0.476, 0.451), (216.98, 227.06, 544.65, 147.02),
     (550.00, 145.59, 0.08, 0.09, 25.48, 25.74, 0.27)),
    ((0.476, 0.449), (230.56, 228.08, 544.34, 155.56),
     (550.00, 153.96, 0.35, 0.09, 62.49, 27.88, 0.28)),
    ((0.493, 0.460), (228.83, 223.63, 530.35, 529.83),
     (549.63, 511.25, 0.35, 0.08, 254.46, 158.53, 0.96)),
    ((0.489, 0.462), (206.80, 222.37, 504.17, 379.30),
     (518.79, 368.61, 0.19, 0.35, 125.62, 170.32, 0.73)),
]  # fmt: skip


def solved_row(taps, given):
    rectifier_kv, inverter_kv, dc_kv, p_mw = given
    grid = changed(lcc_link(), "wf", vac_pu=rectifier_kv / 220, available_mw=p_mw)
    grid = changed(changed(grid, "g1", vac_pu=inverter_kv / 220), "rectifier", tap=taps[0])
    return power_flow(changed(grid, "inverter", tap=taps[1], vdc_pu=dc_kv / 500)).lccs


@pytest.mark.parametrize(("taps", "given", "printed"), ROWS)
def test_a_link_reproduces_rows_of_table_iii(taps, given, printed):
    """The taps are printed to three decimals, so each row must lie between their roundings."""
    outcomes = []
    for error in (-0.0005, 0.0005):
        ends = rectifier, inverter = solved_row([tap + error for tap in taps], given)
        outcomes.append([*(radians(e.angle_deg) for e in ends), *(e.q_demand_mvar for e in ends)])
    assert (rectifier.vdc_kv, inverter.p_mw) == pytest.approx(printed[:2], abs=0.011)
    assert rectifier.current_ka == pytest.approx(printed[6], abs=0.005)
    assert (np.array(outcomes[0]) - 0.005 <= printed[2:6]).all()
    assert (np.array(outcomes[1]) + 0.005 >= printed[2:6]).all()


def test_the_filters_and_the_farm_meet_the_rectifier_s_demand():
    result = power_flow(lcc_link())
    rectifier, farm = result.lccs[0], result.wind_farms[0]
    assert result.max_mismatch_mva < 1e-5
    assert farm.q_mvar + 100 == pytest.approx(rectifier.q_demand_mvar)


def test_a_falling_voltage_breaks_the_extinction_angle():
    network = compile_network(changed(lcc_link(), "g1", q_max_mvar=330))
    assert SecurityCheck(network, 0.0).check(network.settings).secure
    assert "inverter: valve angle" in SecurityCheck(network, 0.5).check(network.settings).reason


def test_an_lcc_cannot_energise_an_island_that_nothing_regulates():
    result = power_flow(changed(lcc_link(), "wf", in_service=False))
    assert result.warnings == ("not energised and left out: bus 3",)


@pytest.mark.parametrize("p_mw", [0.0, 500.0, 1000.0])
@pytest.mark.parametrize("vac_pu", [0.5, 1.5])
def test_a_dfig_farm_saturates_on_the_paper_s_curve(p_mw, vac_pu):
    link = lcc_link()
    farm = replace(link.farms[0], bus=2, available_mw=p_mw, vac_pu=vac_pu)
    result = power_flow(replace(link, farms=(farm,), lccs=()), q_limits=True)
    v, p = result.buses[1].vm_pu, p_mw / 1000
    stator = np.sqrt((1.05 * v) ** 2 - p**2 / 1.3**2)
    rotor = np.sqrt((2.7891 / 2.8421 * 1.3893 * v) ** 2 - p**2 / 1.3**2) - v**2 / 2.8421
    limit = min(stator, rotor) if vac_pu > 1 else max(-(v**2) / 2.8421, -stator)
    assert result.wind_farms[0].q_mvar == pytest.approx(1000 * limit)
    assert not [breach for breach in result.broken_limits if breach.startswith("wf")]


def test_a_link_delivers_its_power_less_its_losses_and_holds_both_voltages():
    link = Link(
        name="link",
        from_bus=1,
        to_bus=5,
        p_mw=10,
        loss_mw=0.2,
        loss_fraction=0.03,
        vac_pu=(1.03, 1.0),
    )
    result = power_flow(replace(every_device(), links=(link,)))
    assert [end.p_mw for end in result.link_ends] == pytest.approx([-10, 9.5])
    assert sum(unit.p_mw for unit in result.generators) + 60 - 140 == pytest.approx(
        result.losses_mw
    )


@pytest.mark.parametrize("control", [DcControl.VOLTAGE, DcControl.DROOP])
def test_a_dc_unit_can_hold_the_dc_voltage(control):
    unit = DcUnit(
        name="unit", dc_bus=2, dc_control=control, p_mw=5, vdc_pu=1.01, droop_pu_per_mw=0.001
    )
    grid = changed(every_device(), "slack", dc_control=DcControl.POWER, p_mw=50)
    result = power_flow(replace(grid, dc_units=(unit,)))
    p_mw = result.dc_generators[0].p_mw
    assert result.dc_buses[1].v_pu == pytest.approx(
        1.01 - (control is DcControl.DROOP) * 0.001 * (p_mw - 5)
    )
    assert sum(u.p_mw for u in result.generators) + p_mw + 60 - 140 == pytest.approx(
        result.losses_mw
    )
