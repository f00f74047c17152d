"""`pfs scrub`: verify every stored block."""

from pathlib import Path

import click

from pfsfuse.cli.maintenance._progress import check
from pfsfuse.config import load_config
from pfsfuse.monitoring.text import size
from pfsfuse.protocol.messages.maintenance import StartScrub


@click.command()
@click.argument("path", metavar="CONFIG", type=click.Path(path_type=Path))
def scrub(path: Path) -> int:
    """Verify all data, and repair bad blocks from other replicas.

    The cluster stays in use. Exits with 0 if no bad block remains.
    """
    config = load_config(path)
    return check(
        config, StartScrub(), "Verifying", lambda last: f"Verified {size(last.done_bytes)} of blocks"
    )
