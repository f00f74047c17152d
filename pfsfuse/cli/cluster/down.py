"""`pfs down`: stop what `pfs up` started."""

import os
import re
import shlex
from collections.abc import Iterator
from pathlib import Path

import click

from pfsfuse.cli.cluster import _local
from pfsfuse.errors import UserError
from pfsfuse.monitoring.text import printable


@click.command()
@click.argument(
    "directory", metavar="DIR", type=click.Path(file_okay=False, resolve_path=True, path_type=Path)
)
def down(directory: Path) -> None:
    """Stop the cluster in DIR. Its data stays.

    Mounts stay too, and work again after `pfs up`. Unmount them first, so that they can store what they hold.
    """
    if not (directory / _local.CONFIG_NAME).exists() and not (directory / "run" / "lock").exists():
        raise UserError(f"{directory} holds no cluster: it has no {_local.CONFIG_NAME}")
    with _local.locked(directory):
        stopped = _local.stop_all(directory)
    click.echo(f"Stopped the cluster in {directory}." if stopped else "No server was running.")
    for mount_point in _mount_points(directory / _local.CONFIG_NAME):
        unmount, start = (
            shlex.join(["fusermount3", "-u", mount_point]),
            shlex.join(["pfs", "up", str(directory)]),
        )
        advice = f"{mount_point} is still mounted, and calls there will fail. Run `{unmount}` or `{start}`."
        click.echo(printable(advice))


def _mount_points(config: Path) -> Iterator[str]:
    """This machine's mounts of the cluster. A mount's source is the path of its configuration file."""
    for line in Path("/proc/self/mounts").read_bytes().splitlines():
        source, mount_point, kind = map(_unescaped, line.split(b" ")[:3])
        if kind == "fuse.pfsfuse" and _in_ascii(os.path.realpath(source)) == _in_ascii(str(config.resolve())):
            yield mount_point


def _unescaped(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-3][0-7]{2})", lambda match: bytes([int(match[1], 8)]), field))


def _in_ascii(path: str) -> str:
    """As a mount names its source."""
    return re.sub(r"[^ -~]", "?", path)
