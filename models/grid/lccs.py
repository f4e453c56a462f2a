"""Line-commutated converters in per unit.

The DC base is the voltage between the poles, so that P = Vd Id for any number of poles.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import pi, sqrt

import numpy as np

from gridhelm.models.arrays import Floats, Indices
from gridhelm.models.grid.elements import DcControl, Grid, LccRole


@dataclass(frozen=True, eq=False)
class Lccs:
    dc_bus: Indices
    control: tuple[DcControl, ...]
    direction: Floats  # the sign of P: +1 for an inverter, -1 for a rectifier
    no_load_ratio: Floats  # Vd0 = ratio * tap * V
    commutation: Floats  # the resistance of all bridges in series
    filter_b: Floats
    tap_min: Floats
    tap_max: Floats
    angle_min: Floats
    angle_max: Floats
    current_min: Floats
    current_max: Floats


def compile_lccs(grid: Grid, dc_index: Mapping[int, int]) -> Lccs:
    def column(name: str) -> Floats:
        return np.array([getattr(lcc, name) for lcc in grid.lccs], dtype=float)

    ac_kv = {bus.id: bus.base_kv for bus in grid.buses}
    dc_kv = np.array([grid.dc_buses[dc_index[lcc.dc_bus]].base_kv * lcc.poles for lcc in grid.lccs])
    ratio = 3 * sqrt(2) / pi * column("bridges") * [ac_kv[lcc.bus] for lcc in grid.lccs] / dc_kv
    base_ka = grid.base_mva / dc_kv
    return Lccs(
        dc_bus=np.array([dc_index[lcc.dc_bus] for lcc in grid.lccs], dtype=np.intp),
        control=tuple(lcc.dc_control for lcc in grid.lccs),
        direction=np.array([1.0 if lcc.role is LccRole.INVERTER else -1.0 for lcc in grid.lccs]),
        no_load_ratio=ratio,
        commutation=column("bridges") * column("commutation_ohm") * base_ka / dc_kv,
        filter_b=column("filter_mvar") / grid.base_mva,
        tap_min=column("tap_min"),
        tap_max=column("tap_max"),
        angle_min=np.radians(column("angle_min_deg")),
        angle_max=np.radians(column("angle_max_deg")),
        current_min=column("current_min_ka") / base_ka,
        current_max=column("current_max_ka") / base_ka,
    )
