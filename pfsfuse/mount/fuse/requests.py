"""A request from the kernel, and what /proc tells about the thread that sent it."""

import contextlib
import re
import signal
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from struct import Struct
from typing import Any

import trio

from pfsfuse.mount.commands.wire import WAITING_IOCTL
from pfsfuse.mount.fuse.structs import IN_HEADER, IOCTL_IN, Opcode
from pfsfuse.rpc.frames import Buffer

BODY = IN_HEADER.size
PF_EXITING = 4


class Request:
    """The request that a worker is serving. It stays as it is until the handler returns, and is then reused.

    `node` is the id of the inode that it concerns: for a request about a name, the directory. `pid` is the
    calling thread, or 0 if that is the kernel's or lies outside this process's namespace.
    """

    __slots__ = ("data", "gid", "is_interrupted", "node", "opcode", "pid", "scope", "uid", "unique")

    def __init__(self) -> None:
        self.data = b""  # with the header
        self.opcode = self.unique = self.node = self.uid = self.gid = self.pid = 0
        self.scope = trio.CancelScope()
        self.is_interrupted = False  # the same as the scope's `cancel_called`, which is slow to read

    def interrupt(self) -> None:
        """End the handler's wait. The request is answered with EINTR."""
        self.is_interrupted = True
        self.scope.cancel()

    @property
    def waits_for_others(self) -> bool:
        """For a lock or an event. Any signal ends such a wait, and a successor daemon can begin it again."""
        if self.opcode == Opcode.IOCTL:
            return bool(self.fields(IOCTL_IN)[0] == WAITING_IOCTL)
        return self.opcode == Opcode.SETLKW

    def fields(self, layout: Struct) -> tuple[Any, ...]:
        return layout.unpack_from(self.data, BODY)

    def name(self, after: Struct | None = None) -> bytes:
        """The name that follows the fields."""
        start = BODY + after.size if after else BODY
        return self.data[start : self.data.index(0, start)]

    def two_names(self, after: Struct | None = None) -> list[bytes]:
        return self.data[BODY + after.size if after else BODY :].split(b"\0", 2)[:2]

    def bulk(self, after: Struct) -> memoryview:
        """The bytes that follow the fields. They never change, so they may be kept."""
        return memoryview(self.data)[BODY + after.size :]


# Returns the body of the reply, or None for a request that takes no reply. An OSError becomes its errno.
Handler = Callable[[Request], Awaitable[Buffer | None]]


_by_worker: dict[trio.lowlevel.Task, Request] = {}


@contextlib.contextmanager
def worker_request() -> Iterator[Request]:
    """The one `Request` of the task that calls this."""
    task = trio.lowlevel.current_task()
    _by_worker[task] = Request()
    try:
        yield _by_worker[task]
    finally:
        del _by_worker[task]


def in_progress() -> list[Request]:
    return [request for request in _by_worker.values() if request.unique]


def current_unique() -> int:
    """Of the request whose handler calls this; 0 outside a handler."""
    request = _by_worker.get(trio.lowlevel.current_task())
    return request.unique if request else 0


def interrupt_all() -> None:
    for request in in_progress():
        request.interrupt()


def is_dying(pid: int) -> bool:
    """Whether the process is exiting, or has a signal pending that will end it."""
    try:
        flags = int(Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[6])
        pending = re.findall(rb"^S(?:ig|hd)Pnd:\s*(\w+)", Path(f"/proc/{pid}/status").read_bytes(), re.M)
    except OSError:
        return False
    return bool(flags & PF_EXITING) or any(int(mask, 16) >> signal.SIGKILL - 1 & 1 for mask in pending)


def groups_of(pid: int) -> frozenset[int]:
    """A thread's supplementary groups; none if it cannot be seen."""
    try:
        lines = re.findall(rb"^Groups:(.*)", Path(f"/proc/{pid}/status").read_bytes(), re.M)
    except OSError:
        return frozenset()
    return frozenset(int(group) for line in lines for group in line.split())
