"""`pfs quota`"""

import contextlib
import json
import os
from pathlib import Path

import click

from pfsfuse.cli._options import directory_argument, json_option
from pfsfuse.cli._values import parsed_by
from pfsfuse.config.values import parse_count, parse_size
from pfsfuse.monitoring import text
from pfsfuse.mount.commands import wire
from pfsfuse.mount.commands.caller_side import end_on_interrupt, mounted_directory
from pfsfuse.protocol.messages.quotas import QuotaList, QuotaUse


@click.group()
def quota() -> None:
    """Set, show and remove the limits of a directory's tree.

    DIR is in a mount. Only root may set or remove a quota.
    """


@quota.command("set")
@directory_argument
@click.option("--bytes", "max_bytes", type=parsed_by(parse_size), metavar="SIZE", help="Such as 500GiB.")
@click.option("--files", "max_files", type=parsed_by(parse_count), metavar="N", help="Directories count too.")
def set_(directory: Path, max_bytes: int | None, max_files: int | None) -> None:
    """Limit the bytes and the files below DIR.

    A limit that is not given stays as it is. A quota without limits only counts.
    """
    end_on_interrupt()
    with mounted_directory(directory, f"set a quota on {directory}") as mounted:
        mounted.change(wire.SetQuota(max_bytes, max_files))


@quota.command()
@directory_argument
@json_option
def show(directory: Path, as_json: bool) -> None:
    """Show the use and limits of DIR's quota, and of those above it."""
    with mounted_directory(directory, f"show the quota of {directory}") as mounted:
        uses = mounted.ask(wire.ListQuotas(), QuotaList).quotas
        paths = _paths_in_mount(directory, os.fstat(mounted.descriptor).st_dev)
    if as_json:
        click.echo(json.dumps({"quotas": [_as_json(use, paths.get(use.ino)) for use in uses]}, indent=2))
    elif uses:
        head = "DIRECTORY", "BYTES", "LIMIT", "FILES", "LIMIT"
        click.echo(text.table(head, [_as_row(use, paths.get(use.ino)) for use in uses], (0,)))
    else:
        click.echo(text.printable(f"{directory} is under no quota."))


@quota.command()
@directory_argument
def remove(directory: Path) -> None:
    """Remove DIR's own quota."""
    with mounted_directory(directory, f"remove the quota of {directory}") as mounted:
        mounted.change(wire.RemoveQuota())


def _paths_in_mount(directory: Path, device: int) -> dict[int, str]:
    """By inode number, the paths of the directory and of those above it."""
    paths, real = dict[int, str](), directory.resolve()
    for path in real, *real.parents:
        with contextlib.suppress(OSError):
            if (status := path.stat()).st_dev != device:
                break
            paths.setdefault(status.st_ino, str(path))
    return paths


def _as_json(use: QuotaUse, path: str | None) -> dict[str, object]:
    limits = {"max_bytes": use.max_bytes, "max_files": use.max_files}
    return {"path": path, **limits, "used_bytes": use.used_bytes, "used_files": use.used_files}


def _as_row(use: QuotaUse, path: str | None) -> tuple[object, ...]:
    sizes = text.size(use.used_bytes), text.size(use.max_bytes)
    return (
        path or "(above the mount)",
        *sizes,
        use.used_files,
        "-" if use.max_files is None else use.max_files,
    )
