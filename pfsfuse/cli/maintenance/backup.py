"""`pfs backup`: a snapshot of a running cluster's metadata."""

import os
import tempfile
from pathlib import Path

import click

from pfsfuse.cli.maintenance._progress import follow
from pfsfuse.config import load_config
from pfsfuse.errors import UserError
from pfsfuse.protocol.backup_format import MAGIC, BackupReader
from pfsfuse.protocol.messages.maintenance import StartBackup
from pfsfuse.system.files import sync_directory


@click.command()
@click.argument("path", metavar="CONFIG", type=click.Path(path_type=Path))
@click.argument("file", metavar="FILE", type=click.Path(dir_okay=False, resolve_path=True, path_type=Path))
def backup(path: Path, file: Path) -> None:
    """Save the metadata of a running cluster to FILE.

    File data is not included. An earlier backup in FILE is replaced only by a complete one.
    """
    config = load_config(path)
    if file.exists() and not _may_replace(file):
        raise UserError(f"{file} exists and is not a pfsfuse backup; choose another name")
    try:
        descriptor, draft = tempfile.mkstemp(prefix=".pfs-backup.", dir=file.parent)
    except OSError as error:
        raise UserError(f"cannot write in {file.parent}: {error.strerror}") from None
    try:
        with open(descriptor, "w+b") as output:
            last = follow(config, StartBackup(), lambda progress: output.write(progress.data))
            output.flush()
            os.fsync(descriptor)
            BackupReader(output, "the new backup")
        os.replace(draft, file)
    finally:
        Path(draft).unlink(missing_ok=True)
    sync_directory(file.parent)
    click.echo(f"Saved {last.inodes} inodes to {file}.")


def _may_replace(file: Path) -> bool:
    if not file.is_file():
        return False
    with file.open("rb") as old:
        return old.read(len(MAGIC)) in (MAGIC, b"")
