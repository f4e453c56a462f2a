"""The read-only HTTP endpoints, on loopback."""

import errno
import os
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import structlog
from aiohttp import web
from pydantic import TypeAdapter

from gridhelm.controller.metrics import Metrics
from gridhelm.controller.view import View
from gridhelm.models.errors import InputError

HOST = "127.0.0.1"
DEFAULT_PORT = 8480

_EXPOSITION = "text/plain; version=0.0.4; charset=utf-8"
_VIEW = TypeAdapter(View)

log = structlog.get_logger()


def listen(port: int | None) -> socket.socket:
    """Take the port; 0 is any free one. With None, the default port or else any free one."""
    try:
        return socket.create_server((HOST, DEFAULT_PORT if port is None else port))
    except OSError as error:
        if port is None:
            log.warning("default_http_port_busy", port=DEFAULT_PORT)
            return listen(0)
        in_use = error.errno == errno.EADDRINUSE
        cause = "it is already in use" if in_use else os.strerror(error.errno or 0)
        advice = "choose another with --http-port, or 0 for any free one"
        raise InputError.at(f"HTTP port {port}", f"{cause}; {advice}") from None


@asynccontextmanager
async def serve_http(
    listener: socket.socket, view: Callable[[], View], metrics: Metrics
) -> AsyncIterator[None]:
    runner = web.AppRunner(_application(view, metrics), access_log=None, shutdown_timeout=1.0)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield
    finally:
        await runner.cleanup()


def _application(view: Callable[[], View], metrics: Metrics) -> web.Application:
    async def index(request: web.Request) -> web.Response:
        return web.Response(text="gridhelm\n\n" + "\n".join(endpoints) + "\n")

    async def exposition(request: web.Request) -> web.Response:
        return web.Response(body=metrics.exposition(), headers={"Content-Type": _EXPOSITION})

    async def health(request: web.Request) -> web.Response:
        return _probe(view().healthy, "the control loop is not completing its cycles")

    async def readiness(request: web.Request) -> web.Response:
        now = view()
        return _probe(now.ready, now.state if now.broker_connected else "no broker")

    async def state(request: web.Request) -> web.Response:
        body, headers = _VIEW.dump_json(view()), {"Cache-Control": "no-store"}
        return web.Response(body=body, content_type="application/json", headers=headers)

    endpoints = {
        "/api/state": state,
        "/metrics": exposition,
        "/healthz": health,
        "/readyz": readiness,
    }
    application = web.Application()
    application.add_routes(web.get(path, get) for path, get in {"/": index, **endpoints}.items())
    return application


def _probe(passed: bool, otherwise: str) -> web.Response:
    return web.Response(text="ok\n") if passed else web.Response(status=503, text=f"{otherwise}\n")
