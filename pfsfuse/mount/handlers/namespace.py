"""pyfuse3's handlers for names, directories and attributes."""

import errno
import itertools
import os
import stat
import struct
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import pyfuse3
from pyfuse3 import EntryAttributes, ReaddirToken, RequestContext

from pfsfuse.client.core import Core
from pfsfuse.client.metadata import xattrs
from pfsfuse.client.metadata.namespace import Listed
from pfsfuse.errors import fail
from pfsfuse.mount.fuse import device
from pfsfuse.mount.fuse.requests import handler
from pfsfuse.mount.kernel_cache.dentry_cache import KernelCache
from pfsfuse.mount.kernel_cache.nodes import Node, Nodes
from pfsfuse.protocol.attributes import MAX_NAME_BYTES
from pfsfuse.protocol.messages import metadata as wire

SETXATTR_IN = struct.Struct("=4xI")
DOTS = 2  # "." and ".." take the offsets up to this; an entry's offset is its cookie plus this
STATFS_BLOCK = 4096


@dataclass(slots=True)
class Listing:
    node: Node
    page: deque[Listed] = field(default_factory=deque)
    offset: int = 0  # where the page goes on
    more: bool = True


class NameHandlers(pyfuse3.Operations):
    supports_dot_lookup = False

    def __init__(self, core: Core, nodes: Nodes, kernel: KernelCache) -> None:
        self._core, self._names, self._nodes, self._kernel = core, core.names, nodes, kernel
        self._listings: dict[int, Listing] = {}
        self._handle_numbers = itertools.count(1)

    def init(self) -> None:
        self._core.nursery.start_soon(self._initialised)

    @handler
    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        parent = self._nodes[parent_inode]
        inode = await self._names.lookup(parent.inode, name)
        if inode is None:
            return self._kernel.absent(parent, name)
        self._nodes.looked_up(parent, name, inode)
        return self._kernel.entry(parent, name, inode)

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for ino, count in inode_list:
            self._nodes.forget(ino, count)

    @handler
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        known = self._nodes[inode].inode
        await self._names.attributes(known)
        return self._kernel.attributes(known)

    @handler
    async def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        return self._nodes[inode].inode.attributes.target

    @handler
    async def mknod(
        self, parent_inode: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        return await self._make(wire.Create(parent_inode, name, mode, ctx.uid, ctx.gid, device=rdev))

    @handler
    async def mkdir(self, parent_inode: int, name: bytes, mode: int, ctx: RequestContext) -> EntryAttributes:
        return await self._make(wire.Create(parent_inode, name, mode, ctx.uid, ctx.gid))

    @handler
    async def symlink(
        self, parent_inode: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        return await self._make(
            wire.Create(parent_inode, name, stat.S_IFLNK | 0o777, ctx.uid, ctx.gid, target=target)
        )

    @handler
    async def link(
        self, inode: int, new_parent_inode: int, new_name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        return await self._make(wire.Link(inode, new_parent_inode, new_name))

    @handler
    async def unlink(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._remove(wire.Remove(parent_inode, name, directory=False))

    @handler
    async def rmdir(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._remove(wire.Remove(parent_inode, name, directory=True))

    @handler
    async def rename(
        self,
        parent_inode_old: int,
        name_old: bytes,
        parent_inode_new: int,
        name_new: bytes,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        nodes, old_parent, new_parent = (
            self._nodes,
            self._nodes[parent_inode_old],
            self._nodes[parent_inode_new],
        )
        await self._names.perform(wire.Rename(parent_inode_old, name_old, parent_inode_new, name_new, flags))
        replaced = nodes.bind(new_parent, name_new, nodes.bind(old_parent, name_old, None))
        if flags & wire.RENAME_EXCHANGE:
            nodes.bind(old_parent, name_old, replaced)

    @handler
    async def opendir(self, inode: int, ctx: RequestContext) -> int:
        number = next(self._handle_numbers)
        self._listings[number] = Listing(self._nodes[inode])
        return number

    @handler
    async def readdir(self, fh: int, start_id: int, token: ReaddirToken) -> None:
        listing = self._listings[fh]
        parent = listing.node
        if start_id != listing.offset or not start_id:
            self._drop_page(listing)
        if not listing.page and listing.more:
            page, listing.more = await self._names.listing(parent.inode, max(start_id - DOTS, 0))
            listing.page.extend(page)
        dots = (b".", parent.inode.ino), (b"..", parent.inode.attributes.parent)
        for offset, (name, ino) in enumerate(dots[start_id:], start_id + 1):
            dot = EntryAttributes()
            dot.st_ino, dot.st_mode = ino, stat.S_IFDIR
            pyfuse3.readdir_reply(token, name, dot, offset)
        listing.offset = max(start_id, DOTS)
        while listing.page:
            cookie, name, inode = listing.page[0]
            if not pyfuse3.readdir_reply(token, name, self._kernel.entry(parent, name, inode), cookie + DOTS):
                break
            self._nodes.looked_up(parent, name, inode)
            listing.page.popleft()
            listing.offset = cookie + DOTS

    @handler
    async def releasedir(self, fh: int) -> None:
        self._drop_page(self._listings.pop(fh))

    @handler
    async def fsyncdir(self, fh: int, datasync: bool) -> None:
        await self._core.session.ask(wire.Persist())

    @handler
    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        space, reply = await self._core.session.ask(wire.GetSpace()), pyfuse3.StatvfsData()
        reply.f_bsize = reply.f_frsize = STATFS_BLOCK
        reply.f_blocks = space.capacity_bytes // STATFS_BLOCK
        reply.f_bfree = reply.f_bavail = reply.f_ffree = reply.f_favail = space.free_bytes // STATFS_BLOCK
        reply.f_files, reply.f_namemax = space.inodes + reply.f_ffree, MAX_NAME_BYTES
        return reply

    @handler
    async def getxattr(self, inode: int, name: bytes, ctx: RequestContext) -> bytes:
        if device.opcode() == device.Opcode.SETXATTR:
            # pyfuse3 is checking the flags. Let it pass: the metadata server checks them atomically.
            if device.body(SETXATTR_IN)[0] & os.XATTR_CREATE:
                raise fail(errno.ENODATA)
            return b""
        return await xattrs.get(self._core, self._nodes[inode].inode, name)

    @handler
    async def listxattr(self, inode: int, ctx: RequestContext) -> list[bytes]:
        names = await self._names.xattrs(self._nodes[inode].inode)
        return [name for name in names if ctx.uid == 0 or not name.startswith(b"trusted.")]

    @handler
    async def setxattr(self, inode: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        await xattrs.put(self._core, self._nodes[inode].inode, name, value, device.body(SETXATTR_IN)[0])

    @handler
    async def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        await xattrs.put(self._core, self._nodes[inode].inode, name, None)

    async def _initialised(self) -> None:
        self._kernel.probe()

    async def _make(self, request: wire.Create | wire.Link) -> EntryAttributes:
        parent = self._nodes[request.parent]
        inode, _ = await self._names.obtain(request)
        if inode is None:
            raise fail(errno.ENOENT)
        self._nodes.looked_up(parent, request.name, inode)
        return self._kernel.entry(parent, request.name, inode, keep=False)

    async def _remove(self, request: wire.Remove) -> None:
        parent = self._nodes[request.parent]
        await self._names.perform(request)
        self._nodes.bind(parent, request.name, None)

    def _drop_page(self, listing: Listing) -> None:
        while listing.page:
            self._core.table.release(listing.page.pop().inode)
        listing.more = True
