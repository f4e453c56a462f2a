"""gridhelm run: the daemon."""

import math
import signal
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gridhelm.cli.table import state_option
from gridhelm.models.errors import InputError

if TYPE_CHECKING:
    from gridhelm.controller.service import Options
    from gridhelm.models.grid.site import Site

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


@click.command()
@click.argument("site")
@click.option(
    "--broker",
    required=True,
    metavar="URL",
    envvar="GRIDHELM_BROKER",
    show_envvar=True,
    help="mqtt://[USER:PASSWORD@]HOST[:PORT]. Add ?version=5 for MQTT 5.",
)
@state_option
@click.option(
    "--http-port",
    type=click.IntRange(0, 65535),
    metavar="P",
    help="The loopback port for metrics and state; 0 picks a free one.  [default: 8480, if free]",
)
@click.option("--shadow", is_flag=True, help="Decide, but send nothing to the gateways.")
@click.option(
    "--speed",
    type=float,
    default=1.0,
    metavar="X",
    help="Multiply the ramp rates, to match a sped-up plant. For simulation only.",
)
@click.option(
    "--log-level",
    type=click.Choice(["info", "warning", "error"], case_sensitive=False),
    default="info",
    show_default=True,
    help="The least that is logged.",
)
def run(
    site: str,
    broker: str,
    state: Path | None,
    http_port: int | None,
    shadow: bool,
    speed: float,
    log_level: str,
) -> None:
    """Control SITE: telemetry in, verified setpoints out.

    Runs until SIGTERM or Ctrl-C. Logs go to standard error, as JSON unless that is a terminal.
    """
    from gridhelm.controller.mqtt import Broker

    if not 0 < speed < math.inf:
        raise InputError.at("--speed", "must be a finite number above 0")
    address = Broker.parse(broker)
    # Until the event loop takes the signals over, there is nothing to clean up.
    for number in _STOP_SIGNALS:
        signal.signal(number, _leave)

    import asyncio

    from gridhelm.controller.logs import configure_logging
    from gridhelm.controller.service import Options
    from gridhelm.models.grid.sources import load_site

    options = Options(broker=address, state=state, http_port=http_port, shadow=shadow, speed=speed)
    configure_logging(log_level)
    asyncio.run(_until_signalled(load_site(site), options))


def _leave(*_: object) -> None:
    raise SystemExit(0)


async def _until_signalled(site: "Site", options: "Options") -> None:
    import asyncio

    from gridhelm.controller.service import serve

    stop = asyncio.Event()
    for number in _STOP_SIGNALS:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with serve(site, options):
        await stop.wait()
