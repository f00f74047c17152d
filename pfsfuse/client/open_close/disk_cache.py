"""The cache directory's files, and the bound on them: which exist, who uses them, and which go first."""

import contextlib
import errno
import logging
import os
import secrets
import time
from collections import OrderedDict
from dataclasses import asdict, dataclass
from pathlib import Path

from pfsfuse.client.open_close import disk
from pfsfuse.client.open_close.copy import Copy, Version, footprint
from pfsfuse.client.open_close.directory import claim, open_in
from pfsfuse.config.values import format_size
from pfsfuse.errors import fail

log = logging.getLogger(__name__)
PRIVATE, KEPT = "private-", "unpublished-"
MAX_COPIES = 200_000  # each takes some memory


@dataclass(slots=True)
class Counts:
    hits: int = 0  # opens
    misses: int = 0
    evictions: int = 0  # copies
    damaged: int = 0
    publishes: int = 0
    failed_publishes: int = 0


class DiskCache:
    """The copies in the cache directory, within its bound. A copy that is open is never evicted."""

    def __init__(self, path: Path, cluster: str, limit_bytes: int) -> None:
        """Blocks while it claims and lists the directory."""
        self.path, self.counts = path, Counts()
        self._limit_bytes = limit_bytes
        self._directory = claim(path, cluster)
        self._latest: dict[int, Copy] = {}  # by inode: the one version that later opens may get
        self._idle: OrderedDict[Copy, None] = OrderedDict()  # least recently used first
        self._idle_bytes = self._open_bytes = 0
        try:
            self._take_stock()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        os.close(self._directory)

    def metrics(self) -> dict[str, int]:
        gauges = {
            "bytes": self._idle_bytes + self._open_bytes,
            "open_bytes": self._open_bytes,
            "limit_bytes": self._limit_bytes,
            "files": len(self._latest),
        }
        return {f"disk_cache_{key}": value for key, value in (asdict(self.counts) | gauges).items()}

    def range_lock(self, version: Version) -> Copy | None:
        """The copy of this version, to be given back with `release`. Any other version is superseded."""
        self.supersede(version.ino, version)
        copy = self._latest.get(version.ino)
        if copy is None:
            return None
        if not copy.users:
            try:
                copy.descriptor = open_in(self._directory, copy.name)
            except OSError as error:
                if error.errno in (errno.EMFILE, errno.ENFILE):
                    raise
                self.discard(copy)
                return None
            self._wake(copy)
            self._open_bytes += footprint(copy.size)
        copy.users += 1
        return copy

    def create(self, size: int) -> Copy:
        """A private copy of zeros, to be given back with `release`."""
        self.make_room(footprint(size))
        copy = Copy(PRIVATE + secrets.token_hex(8), size, users=1)
        copy.descriptor = open_in(self._directory, copy.name, os.O_CREAT | os.O_EXCL)
        self._open_bytes += footprint(size)
        try:
            os.ftruncate(copy.descriptor, size)
        except OSError:
            self.release(copy)
            raise
        return copy

    def resize(self, copy: Copy, size: int) -> None:
        """Accounts for a private copy's new size. The caller changes the file."""
        growth = footprint(size) - footprint(copy.size)
        if growth > 0:
            self.make_room(growth)
        self._open_bytes += growth
        copy.size = size

    def add_version(self, copy: Copy, version: Version) -> None:
        """Make a private copy, sealed just now, the one that later opens get."""
        self.supersede(version.ino, None)
        self._rename(copy, version.name)
        copy.version, self._latest[version.ino] = version, copy

    def keep(self, copy: Copy, ino: int) -> Path:
        """Let a private copy outlast its user and this process. Returns where it is."""
        if not copy.name.startswith(KEPT):
            self._rename(copy, f"{KEPT}{ino}-{copy.name.removeprefix(PRIVATE)}")
        return self.path / copy.name

    def stop_keeping(self, copy: Copy) -> None:
        if copy.name.startswith(KEPT):
            self._rename(copy, PRIVATE + copy.name.rpartition("-")[2])

    def release(self, copy: Copy) -> None:
        copy.users -= 1
        if copy.users:
            return
        self._open_bytes -= footprint(copy.size)
        if copy.version and self._latest.get(copy.version.ino) is copy:
            self._rest(copy)
            with contextlib.suppress(OSError):
                # The order of use, for the next mount. The kernel's own stamps are milliseconds apart.
                os.utime(copy.descriptor, ns=(now := time.time_ns(), now))
        elif not copy.name.startswith(KEPT):
            self._unlink(copy.name)
        disk.close(copy.descriptor, copy.size)
        copy.descriptor, copy.sums = -1, b""

    def holds(self, ino: int) -> bool:
        return ino in self._latest

    def supersede(self, ino: int, current: Version | None) -> None:
        if (copy := self._latest.get(ino)) and copy.version != current:
            self.discard(copy)

    def discard(self, copy: Copy) -> None:
        """No later open gets this shared copy, and it is deleted when its last user has gone."""
        assert copy.version
        if self._latest.get(copy.version.ino) is not copy:
            return
        del self._latest[copy.version.ino]
        with contextlib.suppress(OSError):  # someone has deleted it
            if copy.users:
                self._rename(copy, PRIVATE + secrets.token_hex(8))  # frees the name, and a crash drops it
                return
            descriptor = open_in(self._directory, copy.name)
            self._unlink(copy.name)
            disk.close(descriptor, copy.size)
        if not copy.users:
            self._wake(copy)

    def make_room(self, needed_bytes: int) -> None:
        if self._open_bytes + needed_bytes > self._limit_bytes:
            detail = (
                f"open files alone would exceed disk_cache_size ({format_size(self._limit_bytes)}): "
                f"they take {self._open_bytes} bytes, and {needed_bytes} more are needed"
            )
            log.warning("%s", detail)
            raise fail(errno.ENOSPC, detail)
        while self._idle and (
            self._idle_bytes + self._open_bytes + needed_bytes > self._limit_bytes
            or len(self._idle) > MAX_COPIES
        ):
            self.discard(next(iter(self._idle)))
            self.counts.evictions += 1

    def _rest(self, copy: Copy) -> None:
        self._idle[copy] = None
        self._idle_bytes += footprint(copy.size)

    def _wake(self, copy: Copy) -> None:
        del self._idle[copy]
        self._idle_bytes -= footprint(copy.size)

    def _rename(self, copy: Copy, name: str) -> None:
        os.rename(copy.name, name, src_dir_fd=self._directory, dst_dir_fd=self._directory)
        copy.name = name

    def _unlink(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(name, dir_fd=self._directory)

    def _take_stock(self) -> None:
        found: list[tuple[int, str, Version]] = []
        for name in os.listdir(self._directory):
            if version := Version.named(name):
                used = os.stat(name, dir_fd=self._directory, follow_symlinks=False).st_mtime_ns
                found.append((used, name, version))
            elif name.startswith(PRIVATE):
                self._unlink(name)
            elif name.startswith(KEPT):
                log.warning("changes that may not have been published are kept in %s", self.path / name)
        for _, name, version in sorted(found):
            self.supersede(version.ino, None)
            self._latest[version.ino] = copy = Copy(name, version.size, version)
            self._rest(copy)
