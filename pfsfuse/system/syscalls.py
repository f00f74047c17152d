"""The Linux calls that Python's `os` lacks, in every build or in some.

Portable builds, such as conda's, are made against an old C library. They leave out pidfds,
`copy_file_range` and `RWF_NOWAIT`, whatever the machine that runs them offers.
"""

import contextlib
import ctypes
import errno
import os
from ctypes import POINTER, c_int, c_int64, c_long, c_size_t, c_ssize_t, c_uint, c_void_p
from typing import Any

FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE = 1, 2
SYNC_FILE_RANGE_WRITE = 2
RWF_NOWAIT = 8
SYS_PIDFD_SEND_SIGNAL, SYS_PIDFD_OPEN = 424, 434  # by number, since glibc names them only from 2.36 on
SYS_CACHESTAT = 451
PAGE_BYTES = os.sysconf("SC_PAGESIZE")
_HAS_NOWAIT = hasattr(os, "RWF_NOWAIT")  # Python's own call is the faster

_libc = ctypes.CDLL(None, use_errno=True)


class _Vector(ctypes.Structure):
    _fields_ = (("base", c_void_p), ("length", c_size_t))


def _bind(names: str, result: type, *arguments: type) -> Any:
    """The first of these functions that the C library has, or else one that fails with EOPNOTSUPP."""
    for name in names.split():
        if function := getattr(_libc, name, None):
            function.restype, function.argtypes = result, arguments
            return function

    def missing(*_: object) -> int:
        raise OSError(errno.EOPNOTSUPP, f"the C library has no {name}")

    return missing


_fallocate = _bind("fallocate64 fallocate", c_int, c_int, c_int, c_int64, c_int64)
_sync_file_range = _bind("sync_file_range", c_int, c_int, c_int64, c_int64, c_uint)
_preadv2 = _bind("preadv64v2 preadv2", c_ssize_t, c_int, POINTER(_Vector), c_int, c_int64, c_int)
_copy_file_range = _bind(
    "copy_file_range", c_ssize_t, c_int, POINTER(c_int64), c_int, POINTER(c_int64), c_size_t, c_uint
)
_syscall = _bind("syscall", c_long, c_long, c_long, c_long, c_long, c_long)


def punch_hole(descriptor: int, position: int, length: int) -> None:
    _check(_fallocate(descriptor, FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE, position, length))


def preallocate(descriptor: int, position: int, length: int) -> None:
    """Take room on the disk for these bytes. The file's size and content stay as they are."""
    _check(_fallocate(descriptor, FALLOC_FL_KEEP_SIZE, position, length))


def start_write_back(descriptor: int) -> None:
    """Send the file's dirty pages on their way. Errors stay for the next fsync to report."""
    _sync_file_range(descriptor, 0, 0, SYNC_FILE_RANGE_WRITE)


def sync_file_system(descriptor: int) -> None:
    _check(_libc.syncfs(descriptor))


def read_from_memory(descriptor: int, buffer: bytearray | memoryview, position: int) -> int:
    """Like `preadv`, but it stops short, or raises BlockingIOError, where it would wait for the disk."""
    if not buffer:
        return 0
    if _HAS_NOWAIT:
        return os.preadv(descriptor, (buffer,), position, RWF_NOWAIT)
    start = ctypes.c_char.from_buffer(buffer)
    vector = _Vector(ctypes.addressof(start), len(buffer))
    return _check(_preadv2(descriptor, vector, 1, position, RWF_NOWAIT))


def is_in_memory(descriptor: int, position: int, length: int) -> bool:
    """Whether the page cache has every page of these bytes. Fails before Linux 6.5."""
    span, counts = (ctypes.c_uint64 * 2)(position, length), (ctypes.c_uint64 * 5)()
    _check(_syscall(SYS_CACHESTAT, descriptor, ctypes.addressof(span), ctypes.addressof(counts), 0))
    return bool(counts[0] == (position + length - 1) // PAGE_BYTES - position // PAGE_BYTES + 1)


def copy_file_range(source: int, target: int, count: int, source_position: int, target_position: int) -> int:
    while True:
        with contextlib.suppress(InterruptedError):
            origin, destination = c_int64(source_position), c_int64(target_position)
            return _check(_copy_file_range(source, origin, target, destination, count, 0))


def pidfd_open(pid: int) -> int:
    return _check(_syscall(SYS_PIDFD_OPEN, pid, 0, 0, 0))


def pidfd_send_signal(process: int, number: int) -> None:
    _check(_syscall(SYS_PIDFD_SEND_SIGNAL, process, number, 0, 0))


def _check(result: int) -> int:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
    return result
