"""I/O on the cache's files: in the event loop if it is sure to be short, or else in a thread."""

import contextlib
import errno
import os
from collections.abc import Callable, Iterator
from typing import TypeVar

import trio

from pfsfuse.protocol.ranges import Range
from pfsfuse.rpc.frames import Buffer
from pfsfuse.system import syscalls
from pfsfuse.system.files import write_fully

T = TypeVar("T")
SMALL_BYTES = 128 << 10  # handling so much in the page cache costs less than the hop to a thread
PIECE_BYTES = 1 << 20


async def run(size: int, work: Callable[[], T]) -> T:
    """`work` handles about `size` bytes. Cancellation waits for it, so its descriptors stay valid."""
    return work() if size <= SMALL_BYTES else await trio.to_thread.run_sync(work)


async def read(descriptor: int, offset: int, length: int) -> Buffer:
    if length <= 2 * PIECE_BYTES:
        data = bytearray(length)
        with contextlib.suppress(OSError):  # it is not in memory, or the file system cannot tell
            if syscalls.read_from_memory(descriptor, data, offset) == length:
                return data
    return await trio.to_thread.run_sync(_read_fully, descriptor, offset, length)


async def write(descriptor: int, offset: int, data: Buffer) -> None:
    await run(len(data), lambda: write_fully(descriptor, memoryview(data), offset))


def pieces(descriptor: int, start: int, end: int) -> Iterator[Range]:
    """The parts of this span that are not holes, cut at multiples of PIECE_BYTES."""
    while start < end:
        try:
            start = os.lseek(descriptor, start, os.SEEK_DATA)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            raise
        hole = min(end, os.lseek(descriptor, start, os.SEEK_HOLE))
        while start < hole:
            stop = min(hole, start - start % PIECE_BYTES + PIECE_BYTES)
            yield start, stop
            start = stop


def close(descriptor: int, size: int) -> None:
    """The last close of a deleted file frees its blocks, which takes a while if they are many."""
    if size <= PIECE_BYTES:
        os.close(descriptor)
    else:
        trio.lowlevel.start_thread_soon(lambda: os.close(descriptor), lambda outcome: None)


def _read_fully(descriptor: int, offset: int, length: int) -> bytes:
    data = os.pread(descriptor, length, offset)
    while len(data) < length and (more := os.pread(descriptor, length - len(data), offset + len(data))):
        data += more
    return data
