"""How far the setpoints may move in one decision."""

import numpy as np

from gridhelm.models.arrays import Floats
from gridhelm.models.grid.site_model import SiteModel


class Ramp:
    """Keeps the last published setpoints, and the whole steps by which each may move now.

    The fraction of a step that is left over carries to the next decision, so that slow ramps
    advance however often decisions are made. Nothing else is saved up.
    """

    def __init__(self, model: SiteModel, speed: float, window_s: float) -> None:
        self.last: Floats | None = None
        self._model, self._window_s = model, window_s
        self._steps_per_s = model.ramp_per_s * model.steps_per_unit * speed
        self._steps = self._carry = np.zeros_like(self._steps_per_s)
        self._last_s: float | None = None

    def advance(self, now_s: float) -> None:
        elapsed_s = 0.0 if self._last_s is None else now_s - self._last_s
        self._last_s = now_s
        earned = self._carry
        if elapsed_s > 0:
            earned = earned + self._steps_per_s * min(elapsed_s, self._window_s)
        self._carry, self._steps = np.modf(earned)

    def fastest(self, goal: Floats) -> Floats:
        """Each setpoint moves as far as it may."""
        if self.last is None:
            return goal
        wanted = self._steps_to(goal, self.last)
        if (np.abs(wanted) <= self._steps).all():
            return goal
        return self._moved(self.last, wanted.clip(-self._steps, self._steps))

    def straight(self, goal: Floats) -> Floats:
        """All setpoints cover the same fraction of their way.

        This is slower, but the line between two secure points is nearly always secure.
        """
        if self.last is None:
            return goal
        wanted = self._steps_to(goal, self.last)
        short = np.abs(wanted) > self._steps
        if not short.any():
            return goal
        # A setpoint that has yet to earn a whole step must not stop the others for ever.
        fraction = (np.maximum(self._steps[short], 0.5) / np.abs(wanted[short])).min()
        steps = np.sign(wanted) * np.minimum(np.ceil(fraction * np.abs(wanted)), self._steps)
        return self._moved(self.last, steps)

    def _steps_to(self, goal: Floats, last: Floats) -> Floats:
        steps: Floats = np.rint((goal - last) * self._model.steps_per_unit)
        return steps

    def _moved(self, last: Floats, steps: Floats) -> Floats:
        return self._model.rounded(last + steps / self._model.steps_per_unit)
