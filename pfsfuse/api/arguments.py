"""Checks a caller's arguments, so that no mistake reaches a server as a malformed message."""

import errno
import operator
import os
from typing import AnyStr

from pfsfuse.errors import fail
from pfsfuse.rpc.frames import Buffer

PathName = str | bytes | os.PathLike[str] | os.PathLike[bytes]
MAX_PATH_BYTES = 4095


def encode_path(path: PathName) -> bytes:
    encoded = os.fsencode(path)
    if b"\0" in encoded:
        raise ValueError("embedded null byte")
    if not 0 < len(encoded) <= MAX_PATH_BYTES:
        raise fail(errno.ENAMETOOLONG if encoded else errno.ENOENT)
    return encoded


def last_name(path: PathName) -> bytes:
    return os.fsencode(path).rstrip(b"/").rpartition(b"/")[2] or b"/"


def spelled_like(path: AnyStr | os.PathLike[AnyStr], name: bytes) -> AnyStr:
    """As in `os`, a path in bytes gets its answer in bytes."""
    given = os.fspath(path)
    if isinstance(given, bytes):
        return name
    return os.fsdecode(name)


def within(what: str, value: int, lowest: int, highest: int) -> int:
    if not lowest <= (number := operator.index(value)) <= highest:
        raise fail(errno.EINVAL, f"{what} must be from {lowest} to {highest}, not {number}")
    return number


def unchanging(data: Buffer) -> Buffer:
    """The same bytes in a buffer that nobody can change, since they are sent after the call returns."""
    view = memoryview(data)
    return view.cast("B") if isinstance(view.obj, bytes) and view.c_contiguous and view else view.tobytes()
