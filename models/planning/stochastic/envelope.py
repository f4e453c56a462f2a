"""Bounds on one first stage's cost in every scenario, from solves at a few winds.

The cost is convex in the wind, and more wind never costs more. So it lies above every cut, and
below any mixture of solved costs whose mixture of winds is no more than the scenario's.
"""

import highspy
import numpy as np

from gridhelm.models.arrays import Floats, Indices
from gridhelm.models.planning.stochastic.cuts import Cuts
from gridhelm.models.planning.stochastic.problem import Block

_FEW_FARMS = 3  # with more, two scenarios seldom lie between the same solved winds
_ROUNDING = 1e-9
_CELLS_AT_ONCE = 4_000_000


class Envelope:
    """`below` and `above` bound each scenario's cost. `slopes` are of its highest cut, by wind."""

    def __init__(self, block: Block) -> None:
        self.block, count = block, len(block.wind)
        self.below, self.above = np.full(count, -np.inf), np.full(count, np.inf)
        self.slopes = np.zeros(block.wind.shape)
        self._open = np.ones(count, dtype=bool)
        self._winds, self._costs = np.zeros((0, block.wind.shape[1])), np.zeros(0)

    @property
    def doubts(self) -> Floats:
        """What each scenario that is not solved adds to the distance between the bounds."""
        doubts: Floats = self.block.probability * np.maximum(self.above - self.below, 0.0)
        return np.where(self._open, doubts, 0.0)

    def add(self, cuts: Cuts, scenarios: Indices, negligible: float) -> None:
        """The first cuts are at `scenarios`. A cost known to within `negligible` is left alone."""
        size = cuts.given.shape[1] - self.block.wind.shape[1]
        self._winds = np.vstack([self._winds, cuts.given[:, size:]])
        self._costs = np.concatenate([self._costs, cuts.cost])
        self._open[scenarios], self.above[scenarios] = False, cuts.cost[: len(scenarios)]
        at_calm = cuts.intercept + cuts.slopes[:, :size] @ cuts.given[0, :size]
        self._raise_floor(at_calm, cuts.slopes[:, size:])
        self._lower_ceiling(np.flatnonzero(self._open & (self.above - self.below > negligible)))

    def _raise_floor(self, at_calm: Floats, slopes: Floats) -> None:
        wind, step = self.block.wind, max(_CELLS_AT_ONCE // len(self.below), 1)
        for k in range(0, len(at_calm), step):
            heights = at_calm[k : k + step] + wind @ slopes[k : k + step].T
            highest = heights.max(axis=1)
            raised = highest > self.below
            self.below[raised] = highest[raised]
            self.slopes[raised] = slopes[k + heights.argmax(axis=1)[raised]]

    def _lower_ceiling(self, waiting: Indices) -> None:
        """The best mixture for one scenario is tried on all the others, where farms are few."""
        if not len(waiting):
            return
        farms = self._winds.shape[1]
        # A column for each solved wind, and one for each farm's wind that is left unused.
        columns = np.block(
            [[self._winds.T, np.eye(farms)], [np.ones((1, len(self._costs))), np.zeros((1, farms))]]
        )
        costs = np.concatenate([self._costs, np.zeros(farms)])
        mixer = _mixer(columns, costs)
        targets = np.vstack([self.block.wind[waiting].T, np.ones(len(waiting))])
        while len(waiting):
            basis = _best_basis(mixer, targets[:, 0])
            tried = targets[:, : None if farms <= _FEW_FARMS else 1]
            shares = np.linalg.pinv(columns[:, basis]) @ tried
            holds = (np.abs(columns[:, basis] @ shares - tried) <= _ROUNDING).all(axis=0)
            holds &= (shares >= -_ROUNDING).all(axis=0)
            found = waiting[: len(holds)][holds]
            self.above[found] = np.minimum(self.above[found], costs[basis] @ shares[:, holds])
            left = 1 + np.flatnonzero(~holds[1:]) if len(holds) > 1 else slice(1, None)
            waiting, targets = waiting[left], targets[:, left]


def _mixer(columns: Floats, costs: Floats) -> highspy.Highs:
    mixer = highspy.Highs()  # type: ignore[no-untyped-call]
    rows, count = columns.shape
    mixer.setOptionValue("output_flag", False)
    mixer.setOptionValue("presolve", "off")
    mixer.setOptionValue("primal_feasibility_tolerance", _ROUNDING / 10)
    mixer.addVars(count, np.zeros(count), np.full(count, np.inf))
    mixer.changeColsCost(count, np.arange(count, dtype=np.int32), costs)
    for row in range(rows):
        mixer.addRow(0.0, 0.0, count, np.arange(count, dtype=np.int32), columns[row])
    return mixer


def _best_basis(mixer: highspy.Highs, target: Floats) -> Indices:
    """HiGHS only proposes the columns. The caller works out their shares and checks them."""
    for row, value in enumerate(target.tolist()):
        mixer.changeRowBounds(row, value, value)
    mixer.run()
    basic = np.array(mixer.getBasicVariables()[1], dtype=np.intp)  # type: ignore[attr-defined]
    return basic[basic >= 0]
