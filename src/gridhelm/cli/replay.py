"""`gridhelm replay`: recorded telemetry through the control core and the plant."""

from dataclasses import asdict
from pathlib import Path

import click

from gridhelm.cli.output import json_option, print_warnings
from gridhelm.cli.runs import events_option, report_and_exit
from gridhelm.cli.table import forecast_option, plan_option, state_option


@click.command()
@click.argument("source", metavar="SITE")
@click.argument(
    "files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path)
)
@state_option
@forecast_option
@plan_option
@events_option
@click.option("--no-table", is_flag=True, help="Solve every step afresh, for comparison.")
@json_option
def replay(
    source: str,
    files: tuple[Path, ...],
    state: Path | None,
    forecast: Path | None,
    plan_file: Path | None,
    events_file: Path | None,
    no_table: bool,
    as_json: bool,
) -> None:
    """Show what gridhelm would have done with a recording.

    Each FILE is CSV with a `time` column and a column for each required point of SITE, which
    `gridhelm check SITE` lists. The exit status is 1 if a verified step broke a limit.

    A FILE may also be a journal. Its decisions are then made again, and the exit status is 1 if
    any comes out differently.
    """
    from gridhelm.cli.journal_replay import replay_journals
    from gridhelm.cli.progress import built_library, built_table, progress_bar
    from gridhelm.controller.journal.schema import is_sqlite
    from gridhelm.lookup.store import default_folder
    from gridhelm.models.grid.sources import load_site
    from gridhelm.models.planning.plan_file import read_plan
    from gridhelm.simulators.event_file import read_events
    from gridhelm.simulators.events import Switching
    from gridhelm.simulators.forecaster import read_forecast
    from gridhelm.simulators.plant import Plant
    from gridhelm.simulators.recording import read_recording
    from gridhelm.simulators.replay import Adherence, Solves
    from gridhelm.simulators.replay import replay as replayed
    from gridhelm.simulators.steps import held_steps

    if forecast and no_table:
        raise click.UsageError(
            "--forecast builds rows of the table, so it cannot go with --no-table"
        )
    site = load_site(source)
    if any(map(is_sqlite, files)):
        if forecast or no_table or events_file or plan_file:
            raise click.UsageError(
                "a journal is replayed as it ran: drop --forecast, --plan, --events and --no-table"
            )
        replay_journals(site, files, as_json=as_json)
    # A first pass finds any fault in the files before the long work starts.
    outlook = read_forecast(site, forecast, _warn) if forecast else None
    plan, adherence = read_plan(plan_file, site) if plan_file else None, Adherence()
    plant = Plant(site, events=read_events(site, events_file) if events_file else ())
    rows, foreseen, switches = 0, False, plant.timeline.has(Switching)
    for reading in read_recording(site, files, _warn):
        rows += 1
        switches |= any(differs for _, differs in reading.switched)
        foreseen |= outlook is None or bool(
            outlook.times_s[0] <= reading.time_s <= outlook.times_s[-1]
        )
    if not foreseen:
        _warn(f"{forecast}: the forecast covers no time of the recording")
    folder, solves = state or default_folder(site), Solves()
    table = None if no_table else built_table(site, folder)
    outages = built_library(site, folder).outage_tables if switches and not no_table else None
    steps = held_steps(site, read_recording(site, files))
    with progress_bar("Replaying", rows) as show:
        for _ in replayed(
            plant,
            steps,
            table,
            outage_tables=outages,
            forecast=outlook,
            solves=solves,
            plan=plan,
            adherence=adherence,
        ):
            show(plant.summary.steps, rows)
    if plan and not adherence.planned_steps:
        _warn(f"{plan_file}: the plan covers no time of the recording")
    counts = asdict(solves) | (asdict(adherence) if plan else {})
    report_and_exit(plant.summary, as_json=as_json, solves=counts)


def _warn(text: str) -> None:
    print_warnings([text])
