"""Where DFIG farms stand on their capability curves; `gridhelm.models.grid.dfigs` has the curve."""

import numpy as np

from gridhelm.models.arrays import Floats
from gridhelm.models.grid.dfigs import Dfigs


def dfig_range(dfigs: Dfigs, p: Floats, vm: Floats) -> tuple[Floats, Floats]:
    """The least and the most reactive power at this active power and voltage."""
    stator_p, magnetising = dfigs.stator_share * p, dfigs.susceptance * vm * vm
    stator = np.sqrt(np.maximum((dfigs.stator_max * vm) ** 2 - stator_p**2, 0.0))
    rotor = np.sqrt(np.maximum((dfigs.rotor_max * vm) ** 2 - stator_p**2, 0.0))
    high = np.minimum(stator, rotor - magnetising)
    return np.minimum(np.maximum(-stator, -magnetising), high), high


def dfig_currents(dfigs: Dfigs, p: Floats, q: Floats, vm: Floats) -> tuple[Floats, Floats]:
    """In the stator, and in the rotor as the stator sees it."""
    stator_p = dfigs.stator_share * p
    return np.hypot(stator_p, q) / vm, np.hypot(stator_p, q + dfigs.susceptance * vm * vm) / vm
