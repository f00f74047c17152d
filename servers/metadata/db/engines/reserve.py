"""Disk space that the SQLite database holds back, so that it can record removals on a full disk."""

import contextlib
import errno
import os
from pathlib import Path

FILE_NAME = "reserve"
SLICE_BYTES = 256 << 10
LEFT_FREE_BYTES = 1 << 20  # the reserve does not take the last of the disk, which the log needs next


class Reserve:
    """A file of allocated blocks. It is given up a slice at a time, just before the database uses the
    slice, so that a program which keeps filling the disk gets little of it."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / FILE_NAME
        self.size = self._measure()

    def free_bytes(self) -> int:
        """On the disk, beside the reserve."""
        space = os.statvfs(self._path.parent)
        return space.f_bavail * space.f_frsize

    def resize(self, wanted_bytes: int) -> None:
        """As near as the disk allows."""
        with contextlib.suppress(OSError):
            if self.size > 2 * wanted_bytes:
                os.truncate(self._path, wanted_bytes)
            elif self.size < wanted_bytes:
                growth = min(wanted_bytes - self.size + SLICE_BYTES, self.free_bytes() - LEFT_FREE_BYTES)
                if growth > 0:
                    self._grow(growth)
        self.size = self._measure()

    def release(self, count: int = SLICE_BYTES) -> bool:
        """Returns whether there was anything to give."""
        before = self.size = self._measure()
        with contextlib.suppress(OSError):
            os.truncate(self._path, max(before - count, 0))
        self.size = self._measure()
        return self.size < before

    def is_over_quota(self) -> bool:
        """SQLite reports EDQUOT as a mere write error, so this finds out by trying."""
        try:
            self._grow(SLICE_BYTES)
        except OSError as error:
            return error.errno in (errno.EDQUOT, errno.ENOSPC)
        return False

    def _grow(self, count: int) -> None:
        with self._path.open("ab") as file:
            os.posix_fallocate(file.fileno(), file.tell(), count)

    def _measure(self) -> int:
        try:
            return self._path.stat().st_size
        except OSError:
            return 0
