"""The exact check of a site's setpoints, and the headroom that it leaves the wind farms."""

from dataclasses import replace

import numpy as np

from gridhelm.models.arrays import Floats
from gridhelm.models.flow.security import SecurityCheck, Verdict
from gridhelm.models.grid.site_model import SiteModel

_SMALLEST_SHARE = 0.02  # of the headroom; always tried, which keeps the estimate up to date
_CAUTION = 0.8


class Verifier:
    """Setpoints must be secure at the measured wind, and with every farm at its limit.

    Limits that are safe one by one need not be safe together, and the wind may rise to all of
    them before the next decision.
    """

    def __init__(self, model: SiteModel) -> None:
        site = model.site
        self._model = model
        self._check = SecurityCheck(
            model.network, site.margin, ratings_under_stress=site.ratings_under_stress
        )
        headroom_mw = {rule.farm: rule.headroom_mw for rule in site.wind_rules}
        self._headroom_mw = np.array([headroom_mw[farm.name] for farm in model.network.grid.farms])
        self._steps_per_mw = model.steps_per_unit[model.wind_channels]
        # How much nearer each limit came, when last seen, for the whole headroom.
        self._approach: Floats | None = None

    def verify(self, inputs: Floats, setpoints: Floats) -> Verdict:
        """The verdict's states are those at the measured wind."""
        verdict = self._check.check(self._model.settings(inputs, setpoints))
        if verdict.secure and self._has_headroom(inputs, setpoints):
            at_limits = self._at_limits(inputs, setpoints)
            if not at_limits.secure:
                return replace(
                    verdict, reason=f"with the farms at their limits, {at_limits.reason}"
                )
        return verdict

    def goal(self, inputs: Floats, target: Floats) -> tuple[Floats, Verdict]:
        """The target as it would be published, with as much headroom as passes, and its verdict."""
        model, farms = self._model, self._model.wind_channels
        available = model.available_mw(inputs)
        free = target[farms] >= available
        goal = target.copy()
        # Rounding a free farm's limit down would curtail it.
        whole = np.ceil(available * self._steps_per_mw) / self._steps_per_mw
        goal[farms] = np.where(free, whole, goal[farms])
        goal = model.rounded(goal)
        verdict = self._check.check(model.settings(inputs, goal))
        if verdict.secure and verdict.excess is not None:
            goal = self._with_headroom(inputs, goal, free * self._headroom_mw, verdict.excess)
        return goal, verdict

    def _with_headroom(
        self, inputs: Floats, goal: Floats, headroom_mw: Floats, excess: Floats
    ) -> Floats:
        share = self._affordable_share(excess)
        for _ in range(2):
            raised = goal.copy()
            raised[self._model.wind_channels] += share * headroom_mw
            raised = self._model.rounded(raised)
            if not self._has_headroom(inputs, raised):
                break
            verdict = self._at_limits(inputs, raised)
            if verdict.excess is not None:
                self._approach = (verdict.excess - excess) / share
            if verdict.secure:
                return raised
            if share == _SMALLEST_SHARE:
                break
            share = max(min(self._affordable_share(excess), share / 2), _SMALLEST_SHARE)
        return goal

    def _affordable_share(self, excess: Floats) -> float:
        if self._approach is None:
            return 1.0
        tightest = (self._approach / np.maximum(-excess, 1e-9)).max()
        return max(_CAUTION / max(float(tightest), _CAUTION), _SMALLEST_SHARE)

    def _has_headroom(self, inputs: Floats, setpoints: Floats) -> bool:
        above = setpoints[self._model.wind_channels] - self._model.available_mw(inputs)
        return bool((above * self._steps_per_mw > 1.001).any())

    def _at_limits(self, inputs: Floats, setpoints: Floats) -> Verdict:
        settings = self._model.settings(inputs, setpoints, at_limits=True)
        return self._check.check(settings, thorough=True)
