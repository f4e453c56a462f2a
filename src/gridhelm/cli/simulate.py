"""`gridhelm simulate`: the plant alone, behind gateways on an MQTT broker."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from gridhelm.cli import runs
from gridhelm.cli.broker_options import broker_options
from gridhelm.cli.output import json_option, print_warnings
from gridhelm.cli.series_options import series_options
from gridhelm.models.series.options import SeriesOptions

if TYPE_CHECKING:
    from gridhelm.controller.broker import Broker


@click.command()
@click.argument("source", metavar="SITE")
@broker_options
@click.option(
    "--recording",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Play these conditions, restamped to the present, in place of made-up weather.",
)
@series_options
@runs.events_option
@runs.speed_option(1.0)
@runs.seed_option
@runs.seconds_option
@json_option
def simulate(
    source: str,
    broker: "Broker",
    recording: Path | None,
    series: SeriesOptions,
    events_file: Path | None,
    speed: float,
    seed: int,
    seconds: float | None,
    as_json: bool,
) -> None:
    """Play the grid of SITE for a controller: setpoints in, telemetry out.

    Runs until the recording ends, SIGTERM or Ctrl-C, and then prints its own count of broken
    limits. The daemon follows --speed if the site has `timing.follow_simulated_speed`.
    """
    import asyncio
    from contextlib import suppress
    from itertools import chain

    from gridhelm.controller.logs import configure_logging
    from gridhelm.models.grid.sources import load_site
    from gridhelm.simulators.event_file import read_events
    from gridhelm.simulators.live import LivePlant
    from gridhelm.simulators.recording import open_recording
    from gridhelm.simulators.steps import held_steps
    from gridhelm.simulators.weather import weather_steps

    site = load_site(source)
    events = read_events(site, events_file) if events_file else []
    if recording:
        readings = open_recording(site, [recording], series, lambda text: print_warnings([text]))
        click.echo(readings.counts, err=True)
        steps = held_steps(site, readings)
    else:
        steps = weather_steps(site, speed * runs.WEATHER_STEP_S, seed)
    configure_logging()
    live = LivePlant(site, broker, speed=speed, seed=seed, events=events)
    first = next(steps)

    async def play() -> None:
        live.plant.start_at(first.inputs)
        with suppress(TimeoutError):
            playing = live.run(chain([first], steps), forecasts=not recording)
            await asyncio.wait_for(playing, seconds)

    runs.run_until_signalled(play())
    if not live.has_connected:
        click.echo(f"error: the broker at {broker} was never reached", err=True)
    runs.report_and_exit(
        live.plant.summary, as_json=as_json, messages=live.messages, failed=not live.has_connected
    )
