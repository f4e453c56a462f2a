"""The exact check behind the word "verified".

Settings are secure if the grid has a stable state within every limit under them, both at the
present load and at that load raised by the margin.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridhelm.models.flow.limits import EXACT, Breach, Limits, Tolerance
from gridhelm.models.flow.stability import StableFlow
from gridhelm.models.flow.stack import Stack
from gridhelm.models.flow.state import FlowState
from gridhelm.models.grid.network import Network, Settings

__all__ = ["Breach", "SecurityCheck", "Tolerance", "Verdict"]

_STRESS_STEPS = 4
_SAME_SETPOINT_PU = 1e-4


@dataclass(frozen=True, eq=False)
class Verdict:
    """A state is None if no stable one was found. `breaches` are of the first state with any."""

    reason: str = ""
    present: FlowState | None = None
    stressed: FlowState | None = None
    breaches: tuple[Breach, ...] = ()

    @property
    def secure(self) -> bool:
        return not self.reason


class SecurityCheck:
    """The first check raises the load step by step from the present state.

    Later ones follow all states together from where they last were, and start afresh whenever
    that gives no stable state.
    """

    def __init__(
        self,
        network: Network,
        margin: float,
        *,
        ratings_under_stress: bool = False,
        tolerance: Tolerance = EXACT,
    ) -> None:
        self.network, self.margin = network, margin
        self._ratings_under_stress, self._tolerance = ratings_under_stress, tolerance
        self._flow = StableFlow(network)
        counted = self._flow.setpoint_of
        self._shares_buses = bool((counted != np.arange(len(counted))).any())
        self._present_limits = Limits(network, tolerance=tolerance)
        self._stressed_limits = Limits(network, ratings=ratings_under_stress, tolerance=tolerance)
        self._last_present: FlowState | None = None
        self._trails: dict[int, _Trail] = {}
        self._starts: dict[int, list[FlowState]] = {}

    def check(self, settings: Settings) -> Verdict:
        return self.check_together([settings])[0]

    def check_together(self, cases: Sequence[Settings]) -> list[Verdict]:
        """A verdict on each case, at little more than the cost of one."""
        both = [s for case in cases for s in (case, self.network.stressed(case, self.margin))]
        trail = self._trail(len(cases))
        followed = trail.follow(both) if trail else None
        if followed is None:
            pairs = [self._afresh(case) for case in cases]
            found = [state for pair in pairs for state in pair if state]
            if len(found) == len(both):
                self._starts[len(cases)] = found
            return [self._verdict(*pair) for pair in pairs]
        states, within_limits = followed
        self._last_present = states[0]
        return [
            Verdict(self._disagreement(present.settings), present, stressed)
            if within_limits
            else self._verdict(present, stressed)
            for present, stressed in zip(states[::2], states[1::2], strict=True)
        ]

    def _trail(self, cases: int) -> "_Trail | None":
        """Made on the second call, so that a single check does not pay for it."""
        if start := self._starts.pop(cases, None):
            if cases not in self._trails:
                ratings = [True, self._ratings_under_stress] * cases
                self._trails[cases] = _Trail(Stack(self.network, ratings), self._tolerance)
            self._trails[cases].restart(start)
        return self._trails.get(cases)

    def _afresh(self, settings: Settings) -> tuple[FlowState | None, FlowState | None]:
        flow, last = self._flow, self._last_present
        present = (flow.solve(settings, last) if last else None) or flow.solve(settings)
        self._last_present = stressed = present
        for step in range(1, _STRESS_STEPS + 1):
            if stressed is not None:
                raised = self.network.stressed(settings, self.margin * step / _STRESS_STEPS)
                stressed = flow.solve(raised, stressed)
        return present, stressed

    def _verdict(self, present: FlowState | None, stressed: FlowState | None) -> Verdict:
        if present is None:
            return Verdict("the grid has no stable state at present load")
        breaches = self._present_limits.breaches(present)
        reason = _summary(breaches, "at present load") or self._disagreement(present.settings)
        under_stress = f"at {100 * self.margin:.4g} % more load"
        if stressed is None:
            reason = reason or f"the grid has no stable state {under_stress}"
        elif not reason:
            breaches = self._stressed_limits.breaches(stressed)
            reason = _summary(breaches, under_stress)
        return Verdict(reason, present, stressed, breaches)

    def _disagreement(self, settings: Settings) -> str:
        """Regulators that hold one bus at different voltages fight, which the flow cannot show."""
        if not self._shares_buses:
            return ""
        counted = self._flow.setpoint_of
        gaps = np.abs(settings.vac - settings.vac[counted])
        if gaps.max() <= _SAME_SETPOINT_PU:
            return ""
        names, worst = list(self.network.sources.index), gaps.argmax()
        return f"{names[worst]} and {names[counted[worst]]} hold one bus at different voltages"


class _Trail:
    """Follows a stack of stable states as their settings change."""

    def __init__(self, stack: Stack, tolerance: Tolerance) -> None:
        self._stack = stack
        self._flow = StableFlow(stack.network)
        self._limits = Limits(stack.network, tolerance=tolerance)
        self._last: FlowState | None = None

    def restart(self, states: Sequence[FlowState]) -> None:
        self._last = self._stack.state(states)

    def follow(self, settings: Sequence[Settings]) -> tuple[list[FlowState], bool] | None:
        """The new states, and whether all keep their limits; None if the trail is lost."""
        if self._last is not None:
            self._last = self._flow.solve(self._stack.settings(settings), self._last)
        if self._last is None:
            return None
        return self._stack.parts(self._last, settings), self._limits.excess(self._last).max() <= 0


def _summary(breaches: tuple[Breach, ...], when: str) -> str:
    if not breaches:
        return ""
    others = f" (and {len(breaches) - 1} more)" if len(breaches) > 1 else ""
    return f"{breaches[0]} {when}{others}"
