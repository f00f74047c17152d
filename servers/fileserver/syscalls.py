"""The Linux calls that Python's `os` lacks."""

import ctypes
import os

FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE = 1, 2
SYNC_FILE_RANGE_WRITE = 2

_libc = ctypes.CDLL(None, use_errno=True)
_fallocate = getattr(_libc, "fallocate64", None) or _libc.fallocate
_fallocate.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)
_libc.sync_file_range.argtypes = (ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint)


def punch_hole(descriptor: int, position: int, length: int) -> None:
    _check(_fallocate(descriptor, FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE, position, length))


def start_write_back(descriptor: int) -> None:
    """Send the file's dirty pages on their way. Errors stay for the next fsync to report."""
    _libc.sync_file_range(descriptor, 0, 0, SYNC_FILE_RANGE_WRITE)


def sync_file_system(descriptor: int) -> None:
    _check(_libc.syncfs(descriptor))


def _check(result: int) -> None:
    if result:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
