"""The capability of farms of doubly fed induction generators, in per unit of the grid's base.

With P and Q what a farm gives to its bus, and P_s = `stator_share` P the stator's part of it
at the lowest slip (Rabiee and Soroudi, 2014):

    stator current      P_s^2 + Q^2 <= (stator_max V)^2
    rotor current       P_s^2 + (Q + susceptance V^2)^2 <= (rotor_max V)^2
    stability           Q >= -susceptance V^2
"""

from dataclasses import dataclass

import numpy as np

from gridhelm.models.arrays import Floats, Indices
from gridhelm.models.grid.elements import Grid


@dataclass(frozen=True, eq=False)
class Dfigs:
    source: Indices  # the position of each such farm among the sources
    stator_share: Floats
    stator_max: Floats
    rotor_max: Floats  # referred to the stator
    susceptance: Floats


def compile_dfigs(grid: Grid, first_farm: int) -> Dfigs:
    farms = [(k, farm.rating_mw, farm.dfig) for k, farm in enumerate(grid.farms) if farm.dfig]
    size = np.array([rating_mw / grid.base_mva for _, rating_mw, _ in farms])

    def column(name: str) -> Floats:
        return np.array([getattr(dfig, name) for _, _, dfig in farms], dtype=float)

    stator_x = column("stator_x_pu")
    return Dfigs(
        source=first_farm + np.array([k for k, _, _ in farms], dtype=np.intp),
        stator_share=1 / (1 - column("slip_min")),
        stator_max=size * column("stator_current_max_pu"),
        rotor_max=size * column("rotor_current_max_pu") * column("magnetising_x_pu") / stator_x,
        susceptance=size / stator_x,
    )
