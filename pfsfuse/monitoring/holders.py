"""Who holds what on one file. Looking takes no token, so it changes nothing and waits for nobody."""

import errno
import os
import stat

from msgspec import Struct

from pfsfuse.client.metadata.permissions import User, check_access
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import MAX_NAME_BYTES, ROOT, Attributes
from pfsfuse.protocol.messages.metadata import ATTRIBUTES, EXCLUSIVE, NAMES
from pfsfuse.protocol.messages.status import GetHolders, HeldLock, Holder, Peek
from pfsfuse.protocol.ranges import INFINITY, Range, RangeSet
from pfsfuse.rpc.channel import Channel

Extent = tuple[int, int | None]  # half-open; None stands for no end


class HolderView(Struct):
    client: int
    name: str
    attributes: bool
    names: bool
    read: list[Extent]  # blocks, without those that it may also write
    write: list[Extent]
    exclusive: bool  # it may change the inode, or a directory's entries, without asking


class LockView(Struct):
    client: int
    name: str
    pid: int
    call: str
    kind: str
    range: Extent  # bytes


class WaiterView(Struct):
    client: int
    name: str
    wants: str


class LayoutView(Struct):
    block_size: int
    stripe_size: int
    columns: tuple[tuple[str, ...], ...]


class FileView(Struct):
    inode: int
    size: int  # as last committed
    layout: LayoutView | None
    holders: list[HolderView]
    locks: list[LockView]
    waiters: list[WaiterView]
    complete: bool


async def inspect_file(channel: Channel, path: bytes, user: User, start: int = ROOT) -> FileView:
    """`path` starts at the directory `start`. `user` must be allowed to read the file."""
    file = await _walk(channel, start, path, user)
    check_access(user, file, os.R_OK)
    held = await channel.call(GetHolders(file.ino))
    recipe = file.recipe
    return FileView(
        file.ino,
        file.size,
        LayoutView(recipe.block_size, recipe.stripe_size, recipe.columns) if recipe else None,
        [_holder(holder) for holder in held.holders],
        [_lock(lock) for lock in held.locks],
        [WaiterView(waiter.client, waiter.name, waiter.wants) for waiter in held.waiters],
        held.complete,
    )


async def _walk(channel: Channel, start: int, path: bytes, user: User) -> Attributes:
    inode = (await channel.call(Peek(start))).attributes
    for name in path.split(b"/"):
        if name in (b"", b"."):
            continue
        if stat.S_ISLNK(inode.mode):
            raise fail(errno.ELOOP, "symbolic links are not followed; give the path that it leads to")
        if not inode.is_directory:
            raise fail(errno.ENOTDIR)
        check_access(user, inode, os.X_OK)
        if len(name) > MAX_NAME_BYTES:
            raise fail(errno.ENAMETOOLONG)
        inode = (
            await channel.call(Peek(inode.parent) if name == b".." else Peek(inode.ino, name))
        ).attributes
    return inode


def _holder(holder: Holder) -> HolderView:
    read_only = RangeSet(holder.read)
    for span in holder.write:
        read_only.remove(*span)
    whole = bool(holder.tokens & ATTRIBUTES), bool(holder.tokens & NAMES)
    ranges = [_extent(span) for span in read_only], [_extent(span) for span in holder.write]
    return HolderView(holder.client, holder.name, *whole, *ranges, bool(holder.tokens & EXCLUSIVE))


def _lock(held: HeldLock) -> LockView:
    lock = held.lock
    call = "flock" if lock.whole_file else "fcntl"
    return LockView(held.client, held.name, lock.pid, call, lock.kind.name.lower(), _extent(lock.span))


def _extent(span: Range) -> Extent:
    return span[0], None if span[1] == INFINITY else span[1]
