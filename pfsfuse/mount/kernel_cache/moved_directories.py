"""Makes the kernel follow a directory that another mount has moved.

`getcwd` and the links in /proc are built from the kernel's cached names without a request, and FUSE has no
notification for a rename. But when a lookup finds a directory that the kernel knows under another name, the
kernel moves it, with everything cached or mounted below. So the daemon provokes that lookup.
"""

import contextlib
import os
import subprocess
import sys

import trio

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.mount.fuse import device, requests
from pfsfuse.mount.fuse.structs import Opcode
from pfsfuse.protocol.attributes import ROOT

MAX_WAIT_S = 1.0
RECHECK_S = 0.005
RENAMES = Opcode.RENAME, Opcode.RENAME2
MAX_DEPTH = 2048
# Its arguments are the mount point and the names below it. Users choose those, and may replace one with a
# symbolic link meanwhile, so it takes one name at a time and follows no link.
WALK = """
import posix, sys
at = None
for name in sys.argv[1:]:
    above, at = at, posix.open(name, posix.O_PATH | posix.O_NOFOLLOW | posix.O_DIRECTORY, dir_fd=at)
    if above is not None:
        posix.close(above)
"""

_limit = trio.CapacityLimiter(4)


async def follow_move(core: Core, ino: int, parent: int, name: bytes) -> None:
    """Returns when the kernel has the new name, or no longer has the directory.

    It also returns once a rename is in progress on this mount, and the lookup then goes on by itself. That
    rename holds locks which the lookup may need, and may be waiting for the other mount in the same way.
    """
    try:
        if device.can_prune():
            device.prune([ino])
        device.invalidate_attributes(ino)
    except OSError:
        return  # nothing used it
    done = trio.Event()
    core.nursery.start_soon(_look_up, core, parent, name, done)
    while not (done.is_set() or any(request.opcode in RENAMES for request in requests.in_progress())):
        with trio.move_on_after(RECHECK_S):
            await done.wait()


async def _look_up(core: Core, parent: int, name: bytes, done: trio.Event) -> None:
    """Another process makes the call. A thread of ours, waiting for our own reply, could never be killed."""
    with trio.move_on_after(MAX_WAIT_S), contextlib.suppress(OSError):
        async with _limit:
            if (names := await _names_from_root(core, parent)) is not None:
                await _walk([*names, name])
    done.set()


async def _walk(names: list[bytes]) -> None:
    arguments = [str(device.state.mount_point), *map(os.fsdecode, names)]
    command, nowhere = [sys.executable, "-I", "-S", "-c", WALK, *arguments], subprocess.DEVNULL
    process = await trio.lowlevel.open_process(command, stdin=nowhere, stdout=nowhere, stderr=nowhere)
    try:
        await process.wait()
    finally:
        process.kill()


async def _names_from_root(core: Core, ino: int) -> list[bytes] | None:
    """None if the directory does not lie in this mount."""
    names: list[bytes] = []
    while ino != core.root.ino:
        if ino == ROOT:
            return None
        known = core.table.inodes.get(ino)
        if known and known.names:
            parent, name = known.names[0]
            ino = parent.ino
        elif found := await _search_parent(core, ino):
            ino, name = found
        else:
            return None
        names.append(name)
        if len(names) > MAX_DEPTH:
            return None
    return names[::-1]


async def _search_parent(core: Core, ino: int) -> tuple[int, bytes] | None:
    directory = await core.names.by_number(ino)
    core.table.release(directory)
    parent: Inode = await core.names.by_number(directory.attributes.parent)
    try:
        after, more = 0, True
        while more:
            page, more = await core.names.listing(parent, after)
            for entry in page:
                core.table.release(entry.inode)
                after = entry.cookie
            for entry in page:
                if entry.inode.ino == ino:
                    return parent.ino, entry.name
        return None
    finally:
        core.table.release(parent)
