"""`pfs watch`"""

import contextlib
import errno
import os
import select
import sys
import time
from collections.abc import Iterator
from json.encoder import encode_basestring_ascii as quoted
from pathlib import Path

import click

from pfsfuse.errors import UserError
from pfsfuse.monitoring.text import printable
from pfsfuse.mount.commands import wire
from pfsfuse.mount.commands.caller_side import MountedDirectory, mounted_directory
from pfsfuse.protocol.messages.watch import Event, EventPage

WAIT_S = 2.0  # then it looks whether anybody still reads its output
RETRY_S = 0.5


@click.command()
@click.argument("path", type=click.Path(path_type=Path, readable=False))
@click.option("--since", metavar="CURSOR", help="Start after the event that had this cursor, and not now.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
def watch(path: Path, since: str | None, as_json: bool) -> None:
    """Follow the changes that any client makes below a directory in a mount.

    A line has the time, the cursor, the event, and the path from PATH. The event is create, write (at close
    or fsync), attrib, rename or delete.
    """
    if sys.stdout is None:
        raise UserError("standard output is closed")
    with mounted_directory(path, f"watch {path}") as mounted, contextlib.suppress(BrokenPipeError):
        first = mounted.ask(wire.ReadEvents(None if since is None else os.fsencode(since), 0), EventPage)
        # A script that has read this line will miss no change that it makes.
        click.echo(printable(f"watching {path} from cursor {since or first.cursor}"), err=True)
        for page in _pages(mounted, first):
            lines = "".join(map(_as_json if as_json else _as_text, page.events))
            _write(lines.encode(sys.stdout.encoding, "backslashreplace"))


def _pages(mounted: MountedDirectory, page: EventPage) -> Iterator[EventPage]:
    """Ends when the output has no reader."""
    output, is_away = select.poll(), False
    output.register(sys.stdout, 0)
    yield page
    while not output.poll(0):
        try:
            page, is_away = mounted.ask(wire.ReadEvents(page.cursor.encode(), WAIT_S), EventPage), False
        except InterruptedError:  # such as by Ctrl-Z
            continue
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            if not is_away:
                click.echo(printable(f"{error.strerror}; still watching"), err=True)
            is_away = True
            time.sleep(RETRY_S)
        else:
            yield page


def _write(lines: bytes) -> None:
    """Past Python's buffer, which would fail once more at exit if the pipe is closed."""
    while lines:
        lines = lines[os.write(sys.stdout.fileno(), lines) :]


def _as_json(event: Event) -> str:
    """By hand, at a quarter of the cost of a dictionary. msgspec refuses names that are not UTF-8."""
    old_path = "null" if event.old_path is None else quoted(os.fsdecode(event.old_path))
    return (
        f'{{"cursor": {quoted(event.cursor)}, "time": {event.time / 1e9:.6f}, "event": "{event.event}", '
        f'"path": {quoted(os.fsdecode(event.path))}, "old_path": {old_path}, '
        f'"client": {quoted(event.client)}, "is_directory": {"true" if event.is_directory else "false"}}}\n'
    )


def _as_text(event: Event) -> str:
    slash = "/" * event.is_directory
    paths = " -> ".join(
        os.fsdecode(path) + slash for path in (event.old_path, event.path) if path is not None
    )
    moment = time.strftime("%F %T", time.localtime(event.time // 10**9))
    return printable(f"{moment}  {event.cursor}  {event.event:6}  {paths}") + "\n"
