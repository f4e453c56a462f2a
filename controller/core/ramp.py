"""How far the setpoints may move in one decision."""

import numpy as np

from gridhelm.models.arrays import Floats
from gridhelm.models.grid.site_model import SiteModel


class Ramp:
    """The whole steps by which each setpoint may leave `last`, after so many seconds.

    `carry` is the fraction of a step that is left over. It goes to the next decision, so that
    slow ramps advance however often decisions are made. Nothing else is saved up.
    """

    def __init__(
        self, model: SiteModel, last: Floats | None, seconds: float, carry: Floats
    ) -> None:
        self._model, self.last = model, last
        if seconds > 0:
            carry = carry + model.ramp_per_s * model.steps_per_unit * seconds
        self.carry, self._steps = np.modf(carry)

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
