"""Open consoles against none"""

import multiprocessing
import os
import socket
import time
from contextlib import ExitStack, nullcontext
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np

from benchmarks.daemon import MAIN, METERS, unix_s
from benchmarks.measuring import Figure
from benchmarks.rig import small_site_rig, telemetry
from gridhelm.models.grid.site import Site
from tests.support.brokers import Listener, wait_until
from tests.support.daemon import Daemon, repeating

CONSOLES, PAGE_PERIOD_S = 10, 0.5
ROUNDS, SPELL_S = 40, 2.0
GAP_S = (0.055, 0.065)  # between messages: just clear of the limit of 20 decisions a second


def stalled_console(port: int) -> socket.socket:
    """It asks for more than its buffer holds, and reads nothing."""
    connection = socket.socket()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    connection.connect(("127.0.0.1", port))
    connection.sendall(b"GET /api/live HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n" * 20)
    return connection


def consoles(port: int, watching, frames) -> None:
    """In a process of its own, which gives way: real browsers are on other machines."""
    os.nice(19)
    pages = [HTTPConnection("127.0.0.1", port) for _ in range(CONSOLES - 1)]
    while True:
        for page in pages:
            time.sleep(-time.monotonic() % (PAGE_PERIOD_S / len(pages)))
            if watching.value:
                page.request("GET", "/api/live")
                frames.value += b'"flows":{' in page.getresponse().read()


def spell_ms(site: Site, listener: Listener, random: np.random.Generator) -> list[float]:
    """From the stamp of each telemetry message to that of the first setpoints that answer it."""
    inputs, start = [point.nominal for point in site.inputs], len(listener.heard)
    began_s = time.time()
    while time.time() < began_s + SPELL_S:
        inputs[0] = 20 + 4 * np.sin(time.time() / 5)  # within the table
        listener.publish(METERS, telemetry(site, inputs), qos=0)
        time.sleep(random.uniform(*GAP_S))
    answered: dict[float, float] = {}
    for body in listener.bodies(MAIN, start):
        answered.setdefault(unix_s(body["telemetry_ts"]), unix_s(body["ts"]))
    return [1e3 * (sent_s - asked_s) for asked_s, sent_s in answered.items() if asked_s >= began_s]


def latencies_ms(site: Site, listener: Listener, port: int) -> tuple[list, list, float]:
    """Spells without and with consoles take turns, so that both meet the same noise."""
    context, random = multiprocessing.get_context("spawn"), np.random.default_rng(0)
    watching, frames = context.Value("b", False, lock=False), context.Value("i", 0, lock=False)
    viewers = context.Process(target=consoles, args=(port, watching, frames), daemon=True)
    viewers.start()
    watching.value = True
    while not frames.value and viewers.is_alive():
        spell_ms(site, listener, random)
    taken, frames.value = {False: [], True: []}, 0
    for _ in range(ROUNDS):
        for watched in random.permutation([False, True]).tolist():
            watching.value = watched
            with stalled_console(port) if watched else nullcontext():
                taken[watched] += spell_ms(site, listener, random)
    viewers.kill()
    return taken[False], taken[True], frames.value / (ROUNDS * SPELL_S * (CONSOLES - 1))


def run() -> list[Figure]:
    """On ieee30 with a tiny table, so that nothing is being built meanwhile."""
    with ExitStack() as stack:
        folder, path, site, broker, listener = small_site_rig(stack, MAIN)
        nominal = [point.nominal for point in site.inputs]
        with repeating(lambda: listener.publish(METERS, telemetry(site, nominal), qos=0)):
            daemon = stack.enter_context(Daemon(path, broker.url, folder))
            listener.wait_for(MAIN, verified=True)
            wait_until(lambda: not daemon.state()["table_pending_rows"])
        port = urlsplit(daemon.logged("starting")["http"]).port
        alone, watched, frames_per_s = latencies_ms(site, listener, port)
    work, peer = "ten consoles, one stalled", "no console"
    medians, tails = np.transpose([np.percentile(ms, [50, 99]) for ms in (watched, alone)])
    return [
        Figure(f"{work}: decisions", len(watched), "", peer, len(alone)),
        Figure(f"{work}: frames to each of the nine", frames_per_s, "/s"),
        Figure(f"{work}: median latency", medians[0], "ms", peer, medians[1]),
        Figure(f"{work}: latency, 99th percentile", tails[0], "ms", peer, tails[1], at_most=1.2),
    ]
