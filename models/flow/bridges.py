"""The bridges of line-commutated converters (Rabiee and Soroudi, 2014).

    Vd0 = ratio * tap * V                   the no-load DC voltage
    Vd = Vd0 cos(angle) - Rc Id             the firing angle, or an inverter's extinction angle
    |P| = Vd Id
    demand = |P| tan(phi), cos(phi) = Vd / Vd0
    Q = filter V^2 - demand

The tap is a setpoint and the DC side sets Vd and Id, so the angle is what follows.
"""

from typing import NamedTuple

import numpy as np

from gridhelm.models.arrays import Floats
from gridhelm.models.grid.lccs import Lccs


class Bridges(NamedTuple):
    """`current` is negative if the power runs against the valves. `q` is given to the bus."""

    current: Floats
    no_load_voltage: Floats
    cosine: Floats  # of the angle; above 1 if no angle gives this DC voltage
    demand: Floats
    q: Floats

    @property
    def angle(self) -> Floats:
        """Continued below zero where the cosine is above 1, so that a limit shows by how much."""
        short = np.sqrt(2 * np.maximum(self.cosine - 1, 0.0))
        angle: Floats = np.arccos(self.cosine.clip(-1.0, 1.0)) - short
        return angle


def bridges(lccs: Lccs, p: Floats, vm: Floats, vdc: Floats, tap: Floats) -> Bridges:
    """Each argument has one value for each converter."""
    current, no_load = lccs.direction * p / vdc, lccs.no_load_ratio * tap * vm
    demand = current * np.sqrt(np.maximum(no_load * no_load - vdc * vdc, 0.0))
    cosine = (vdc + lccs.commutation * current) / no_load
    return Bridges(current, no_load, cosine, demand, lccs.filter_b * vm * vm - demand)
