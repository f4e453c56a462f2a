"""AC lines and transformers, in the branch-flow model.

With w = V^2, u = w_from / tap^2, p + jq the power that enters the series impedance r + jx, and
l its squared current:

    from end:  p + j (q - b u / 2)
    to end:    r l - p + j (x l - q - b w_to / 2)
    w_to = u - 2 (r p + x q) + (r^2 + x^2) l
    l u = p^2 + q^2
    angle_from - angle_to - shift = arg(u - r p - x q + j (x p - r q))
"""

import cvxpy as cp
import numpy as np

from gridhelm.models.arrays import Floats
from gridhelm.models.conic.parts import Rule, times, within
from gridhelm.models.conic.relations import Curve, Rating, SquaredCurrent
from gridhelm.models.grid.network import Network


class BranchFlows:
    """`p_from`, `q_from`, `p_to` and `q_to` leave their bus."""

    def __init__(self, network: Network, w: cp.Expression, angle: cp.Expression) -> None:
        self._branches = branches = network.branches
        self._names = [f"branch {branch.name}" for branch in network.grid.branches]
        r, x, half_b = branches.r, branches.x, branches.b / 2
        self._p, self._q, self._l = (cp.Variable(len(r)) for _ in range(3))
        self._u, self._w_to = times(branches.tap**-2, w[branches.start]), w[branches.end]
        self._angle = angle[branches.start] - angle[branches.end] - branches.shift
        self._drop = times(r, self._p) + times(x, self._q)
        self._real, self._imaginary = self._u - self._drop, times(x, self._p) - times(r, self._q)
        self.p_from, self.q_from = self._p, self._q - times(half_b, self._u)
        self.p_to = times(r, self._l) - self._p
        self.q_to = times(x, self._l) - self._q - times(half_b, self._w_to)

    def physics(self) -> list[Rule]:
        z = np.hypot(self._branches.r, self._branches.x)
        phasor = (self._angle, self._real, self._imaginary)
        return [
            self._w_to == self._u - 2 * self._drop + times(z**2, self._l),
            SquaredCurrent(self._names, (self._l, self._u, self._p, self._q), z),
            Curve(self._names, phasor, 1 / z, _argument),
        ]

    def ratings(self) -> list[Rule]:
        rated = np.flatnonzero(np.isfinite(self._branches.rating))
        names, rating = [self._names[k] for k in rated], self._branches.rating[rated]
        return [
            Rating(names, (self.p_from[rated], self.q_from[rated]), rating),
            Rating(names, (self.p_to[rated], self.q_to[rated]), rating),
        ]

    def angle_limits(self) -> list[Rule]:
        """Below a right angle a limit is linear in the flows, so it binds the relaxation too."""
        branches = self._branches
        limits = np.array([branches.angle_min, branches.angle_max]) - branches.shift
        none = np.array([[-np.inf], [np.inf]])
        acute = np.abs(limits) < np.radians(89)
        slopes = np.where(acute, np.tan(np.where(acute, limits, 0.0)), none)
        others = np.where(acute | (np.abs(limits) >= np.pi), none, limits)
        return [
            *within(self._imaginary, slopes[0], slopes[1], per=self._real),
            *within(self._angle, others[0], others[1]),
        ]


def _argument(phasor: Floats) -> tuple[Floats, Floats]:
    real, imaginary = phasor
    squared = np.maximum(real**2 + imaginary**2, 1e-4)
    return np.arctan2(imaginary, real), np.array([-imaginary, real]) / squared
