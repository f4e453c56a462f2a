"""Where the core's targets come from: a fresh solve, then the table; and when to ask for one."""

from collections.abc import Iterator

import numpy as np

from gridhelm.controller.decision import Lookup
from gridhelm.lookup.rows import Row
from gridhelm.lookup.table import Table
from gridhelm.models.arrays import Floats
from gridhelm.models.grid.site_model import SiteModel

_RETRY_FAILED_AFTER_S = 1.0
_RETRY_SAME_AFTER_S = 10.0
_UNCURTAILED_WITHIN_MW = 0.02


class Targets:
    def __init__(self, model: SiteModel, table: Table | None) -> None:
        self._model, self._table = model, table
        self._answer: Row | None = None
        self._answered_s: float | None = None  # None until a decision has seen the answer

    def accept(self, row: Row) -> None:
        self._answer, self._answered_s = row, None
        if self._table is not None:
            self._table.add(row)

    def candidates(self, inputs: Floats, now_s: float) -> Iterator[tuple[Floats, Lookup]]:
        """Targets to try, best first, each with what the table is to be credited with."""
        unseen = self._answer is not None and self._answered_s is None
        if unseen:
            self._answered_s = now_s
            yield from self._from_the_answer(inputs)
        if self._table is not None:
            for target in self._table.targets(inputs):
                yield target, Lookup.HIT
        if not unseen and self._was_solved_for(inputs):
            yield from self._from_the_answer(inputs)

    def worth_solving(self, inputs: Floats, now_s: float) -> bool:
        """A solve that has just failed, or was for these very inputs, is not repeated at once."""
        if self._answer is None or self._answered_s is None:
            return True
        age_s = now_s - self._answered_s
        if self._was_solved_for(inputs):
            return age_s >= _RETRY_SAME_AFTER_S
        return self._answer.setpoints is not None or age_s >= _RETRY_FAILED_AFTER_S

    def forget_failure(self) -> None:
        if self.failure:
            self._answer = None

    @property
    def failure(self) -> str:
        """Why the last solve found nothing, if it did not."""
        return self._answer.reason if self._answer and self._answer.setpoints is None else ""

    def _was_solved_for(self, inputs: Floats) -> bool:
        return self._answer is not None and np.array_equal(self._answer.inputs, inputs)

    def _from_the_answer(self, inputs: Floats) -> Iterator[tuple[Floats, Lookup]]:
        """The wind has moved during the solve, and a farm that was not curtailed moves with it."""
        model, answer = self._model, self._answer
        if answer is None or answer.setpoints is None:
            return
        target, available = answer.setpoints.copy(), model.available_mw(inputs)
        output = target[model.wind_channels]
        free = output >= model.available_mw(answer.inputs) - _UNCURTAILED_WITHIN_MW
        target[model.wind_channels] = np.where(free, available, np.minimum(output, available))
        yield target, Lookup.NOT_ASKED
