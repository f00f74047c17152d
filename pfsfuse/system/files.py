"""Small jobs on this machine's own files, sockets and clock."""

import errno
import os
import socket
import time
from pathlib import Path

from pfsfuse.errors import UserError


def write_fully(descriptor: int, data: bytes | bytearray | memoryview, position: int) -> None:
    done = os.pwrite(descriptor, data, position)
    while done < len(data):
        done += os.pwrite(descriptor, data[done:], position + done)


def sync_directory(directory: str | Path) -> None:
    """Make the names in a directory durable."""
    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def listen(host: str, port: int, complaint: str) -> socket.socket:
    """A listening TCP socket. A failure raises UserError, with `complaint` before the cause."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=1024)
    except OSError as error:
        cause = "the port is in use" if error.errno == errno.EADDRINUSE else error.strerror
        raise UserError(f"{complaint}: {cause}") from None


def lease_clock() -> float:
    """Unlike the monotonic clock, it also runs while the machine sleeps."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)
