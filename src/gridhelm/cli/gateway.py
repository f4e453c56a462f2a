"""`gridhelm gateway`: one subcommand for each protocol."""

import click


@click.group(commands=[])
def gateway() -> None:
    """Connect a site's equipment to gridhelm's messages."""
