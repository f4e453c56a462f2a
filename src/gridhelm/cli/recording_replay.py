"""`gridhelm replay` when its files are recordings."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path
from typing import NoReturn

import click

from gridhelm.cli import runs
from gridhelm.cli.output import print_json, print_table, print_warnings
from gridhelm.cli.progress import built_library, built_table, progress_bar
from gridhelm.lookup.store import default_folder
from gridhelm.models.grid.site import Site
from gridhelm.models.planning.plan_file import read_plan
from gridhelm.simulators.event_file import read_events
from gridhelm.simulators.events import Switching
from gridhelm.simulators.forecaster import read_forecast
from gridhelm.simulators.plant import Plant
from gridhelm.simulators.recording import read_recording
from gridhelm.simulators.replay import Adherence, Solves, replay
from gridhelm.simulators.report.baselines import GRIDHELM, TITLES, Comparison, Outcome
from gridhelm.simulators.report.extent import extent_of
from gridhelm.simulators.report.outputs import followed, write_page
from gridhelm.simulators.report.traces import Traces
from gridhelm.simulators.steps import held_steps


@dataclass(frozen=True, kw_only=True)
class Request:
    files: tuple[Path, ...]
    state: Path | None
    forecast: Path | None
    plan: Path | None
    events: Path | None
    no_table: bool
    compare: bool
    report: Path | None
    csv: Path | None


def replay_recording(site: Site, request: Request, *, as_json: bool) -> NoReturn:
    # A first pass finds any fault in the files before the long work starts.
    outlook = read_forecast(site, request.forecast, _warn) if request.forecast else None
    plan = read_plan(request.plan, site) if request.plan else None
    events = tuple(read_events(site, request.events)) if request.events else ()
    plant, solves, adherence = Plant(site, events=events), Solves(), Adherence()
    extent = extent_of(held_steps(site, read_recording(site, request.files, _warn)))
    if outlook and (outlook.times_s[0] >= extent.end_s or outlook.times_s[-1] < extent.start_s):
        _warn(f"{request.forecast}: the forecast covers no time of the recording")

    folder, table, outages = request.state or default_folder(site), None, None
    if not request.no_table:
        table = built_table(site, folder)
        if extent.switches or plant.timeline.has(Switching):
            outages = built_library(site, folder).outage_tables
    compares = request.compare or request.report
    comparison = Comparison(plant, events, extent, table) if compares else None
    traces = Traces(plant, extent) if request.report else None
    results = replay(
        plant,
        islice(held_steps(site, read_recording(site, request.files)), extent.steps),
        table,
        outage_tables=outages,
        forecast=outlook,
        solves=solves,
        plan=plan,
        adherence=adherence,
    )
    with progress_bar("Replaying", extent.steps) as show:
        for _ in followed(results, site, comparison, traces, request.csv):
            show(plant.summary.steps, extent.steps)
    if plan and not adherence.planned_steps:
        _warn(f"{request.plan}: the plan covers no time of the recording")

    lines = runs.summary_lines(plant.summary, _solve_lines(solves, adherence if plan else None))
    if request.report and traces and comparison:
        write_page(request.report, traces, comparison, _file_lines(request) + lines)
    outcomes = comparison.outcomes() if comparison else {}
    if as_json:
        keys = runs.as_keys(plant.summary) | asdict(solves) | (asdict(adherence) if plan else {})
        compared = {name: runs.as_keys(outcome) for name, outcome in outcomes.items()}
        print_json(keys | ({"comparison": compared} if compared else {}))
    else:
        runs.print_summary(plant.summary, lines)
        _print_comparison(outcomes)
    raise SystemExit(1 if plant.summary.violations else 0)


def _solve_lines(solves: Solves, adherence: Adherence | None) -> list[tuple[str, str]]:
    ahead, missed = solves.rows_solved_ahead, solves.re_solves
    lines = [("Solves", f"{ahead:,} ahead of time, {missed:,} on the spot")]
    if adherence:
        outside, eased = adherence.steps_outside_wind_range, adherence.steps_with_plan_eased
        text = f"{outside:,} with wind outside its range, {eased:,} with it eased"
        lines.append(("Plan", f"{adherence.planned_steps:,} steps in it, {text}"))
    return lines


def _file_lines(request: Request) -> list[tuple[str, str]]:
    """Without their folders, since a page is passed on."""
    others = {"Forecast": request.forecast, "Plan file": request.plan, "Events": request.events}
    recording = ("Recording", ", ".join(path.name for path in request.files))
    return [recording, *((label, path.name) for label, path in others.items() if path)]


def _print_comparison(outcomes: Mapping[str, Outcome]) -> None:
    header = "Control", "Insecure steps", "Delivered", "In secure steps", "Curtailed", "Losses"
    rows = []
    for name, o in outcomes.items():
        mwh = o.wind_delivered_mwh, o.wind_delivered_securely_mwh, o.wind_curtailed_mwh
        cells = (f"{value:,.1f} MWh" for value in (*mwh, o.losses_mwh))
        rows.append([TITLES[name], f"{o.insecure_steps:,}", *cells])
    print_table("The same data under other control", header, rows)
    for name, outcome in outcomes.items():
        if name != GRIDHELM:
            click.echo(f"  {TITLES[name]}: {outcome.method}.")


def _warn(text: str) -> None:
    print_warnings([text])
