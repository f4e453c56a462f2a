"""Steps through the control core and the plant, on a virtual clock and with synchronous solves."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import inf

import numpy as np

from gridhelm.controller.core import Core
from gridhelm.controller.decision import Decision, Mode, Snapshot
from gridhelm.lookup.ahead import Screen
from gridhelm.lookup.answers import answer
from gridhelm.lookup.library import Library
from gridhelm.lookup.rows import solve_row
from gridhelm.lookup.scenarios import Outlook, Scenarios
from gridhelm.lookup.table import Table
from gridhelm.models.arrays import Floats
from gridhelm.simulators.plant import Plant
from gridhelm.simulators.results import Control, StepResult
from gridhelm.simulators.steps import Step

MOST_DECISIONS_PER_STEP = 1000
SHORTEST_WAIT_S = 1.0  # between the decisions of one step


@dataclass(kw_only=True)
class Solves:
    """What the table's share of the steps has cost, beyond its lattice."""

    rows_solved_ahead: int = 0
    re_solves: int = 0


def replay(
    plant: Plant,
    steps: Iterable[Step],
    table: Table | None,
    *,
    forecast: Outlook | None = None,
    solves: Solves | None = None,
) -> Iterator[StepResult]:
    """Hold each step until controller and plant have settled. The totals are `plant.summary`.

    Only the table's regular rows are used, and it is left as it was, so the result depends on
    nothing but the site, the steps and the forecast. Rows are solved ahead from the forecast
    and from steps that are over. With no table, every step is solved afresh.
    """
    loop = _Loop(plant, None if table is None else table.regular(), solves or Solves())
    if forecast:
        loop.scenarios.expect(forecast)
    last_seen: Floats | None = None
    for step in steps:
        loop.build_ahead(step.time_s, last_seen)
        plant.begin(step)
        stale = loop.stale_points(step)
        decision = loop.settle(stale, step.duration_s)
        last_seen = None if stale else step.inputs
        yield plant.finish(Control(decision.mode.value, decision.verified, decision.reason))
        if step.silence_s:
            loop.settle(loop.points, step.silence_s)


class _Loop:
    def __init__(self, plant: Plant, table: Table | None, solves: Solves) -> None:
        self._plant, site = plant, plant.site
        self._table, self._solves = table, solves
        self.scenarios, self._screen = Scenarios(site), Screen(site)
        self.points = tuple(point.name for point in site.inputs)
        self._max_age_s = np.array([point.max_age_s for point in site.inputs])
        # The clock moves by a whole step at a time, and a ramp may use all of it.
        self._core = Core(site, None if table is None else Library(table), ramp_window_s=inf)
        self._now_s = 0.0

    def build_ahead(self, time_s: float, present: Floats | None) -> None:
        """What the daemon does in the background, here between two steps."""
        if (table := self._table) is None:
            return
        due = self.scenarios.of_persistence(time_s, present)
        for inputs in due + self.scenarios.of_forecast(time_s, present):
            if table.has_hole_at(inputs):
                continue
            if not self._screen.passes_any(inputs, table.economical_targets(inputs)):
                table.add(solve_row(table.site, inputs))
                self._solves.rows_solved_ahead += 1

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
                self._core.accept(answer(plant.site, decision.variant, decision.solve_for))
                self._solves.re_solves += 1
                solved = True
                continue
            turns_safe = outlasts_hold and decision.mode is Mode.HOLD and not decision.verified
            if decision.settled and not turns_safe:
                break
        return decision
