"""Which processes have a view open.

The kernel reports every close of a duplicated descriptor alike, and the last one only after `close` has
returned. To publish at the last close, and still report how it went, the daemon looks in /proc.
"""

import contextlib
import ctypes
import os
import re
import stat
import struct
from collections.abc import Iterable
from pathlib import Path

AT_FDCWD, AT_SYMLINK_FOLLOW = -100, 0x400
FILE_HANDLE = struct.Struct("=IiIII")  # its length and type; FUSE's node id in two halves, and generation
HANDLE_BYTES = 12
MAX_NEW_PROCESSES = 512

_libc = ctypes.CDLL(None)


def process_of(thread: int) -> int:
    """0 if it has gone, or lives in another process id namespace."""
    return _status_field(thread, b"Tgid")


def parent_of(thread: int) -> int:
    return _status_field(thread, b"PPid")


def newest_process() -> int:
    return int(Path("/proc/loadavg").read_bytes().split()[-1])


def started_since(process: int) -> range:
    return range(process + 1, newest_process() + 1)[:MAX_NEW_PROCESSES]


def is_visible(thread: int) -> bool:
    return os.access(f"/proc/{thread}/fd", os.R_OK)


def any_writes_to(threads: Iterable[int], node_id: int, generation: int) -> bool:
    """Whether one has a writable descriptor of the view. This sends the mount no request."""
    wanted = node_id >> 32, node_id & 0xFFFF_FFFF, generation
    for thread in threads:
        with contextlib.suppress(OSError):  # it has gone, or is not ours to look at
            for number in os.listdir(f"/proc/{thread}/fd"):
                link = f"/proc/{thread}/fd/{number}"
                with contextlib.suppress(FileNotFoundError):
                    if _handle_of(link) == wanted and os.lstat(link).st_mode & stat.S_IWUSR:
                        return True
    return False


def _handle_of(link: str) -> tuple[int, ...] | None:
    handle = ctypes.create_string_buffer(FILE_HANDLE.pack(HANDLE_BYTES, 0, 0, 0, 0))
    mount = ctypes.c_int()
    if _libc.name_to_handle_at(AT_FDCWD, link.encode(), handle, ctypes.byref(mount), AT_SYMLINK_FOLLOW):
        return None
    return FILE_HANDLE.unpack_from(handle)[2:]


def _status_field(thread: int, name: bytes) -> int:
    try:
        status = Path(f"/proc/{thread}/status").read_bytes()
    except OSError:
        return 0
    match = re.search(rb"^%s:\s*(\d+)" % name, status, re.M)
    return int(match[1]) if match else 0
