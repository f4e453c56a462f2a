"""Steps through the control core and the plant, on a virtual clock and with synchronous solves."""

from collections.abc import Iterable, Iterator
from math import inf

import numpy as np

from gridhelm.controller.core import Core
from gridhelm.controller.decision import Decision, Mode, Snapshot
from gridhelm.lookup.rows import solve_row
from gridhelm.lookup.table import Table
from gridhelm.simulators.plant import Plant
from gridhelm.simulators.results import Control, StepResult
from gridhelm.simulators.steps import Step

MOST_DECISIONS_PER_STEP = 1000
SHORTEST_WAIT_S = 1.0  # between the decisions of one step


def replay(plant: Plant, steps: Iterable[Step], table: Table | None) -> Iterator[StepResult]:
    """Hold each step until controller and plant have settled. The totals are `plant.summary`.

    Only the table's regular rows are used, and it is left as it was, so the result depends on
    nothing but the site and the steps. With no table, every step is solved afresh.
    """
    loop = _Loop(plant, None if table is None else table.regular())
    for step in steps:
        plant.begin(step)
        decision = loop.settle(loop.stale_points(step), step.duration_s)
        yield plant.finish(Control(decision.mode.value, decision.verified, decision.reason))
        if step.silence_s:
            loop.settle(loop.points, step.silence_s)


class _Loop:
    def __init__(self, plant: Plant, table: Table | None) -> None:
        self._plant, site = plant, plant.site
        self.points = tuple(point.name for point in site.inputs)
        self._max_age_s = np.array([point.max_age_s for point in site.inputs])
        # The clock moves by a whole step at a time, and a ramp may use all of it.
        self._core = Core(site, table, ramp_window_s=inf)
        self._now_s = 0.0

    def stale_points(self, step: Step) -> tuple[str, ...]:
        """The inputs whose last reading is too old by the end of the step."""
        if not step.age_s.any():
            return ()
        stale = (step.age_s > 0) & (step.age_s + step.duration_s > self._max_age_s)
        return tuple(self.points[k] for k in np.flatnonzero(stale))

    def settle(self, stale: tuple[str, ...], duration_s: float) -> Decision:
        plant, wait_s, solved = self._plant, duration_s, False
        outlasts_hold = duration_s >= plant.site.timing.hold_for_s
        for _ in range(MOST_DECISIONS_PER_STEP):
            plant.note()
            self._now_s += wait_s
            wait_s = max(duration_s, SHORTEST_WAIT_S)
            snapshot = Snapshot(None if stale else plant.inputs, stale, read_back=plant.commanded)
            decision = self._core.decide(snapshot, self._now_s)
            if decision.setpoints is not None:
                plant.command(decision.setpoints)
                plant.settle()
            if decision.solve_for is not None and not solved:
                self._core.accept(solve_row(plant.site, decision.solve_for))
                solved = True
                continue
            turns_safe = outlasts_hold and decision.mode is Mode.HOLD and not decision.verified
            if decision.settled and not turns_safe:
                break
        return decision
