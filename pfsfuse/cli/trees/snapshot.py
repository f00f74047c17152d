"""`pfs snapshot`"""

import contextlib
import json
import os
import time
from pathlib import Path

import click

from pfsfuse.cli._options import directory_argument, json_option
from pfsfuse.cli._values import parsed_by
from pfsfuse.config.values import parse_duration
from pfsfuse.monitoring import text
from pfsfuse.mount.commands import wire
from pfsfuse.mount.commands.caller_side import mounted_directory
from pfsfuse.protocol.attributes import SNAPSHOTS
from pfsfuse.protocol.messages.snapshots import MAX_SNAPSHOTS, SnapshotList


@click.group()
def snapshot() -> None:
    """Take, list, delete and schedule read-only snapshots of a directory.

    DIR is in a mount, and its snapshots are at DIR/.snapshots/NAME. Only its owner and root may change them.
    """


@snapshot.command()
@directory_argument
@click.argument("name")
def create(directory: Path, name: str) -> None:
    """Freeze DIR's tree as DIR/.snapshots/NAME."""
    with mounted_directory(directory, f"take the snapshot {name!r} of {directory}") as mounted:
        mounted.change(wire.CreateSnapshot(os.fsencode(name)))


@snapshot.command("list")
@directory_argument
@json_option
def list_(directory: Path, as_json: bool) -> None:
    """Show DIR's snapshots, oldest first, and its schedule.

    EXCLUSIVE is the data that only this snapshot holds, which deleting it would free.
    """
    with mounted_directory(directory, f"list the snapshots of {directory}") as mounted:
        listed = mounted.ask(wire.ListSnapshots(), SnapshotList)
    click.echo(json.dumps(_as_json(listed), indent=2) if as_json else _as_text(directory, listed))


def _complete_name(context: click.Context, _: click.Parameter, start: str) -> list[str]:
    with contextlib.suppress(OSError):
        names = os.listdir(Path(context.params.get("directory") or ".", os.fsdecode(SNAPSHOTS)))
        return [name for name in names if name.startswith(start) and name.isprintable()]
    return []


@snapshot.command()
@directory_argument
@click.argument("name", shell_complete=_complete_name)
def delete(directory: Path, name: str) -> None:
    """Delete a snapshot. Its space comes back in the background."""
    with mounted_directory(directory, f"delete the snapshot {name!r} of {directory}") as mounted:
        mounted.change(wire.DeleteSnapshot(os.fsencode(name)))


@snapshot.command()
@directory_argument
@click.option("--every", type=parsed_by(parse_duration), metavar="TIME", help="Such as 15min, 1h or 7d.")
@click.option("--keep", type=click.IntRange(1, MAX_SNAPSHOTS - 1), metavar="N", help="How many of them stay.")
@click.option("--off", is_flag=True, help="End the schedule. Its snapshots stay.")
def schedule(directory: Path, every: float | None, keep: int | None, off: bool) -> None:
    """Take snapshots of DIR at an interval.

    The metadata server takes the first at once, and deletes the oldest. It never deletes one from `create`.
    """
    if (every or keep) if off else not (every and keep):
        raise click.UsageError("give both --every and --keep, or else --off")
    with mounted_directory(directory, f"schedule snapshots of {directory}") as mounted:
        mounted.change(wire.ScheduleSnapshots(every and round(every, 6), keep))  # 1.1h is not quite 3960.0


def _as_json(listed: SnapshotList) -> dict[str, object]:
    return {
        "snapshots": [
            {
                "name": os.fsdecode(each.name),
                "time": each.created / 1e9,
                "scheduled": each.is_scheduled,
                "exclusive_bytes": each.exclusive_bytes,
            }
            for each in listed.snapshots
        ],
        "schedule": {"every_s": listed.every_s, "keep": listed.keep} if listed.every_s else None,
    }


def _as_text(directory: Path, listed: SnapshotList) -> str:
    rows = [
        (
            os.fsdecode(each.name),
            time.strftime("%F %T %z", time.localtime(each.created // 10**9)),
            text.size(each.exclusive_bytes),
        )
        for each in listed.snapshots
    ]
    none = text.printable(f"{directory} has no snapshots.")
    lines = [text.table(("NAME", "TAKEN", "EXCLUSIVE"), rows, (0, 1)) if rows else none]
    if listed.every_s:
        lines.append(f"Scheduled every {_interval(listed.every_s)}, keeping {listed.keep}.")
    return "\n".join(lines)


def _interval(seconds: int) -> str:
    """In the largest unit that keeps it exact."""
    units = ("d", 86_400), ("h", 3600), ("min", 60), ("s", 1)
    return next(f"{seconds // unit_s}{unit}" for unit, unit_s in units if seconds % unit_s == 0)
