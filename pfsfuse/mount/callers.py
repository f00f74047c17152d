"""What /proc tells about a thread that waits for a reply, where the FUSE request leaves it out.

A daemon that is not root may be refused (by Yama, for one), and a thread in another process id namespace
cannot be seen at all. Every answer here may therefore be None, for "unknown".
"""

import os
import platform
import re
from collections.abc import Container, Iterable
from pathlib import Path

import trio

_NUMBERS = {"x86_64": (72, 328, 209), "ppc64le": (55, 381, 230), "s390x": (55, 377, 246)}
FCNTL, PWRITEV2, IO_SUBMIT = _NUMBERS.get(platform.machine(), (25, 287, 2))  # newer processors share these
IO_URING_ENTER = 426
PAGE_FAULT = -1  # in place of a system call's number
F_OFD_SETLKW, RWF_APPEND, RWF_NOAPPEND, CAP_FSETID = 38, 0x10, 0x20, 4
SLEEP_TRIES, SLEEP_PAUSE_S = 200, 0.0005
MAPS_PATIENCE_S = 0.25
SHARED_WRITABLE = re.compile(rb"^\S+ .w.s \S+ \S+ (\d+)", re.MULTILINE)


async def system_call(thread: int, tries: int = SLEEP_TRIES) -> list[int] | None:
    """The number and arguments of the call in which the thread sleeps. It may take a moment to get there."""
    for attempt in range(tries):
        try:
            descriptor = os.open(f"/proc/{thread}/syscall", os.O_RDONLY)
            try:
                words = os.read(descriptor, 256).split()
            finally:
                os.close(descriptor)
        except OSError:
            break
        if words != [b"running"]:
            return [int(word, 0) for word in words]
        if attempt:
            await trio.sleep(SLEEP_PAUSE_S)
        else:
            os.sched_yield()  # waking this process may have pushed it off its core
    return None


def is_synchronous(call: list[int] | None) -> bool:
    """Whether the call's arguments describe its write, unlike those of io_uring and asynchronous I/O."""
    return call is not None and call[0] not in (PAGE_FAULT, IO_SUBMIT, IO_URING_ENTER)


def asks_to_append(call: list[int] | None) -> bool | None:
    """True for a write with RWF_APPEND and False for one with RWF_NOAPPEND."""
    if call and call[0] == PWRITEV2 and call[6] & (RWF_APPEND | RWF_NOAPPEND):
        return bool(call[6] & RWF_APPEND)
    return None


async def waits_for_description_lock(thread: int) -> bool:
    """Whether it is known to wait for an open file description lock, and not for a process's."""
    call = await system_call(thread)
    return call is not None and call[0] == FCNTL and call[2] & 0xFFFF_FFFF == F_OFD_SETLKW


async def writably_mapped(threads: Iterable[int]) -> Container[int] | None:
    """The inode numbers, on any file system, that these threads have mapped shared and writable.

    Threads that are gone have none. Reading a map takes a lock that a page fault may hold while it waits for
    this daemon, so it is done in another thread, and not for long: after that, every number counts.
    """

    def scan() -> set[int] | None:
        found = set[int]()
        for thread in unique:
            try:
                found.update(map(int, SHARED_WRITABLE.findall(Path(f"/proc/{thread}/maps").read_bytes())))
            except OSError as error:
                if not thread or isinstance(error, PermissionError):
                    return None
        return found

    unique = set(threads)
    with trio.move_on_after(MAPS_PATIENCE_S):
        return await trio.to_thread.run_sync(scan, abandon_on_cancel=True)
    return range(1 << 64)


def keeps_set_id_bits(thread: int, uid: int) -> bool:
    """Whether it has CAP_FSETID."""
    try:
        found = re.search(rb"^CapEff:\s*(\w+)", Path(f"/proc/{thread}/status").read_bytes(), re.MULTILINE)
        is_ours = os.readlink(f"/proc/{thread}/ns/user") == os.readlink("/proc/self/ns/user")
    except OSError:
        return uid == 0
    return bool(found and is_ours and int(found[1], 16) >> CAP_FSETID & 1)
