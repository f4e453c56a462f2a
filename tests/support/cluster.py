"""A real Dask scheduler and its worker processes, on loopback."""

import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.support.brokers import free_port, is_listening, wait_until

_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@contextmanager
def _running(role, *arguments):
    command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *arguments, *_LOOPBACK]
    root = Path(__file__).parents[2]  # so that workers can import the tests' tasks
    with subprocess.Popen(command, cwd=root, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


class Dask(ExitStack):
    def __init__(self, folder, workers=2):
        super().__init__()
        self._folder, self._count, self._port = folder, workers, free_port()
        self.url = f"tcp://127.0.0.1:{self._port}"

    def __enter__(self):
        from distributed import Client

        with ExitStack() as stack:
            self.scheduler = stack.enter_context(_running("scheduler", "--port", str(self._port)))
            wait_until(lambda: is_listening(self._port), "the scheduler")
            flags = ("--no-nanny", "--nthreads", "1", "--local-directory", str(self._folder))
            self.workers = [
                stack.enter_context(_running("worker", self.url, *flags))
                for _ in range(self._count)
            ]
            self.client = stack.enter_context(Client(self.url, set_as_default=False))
            wait_until(lambda: len(self.client.nthreads()) == self._count, "the workers")
            self.push(stack.pop_all())
        return self

    def kill_a_busy_worker(self):
        """Wait until one has a task other than the very first, and kill it."""
        pids, seen = self.client.run(os.getpid), set()

        def busy():
            for address, tasks in self.client.processing().items():
                if tasks and seen and not seen.issuperset(tasks):
                    return address
                seen.update(tasks)
            return None

        pid = pids[wait_until(busy, "a busy worker", timeout_s=180)]
        next(worker for worker in self.workers if worker.pid == pid).kill()
