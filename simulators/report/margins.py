"""The lowest loading margin in each bucket, for about one power flow a step."""

from bisect import bisect_left

import numpy as np

from gridhelm.models.arrays import Floats
from gridhelm.simulators.plant import Plant
from gridhelm.simulators.report.envelope import Buckets
from gridhelm.simulators.results import StepResult

RESOLUTION = 0.005
SEARCHED_BEYOND = 0.3  # the requirement
_NONE = -1  # a limit is broken at the present load


class LowestMargins:
    """A step's margin is searched for only if it is below what its bucket has already seen."""

    def __init__(self, plant: Plant, buckets: Buckets) -> None:
        self._plant, required = plant, plant.site.margin
        below = np.arange(0.0, required - RESOLUTION / 2, RESOLUTION)
        above = required + np.arange(0.0, SEARCHED_BEYOND + RESOLUTION / 2, RESOLUTION)
        self._levels, self._required = np.concatenate([below, above]), len(below)
        self._unseen = len(self._levels)
        self._lowest = np.full(buckets.count, self._unseen)

    def add(self, where: slice, result: StepResult) -> None:
        """For the step that the plant has just finished."""
        at_most = min(int(self._lowest[where].max()), self._unseen - 1)
        self._lowest[where] = np.minimum(self._lowest[where], self._level(result, at_most))

    @property
    def lowest(self) -> Floats:
        """Rounded down. Zero where there was no margin at all, and NaN in gaps."""
        lowest: Floats = np.append(self._levels, np.nan)[np.maximum(self._lowest, 0)]
        return lowest

    def _level(self, result: StepResult, at_most: int) -> int:
        truth, state = self._plant.truth, result.state
        if truth is None or state is None:
            return _NONE

        def fails(level: int) -> bool:
            return not truth.keeps(state.settings, float(self._levels[level]))

        kept = _NONE if result.breach else self._required
        if at_most <= kept or not fails(at_most):
            return at_most
        # Margins drift, so stride down from the last one before bisecting.
        failed, stride = at_most, 2
        while failed - stride > kept and fails(failed - stride):
            failed, stride = failed - stride, 4 * stride
        kept = max(kept, failed - stride)
        return bisect_left(range(failed), True, lo=kept + 1, key=fails) - 1
