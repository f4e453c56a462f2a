"""Keeps the dispatch table complete and saved while the control loop uses it."""

import asyncio
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import structlog

from gridhelm.controller.alarms import AlarmName, Condition
from gridhelm.controller.solver import FIRST_RETRY_S, SolverError, Worker
from gridhelm.lookup.store import open_table, save_table
from gridhelm.models.arrays import Floats
from gridhelm.models.errors import InputError
from gridhelm.models.grid.site import Site

SAVE_EVERY_S = 30.0
MOST_FAILURES_IN_A_ROW = 5

log = structlog.get_logger()


class Upkeep:
    """Only the event loop touches `table`; a save works on a copy, in a thread."""

    def __init__(self, site: Site, folder: Path) -> None:
        _require_writable(folder)
        self.table = open_table(site, folder, lambda why: log.warning("table_not_used", cause=why))
        self.pending_rows = len(self.table.pending())
        self._folder = folder
        self._saved = self.table.rows()
        self._save_failure = ""
        self._saving = asyncio.Lock()

    async def build(self, worker: Worker, present_inputs: Callable[[], Floats]) -> None:
        """Solve the missing rows of the lattice, nearest to the present state first."""
        if not self.pending_rows:
            return
        log.info("table_building", rows=self.pending_rows)
        failures = 0
        for inputs in nearest_first(np.array(self.table.pending()), present_inputs):
            try:
                self.table.add(await worker.solve(inputs))
            except SolverError as error:
                # Not a hole: the fault may pass, so the next start tries this row again.
                log.warning("table_row_skipped", cause=str(error))
                if (failures := failures + 1) == MOST_FAILURES_IN_A_ROW:
                    break
                await asyncio.sleep(FIRST_RETRY_S * 2**failures)
            else:
                failures, self.pending_rows = 0, self.pending_rows - 1
        log.info("table_built", rows=len(self.table), missing=self.pending_rows)
        await self.save()

    async def save_now_and_then(self) -> None:
        while True:
            await asyncio.sleep(SAVE_EVERY_S)
            await self.save()

    async def save(self) -> None:
        async with self._saving:
            rows = self.table.rows()
            if rows == self._saved:  # Rows compare by identity.
                return
            try:
                await asyncio.to_thread(save_table, self.table.snapshot(), self._folder)
            except OSError as error:
                self._save_failure = f"{self._folder}: {error.strerror or error}"
                log.error("table_not_saved", cause=self._save_failure)
            else:
                self._saved, self._save_failure = rows, ""

    def conditions(self) -> Iterator[Condition]:
        if self._save_failure:
            yield Condition(AlarmName.TABLE_NOT_SAVED, self._save_failure)


def nearest_first(nodes: Floats, present: Callable[[], Floats]) -> Iterator[Floats]:
    """Each node once, always the nearest to where `present` is by then."""
    span = np.ptp(nodes, axis=0)
    span[span == 0] = 1.0
    while len(nodes):
        nearest = int(np.square((nodes - present()) / span).sum(axis=1).argmin())
        yield nodes[nearest].copy()
        nodes = np.delete(nodes, nearest, axis=0)


def _require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = f"cannot be used as the state folder ({error.strerror}); choose one with --state"
        raise InputError.at(folder, cause) from None
