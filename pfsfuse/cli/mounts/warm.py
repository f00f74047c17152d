"""`pfs warm`: fill an open-to-close mount's disk cache ahead of use."""

import errno
import os
import stat
from collections.abc import Iterator
from pathlib import Path

import click
import trio
from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn, TransferSpeedColumn

from pfsfuse.cli.mounts._mounted import ask_mount
from pfsfuse.client.metadata.xattrs import STATS
from pfsfuse.client.open_close.copy import footprint
from pfsfuse.errors import UserError
from pfsfuse.monitoring import text

FILES_AT_ONCE = 8
REFRESH_S = 0.2


@click.command()
@click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=click.Path(path_type=Path))
def warm(paths: tuple[Path, ...]) -> int:
    """Fetch files, and all below directories, into the disk cache.

    Each PATH lies in a mount with consistency=open-close. What is cached already is not fetched again.
    """
    mounts: dict[int, _Warming] = {}
    for path in paths:
        device = path.stat().st_dev
        mounts[device] = mounts.get(device) or _Warming(path)
        mounts[device].add(path, path.stat())
    for mount in mounts.values():
        mount.check_room()
    for mount in mounts.values():
        trio.run(mount.run)
    return 1 if any(mount.has_failed for mount in mounts.values()) else 0


class _Warming:
    """The files of one mount."""

    def __init__(self, path: Path) -> None:
        self.has_failed = False
        self._path = path
        self._before = self._counters()
        self._files: dict[int, tuple[Path, int]] = {}  # by inode: a name, and the size
        self._done_files = self._done_bytes = 0
        self._console = Console(stderr=True)

    @property
    def _total_bytes(self) -> int:
        return sum(size for _, size in self._files.values())

    def add(self, top: Path, status: os.stat_result) -> None:
        """Follows no symbolic link below `top`, and stays in its mount."""
        todo = [(top, status)]
        while todo:
            path, found = todo.pop()
            if found.st_dev != status.st_dev:
                continue
            if stat.S_ISREG(found.st_mode):
                self._files[found.st_ino] = path, found.st_size
            elif stat.S_ISDIR(found.st_mode):
                todo += self._entries(path)

    def check_room(self) -> None:
        needed = sum(footprint(size) for _, size in self._files.values())
        if needed > (limit := self._before["disk_cache_limit_bytes"]):
            raise UserError(
                f"these files take {text.size(needed)} with their checksums, "
                f"but the mount's disk_cache_size is {text.size(limit)}"
            )

    async def run(self) -> None:
        columns = BarColumn(), DownloadColumn(binary_units=True), TransferSpeedColumn(), TimeRemainingColumn()
        files = iter(self._files.values())
        with Progress(*columns, console=self._console, disable=not self._console.is_terminal) as progress:
            bar = progress.add_task("", total=self._total_bytes)
            async with trio.open_nursery() as workers:
                for _ in range(FILES_AT_ONCE):
                    workers.start_soon(self._open_each, files)
                while workers.child_tasks and self._console.is_terminal:
                    await trio.sleep(REFRESH_S)
                    # A large file shows only in the mount's counter until it is complete.
                    progress.update(bar, completed=max(self._done_bytes, self._fetched_bytes()))
            progress.update(bar, completed=self._done_bytes)
        click.echo(
            f"{self._done_files} {'file' if self._done_files == 1 else 'files'}, "
            f"{text.size(self._done_bytes)}; fetched {text.size(self._fetched_bytes())}"
        )

    async def _open_each(self, files: Iterator[tuple[Path, int]]) -> None:
        for path, size in files:
            try:
                await trio.to_thread.run_sync(_open_and_close, path, abandon_on_cancel=True)
            except OSError as error:
                self._report(path, error)
            else:
                self._done_files += 1
                self._done_bytes += size

    def _entries(self, directory: Path) -> Iterator[tuple[Path, os.stat_result]]:
        try:
            paths = list(directory.iterdir())
        except OSError as error:
            self._report(directory, error)
            return
        for path in paths:
            try:
                yield path, path.lstat()
            except OSError as error:
                self._report(path, error)

    def _report(self, path: Path, error: OSError) -> None:
        self.has_failed = True
        full = error.errno == errno.ENOSPC
        reason = "no room in the disk cache beside the open files" if full else error.strerror
        self._console.out(text.printable(f"pfs: {path}: {reason}"), highlight=False)

    def _fetched_bytes(self) -> int:
        return self._counters()["fetched_bytes"] - self._before["fetched_bytes"]

    def _counters(self) -> dict[str, int]:
        # Asked of a directory, as reading an attribute takes the permission to read.
        directory = self._path if self._path.is_dir() else self._path.resolve().parent
        counters: dict[str, int] = ask_mount(directory, STATS)
        if "disk_cache_limit_bytes" not in counters:
            raise UserError(text.printable(f"{self._path} is not in a mount with consistency=open-close"))
        return counters


def _open_and_close(path: Path) -> None:
    os.close(os.open(path, os.O_RDONLY | os.O_NONBLOCK))
