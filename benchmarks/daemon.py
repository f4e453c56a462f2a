"""The running daemon"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import psutil

from benchmarks.decisions import wandering_inputs
from benchmarks.measuring import Figure, limited
from gridhelm.cli.progress import built_table
from gridhelm.lookup.store import default_folder
from gridhelm.models.grid.site import Site
from gridhelm.models.grid.sources import load_site
from tests.support.brokers import Listener, Mosquitto


@contextmanager
def running_daemon(site: Site, listener: Listener, url: str) -> Iterator[psutil.Process]:
    command = [sys.executable, "-m", "gridhelm", "run", site.name, "--broker", url]
    with subprocess.Popen([*command, "--http-port", "0"], stderr=subprocess.DEVNULL) as daemon:
        try:
            listener.wait_for(f"gridhelm/{site.name}/status", state="online")
            yield psutil.Process(daemon.pid)
        finally:
            daemon.terminate()


def telemetry(site: Site, inputs) -> bytes:
    values = {point.name: float(value) for point, value in zip(site.inputs, inputs, strict=True)}
    return json.dumps({"ts": datetime.now(UTC).isoformat(), "values": values}).encode()


def run() -> Iterator[Figure]:
    site = load_site("ieee30")
    built_table(site, default_folder(site))
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(Path(folder)) as broker,
        Listener(broker.port) as listener,
        running_daemon(site, listener, broker.url) as daemon,
    ):
        for inputs in wandering_inputs(site, 200):
            listener.publish(f"gridhelm/{site.name}/telemetry/bench", telemetry(site, inputs))
            time.sleep(0.05)
        own_mb = daemon.memory_info().rss / 1e6
        workers_mb = sum(child.memory_info().rss for child in daemon.children(recursive=True)) / 1e6
    yield Figure("ieee30: resident memory, main process", own_mb, "MB")
    yield limited("ieee30: resident memory, with its workers", own_mb + workers_mb, "MB", 300)
