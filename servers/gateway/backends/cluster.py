"""A cluster as the gateway's store. A PUT fills a file without a name, and names it once it is on disk."""

import contextlib
import copy
import errno
import os
import stat
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Literal

import trio

from pfsfuse.api.walk import Place, Walk
from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.client.metadata.permissions import User, current_umask
from pfsfuse.client.metadata.xattrs import drop_capabilities
from pfsfuse.config import Config, load_config
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import APPEND_ONLY, IMMUTABLE, MAX_NAME_BYTES, Attributes
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.rpc.frames import Buffer
from pfsfuse.servers.gateway.backends.base import Directory, Entry, File, Namespace, Precondition, Version
from pfsfuse.servers.gateway.backends.cluster_versions import HeldVersions, version_of
from pfsfuse.servers.gateway.backends.staging import (
    check_flags,
    open_client,
    open_walk,
    room_at,
    staged_file,
    write_stream,
)

_KINDS: dict[int, Literal["file", "directory", "symlink"]] = {
    stat.S_IFREG: "file",
    stat.S_IFDIR: "directory",
    stat.S_IFLNK: "symlink",
}


class ClusterBackend:
    """The ds3 interface's store over a cluster: an ordinary client that acts as one user.

    Requests run concurrently. Each keeps the inodes that it meets in a `Walk`, which also checks the user's
    permissions. A change is on the servers' disks before its method returns.
    """

    def __init__(self, core: Core, user: User) -> None:
        self.core = core
        self._user, self._umask = user, current_umask()
        self._versions = core.table.hooks = HeldVersions(core)
        self._changing = trio.Lock()  # held from checking a precondition until its change is made

    @contextlib.asynccontextmanager
    async def open(self, names: Namespace) -> AsyncIterator[File | Directory]:
        with open_walk(self.core, self._user) as walk:
            inode = await walk.find(b"/".join(names))
            if inode.directory:
                entries = await walk.entries(inode)
                attributes = self.core.names.attributes
                yield Directory([_entry(name, await attributes(child)) for name, child in entries.items()])
                return
            _check_regular(inode)
            await walk.check(inode, os.R_OK)
            async with self._versions.hold(inode) as held:
                yield held

    async def put(
        self, names: Namespace, body: AsyncIterator[Buffer], size: int | None, precondition: Precondition
    ) -> Version:
        with open_walk(self.core, self._user) as walk:
            place = await self._destination(walk, names)
            precondition(version_of(place.inode.view()) if place.inode else None)
            check_room = room_at(self.core, copy.copy(place))
            if place.parent.attributes.flags & IMMUTABLE:
                place.parent = self.core.root  # nothing can be made there, but its files can be written
            async with staged_file(self.core, walk, self._user, self._umask, place) as handle:
                await write_stream(self.core, handle, body, size, check_room)
                await self.core.flush(handle)
                await self.core.fsync(handle, persist=False)
            async with self._changing:
                # A request that is cut off from here on is still carried out, or undone, whole.
                with trio.CancelScope(shield=True):
                    file = await self._install(walk, names, handle.inode, precondition)
                version = version_of(file.view())
            await self.core.session.ask(wire.Persist())
            return version

    async def delete(self, names: Namespace, precondition: Precondition) -> None:
        with open_walk(self.core, self._user) as walk:
            async with self._changing:
                place = await walk.locate(b"/".join(names), follow=False)
                inode = place.existing()
                await walk.check_replacing(place)
                precondition("directory" if inode.directory else version_of(inode.view()))
                await self.core.names.perform(
                    wire.Remove(place.parent.ino, place.name, bool(inode.directory))
                )
            await self.core.session.ask(wire.Persist())

    async def _destination(self, walk: Walk, names: Namespace) -> Place:
        place = await walk.locate(b"/".join(names), follow=True, may_lack_parents=True)
        if any(len(name) > MAX_NAME_BYTES for name in (*place.missing, place.name)):
            raise fail(errno.ENAMETOOLONG)
        if place.inode:
            _check_regular(place.existing())
            await walk.check(place.inode, os.W_OK)
        elif place.has_final_slash:
            raise fail(errno.EISDIR)
        else:
            await walk.check_replacing(place)
        await check_flags(self.core, place)
        return place

    async def _install(
        self, walk: Walk, names: Namespace, staged: Inode, precondition: Precondition
    ) -> Inode:
        """Returns the inode that has the content now."""
        perform = self.core.names.perform
        async with contextlib.AsyncExitStack() as undo:
            while True:
                place = await self._destination(walk, names)
                precondition(version_of(place.inode.view()) if place.inode else None)
                if await self._make_directories(walk, place, undo):
                    break
            if (old := place.inode) and not await self._may_swap(walk, place, old, staged):
                await perform(wire.Publish(old.ino, staged.ino))
                if old.attributes.mode & (stat.S_ISUID | stat.S_ISGID):
                    await perform(wire.SetAttributes(old.ino, drop_privileges=True))
                await drop_capabilities(self.core, old)
                return old
            if old:
                known = old.attributes
                await perform(wire.SetAttributes(staged.ino, known.mode & 0o777, known.uid, known.gid))
            await perform(wire.Link(staged.ino, place.parent.ino, place.name, replace=True, unnamed=True))
            undo.pop_all()
            return staged

    async def _make_directories(self, walk: Walk, place: Place, undo: contextlib.AsyncExitStack) -> bool:
        """Moves `place` down through them. Returns False if another client took one of the names first."""
        for name in place.missing:
            mode, user = stat.S_IFDIR | 0o777, self._user
            request = wire.Create(
                place.parent.ino, name, mode, user.uid, user.gid, exclusive=False, umask=self._umask
            )
            directory, created = await self.core.names.create(request)
            walk.hold(directory)
            if not created:
                return False
            undo.push_async_callback(self._remove_if_empty, place.parent, name)
            place.parent = directory
        return True

    async def _remove_if_empty(self, parent: Inode, name: bytes) -> None:
        with contextlib.suppress(OSError):
            await self.core.names.perform(wire.Remove(parent.ino, name, directory=True))

    async def _may_swap(self, walk: Walk, place: Place, old: Inode, staged: Inode) -> bool:
        """Whether `staged` can take the name from `old`, which lets readers keep their version at no cost.

        It cannot if that would change more than the content: hard links, attributes, the ACL or flags.
        """
        try:
            await walk.check_replacing(place)
        except PermissionError:
            return False
        if (await self.core.names.attributes(place.parent)).flags & (IMMUTABLE | APPEND_ONLY):
            return False
        known = old.attributes
        return known.nlink == 1 and not (known.xattrs or known.flags or known.acl or staged.attributes.acl)


def open_cluster(config: Path, user: User) -> AbstractAsyncContextManager[ClusterBackend]:
    """A mistake in the configuration raises UserError at once."""
    return _connected(load_config(config), user)


@contextlib.asynccontextmanager
async def _connected(config: Config, user: User) -> AsyncIterator[ClusterBackend]:
    async with open_client(config, "gateway") as core:
        yield ClusterBackend(core, user)


def _check_regular(inode: Inode) -> None:
    if not inode.file:
        raise fail(errno.EISDIR) if inode.directory else fail(errno.EINVAL, "not a file or a directory")


def _entry(name: bytes, inode: Attributes) -> Entry:
    return Entry(name, _KINDS.get(stat.S_IFMT(inode.mode), "other"), inode.size)
