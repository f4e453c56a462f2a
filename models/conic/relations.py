"""The nonlinear relations that devices are made of, and the convex rows that stand in for them.

A relation holds for many elements at once. Its *point* has a row for each argument and a column
for each element. Each element has a *weight*: the price put on one per unit of its error.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import cvxpy as cp
import numpy as np

from gridhelm.models.arrays import Floats, Mask

# Weights are in the objective's unit, in which a per unit of power is worth about one.
MAX_WEIGHT = 1e4
_GROWTH = 8.0
_SMALLEST_SIZE = 1e-4  # keeps a price on the current of an element without impedance


@dataclass(frozen=True, eq=False)
class Rows:
    """For each element, affine rows that lie in a second-order cone, or are each non-negative.

    `terms[row, argument, element]` and `cost[argument, element]` weigh the relation's arguments.
    """

    terms: Floats
    constants: Floats
    cost: Floats
    fixed_cost: Floats  # makes the penalty zero at the point
    is_cone: bool
    included: Mask

    @classmethod
    def blank(cls, rows: int, point: Floats, *, is_cone: bool) -> "Rows":
        count = point.shape[1]
        terms, constants = np.zeros((rows, *point.shape)), np.zeros((rows, count))
        cost, fixed_cost = np.zeros(point.shape), np.zeros(count)
        return cls(terms, constants, cost, fixed_cost, is_cone, np.ones(count, dtype=bool))


@dataclass(frozen=True, eq=False)
class Feedback:
    """What one round showed about a relation.

    `force` is the multiplier of its rows on its first argument. `broken` marks the elements
    that paid their weight rather than keep to their rows.
    """

    point: Floats
    weight: Floats
    force: Floats
    broken: Mask


class Relation(ABC):
    """`size` is the error in power that an error of one in the first argument causes."""

    first_weight: ClassVar[float]

    def __init__(
        self, names: Sequence[str], arguments: Sequence[cp.Expression], size: Floats
    ) -> None:
        self.names, self.arguments = names, arguments
        self.size = np.maximum(size, _SMALLEST_SIZE)

    @abstractmethod
    def relaxed(self) -> Rows:
        """Rows that every exact solution satisfies."""

    @abstractmethod
    def near(self, point: Floats, weight: Floats) -> Rows:
        """Rows and a penalty that are exact at the point, to first order."""

    @abstractmethod
    def error(self, point: Floats) -> Floats:
        """How far each element is from the exact relation, in per unit of power."""

    @abstractmethod
    def reweighted(self, feedback: Feedback, damping: float, caution: float) -> Floats:
        """The weights for the next round."""

    def slack(self, point: Floats, rows: Rows) -> Floats:
        """The part of the error that the solver chose, and that a higher weight would remove."""
        return self.error(point)

    def _no_point(self) -> Floats:
        return np.zeros((len(self.arguments), len(self.size)))


class TightenedCone(Relation):
    """An equation relaxed to a cone, and held on its surface by a penalty.

    The penalty must outbid whatever the slack would earn, but any excess holds the solution
    near the last point. So the weight follows the equation's multiplier.
    """

    first_weight = 0.5

    def apparent_loss(self) -> cp.Expression:
        """The power that these currents take up. A price on it pulls the cones tight."""
        loss: cp.Expression = self.arguments[0] @ self.size
        return loss

    def reweighted(self, feedback: Feedback, damping: float, caution: float) -> Floats:
        earnings = feedback.weight - feedback.force / self.size
        enough = damping + earnings + 0.3 * np.abs(earnings)
        raised = np.maximum(_GROWTH * feedback.weight, self.first_weight)
        return np.clip(np.where(feedback.broken, raised, enough), caution, MAX_WEIGHT)


class SquaredCurrent(TightenedCone):
    """l w = p^2 + q^2, for the arguments (l, w, p, q); a DC line has no q.

    The cone is l w >= p^2 + q^2, and the penalty is on l less the tangent of (p^2 + q^2) / w.
    """

    def relaxed(self) -> Rows:
        return self._cone(np.ones(len(self.size)))

    def near(self, point: Floats, weight: Floats) -> Rows:
        ratio = point[2:] / _positive(point[1])
        squared = (ratio**2).sum(axis=0)
        rows = self._cone(np.maximum(np.sqrt(squared), 0.1))
        rows.cost[0], rows.cost[1], rows.cost[2:] = 1.0, squared, -2 * ratio
        rows.cost[:] *= weight * self.size
        return rows

    def error(self, point: Floats) -> Floats:
        exact: Floats = (point[2:] ** 2).sum(axis=0) / _positive(point[1])
        error: Floats = self.size * np.abs(point[0] - exact)
        return error

    def _cone(self, current: Floats) -> Rows:
        """|(l/c - c w, 2p, 2q)| <= l/c + c w, which is best conditioned where c is the current."""
        rows = Rows.blank(len(self.arguments), self._no_point(), is_cone=True)
        rows.terms[0, 0] = rows.terms[1, 0] = 1 / current
        rows.terms[0, 1], rows.terms[1, 1] = current, -current
        for flow in range(2, len(self.arguments)):
            rows.terms[flow, flow] = 2.0
        return rows


class Current(TightenedCone):
    """i = |p + jq| / sqrt(w), for the arguments (i, w, p, q), where sqrt(w) <= `vmax`.

    Only the root is linearised, so the corner at zero power stays in the model.
    """

    def __init__(
        self, names: Sequence[str], arguments: Sequence[cp.Expression], size: Floats, vmax: Floats
    ) -> None:
        super().__init__(names, arguments, size)
        self._vmax = vmax

    def relaxed(self) -> Rows:
        rows = Rows.blank(3, self._no_point(), is_cone=True)
        rows.terms[0, 0] = 1.0
        rows.terms[1, 2] = rows.terms[2, 3] = 1 / self._vmax
        return rows

    def near(self, point: Floats, weight: Floats) -> Rows:
        w, power = _positive(point[1]), np.hypot(point[2], point[3])
        voltage = np.sqrt(w)
        rows = Rows.blank(3, point, is_cone=True)
        rows.terms[0, 0], rows.terms[0, 1] = 1.0, power / voltage / (2 * w)
        rows.constants[0] = -power / voltage / 2
        rows.terms[1, 2] = rows.terms[2, 3] = 1 / voltage
        rows.cost[:2] = rows.terms[0, :2]
        rows.cost[2:] = -point[2:] / np.maximum(power, 1e-6) / voltage
        rows.cost[:] *= weight * self.size
        rows.fixed_cost[:] = weight * self.size * rows.constants[0]
        return rows

    def error(self, point: Floats) -> Floats:
        exact = np.hypot(point[2], point[3]) / np.sqrt(_positive(point[1]))
        error: Floats = self.size * np.abs(point[0] - exact)
        return error

    def slack(self, point: Floats, rows: Rows) -> Floats:
        bound, p, q = (rows.terms * point).sum(axis=1) + rows.constants
        slack: Floats = self.size * (bound - np.hypot(p, q))
        return slack


# Takes a row for each input; gives the values, and a row of slopes for each input.
Function = Callable[[Floats], tuple[Floats, Floats]]


class Curve(Relation):
    """y = f(x1, x2, ...), for the arguments (y, x1, x2, ...).

    y keeps to the tangent of f but for an elastic slack, so that a poor point cannot make a
    round infeasible. The relaxation leaves y free.
    """

    first_weight = 10.0

    def __init__(
        self, names: Sequence[str], arguments: Sequence[cp.Expression], size: Floats, f: Function
    ) -> None:
        super().__init__(names, (*arguments, cp.Variable(len(size))), size)
        self._function = f

    def relaxed(self) -> Rows:
        rows = Rows.blank(1, self._no_point(), is_cone=False)
        rows.terms[0, -1] = rows.cost[-1] = 1.0
        return rows

    def near(self, point: Floats, weight: Floats) -> Rows:
        value, slopes = self._function(point[1:-1])
        rows = Rows.blank(2, point, is_cone=False)
        rows.terms[0, 0], rows.terms[0, 1:-1] = self.size, -slopes * self.size
        rows.constants[0] = ((slopes * point[1:-1]).sum(axis=0) - value) * self.size
        rows.terms[1], rows.constants[1] = -rows.terms[0], -rows.constants[0]
        rows.terms[:, -1], rows.cost[-1] = 1.0, weight
        return rows

    def error(self, point: Floats) -> Floats:
        error: Floats = self.size * np.abs(point[0] - self._function(point[1:-1])[0])
        return error

    def slack(self, point: Floats, rows: Rows) -> Floats:
        slack: Floats = point[-1]
        return slack

    def reweighted(self, feedback: Feedback, damping: float, caution: float) -> Floats:
        weight = feedback.weight
        return np.clip(np.where(feedback.broken, _GROWTH * weight, weight), caution, MAX_WEIGHT)


class Rating(Relation):
    """|p + jq| <= rating, for the arguments (p, q); a third argument adds to the rating.

    This is convex, but few ratings bind, so a round leaves out those that are far from it. The
    weight is 0 for one that is left out, 1 for one that is near, and 2 once it was overstepped.
    """

    first_weight = 1.0
    _NEAR = 0.7

    def __init__(
        self, names: Sequence[str], arguments: Sequence[cp.Expression], rating: Floats
    ) -> None:
        super().__init__(names, arguments, np.ones(len(rating)))
        self._rating = rating

    def raised_by(self, extra: cp.Expression) -> "Rating":
        return Rating(self.names, (*self.arguments, extra), self._rating)

    def relaxed(self) -> Rows:
        return self.near(self._no_point(), self.size)

    def near(self, point: Floats, weight: Floats) -> Rows:
        rows = Rows.blank(3, point, is_cone=True)
        scale = 1 / np.maximum(self._rating, 1.0)
        rows.constants[0] = self._rating * scale
        rows.terms[0, 2:] = rows.terms[1, 0] = rows.terms[2, 1] = scale
        rows.included[:] = weight > 0
        return rows

    def error(self, point: Floats) -> Floats:
        rating = self._rating + point[2:].sum(axis=0)
        overload: Floats = np.maximum(np.hypot(point[0], point[1]) - rating, 0.0)
        return overload

    def reweighted(self, feedback: Feedback, damping: float, caution: float) -> Floats:
        near = np.hypot(feedback.point[0], feedback.point[1]) > self._NEAR * self._rating
        return np.where(feedback.broken | (feedback.weight > 1), 2.0, near.astype(float))


def root(w: Floats) -> tuple[Floats, Floats]:
    """A voltage from its square, and the slope."""
    voltage = np.sqrt(_positive(w))
    return voltage, 0.5 / voltage


def _positive(w: Floats) -> Floats:
    """A relaxation may take a voltage without a lower limit to zero."""
    return np.maximum(w, 1e-4)
