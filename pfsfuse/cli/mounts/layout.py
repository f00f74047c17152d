"""`pfs layout`: show or set how files are striped and replicated."""

import errno
import json
import os
import threading
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import click
from rich.console import Console

from pfsfuse.cli.mounts._mounted import ask_mount
from pfsfuse.client.metadata.xattrs import LAYOUT, REPLICAS, STRIPE_WIDTH
from pfsfuse.errors import UserError
from pfsfuse.monitoring.text import printable

FILES_AT_ONCE = 8
POLL_S = 0.1
_CAUSES = {
    errno.ENOSPC: "too few file servers are up, or they are full; see `pfs status`",
    errno.EIO: "its blocks could not be copied; see `pfs status`",
}


@click.command()
@click.argument("path", type=click.Path(path_type=Path, readable=False))
@click.option("--width", type=click.IntRange(1), metavar="N", help="Stripe over this many file servers.")
@click.option("--replicas", type=click.IntRange(1), metavar="N", help="Keep each block on this many.")
@click.option("--recursive", "-r", is_flag=True, help="Give everything below PATH these replicas too.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def layout(path: Path, width: int | None, replicas: int | None, recursive: bool, as_json: bool) -> None:
    """Show the recipe of PATH in a mount, or set it.

    A file's replicas can change while it is in use; its width only while it is empty. A directory's
    layout applies to what is created below it.
    """
    if recursive and not replicas:
        raise click.UsageError("--recursive needs --replicas")
    ask_mount(path, LAYOUT)  # first, as another file system would store the attributes below
    if width and path.is_file() and path.stat().st_size and width != ask_mount(path, LAYOUT)["stripe_width"]:
        raise _holds_data(path)
    wanted = (width, "--width", STRIPE_WIDTH), (replicas, "--replicas", REPLICAS)
    # The larger goes first: if the cluster has the servers for it, the other cannot be refused.
    for number, option, attribute in sorted((choice for choice in wanted if choice[0]), reverse=True):
        try:
            _set(path, attribute, number or 0, threading.Event())
        except OSError as error:
            if error.errno == errno.EINVAL:
                raise UserError(f"{option} {number} is above the number of file servers") from None
            if error.errno == errno.ENOTEMPTY:
                raise _holds_data(path) from None
            raise UserError(_describe(path, error)) from None
    failures = _set_below(path, replicas) if recursive and replicas and path.is_dir() else 0
    recipe = ask_mount(path, LAYOUT)
    click.echo(json.dumps(recipe, indent=2) if as_json else _render(recipe))
    if failures:
        raise UserError(f"{failures} below {path} could not be changed; running this again skips the rest")


def _holds_data(path: Path) -> UserError:
    return UserError(f"{path} holds data; only an empty file's width can be set")


def _describe(path: Path, error: OSError) -> str:
    return f"{path}: {_CAUSES.get(error.errno or 0, error.strerror)}"


def _set(path: Path, attribute: bytes, number: int, stop: threading.Event) -> None:
    """The cluster copies a file's data in the background, and answers EINPROGRESS until it is done."""
    while not stop.is_set():
        try:
            return os.setxattr(path, attribute, str(number).encode())
        except BlockingIOError:
            time.sleep(POLL_S)


def _set_below(top: Path, replicas: int) -> int:
    """Reports each failure and goes on. Returns how many there were."""
    running: deque[tuple[Path, Future[None]]] = deque()
    console, stop, unreadable = Console(stderr=True), threading.Event(), list[OSError]()
    done = failures = 0

    def report(path: Path, error: BaseException | None) -> None:
        nonlocal done, failures
        if isinstance(error, OSError) and error.errno not in (errno.ENOENT, errno.ESTALE):
            failures += 1
            click.echo(printable(_describe(path, error)), err=True)
        elif error and not isinstance(error, OSError):
            raise error
        done += 1
        spinner.update(f"Changed {done - failures:,} files and directories")

    with ThreadPoolExecutor(FILES_AT_ONCE) as pool, console.status("") as spinner:
        try:
            for path in _walk(top, unreadable):
                future = pool.submit(_set, path, REPLICAS, replicas, stop)
                running.append((path, future))
                while running and (len(running) > 4 * FILES_AT_ONCE or running[0][1].done()):
                    oldest, future = running.popleft()
                    report(oldest, future.exception())
            for path, future in running:
                report(path, future.exception())
        finally:
            stop.set()
        for error in unreadable:
            report(Path(error.filename), error)
    return failures


def _walk(top: Path, errors: list[OSError]) -> Iterator[Path]:
    """The regular files and directories below `top`. Links and other file systems are not entered."""
    device, directories = top.stat().st_dev, [top]
    while directories:
        try:
            with os.scandir(directories.pop()) as listing:
                entries = list(listing)
        except OSError as error:
            errors.append(error)
            continue
        for entry in entries:
            try:
                is_directory = entry.is_dir(follow_symlinks=False)
                if (is_directory or entry.is_file(follow_symlinks=False)) and entry.stat().st_dev == device:
                    yield Path(entry.path)
                    if is_directory:
                        directories.append(Path(entry.path))
            except OSError as error:
                errors.append(error)


def _render(recipe: dict[str, Any]) -> str:
    rows = [
        ("stripe width", recipe["stripe_width"]),
        ("replicas", recipe["replicas"]),
        ("block size", f"{recipe['block_size'] >> 10} KiB"),
        ("stripe size", f"{recipe['stripe_size'] >> 10} KiB"),
    ]
    if recipe["replicas"] > 1 and "write_quorum" in recipe:
        rows.append(("quorums", f"write {recipe['write_quorum']}, read {recipe['read_quorum']}"))
    rows += [(f"column {index}", ", ".join(names)) for index, names in enumerate(recipe.get("columns", ()))]
    return "\n".join(f"{label:14}{value}" for label, value in rows)
