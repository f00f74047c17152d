"""A cluster as the gateway's store. A PUT fills a file without a name, and names it once it is on disk."""

import contextlib
import errno
import os
import stat
from collections.abc import AsyncIterator, Iterator
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Literal

import trio

from pfsfuse.api.walk import Place, Walk
from pfsfuse.client.cache.inode import Handle, Inode
from pfsfuse.client.core import Core, open_core
from pfsfuse.client.metadata.permissions import User, current_umask
from pfsfuse.config import Config, load_config
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import MAX_FILE_BYTES, MAX_NAME_BYTES, Attributes
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.data import TRANSFER_BYTES
from pfsfuse.servers.gateway.backends.base import Directory, Entry, File, Namespace, Precondition, Version
from pfsfuse.servers.gateway.backends.cluster_versions import HeldVersions, version_of

_KINDS: dict[int, Literal["file", "directory", "symlink"]] = {
    stat.S_IFREG: "file",
    stat.S_IFDIR: "directory",
    stat.S_IFLNK: "symlink",
}
_TIDY_S = 5.0


class ClusterBackend:
    def __init__(self, core: Core, user: User) -> None:
        self.core = core
        self._user, self._umask = user, current_umask()
        self._versions = core.table.outer = HeldVersions(core)
        self._changing = trio.Lock()  # from a precondition to its change

    @contextlib.asynccontextmanager
    async def open(self, names: Namespace) -> AsyncIterator[File | Directory]:
        with self._walk() as walk:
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
        self, names: Namespace, body: AsyncIterator[bytes], size: int | None, precondition: Precondition
    ) -> Version:
        with self._walk() as walk:
            place = await self._destination(walk, names)
            await self._check_room(size or 0)
            async with self._staged(walk, place) as handle:
                await self._fill(handle, body)
                async with self._changing:
                    # A request that is cut off from here on is still carried out, or undone, whole.
                    with trio.CancelScope(shield=True):
                        file = await self._install(walk, names, handle.inode, precondition)
                    version = version_of(file.view())
            await self.core.session.ask(wire.Persist())
            return version

    async def delete(self, names: Namespace, precondition: Precondition) -> None:
        with self._walk() as walk:
            async with self._changing:
                place = await walk.locate(b"/".join(names), follow=False)
                inode = place.existing()
                await walk.check_replacing(place)
                precondition("directory" if inode.directory else version_of(inode.view()))
                await self.core.names.perform(
                    wire.Remove(place.parent.ino, place.name, bool(inode.directory))
                )
            await self.core.session.ask(wire.Persist())

    @contextlib.contextmanager
    def _walk(self) -> Iterator[Walk]:
        try:
            with Walk(self.core, self._user) as walk:
                yield walk
        except OSError as error:
            if error.errno == errno.EIO and self.core.has_unreachable_server:
                raise fail(errno.ENOTCONN, error.strerror or "") from None
            raise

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
        return place

    async def _check_room(self, size: int) -> None:
        if size > MAX_FILE_BYTES:
            raise fail(errno.EFBIG)
        if size > TRANSFER_BYTES and size > (await self.core.session.ask(wire.GetSpace())).free_bytes:
            raise fail(errno.ENOSPC)

    @contextlib.asynccontextmanager
    async def _staged(self, walk: Walk, place: Place) -> AsyncIterator[Handle]:
        """A file without a name. Unless it gets one, its space returns when the walk ends."""
        core, request = self.core, self._creation(place.parent, b"", stat.S_IFREG | 0o666)
        request.write = True
        if place.inode and (recipe := place.inode.attributes.recipe):
            request.stripe_width = min(recipe.stripe_width, len(core.session.addresses))
            request.replicas = recipe.replicas
        inode = walk.hold((await core.names.create(request))[0])
        handle = core.open(inode, writable=True)
        try:
            yield handle
        finally:
            # With writes that are not committed, the client would keep it until the next flush.
            if inode.file:
                with trio.move_on_after(_TIDY_S, shield=True), contextlib.suppress(OSError):
                    await core.committer.commit(inode.file)
            core.close(handle)

    async def _fill(self, handle: Handle, body: AsyncIterator[bytes]) -> None:
        offset = 0
        async for chunk in body:
            await self.core.writer.write(handle, offset, chunk)
            offset += len(chunk)
        await self.core.flush(handle)
        await self.core.fsync(handle)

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
            if (old := place.inode) and not await self._may_swap(walk, place, old):
                await perform(wire.Publish(old.ino, staged.ino))
                if old.attributes.mode & (stat.S_ISUID | stat.S_ISGID):
                    await perform(wire.SetAttributes(old.ino, drop_privileges=True))
                return old
            if old:
                known = old.attributes
                await perform(wire.SetAttributes(staged.ino, known.mode & 0o777, known.uid, known.gid))
            await perform(wire.Link(staged.ino, place.parent.ino, place.name, replace=True))
            undo.pop_all()
            return staged

    async def _make_directories(self, walk: Walk, place: Place, undo: contextlib.AsyncExitStack) -> bool:
        """Moves `place` down through them. Returns False if another client took one of the names first."""
        for name in place.missing:
            request = self._creation(place.parent, name, stat.S_IFDIR | 0o777)
            request.exclusive = False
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

    async def _may_swap(self, walk: Walk, place: Place, old: Inode) -> bool:
        """A new inode under the old name leaves readers their version at no cost, but has neither the old
        one's other names nor its extended attributes."""
        try:
            await walk.check_replacing(place)
        except PermissionError:
            return False
        return old.attributes.nlink == 1 and not old.attributes.xattrs

    def _creation(self, parent: Inode, name: bytes, mode: int) -> wire.Create:
        return wire.Create(parent.ino, name, mode & ~self._umask, self._user.uid, self._user.gid)


def open_cluster(config: Path, user: User) -> AbstractAsyncContextManager[ClusterBackend]:
    """A mistake in the configuration raises UserError at once."""
    return _connected(load_config(config), user)


@contextlib.asynccontextmanager
async def _connected(config: Config, user: User) -> AsyncIterator[ClusterBackend]:
    async with open_core(config, "gateway") as core:
        yield ClusterBackend(core, user)


def _check_regular(inode: Inode) -> None:
    if not inode.file:
        raise fail(errno.EISDIR) if inode.directory else fail(errno.EINVAL, "not a file or a directory")


def _entry(name: bytes, inode: Attributes) -> Entry:
    return Entry(name, _KINDS.get(stat.S_IFMT(inode.mode), "other"), inode.size)
