"""What all workloads use."""

import contextlib
import itertools
import os
import threading
from collections.abc import Iterator
from random import Random
from typing import Protocol

from tests.faults.model import UNIT

WRITERS = 3
FILE_UNITS = 1024
stamps = itertools.count(1)


class Workload(Protocol):
    def write(self, home: int, writer: int, random: Random) -> None: ...

    def check(self, home: int, mount: int, random: Random | None) -> None:
        """Check a part, or with no `random` everything."""


@contextlib.contextmanager
def opened(home: int | None, name: str, flags: int) -> Iterator[int]:
    descriptor = os.open(name, flags, 0o644, dir_fd=home)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def read_file(home: int, name: str, offset: int = 0, length: int = 2 * FILE_UNITS * UNIT) -> bytes:
    with opened(home, name, os.O_RDONLY) as descriptor:
        data = b""
        while len(data) < length and (more := os.pread(descriptor, length - len(data), offset + len(data))):
            data += more
        return data


def write_all(descriptor: int, data: bytes, offset: int) -> None:
    while data:
        count = os.pwrite(descriptor, data, offset)
        data, offset = data[count:], offset + count


@contextlib.contextmanager
def if_free(lock: threading.Lock) -> Iterator[bool]:
    """Nobody waits for a tree, since its holder's mount may be frozen."""
    is_free = lock.acquire(blocking=False)
    try:
        yield is_free
    finally:
        if is_free:
            lock.release()
