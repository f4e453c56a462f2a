"""`gridhelm flow`."""

import sys

import click

from gridhelm.cli.output import json_option, print_json, print_warnings
from gridhelm.cli.result_tables import print_flow


@click.command()
@click.argument("grid")
@click.option("--q-limits", is_flag=True, help="Let regulators leave their voltage at a Q limit.")
@json_option
def flow(grid: str, q_limits: bool, as_json: bool) -> None:
    """Solve the exact AC/DC power flow of GRID."""
    from gridhelm.models.grid.sources import load_grid
    from gridhelm.models.studies.flow import power_flow

    result = power_flow(load_grid(grid), q_limits=q_limits)
    print_warnings(result.warnings)
    (print_json if as_json else print_flow)(result)
    sys.exit(result.status != "solved")
