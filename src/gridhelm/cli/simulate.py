"""`gridhelm simulate`: the plant alone, behind gateways on an MQTT broker."""

from pathlib import Path

import click

from gridhelm.cli import runs
from gridhelm.cli.output import json_option, print_warnings


@click.command()
@click.argument("source", metavar="SITE")
@click.option(
    "--broker",
    required=True,
    metavar="URL",
    envvar="GRIDHELM_BROKER",
    show_envvar=True,
    help="mqtt://[USER:PASSWORD@]HOST[:PORT]. Add ?version=5 for MQTT 5.",
)
@click.option(
    "--recording",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Play these conditions, restamped to the present, in place of made-up weather.",
)
@runs.speed_option(1.0)
@runs.seed_option
@runs.seconds_option
@json_option
def simulate(
    source: str,
    broker: str,
    recording: Path | None,
    speed: float,
    seed: int,
    seconds: float | None,
    as_json: bool,
) -> None:
    """Play the grid of SITE for a controller: setpoints in, telemetry out.

    Runs until the recording ends, SIGTERM or Ctrl-C, and then prints its own count of broken
    limits. Give `gridhelm run` the same --speed, or its ramps will lag behind the weather.
    """
    import asyncio
    from contextlib import suppress
    from itertools import chain

    from gridhelm.controller.logs import configure_logging
    from gridhelm.controller.mqtt import Broker
    from gridhelm.models.grid.sources import load_site
    from gridhelm.simulators.live import LivePlant
    from gridhelm.simulators.recording import read_recording
    from gridhelm.simulators.steps import held_steps
    from gridhelm.simulators.weather import weather_steps

    site, address = load_site(source), Broker.parse(broker)
    if recording:
        for _ in read_recording(site, [recording], lambda text: print_warnings([text])):
            pass  # A fault in the last row should not wait until the end of the run.
        steps = held_steps(site, read_recording(site, [recording]))
    else:
        steps = weather_steps(site, speed * runs.WEATHER_STEP_S, seed)
    configure_logging()
    live = LivePlant(site, address, speed=speed, seed=seed)
    first = next(steps)

    async def play() -> None:
        live.plant.start_at(first.inputs)
        with suppress(TimeoutError):
            playing = live.run(chain([first], steps), forecasts=not recording)
            await asyncio.wait_for(playing, seconds)

    runs.run_until_signalled(play())
    if not live.has_connected:
        click.echo(f"error: the broker at {address} was never reached", err=True)
    runs.report_and_exit(
        live.plant.summary, as_json=as_json, messages=live.messages, failed=not live.has_connected
    )
