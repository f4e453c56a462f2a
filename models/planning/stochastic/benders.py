"""Yuan's multi-cut Benders decomposition, which solves every scenario in every round.

The next first stage is the one nearest to the best so far that the cuts allow to reach a level
between the bounds. Plain Benders would jump between the corners of the ranges instead.
"""

import numpy as np
from scipy import sparse

from gridhelm.models.arrays import Floats
from gridhelm.models.conic.form import ConicForm
from gridhelm.models.planning.stochastic.cuts import Cuts, solve_winds
from gridhelm.models.planning.stochastic.problem import Solution, TwoStage, usable
from gridhelm.models.planning.stochastic.work import Work

_MOST_ROUNDS = 300
_GROUPS = 100  # of a block's scenarios, each with one cut a round
_LEVEL = 0.3  # of the way from the lower bound to the upper


def solve_by_benders(problem: TwoStage, start: Solution, gap: float, work: Work) -> Solution:
    master, trial = _Master(problem), start.first_stage
    best, lower, upper = trial, start.lower, np.inf
    for _ in range(_MOST_ROUNDS):
        found = solve_winds(work, trial, [(block, block.wind) for block in problem.blocks])
        cost = sum(b.probability @ c.cost for b, c in zip(problem.blocks, found, strict=True))
        if cost < upper:
            best, upper = trial, float(cost)
        master.add(found)
        lowest, bound = master.lowest()
        lower = min(max(lower, bound), upper)
        work.bounded(lower, upper)
        if Solution(best, lower, upper).within(gap):
            break
        nearest = master.nearest(best, lower + _LEVEL * (upper - lower))
        trial = lowest if nearest is None else nearest
    return Solution(best, lower, upper)


class _Master:
    """Its variables are the first stages, then the mean cost of each group of scenarios."""

    def __init__(self, problem: TwoStage) -> None:
        self._problem, self._means, masses = problem, [], []
        for block in problem.blocks:
            count = len(block.wind)
            rank = np.argsort(np.argsort(block.wind.sum(axis=1)))
            group = rank * min(count, _GROUPS) // count
            masses.append(np.bincount(group, block.probability))
            shares = block.probability / masses[-1][group]
            self._means.append(sparse.csr_array((shares, (group, np.arange(count)))))
        self._cost: Floats = np.concatenate([np.zeros(problem.low.size), *masses], dtype=np.float64)
        ranges, limits = problem.first_stage_rows()
        self._rows = [ranges @ sparse.eye_array(problem.low.size, len(self._cost))]
        self._limits = [limits]

    def add(self, found: list[Cuts]) -> None:
        size, width, column = self._problem.low.shape[1], len(self._cost), self._problem.low.size
        for block, mean, cuts in zip(self._problem.blocks, self._means, found, strict=True):
            intercept = cuts.intercept + (cuts.slopes[:, size:] * block.wind).sum(axis=1)
            slopes = sparse.csr_array(mean @ cuts.slopes[:, :size])
            own = sparse.eye_array(size, width, k=block.period * size)
            self._rows.append(slopes @ own - sparse.eye_array(mean.shape[0], width, k=column))
            self._limits.append(-(mean @ intercept))
            column += mean.shape[0]

    def lowest(self) -> tuple[Floats, float]:
        form = _program(np.zeros(len(self._cost)), self._cost, self._rows, self._limits)
        answer = usable(form.solve(np.zeros(0)), "the master problem")
        return self._problem.first_stage(answer), answer.bound

    def nearest(self, centre: Floats, level: float) -> Floats | None:
        weight, pull = np.zeros((2, len(self._cost)))
        weight[: centre.size] = (self._problem.high - self._problem.low).ravel() ** -2
        pull[: centre.size] = -weight[: centre.size] * centre.ravel()
        rows = [*self._rows, sparse.csr_array(self._cost[None])]
        answer = _program(weight, pull, rows, [*self._limits, np.array([level])]).solve(np.zeros(0))
        return self._problem.first_stage(answer) if answer.usable else None


def _program(
    squares: Floats, cost: Floats, rows: list[sparse.csr_array], limits: list[Floats]
) -> ConicForm:
    p, a, b = sparse.diags_array(squares), sparse.vstack(rows), np.concatenate(limits)
    nothing, cones = sparse.csc_array((len(b), 0)), (("NonnegativeConeT", len(b)),)
    return ConicForm(sparse.csc_array(p), cost, 0.0, sparse.csc_array(a), b, nothing, cones)
