"""Whether a solved state lies on the stable, upper branch of its PV curve.

Newton can also converge to the lower branch, or to a point past a limit-induced collapse. Two
signs tell these apart from a stable state, both measured against the unloaded grid:

1. The Jacobian's determinant changes sign at the nose, and at a limit-induced collapse.
2. Reactive power fed into the buses lowers a voltage instead of raising it. This also catches
   two areas that are each past their own nose, where the determinant has changed sign twice.
"""

from dataclasses import replace

import numpy as np

from gridhelm.models.flow.linear import SingularError
from gridhelm.models.flow.newton import PowerFlow, QLimits
from gridhelm.models.flow.state import FlowState
from gridhelm.models.grid.network import Network


class Stability:
    def __init__(self, network: Network) -> None:
        # With no tap, shift or shunt, flat voltages are the exact state of the unloaded grid.
        branches, nothing = network.branches, np.zeros_like(network.branches.b)
        unloaded = PowerFlow(
            replace(
                network,
                branches=replace(branches, b=nothing, shift=nothing, tap=nothing + 1),
                buses=replace(network.buses, shunt=0 * network.buses.shunt),
            ),
            QLimits.NONE,
        )
        at, flat = unloaded.equations.layout, np.ones_like(network.settings.p)
        settings = replace(network.settings, p=0 * flat, vac=flat)
        regime = unloaded.equations.regime(unloaded.equations.regulation.initial)
        self._feed = np.zeros(at.size)
        self._feed[at.vm] = 1.0
        try:
            factors = unloaded.factors_at(
                unloaded.cold_start(settings, flat=True), regime, settings
            )
        except SingularError:
            self._stable_sign = 0  # no state of such a grid can be shown to be stable
            return
        self._stable_sign = factors.determinant_sign()
        # Beside a series capacitor a voltage may fall with its reactive power in any state.
        telling = factors.solve(self._feed)[at.vm] > -1e-9
        telling[branches.start[branches.x < 0]] = telling[branches.end[branches.x < 0]] = False
        self._telling = at.vm.start + np.flatnonzero(telling)

    def holds(self, flow: PowerFlow, state: FlowState) -> bool:
        equations = flow.equations
        regime = equations.regime(state.limited or equations.regulation.initial)
        try:
            factors = flow.factors_at(equations.layout.vector(state), regime, state.settings)
        except SingularError:
            return False
        if factors.determinant_sign() != self._stable_sign:
            return False
        return bool((factors.solve(self._feed)[self._telling] > -1e-9).all())
