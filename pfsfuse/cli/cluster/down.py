"""`pfs down`: stop what `pfs up` started."""

from pathlib import Path

import click

from pfsfuse.cli.cluster import _local
from pfsfuse.errors import UserError


@click.command()
@click.argument(
    "directory", metavar="DIR", type=click.Path(file_okay=False, resolve_path=True, path_type=Path)
)
def down(directory: Path) -> None:
    """Stop the cluster in DIR. Its data stays."""
    if not (directory / _local.CONFIG_NAME).exists() and not (directory / "run" / "lock").exists():
        raise UserError(f"{directory} holds no cluster: it has no {_local.CONFIG_NAME}")
    with _local.locked(directory):
        stopped = _local.stop_all(directory)
    click.echo(f"Stopped the cluster in {directory}." if stopped else "No server was running.")
