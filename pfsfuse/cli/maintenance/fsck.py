"""`pfs fsck`: check a running cluster."""

from pathlib import Path

import click

from pfsfuse.cli.maintenance._progress import check
from pfsfuse.config import load_config
from pfsfuse.protocol.messages.maintenance import StartFsck


@click.command()
@click.argument("path", metavar="CONFIG", type=click.Path(path_type=Path))
@click.option("--repair", is_flag=True, help="Repair what can be repaired without losing a file's content.")
def fsck(path: Path, repair: bool) -> int:
    """Check links, sizes, and missing and orphaned objects.

    The cluster stays in use. Exits with 0 if no problem remains.
    """
    return check(
        load_config(path), StartFsck(repair), "Checking", lambda last: f"Checked {last.inodes} inodes"
    )
