"""`gridhelm replay`: recorded telemetry through the control core and the plant."""

from pathlib import Path

import click

from gridhelm.cli.output import json_option, print_warnings
from gridhelm.cli.runs import report_and_exit
from gridhelm.cli.table import state_option


@click.command()
@click.argument("source", metavar="SITE")
@click.argument(
    "files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path)
)
@state_option
@click.option("--no-table", is_flag=True, help="Solve every step afresh, for comparison.")
@json_option
def replay(
    source: str, files: tuple[Path, ...], state: Path | None, no_table: bool, as_json: bool
) -> None:
    """Show what gridhelm would have done with a recording.

    Each FILE is CSV with a `time` column and a column for each required point of SITE, which
    `gridhelm check SITE` lists. The exit status is 1 if a verified step broke a limit.
    """
    from gridhelm.cli.progress import built_table, progress_bar
    from gridhelm.lookup.store import default_folder
    from gridhelm.models.grid.sources import load_site
    from gridhelm.simulators.plant import Plant
    from gridhelm.simulators.recording import read_recording
    from gridhelm.simulators.replay import replay as replayed
    from gridhelm.simulators.steps import held_steps

    site = load_site(source)
    # A first pass finds any fault in the files before the long work starts.
    rows = sum(1 for _ in read_recording(site, files, lambda text: print_warnings([text])))
    table = None if no_table else built_table(site, state or default_folder(site))
    plant = Plant(site)
    with progress_bar("Replaying", rows) as show:
        for _ in replayed(plant, held_steps(site, read_recording(site, files)), table):
            show(plant.summary.steps, rows)
    report_and_exit(plant.summary, as_json=as_json)
