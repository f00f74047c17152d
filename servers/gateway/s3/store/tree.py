"""The cluster as one request sees it: the steps on inodes that buckets and uploads are built from."""

import contextlib
import errno
import stat
from collections.abc import AsyncIterator, Iterator
from contextlib import AbstractAsyncContextManager

import msgspec
from msgspec.structs import replace

from pfsfuse.api.walk import Place, Walk
from pfsfuse.client.cache.inode import Handle, Inode
from pfsfuse.client.core import Core
from pfsfuse.client.metadata.permissions import User, current_umask
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.key_listing import MAX_PAGE_KEYS, KeyPage, ListedKey, ListKeys
from pfsfuse.servers.gateway.backends.cluster_versions import HeldVersion, HeldVersions
from pfsfuse.servers.gateway.backends.staging import open_walk, staged_file
from pfsfuse.servers.gateway.s3.store.metadata import DIGEST, Digest, ObjectInfo, Xattrs, digest_of

SUPERUSER = User(0, 0)


class Cluster:
    """The one client of the cluster that all of a gateway's requests use."""

    def __init__(self, core: Core) -> None:
        self.core, self.umask = core, current_umask()
        self.versions = core.table.hooks = HeldVersions(core)

    @contextlib.contextmanager
    def as_user(self, user: User) -> Iterator["Tree"]:
        with open_walk(self.core, user) as walk:
            yield Tree(self, walk, user)


class Tree:
    """Lives for one request, and keeps every inode that it returns alive until then.

    Its methods check no permissions unless they say so: callers do that through `walk`.
    """

    def __init__(self, cluster: Cluster, walk: Walk, user: User) -> None:
        self.core, self.walk, self.user = cluster.core, walk, user
        self.cluster = cluster

    async def child(self, parent: Inode, name: bytes) -> Inode | None:
        inode = await self.core.names.lookup(parent, name)
        return inode and self.walk.hold(inode)

    async def make_directory(
        self, parent: Inode, name: bytes, mode: int = 0o777, owner: User | None = None
    ) -> tuple[Inode, bool]:
        """Returns what has the name now, which need not be a directory, and whether this call made it."""
        owner = owner or self.user
        request = wire.Create(parent.ino, name, stat.S_IFDIR | mode, owner.uid, owner.gid, exclusive=False)
        request.umask = self.cluster.umask
        inode, created = await self.core.names.create(request)
        return self.walk.hold(inode), created

    async def set_xattrs(self, inode: Inode, xattrs: Xattrs) -> None:
        for name, value in xattrs.items():
            await self.core.names.perform(wire.SetXattr(inode.ino, name, value))

    async def remove_xattr(self, inode: Inode, name: bytes) -> None:
        with ignoring(errno.ENODATA):
            await self.core.names.perform(wire.SetXattr(inode.ino, name, None))

    async def describe(self, inode: Inode, held: HeldVersion | None = None) -> ObjectInfo:
        """The version that `held` holds, or else the present one."""
        attributes = held.attributes if held else await self.core.names.attributes(inode)
        xattrs = await self.core.names.xattrs(inode)
        return ObjectInfo(attributes, digest_of(attributes, xattrs.get(DIGEST, b"")), xattrs)

    def stage(self, place: Place, *, private: bool = False) -> AbstractAsyncContextManager[Handle]:
        return staged_file(self.core, self.walk, self.user, 0o077 if private else self.cluster.umask, place)

    async def seal(self, staged: Handle, digest: Digest | None, xattrs: Xattrs) -> Digest:
        """Give a staged file its metadata, and put its bytes on disk. It must not be written afterwards.

        Returns the digest that readers will see.
        """
        await self.core.flush(staged)
        known = await self.core.names.attributes(staged.inode)
        if digest:
            record = msgspec.json.encode(replace(digest, created=known.created, version=known.version))
            xattrs = {**xattrs, DIGEST: record}
        await self.set_xattrs(staged.inode, xattrs)
        await self.core.fsync(staged, persist=False)
        return digest or digest_of(known, b"")

    async def persist(self) -> None:
        """Put every change of names and attributes so far on the metadata server's disk."""
        await self.core.session.ask(wire.Persist())

    async def key_page(
        self, directory: Inode, prefix: bytes, start: bytes, limit: int, *, recursive: bool
    ) -> KeyPage:
        """With the user's permissions, and each key's digest."""
        user = self.user
        groups, limit = [user.gid, *user.groups], min(limit, MAX_PAGE_KEYS)
        return await self.core.session.ask(
            ListKeys(directory.ino, prefix, start, limit, recursive, DIGEST, user.uid, groups)
        )

    async def entries(
        self, directory: Inode, xattr: bytes, prefix: bytes = b"", start: bytes = b"\0"
    ) -> AsyncIterator[ListedKey]:
        """A directory's entries in key order, each with one extended attribute."""
        resume: bytes | None = start
        while resume is not None:
            request = ListKeys(directory.ino, prefix, resume, MAX_PAGE_KEYS, False, xattr, SUPERUSER.uid, [])
            page = await self.core.session.ask(request)
            for listed in page.keys:
                yield listed
            resume = page.resume


@contextlib.contextmanager
def ignoring(*codes: int) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in codes:
            raise
