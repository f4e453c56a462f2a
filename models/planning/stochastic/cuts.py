"""Solves of the convex recourse. Each gives a cost, and a plane below the cost everywhere."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridhelm.models.arrays import Floats
from gridhelm.models.conic.form import ConicForm
from gridhelm.models.planning.stochastic.problem import Block, usable
from gridhelm.models.planning.stochastic.work import Work

_VARIABLES_A_TASK = 20_000  # a few tenths of a second


@dataclass(frozen=True, eq=False)
class Cuts:
    """A row for each solve: the cost at `given`, and cost >= intercept + slopes @ any given."""

    given: Floats
    cost: Floats
    intercept: Floats
    slopes: Floats

    @classmethod
    def joined(cls, parts: Sequence["Cuts"]) -> "Cuts":
        columns = zip(*((p.given, p.cost, p.intercept, p.slopes) for p in parts), strict=True)
        return cls(*map(np.concatenate, columns))


def solve_winds(
    work: Work, first_stage: Floats, requests: Sequence[tuple[Block, Floats]]
) -> list[Cuts]:
    """For each block and its rows of wind. How they are split does not depend on the workers."""
    tasks, ends = [], [0]
    for block, wind in requests:
        given = np.hstack([np.tile(first_stage[block.period], (len(wind), 1)), wind])
        step = max(_VARIABLES_A_TASK // len(block.form.c), 1)
        tasks += [(block.form, given[k : k + step]) for k in range(0, len(wind), step)]
        ends.append(len(tasks))
    parts = work.run(_solve_each, tasks)
    work.solves += sum(len(wind) for _, wind in requests)
    return [Cuts.joined(parts[ends[k] : ends[k + 1]]) for k in range(len(requests))]


def _solve_each(form: ConicForm, given: Floats) -> Cuts:
    answers = [usable(form.solve(row), "a scenario") for row in given]
    slopes = np.array([answer.slopes for answer in answers])
    intercept = np.array([answer.bound for answer in answers]) - (slopes * given).sum(axis=1)
    return Cuts(given, np.array([answer.value for answer in answers]), intercept, slopes)
