"""`pfs restore`: put a backup in the place of the metadata."""

import subprocess
import sys
from pathlib import Path

import click

from pfsfuse.config import load_config
from pfsfuse.errors import UserError


@click.command()
@click.argument("path", metavar="CONFIG", type=click.Path(path_type=Path))
@click.argument(
    "file", metavar="[FILE]", required=False, type=click.Path(exists=True, dir_okay=False, path_type=Path)
)
def restore(path: Path, file: Path | None) -> None:
    """Replace the metadata with a backup.

    Without FILE, that is the newest automatic backup on the file servers. Run it on the metadata
    server's host, with every metadata server stopped. The backup goes into the database that CONFIG
    names, whichever it came from. What was there is set aside, not deleted.
    """
    program = [sys.executable, "-P", "-m", "pfsfuse.servers.metadata.maintenance.backup.restore"]
    command = [*program, str(load_config(path).path), *([str(file.absolute())] if file else [])]
    result = subprocess.run(command, stderr=subprocess.PIPE, text=True, errors="replace")
    if result.returncode:
        raise UserError(result.stderr.strip() or f"the restore ended with status {result.returncode}")
