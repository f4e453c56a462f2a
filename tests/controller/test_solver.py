import asyncio

import numpy as np
import psutil
import pytest

from gridhelm.controller import solver
from gridhelm.controller.metrics import Metrics
from gridhelm.controller.solver import Resolver, SolverError, Worker
from gridhelm.lookup.rows import Row
from tests.support import faulty_solver
from tests.support.brokers import wait_until
from tests.support.faulty_solver import CRASH, ERROR, HANG, NO_SOLUTION
from tests.support.wiring import WIRED_SITE


def test_a_worker_that_crashes_hangs_or_errs_is_replaced(monkeypatch):
    monkeypatch.setattr(solver, "WARM_TIMEOUT_S", 0.2)
    monkeypatch.setattr(solver, "TIMEOUT_PER_SOLVE", 0.0)

    async def process_ids(worker):
        async def process_id():
            return int((await worker.solve(np.zeros(1))).setpoints[0])

        seen = [await process_id()]
        for fault, cause in [(HANG, "no answer"), (CRASH, "worker failed"), (ERROR, "panic")]:
            with pytest.raises(SolverError, match=cause):
                await worker.solve(np.array([fault]))
            monkeypatch.setattr(solver, "WARM_TIMEOUT_S", 60.0)
            seen.append(await process_id())
        assert (await worker.solve(np.array([NO_SOLUTION]))).reason == "infeasible"
        assert await process_id() == seen[-1]
        return seen

    with Worker(WIRED_SITE, solve=faulty_solver.solve) as worker:
        seen = asyncio.run(process_ids(worker))
    assert len(set(seen)) == 4
    wait_until(lambda: not any(map(psutil.pid_exists, seen)), "the workers to end")


class SteppedWorker:
    def __init__(self):
        self.asked, self.outcomes = asyncio.Queue(), asyncio.Queue()

    async def solve(self, inputs):
        self.asked.put_nowait(inputs[0])
        if error := await self.outcomes.get():
            raise error
        return Row(inputs, inputs)


def test_the_newest_request_wins_and_a_failure_is_an_alarm_until_mended():
    async def scenario():
        worker, answers = SteppedWorker(), asyncio.Queue()
        resolver = Resolver(worker, np.zeros(1), Metrics())
        task = asyncio.create_task(resolver.run(answers.put_nowait))
        assert await worker.asked.get() == 0
        assert not resolver.warmed_up.is_set()
        for value in (1.0, 2.0, 3.0):
            resolver.request(np.array([value]))
        worker.outcomes.put_nowait(None)
        assert await worker.asked.get() == 3

        worker.outcomes.put_nowait(SolverError("died"))
        assert await worker.asked.get() == 0
        assert [condition.detail for condition in resolver.conditions()] == ["died"]
        resolver.request(np.array([4.0]))
        worker.outcomes.put_nowait(None)
        worker.outcomes.put_nowait(None)
        assert (await answers.get()).inputs[0] == 4
        assert not list(resolver.conditions())
        task.cancel()

    asyncio.run(scenario())
