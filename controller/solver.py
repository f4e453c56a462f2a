"""Solving in other processes, so that the control loop never waits for a solver."""

import asyncio
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn, Self, TypeVar

import structlog

from gridhelm.controller.alarms import AlarmName, Condition
from gridhelm.controller.metrics import Metrics
from gridhelm.lookup.ahead import row_unless_served
from gridhelm.lookup.build import RowSolver
from gridhelm.lookup.pool import worker_pool
from gridhelm.lookup.rows import Row, solve_row
from gridhelm.models.arrays import Floats
from gridhelm.models.grid.site import Site

COLD_TIMEOUT_S = 120.0  # A first solve imports the solver and builds the problem.
WARM_TIMEOUT_S = 15.0
TIMEOUT_PER_SOLVE = 5.0  # times the last solve, where that is longer
FIRST_RETRY_S, LAST_RETRY_S = 0.2, 10.0

_Answer = TypeVar("_Answer", bound=Row | None)

log = structlog.get_logger()


class SolverError(Exception):
    """The solver gave no answer. That says nothing about whether a solution exists."""


class Worker:
    """One solver process, which is replaced if it crashes or hangs. It ends with its `with`.

    Callers take turns in the order in which they ask. The table's builder asks for one row at a
    time, so a re-solve waits for one row at most.
    """

    def __init__(self, site: Site, *, solve: RowSolver = solve_row) -> None:
        self._site, self._solve = site, solve
        self._pool = worker_pool(1)
        self._turn = asyncio.Lock()
        self._timeout_s = COLD_TIMEOUT_S

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._pool.kill_workers()
        self._pool.shutdown()

    async def solve(self, inputs: Floats) -> Row:
        return await self._run(self._solve, inputs)

    async def solve_unless_served(self, inputs: Floats, targets: Sequence[Floats]) -> Row | None:
        """None if one of these targets is secure. The checks, too, stay off the event loop."""
        return await self._run(row_unless_served, inputs, targets)

    async def _run(self, task: Callable[..., _Answer], *arguments: object) -> _Answer:
        async with self._turn:
            started_s = time.monotonic()
            try:
                async with asyncio.timeout(self._timeout_s):
                    row = await asyncio.wrap_future(self._pool.submit(task, self._site, *arguments))
            except TimeoutError:
                self._replace(f"no answer within {self._timeout_s:.0f} s")
            except Exception as error:
                self._replace(f"the worker failed: {error!r}")
            if row is not None:
                if row.reason.startswith("solver error"):
                    self._replace(row.reason)
                # A large site's slow solves are no hang.
                took_s = time.monotonic() - started_s
                self._timeout_s = max(WARM_TIMEOUT_S, TIMEOUT_PER_SOLVE * took_s)
            return row

    def _replace(self, cause: str) -> NoReturn:
        self._pool.kill_workers()
        self._timeout_s = COLD_TIMEOUT_S
        raise SolverError(cause)


class Resolver:
    """Answers the core's requests one at a time. Of those that wait, only the newest is solved."""

    def __init__(self, worker: Worker, nominal_inputs: Floats, metrics: Metrics) -> None:
        self.warmed_up = asyncio.Event()
        self._worker, self._nominal_inputs, self._metrics = worker, nominal_inputs, metrics
        self._wanted: Floats | None = None
        self._asked = asyncio.Event()
        self._failure = ""

    def request(self, inputs: Floats | None) -> None:
        """Replace the waiting request. None withdraws it."""
        self._wanted = inputs
        if inputs is not None:
            self._asked.set()

    async def run(self, on_answer: Callable[[Row], None]) -> None:
        await self._warm_up()
        while True:
            await self._asked.wait()
            self._asked.clear()
            if self._wanted is None:
                continue
            row = await self._solve(self._wanted)
            if row is None:
                await self._warm_up()
            else:
                # Requests made meanwhile did not know this answer; the core repeats any it needs.
                self._wanted = None
                on_answer(row)

    def conditions(self) -> Iterator[Condition]:
        if self._failure:
            yield Condition(AlarmName.SOLVER_FAILURE, self._failure)

    async def _warm_up(self) -> None:
        delay_s = FIRST_RETRY_S
        while True:
            try:
                await self._worker.solve(self._nominal_inputs)
            except SolverError as error:
                self._fail(error)
            else:
                self._failure = ""
                return
            finally:
                # Even without a solver, the table can serve and the alarm must be heard.
                self.warmed_up.set()
            await asyncio.sleep(delay_s)
            delay_s = min(2 * delay_s, LAST_RETRY_S)
            if self._wanted is not None:
                return

    async def _solve(self, inputs: Floats) -> Row | None:
        try:
            with self._metrics.solve_seconds.time():
                row = await self._worker.solve(inputs)
        except SolverError as error:
            self._fail(error)
            return None
        self._failure = ""
        self._metrics.solves.labels("no_solution" if row.setpoints is None else "solved").inc()
        return row

    def _fail(self, error: SolverError) -> None:
        self._failure = str(error)[:300]
        self._metrics.solves.labels("failed").inc()
        log.error("solver_replaced", cause=self._failure)
