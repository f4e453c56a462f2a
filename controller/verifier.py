"""The exact check of a site's setpoints, and the headroom that it leaves the wind farms."""

from dataclasses import replace

import numpy as np

from gridhelm.models.arrays import Floats
from gridhelm.models.flow.security import SecurityCheck, Verdict
from gridhelm.models.grid.site_model import SiteModel

_SMALLEST_SHARE = 0.02  # of the headroom that the site states
_CUT = 0.3  # what is left of the share after it fails
_GROWTH = 1.1  # and what it grows by after it passes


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
        self._share = 1.0

    def verify(self, inputs: Floats, setpoints: Floats) -> Verdict:
        """The verdict's states are those at the measured wind."""
        verdict, at_limits = self._verdicts(inputs, setpoints)
        if verdict.secure and not at_limits.secure:
            return replace(verdict, reason=f"with the farms at their limits, {at_limits.reason}")
        return verdict

    def goal(self, inputs: Floats, target: Floats) -> tuple[Floats, Verdict]:
        """The target as it would be published, with as much headroom as passes, and its verdict."""
        model, farms = self._model, self._model.wind_channels
        available = model.available_mw(inputs)
        free = target[farms] >= available
        # Rounding a free farm's limit down would curtail it.
        whole = np.ceil(available * self._steps_per_mw) / self._steps_per_mw
        least_mw, headroom_mw = np.where(free, whole, target[farms]), free * self._headroom_mw

        def with_share(share: float) -> Floats:
            goal = target.copy()
            goal[farms] = least_mw + share * headroom_mw
            return model.rounded(goal)

        while True:
            goal = with_share(self._share)
            verdict, at_limits = self._verdicts(inputs, goal)
            if not verdict.secure:
                return goal, verdict
            if at_limits.secure:
                self._share = min(self._share * _GROWTH, 1.0)
                return goal, verdict
            if self._share <= _SMALLEST_SHARE:
                return with_share(0.0), verdict
            self._share = max(self._share * _CUT, _SMALLEST_SHARE)

    def _verdicts(self, inputs: Floats, setpoints: Floats) -> list[Verdict]:
        """At the measured wind, and at the limits."""
        model = self._model
        measured = model.settings(inputs, setpoints)
        above_mw = setpoints[model.wind_channels] - model.available_mw(inputs)
        has_headroom = (above_mw * self._steps_per_mw > 1.001).any()
        at_limits = model.settings(inputs, setpoints, at_limits=True) if has_headroom else measured
        return self._check.check_together([measured, at_limits])
