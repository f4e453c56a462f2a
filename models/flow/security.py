"""The exact check behind the word "verified".

Settings are secure if the grid has a stable state within every limit under them, both at the
present load and at that load raised by the margin.
"""

from dataclasses import dataclass

import numpy as np

from gridhelm.models.arrays import Floats
from gridhelm.models.flow.limits import Breach, Limits, Tolerance
from gridhelm.models.flow.newton import PowerFlow
from gridhelm.models.flow.stability import Stability
from gridhelm.models.flow.state import FlowState
from gridhelm.models.grid.network import Network, Settings

__all__ = ["Breach", "SecurityCheck", "Tolerance", "Verdict"]

_STRESS_STEPS = 4
_SAME_SETPOINT_PU = 1e-4


@dataclass(frozen=True, eq=False)
class Verdict:
    """A state is None if no stable one was found; the stressed one is sought only if needed.

    `breaches` are those of the first state that has any. `excess` joins both states' distances
    past their limits, if both were reached.
    """

    reason: str = ""
    present: FlowState | None = None
    stressed: FlowState | None = None
    breaches: tuple[Breach, ...] = ()
    excess: Floats | None = None

    @property
    def secure(self) -> bool:
        return not self.reason


class SecurityCheck:
    """Each check starts from the states of the one before, which makes a near one cheap."""

    def __init__(
        self,
        network: Network,
        margin: float,
        *,
        ratings_under_stress: bool = False,
        tolerance: Tolerance = Tolerance(),  # noqa: B008 (frozen)
    ) -> None:
        self.network, self.margin = network, margin
        self._present_flow, self._stressed_flow = PowerFlow(network), PowerFlow(network)
        self._present_limits = Limits(network, tolerance=tolerance)
        self._stressed_limits = Limits(network, ratings=ratings_under_stress, tolerance=tolerance)
        self._stability = Stability(network)
        self._last_present: FlowState | None = None
        self._last_stress: tuple[Floats, tuple[int, ...]] | None = None

    def check(self, settings: Settings, *, thorough: bool = False) -> Verdict:
        """`thorough` also solves the stressed state when the present one breaks a limit."""
        present = self._present(settings)
        if present is None:
            return Verdict("the grid has no stable state at present load")
        excess = self._present_limits.excess(present)
        breaches = self._present_limits.breaches(present, excess)
        reason = _summary(breaches, "at present load") or self._disagreement(settings)
        if reason and not thorough:
            return Verdict(reason, present, None, breaches)

        under_stress = f"at {100 * self.margin:.4g} % more load"
        stressed = self._stressed(present) if self.margin else present
        if stressed is None:
            reason = reason or f"the grid has no stable state {under_stress}"
            return Verdict(reason, present, None, breaches)
        stressed_excess = self._stressed_limits.excess(stressed)
        breaches = breaches or self._stressed_limits.breaches(stressed, stressed_excess)
        reason = reason or _summary(breaches, under_stress)
        return Verdict(
            reason, present, stressed, breaches, np.concatenate([excess, stressed_excess])
        )

    def _present(self, settings: Settings) -> FlowState | None:
        flow, last = self._present_flow, self._last_present
        state = self._stable(flow, flow.solve(settings, last)) if last else None
        state = state or self._stable(flow, flow.solve(settings))
        self._last_present = state
        return state

    def _stressed(self, present: FlowState) -> FlowState | None:
        """From the present state: moved as the last one moved, or else raised step by step."""
        flow, state = self._stressed_flow, None
        layout = flow.equations.layout
        x = layout.vector(present)
        if self._last_stress:
            movement, limited = self._last_stress
            settings = self.network.stressed(present.settings, self.margin)
            state = self._stable(flow, flow.solve_from(settings, x + movement, limited))
        state = state or self._stable(flow, self._raised(present))
        self._last_stress = (layout.vector(state) - x, state.limited) if state else None
        return state

    def _raised(self, present: FlowState) -> FlowState | None:
        state: FlowState | None = present
        for step in range(1, _STRESS_STEPS + 1):
            settings = self.network.stressed(present.settings, self.margin * step / _STRESS_STEPS)
            if (state := self._stressed_flow.solve(settings, state)) is None:
                break
        return state

    def _stable(self, flow: PowerFlow, state: FlowState | None) -> FlowState | None:
        return state if state and self._stability.holds(flow, state) else None

    def _disagreement(self, settings: Settings) -> str:
        """Regulators that hold one bus at different voltages fight, which the flow cannot show."""
        counted = self._present_flow.equations.regulation.setpoint_of
        gaps = np.abs(settings.vac - settings.vac[counted])
        if gaps.max() <= _SAME_SETPOINT_PU:
            return ""
        names, worst = list(self.network.sources.index), gaps.argmax()
        return f"{names[worst]} and {names[counted[worst]]} hold one bus at different voltages"


def _summary(breaches: tuple[Breach, ...], when: str) -> str:
    if not breaches:
        return ""
    others = f" (and {len(breaches) - 1} more)" if len(breaches) > 1 else ""
    return f"{breaches[0]} {when}{others}"
