"""The objects' native files. The index, not these files, says which of their bytes mean anything."""

import bisect
import contextlib
import errno
import os
import re
import sys
import threading
from collections import OrderedDict
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from pfsfuse.rpc.file_span import FileSpan
from pfsfuse.rpc.frames import Buffer
from pfsfuse.servers.directory import IDENTITY
from pfsfuse.servers.fileserver.store.fsync_errors import FsyncErrors
from pfsfuse.system import syscalls
from pfsfuse.system.files import sync_directory, write_fully

FOLDER = "objects"
FAN_OUT = 256
NEIGHBOUR_BITS = 10  # objects made together share a directory, and so its cached pages and its fsync
MAX_OPEN = 512
MAX_BUFFERS = 1024  # in one pwritev
MAX_NAMED = 16_384
FLUSH_ALL_ABOVE = 32  # for more files than this, one syncfs is cheaper than an fdatasync each


def create_folders(directory: Path) -> None:
    for number in range(FAN_OUT):
        (directory / FOLDER / f"{number:02x}").mkdir(parents=True, exist_ok=True)
    sync_directory(directory / FOLDER)


def object_path(directory: Path | str, object_id: int) -> str:
    return f"{directory}/{FOLDER}/{_name(object_id)}"


def _name(object_id: int) -> str:
    return f"{_folder(object_id):02x}/{object_id:016x}"


def _folder(object_id: int) -> int:
    return (object_id >> NEIGHBOUR_BITS) % FAN_OUT


def stored_objects(directory: Path) -> Iterator[int]:
    for path in (directory / FOLDER).glob("*/*"):
        if re.fullmatch("[0-7][0-9a-f]{15}", path.name):
            yield int(path.name, 16)


def write_run(descriptor: int, parts: list[memoryview], position: int, length: int) -> None:
    """At most MAX_BUFFERS parts, of `length` bytes in all, end to end."""
    done = os.pwritev(descriptor, parts, position)
    if done < length:
        write_fully(descriptor, b"".join(parts)[done:], position + done)


def write_zeros(descriptor: int, position: int, length: int) -> None:
    try:
        syscalls.punch_hole(descriptor, position, length)
    except OSError as error:
        if error.errno != errno.EOPNOTSUPP:
            raise
        write_fully(descriptor, bytes(length), position)


class ObjectFiles:
    """One sparse file for each object that is more than a packed block. Missing bytes read as zeros."""

    def __init__(self, directory: Path, fsync_errors: FsyncErrors) -> None:
        self._directory, self._fsync_errors = str(directory), fsync_errors
        self._root = os.open(directory / FOLDER, os.O_RDONLY | os.O_DIRECTORY)
        self._open: OrderedDict[int, int] = OrderedDict()
        self._named: set[int] = set()  # objects whose directory entry is known to be durable
        self._can_tell_cold = self._trust_syncfs = True
        self._buffer = bytearray()
        self._flushing_all = threading.Lock()
        self.largest_bytes = _largest_file_bytes(directory / IDENTITY)

    def close(self) -> None:
        for object_id in list(self._open):
            self.forget(object_id)
        os.close(self._root)

    # For the loop alone: these share cached descriptors.

    def write(self, object_id: int, position: int, data: Buffer) -> None:
        write_fully(self._descriptor(object_id, os.O_CREAT), data, position)

    def read(
        self, object_id: int, extents: list[list[int]], total: int, may_block: bool
    ) -> memoryview | None:
        """The (position, length) extents end to end, or None if the disk would have to be waited for."""
        # The last buffer, if no view of it is left, is in the processor's cache and needs no zeroing.
        if len(self._buffer) != total or sys.getrefcount(self._buffer) > 2:
            self._buffer = bytearray(total)
        data, start = memoryview(self._buffer), 0
        for position, length in extents:
            end = start + length
            count = self._read_into(object_id, position, data[start:end], may_block) if length else 0
            if count is None:
                return None
            if count < length:
                data[start + count : end] = bytes(length - count)
            start = end
        return data

    def span(self, object_id: int, position: int, length: int) -> FileSpan | None:
        """The bytes for sending without a copy, if that would not wait for the disk."""
        try:
            descriptor = self._descriptor(object_id, 0)
            # Pages that are still being read count as cached, and the last one tends to come last.
            if syscalls.is_in_memory(descriptor, position, length) and syscalls.read_from_memory(
                descriptor, bytearray(1), position + length - 1
            ):
                return FileSpan(os.dup(descriptor), position, length)
        except OSError:
            pass  # `read` copes, or reports it
        return None

    def _read_into(self, object_id: int, position: int, buffer: memoryview, may_block: bool) -> int | None:
        try:
            descriptor = self._descriptor(object_id, 0)
        except FileNotFoundError:
            return 0
        if not may_block and self._can_tell_cold:
            try:
                count = syscalls.read_from_memory(descriptor, buffer, position)
                complete = count == len(buffer) or position + count >= os.fstat(descriptor).st_size
                return count if complete else None
            except BlockingIOError:
                return None
            except OSError as error:
                if error.errno != errno.EOPNOTSUPP:
                    raise
                self._can_tell_cold = False
        done = 0
        while done < len(buffer) and (count := os.preadv(descriptor, (buffer[done:],), position + done)):
            done += count
        return done

    def exists(self, object_id: int) -> bool:
        return os.access(_name(object_id), os.F_OK, dir_fd=self._root)

    def advise(self, object_id: int, position: int, length: int, advice: int) -> None:
        with contextlib.suppress(OSError):
            os.posix_fadvise(self._descriptor(object_id, 0), position, length, advice)

    def discard(self, object_id: int, position: int, length: int) -> None:
        """Give back the space of bytes that no row names."""
        with contextlib.suppress(OSError):
            syscalls.punch_hole(self._descriptor(object_id, 0), position, length)

    def forget(self, object_id: int) -> None:
        if (descriptor := self._open.pop(object_id, None)) is not None:
            os.close(descriptor)

    def _descriptor(self, object_id: int, flags: int) -> int:
        descriptor = self._open.get(object_id)
        if descriptor is not None:
            self._open.move_to_end(object_id)
            return descriptor
        if len(self._open) >= MAX_OPEN:
            os.close(self._open.popitem(last=False)[1])
        descriptor = os.open(_name(object_id), os.O_RDWR | flags, 0o600, dir_fd=self._root)
        self._open[object_id] = descriptor
        return descriptor

    # For any thread: these open descriptors of their own.

    @contextlib.contextmanager
    def opened(self, object_id: int, flags: int = 0) -> Iterator[int]:
        descriptor = os.open(_name(object_id), os.O_RDWR | flags, 0o600, dir_fd=self._root)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def warm(self, object_id: int, extents: Iterable[tuple[int, int]]) -> None:
        """Bring bytes into the page cache. A failure is left for the real read to meet."""
        with contextlib.suppress(OSError), self.opened(object_id) as descriptor:
            for position, length in extents:
                os.pread(descriptor, length, position)

    def start_write_back(self, objects: Iterable[int]) -> None:
        for object_id in objects:
            with contextlib.suppress(OSError), self.opened(object_id) as descriptor:
                syscalls.start_write_back(descriptor)

    def remove(self, object_id: int) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(_name(object_id), dir_fd=self._root)
        with self._fsync_errors.turn(object_id):  # after any flush that still saw the old name
            self._named.discard(object_id)

    def flush(self, objects: Collection[int], removed: Collection[int] = ()) -> None:
        """Make the objects' bytes and names durable, and the absence of the `removed`."""
        for folder in set(map(_folder, removed)):
            self._sync_folder(folder)
        if len(objects) <= FLUSH_ALL_ABOVE or not self._flush_all():
            for object_id in objects:
                self._flush_one(object_id)

    def _sync_folder(self, folder: int) -> None:
        sync_directory(f"{self._directory}/{FOLDER}/{folder:02x}")

    def _flush_all(self) -> bool:
        """An error may be another program's, so from the first one on each file is asked for its own."""
        with self._flushing_all:
            if self._trust_syncfs:
                try:
                    syscalls.sync_file_system(self._root)
                except OSError:
                    self._trust_syncfs = False
            return self._trust_syncfs

    def _flush_one(self, object_id: int) -> None:
        with (
            contextlib.suppress(FileNotFoundError),
            self.opened(object_id) as descriptor,
            self._fsync_errors.guard(object_id),
        ):
            os.fdatasync(descriptor)
            if object_id not in self._named and os.fstat(descriptor).st_nlink:
                self._sync_folder(_folder(object_id))
                if len(self._named) >= MAX_NAMED:
                    self._named.clear()
                self._named.add(object_id)


def _largest_file_bytes(any_file: Path) -> int:
    """The native file system refuses to seek past the largest file that it can hold."""

    def refused(position: int) -> bool:
        try:
            file.seek(position)
        except OSError:
            return True
        return False

    with any_file.open("rb", buffering=0) as file:
        return bisect.bisect_left(range(1 << 62), True, key=refused) - 1
