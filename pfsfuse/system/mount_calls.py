"""The Linux calls that a mount's supervisor needs, and that Python's `os` lacks in some or all builds."""

import ctypes
import os
from pathlib import Path

MFD_CLOEXEC, MNT_DETACH = 1, 2

_libc = ctypes.CDLL(None, use_errno=True)


def memory_file(name: str) -> int:
    """An empty file in memory, which lasts as long as some process has a descriptor of it."""
    return _check(_libc.memfd_create(name.encode(), MFD_CLOEXEC))


def remount(mount_point: Path, flags: int) -> None:
    _check(_libc.mount(None, os.fsencode(mount_point), None, ctypes.c_ulong(flags), None))


def detach_mount(mount_point: Path) -> None:
    _check(_libc.umount2(os.fsencode(mount_point), MNT_DETACH))


def _check(result: int) -> int:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
    return result
