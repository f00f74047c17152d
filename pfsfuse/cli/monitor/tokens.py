"""`pfs tokens`"""

import json
import os
import re
from pathlib import Path

import click
import msgspec

from pfsfuse.client.admin import administer
from pfsfuse.client.metadata.permissions import User
from pfsfuse.config import Config, load_config
from pfsfuse.errors import UserError
from pfsfuse.monitoring import text
from pfsfuse.monitoring.holders import Extent, FileView, HolderView, inspect_file
from pfsfuse.protocol.attributes import ROOT
from pfsfuse.rpc.channel import Channel

MAX_RANGES_IN_A_ROW = 8
OPERATOR = User(0, 0)  # whoever has the secret can read everything


@click.command()
@click.argument("config_path", metavar="CONFIG", type=click.Path(path_type=Path))
@click.argument("path")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with every range.")
def tokens(config_path: Path, path: str, as_json: bool) -> None:
    """Show who holds tokens and locks on PATH, and who waits.

    PATH starts at the cluster's root, or leads into one of its mounts.
    """
    config = load_config(config_path)

    async def inspect(channel: Channel) -> FileView:
        try:
            start, rest = _within_cluster(config, os.fsencode(path))
            return await inspect_file(channel, rest, OPERATOR, start)
        except OSError as error:
            raise UserError(f"{text.printable(path)}: {error.strerror}") from None

    file = administer(config, inspect)
    click.echo(json.dumps(msgspec.to_builtins(file), indent=2) if as_json else _report(path, file))


def _within_cluster(config: Config, path: bytes) -> tuple[int, bytes]:
    """A directory's inode, and the path from there. Asks no mount: it may be the very thing that is stuck."""
    absolute = os.path.abspath(path) + b"/"
    for line in reversed(Path("/proc/self/mounts").read_bytes().splitlines()):  # inner mounts come later
        source, mount_point, kind = (
            re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), word)
            for word in line.split(b" ")[:3]
        )
        if (kind, source) == (b"fuse.pfsfuse", bytes(config.path)) and absolute.startswith(
            mount_point + b"/"
        ):
            return _top_of(mount_point), absolute.removeprefix(mount_point)
    return ROOT, path


def _top_of(mount_point: bytes) -> int:
    """With `subdir` it is not the root. From Linux 5.14 on, the kernel tells without a request."""
    descriptor = os.open(mount_point, os.O_PATH)
    try:
        told = re.search(rb"^ino:\s*(\d+)", Path(f"/proc/self/fdinfo/{descriptor}").read_bytes(), re.M)
        return int(told[1]) if told else os.fstat(descriptor).st_ino
    finally:
        os.close(descriptor)


def _report(path: str, file: FileView) -> str:
    title = f"{text.printable(path)}: inode {file.inode}"
    if file.layout:
        title += f", {text.size(file.size)} committed, in blocks of {text.size(file.layout.block_size)}"
    holders = [[h.client, _cached(h), _ranges(h.write), _ranges(h.read), h.name] for h in file.holders]
    locks = [[k.client, k.call, k.kind, text.span(*k.range), k.pid, k.name] for k in file.locks]
    waiters = [[waiter.client, waiter.wants, waiter.name] for waiter in file.waiters]
    parts = [title]
    for head, rows, otherwise in (
        (("HOLDER", "CACHES", "WRITE BLOCKS", "READ BLOCKS", "NAME"), holders, "No tokens."),
        (("LOCKER", "CALL", "KIND", "BYTES", "PID", "NAME"), locks, "No locks."),
        (("WAITER", "WANTS", "NAME"), waiters, "Nobody waits."),
    ):
        parts.append(text.table(head, rows, range(1, len(head))) if rows else otherwise)
    return "\n\n".join(
        parts if file.complete else [*parts, "The lists are cut short: there are too many entries."]
    )


def _cached(holder: HolderView) -> str:
    if holder.exclusive:
        return "exclusive"
    return ", ".join(["attributes"] * holder.attributes + ["names"] * holder.names) or "-"


def _ranges(extents: list[Extent]) -> str:
    shown = ", ".join(text.span(*extent) for extent in extents[:MAX_RANGES_IN_A_ROW])
    hidden = len(extents) - MAX_RANGES_IN_A_ROW
    return f"{shown} and {hidden:,} more" if hidden > 0 else shown or "-"
