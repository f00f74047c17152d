"""The data log: the bytes of large overwrites, kept out of SQLite. Only a start reads it.

It is one file of segments. A segment is used again only once no durable journal entry can name it.
"""

import contextlib
import errno
import itertools
import os
from collections.abc import Iterable
from pathlib import Path

from pfsfuse.protocol.messages.data import TRANSFER_BYTES
from pfsfuse.servers.fileserver.store.fsync_errors import FsyncErrors
from pfsfuse.system import syscalls
from pfsfuse.system.files import write_fully

FILE = "side-log"
SEGMENT_BYTES = 2 * TRANSFER_BYTES  # the largest payload: a bulk, and as much again of merged blocks
PAGE_BYTES = 4096  # payloads share no page, so none has to be read or written again
FLUSH_TURN = -1


class DataLog:
    """The file `side-log`. The store appends to it before the commit that names the position."""

    def __init__(self, directory: Path, fsync_errors: FsyncErrors) -> None:
        self.synced = 0  # payloads up to this sequence are on disk, and the index says so
        self.unstarted_bytes = 0  # about how many were appended since write-back was last started
        self._fsync_errors = fsync_errors
        self._descriptor = os.open(directory / FILE, os.O_RDWR | os.O_CREAT, 0o600)
        self._grown = os.fstat(self._descriptor).st_size > 0
        self._taken: set[int] = set()
        self._next = self._end = 0  # what is left of the segment being filled

    def close(self) -> None:
        os.close(self._descriptor)

    def append(self, payload: bytes) -> int:
        """Returns its position."""
        if self._next + len(payload) > self._end:
            segment = next(itertools.filterfalse(self._taken.__contains__, itertools.count()))
            self._taken.add(segment)
            self._next, self._end = segment * SEGMENT_BYTES, (segment + 1) * SEGMENT_BYTES
        position, self._grown = self._next, True
        write_fully(self._descriptor, payload, position)
        self._next += len(payload) + -len(payload) % PAGE_BYTES
        self.unstarted_bytes += len(payload)
        return position

    def recover(self, position: int, length: int) -> bytes:
        """What is there, which the caller verifies."""
        self._taken.add(position // SEGMENT_BYTES)
        try:
            return os.pread(self._descriptor, length, position).ljust(length, b"\0")
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            return bytes(length)

    def drop_cache(self) -> None:
        with contextlib.suppress(OSError):
            os.posix_fadvise(self._descriptor, 0, 0, os.POSIX_FADV_DONTNEED)

    def retire(self, named: Iterable[int]) -> set[int]:
        """The segments that hold none of these positions. `release` them once the index is durable."""
        unused = self._taken - {position // SEGMENT_BYTES for position in named}
        if self._end // SEGMENT_BYTES - 1 in unused:
            self._next = self._end = 0
        return unused

    def release(self, segments: set[int]) -> None:
        self._taken -= segments

    def can_shrink(self) -> bool:
        return self._grown and not self._taken

    # For any thread.

    def shrink(self) -> None:
        """Nothing may be appended meanwhile."""
        if self.can_shrink():
            os.ftruncate(self._descriptor, 0)
            self._grown = False

    def start_write_back(self) -> None:
        self.unstarted_bytes = 0
        if self._taken:
            syscalls.start_write_back(self._descriptor)

    def flush(self) -> None:
        with self._fsync_errors.guard(FLUSH_TURN):
            os.fdatasync(self._descriptor)
