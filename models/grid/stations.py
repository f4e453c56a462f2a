"""VSC stations in per unit, reduced to their terminals.

Between the AC bus and the valve a station is a linear two-port. With V the bus voltage and
P + jQ the power given to the bus, every quadratic quantity at the valve is therefore linear in

    (V^2, P, Q, (P^2 + Q^2) / V^2),

so neither the exact model nor the conic one needs a node inside a station.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridhelm.models.arrays import Complexes, Floats
from gridhelm.models.grid.elements import Station

# The first axis of `Stations.valve`.
VALVE_P, VALVE_Q, VALVE_CURRENT_SQUARED, VALVE_VOLTAGE_SQUARED = range(4)


@dataclass(frozen=True, eq=False)
class Stations:
    """Converters, then STATCOMs. `valve[quantity, term, station]` weighs the four terms above."""

    valve: Floats
    loss_idle: Floats
    loss_linear: Floats
    loss_rectifier: Floats
    loss_inverter: Floats
    current_max: Floats
    valve_vmin: Floats
    valve_vmax: Floats
    p_min: Floats
    p_max: Floats
    q_min: Floats
    q_max: Floats
    nominal_modulation: Floats
    modulation_min: Floats
    modulation_max: Floats


def compile_stations(stations: Sequence[Station], base_mva: float) -> Stations:
    def column(name: str) -> Floats:
        return np.array([getattr(station, name) for station in stations], dtype=float)

    # Each phasor is a pair: its share of the bus voltage, and of the current into the bus.
    tap, zero = column("tap"), np.zeros(len(stations))
    transformer_current = np.array([zero, tap], dtype=complex)
    transformer = column("transformer_r_pu") + 1j * column("transformer_x_pu")
    filter_voltage = np.array([1 / tap, zero]) + transformer * transformer_current
    current = transformer_current + 1j * column("filter_b_pu") * filter_voltage
    voltage = filter_voltage + (column("reactor_r_pu") + 1j * column("reactor_x_pu")) * current
    power = _product(voltage, current)
    return Stations(
        valve=np.array(
            [
                power.real,
                power.imag,
                _product(current, current).real,
                _product(voltage, voltage).real,
            ]
        ),
        loss_idle=column("loss_idle_mw") / base_mva,
        loss_linear=column("loss_linear_pu"),
        loss_rectifier=column("loss_rectifier_pu"),
        loss_inverter=column("loss_inverter_pu"),
        current_max=column("current_max_pu"),
        valve_vmin=column("valve_vmin_pu"),
        valve_vmax=column("valve_vmax_pu"),
        p_min=column("p_min_mw") / base_mva,
        p_max=column("p_max_mw") / base_mva,
        q_min=column("q_min_mvar") / base_mva,
        q_max=column("q_max_mvar") / base_mva,
        nominal_modulation=column("nominal_modulation"),
        modulation_min=column("modulation_min"),
        modulation_max=column("modulation_max"),
    )


def _product(first: Complexes, second: Complexes) -> Complexes:
    """The weights of the four terms in first * conj(second), using V conj(I) = P + jQ."""
    forward, backward = first[0] * second[1].conj(), first[1] * second[0].conj()
    return np.array(
        [
            first[0] * second[0].conj(),
            forward + backward,
            1j * (forward - backward),
            first[1] * second[1].conj(),
        ]
    )
