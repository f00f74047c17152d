"""The handlers for names and directories, which both modes of consistency share."""

import errno
import itertools
import os
import stat
from collections import deque
from dataclasses import dataclass, field
from time import monotonic

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.client.metadata.moves import announce_move
from pfsfuse.client.metadata.namespace import Listed
from pfsfuse.errors import fail
from pfsfuse.mount.fuse import device, structs
from pfsfuse.mount.fuse.receipts import receipts
from pfsfuse.mount.fuse.requests import BODY, Request
from pfsfuse.mount.fuse.structs import DIRENT, NO_ENTRY, NUMBER
from pfsfuse.mount.handlers.attributes import AttributeHandlers
from pfsfuse.mount.kernel_cache.dentry_cache import KernelCache
from pfsfuse.mount.kernel_cache.nodes import Node, Nodes
from pfsfuse.mount.subdir import is_below_top
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.ranges import INFINITY

DOTS = 2  # "." and ".." take the offsets up to this; an entry's offset is its cookie plus this
RECORD_BYTES = len(NO_ENTRY) + DIRENT.size  # of an entry in a listing, without its name
PADDING = [bytes(count) for count in range(8)]


@dataclass(slots=True)
class Listing:
    """An open directory."""

    node: Node
    page: deque[Listed] = field(default_factory=deque)  # fetched, retained, and not yet given to the kernel
    offset: int = 0  # where the page goes on
    more: bool = True
    last_cookie: int = 0  # entries made after the listing began are left out, so that it ends


class NameHandlers(AttributeHandlers):
    """A method that is named after an opcode handles it: it decodes the request and returns the reply's body.

    The kernel has checked permissions by then. Each mode of consistency adds the handlers for open files.
    """

    def __init__(self, core: Core, nodes: Nodes, kernel: KernelCache) -> None:
        super().__init__(core, nodes, kernel)
        self._listings: dict[int, Listing] = {}
        self._handle_numbers = itertools.count(1)

    def number_handles_from(self, first: int) -> None:
        """For a successor daemon, since the kernel still uses the handles of earlier ones."""
        self._handle_numbers = itertools.count(first)

    async def target_of(self, node_id: int) -> bytes:
        return self._nodes[node_id].inode.attributes.target

    async def lookup(self, request: Request) -> bytes:
        name = request.name()
        if name in (b".", b".."):
            return await self._look_up_handle(request.node, name)
        parent = self._nodes[request.node]
        inode = await self._names.lookup(parent.inode, name)
        if inode is None:
            return self._kernel.absent(parent, name)
        if inode.directory:
            self._kernel.drop_old_place(parent, inode)
        node = self._looked_up(request, parent, name, inode)
        if node.lookups > 1:  # the kernel may be revalidating the name, which it does without a lock
            receipts.expect(request, inode.ino)
        return self._kernel.entry(parent, name, node)

    async def forget(self, request: Request) -> None:
        self._nodes.forget(request.node, request.fields(NUMBER)[0])

    async def batch_forget(self, request: Request) -> None:
        for node_id, count in structs.FORGET_ONE.iter_unpack(request.bulk(structs.BATCH_FORGET_IN)):
            self._nodes.forget(node_id, count)

    async def mknod(self, request: Request) -> bytes:
        mode, number, umask = request.fields(structs.MKNOD_IN)
        name = request.name(structs.MKNOD_IN)
        change = wire.Create(request.node, name, mode, request.uid, request.gid, device=number, umask=umask)
        return await self._make(request, change)

    async def mkdir(self, request: Request) -> bytes:
        mode, umask = request.fields(structs.MKDIR_IN)
        name, mode = request.name(structs.MKDIR_IN), stat.S_IMODE(mode) | stat.S_IFDIR
        return await self._make(
            request, wire.Create(request.node, name, mode, request.uid, request.gid, umask=umask)
        )

    async def symlink(self, request: Request) -> bytes:
        (name, target), mode = request.two_names(), stat.S_IFLNK | 0o777
        return await self._make(
            request, wire.Create(request.node, name, mode, request.uid, request.gid, target=target)
        )

    async def link(self, request: Request) -> bytes:
        node = self._nodes[request.fields(NUMBER)[0]]
        change = wire.Link(node.inode.ino, request.node, request.name(NUMBER), unnamed=node.is_linkable)
        reply = await self._make(request, change)
        node.is_linkable = False
        return reply

    async def unlink(self, request: Request) -> bytes:
        return await self._remove(wire.Remove(request.node, request.name(), False))

    async def rmdir(self, request: Request) -> bytes:
        return await self._remove(wire.Remove(request.node, request.name(), True))

    async def rename(self, request: Request) -> bytes:
        return await self._rename(request, request.two_names(NUMBER), request.fields(NUMBER)[0], 0)

    async def rename2(self, request: Request) -> bytes:
        new_parent, flags = request.fields(structs.RENAME2_IN)
        return await self._rename(request, request.two_names(structs.RENAME2_IN), new_parent, flags)

    async def opendir(self, request: Request) -> bytes:
        number = next(self._handle_numbers)
        self._listings[number] = Listing(self._nodes[request.node])
        return structs.OPEN_OUT.pack(number, 0)

    async def readdirplus(self, request: Request) -> bytes:
        number, offset, room, _, _ = request.fields(structs.IO_IN)
        listing = self._listings.get(number)
        if listing is None:  # an earlier daemon opened it
            listing = self._listings[number] = Listing(self._nodes[request.node])
        if offset != listing.offset or not offset:
            self._drop_page(listing)
        if not listing.page and listing.more:
            await self._fetch_page(listing, offset)
        parent, page, parts = listing.node, listing.page, list[bytes]()
        directory = parent.inode
        if offset < DOTS:
            above = directory.ino if directory is self._core.root else directory.attributes.parent
            dots = (b".", directory.ino), (b"..", above)
            for after, (name, ino) in enumerate(dots[offset:], offset + 1):
                parts += (
                    NO_ENTRY,
                    DIRENT.pack(ino, after, len(name), stat.S_IFDIR >> 12),
                    name.ljust(8, b"\0"),
                )
                room -= RECORD_BYTES + 8
        offset = max(offset, DOTS)
        is_known_as, looked_up, entry = self._names.is_known_as, self._nodes.looked_up, self._kernel.entry
        while page:
            cookie, name, inode = page[0]
            padding = PADDING[-len(name) & 7]
            room -= RECORD_BYTES + len(name) + len(padding)
            if room < 0:
                break
            page.popleft()
            offset = cookie + DOTS
            dirent = DIRENT.pack(inode.ino, offset, len(name), inode.attributes.mode >> 12)
            if is_known_as(directory, name, inode):
                parts += entry(parent, name, looked_up(parent, name, inode)), dirent, name, padding
            else:  # it may be out of date, and the kernel would drop the right name for it
                parts += NO_ENTRY, dirent, name, padding
                self._core.table.release(inode)
        listing.offset = offset
        return b"".join(parts)

    async def releasedir(self, request: Request) -> bytes:
        if listing := self._listings.pop(request.fields(NUMBER)[0], None):
            self._drop_page(listing)
        return b""

    async def fsyncdir(self, request: Request) -> bytes:
        await self._core.fsync_directory(self._nodes[request.node].inode)
        return b""

    def _creation(self, request: Request) -> tuple[Node, wire.Create, int, bool]:
        """Decodes a CREATE or TMPFILE: the directory, the change, the flags of the open, and whether a
        truncation drops the set-id bits."""
        flags, mode, umask, how = structs.CREATE_IN.unpack_from(request.data, BODY)
        name = request.name(structs.CREATE_IN) if request.opcode == structs.Opcode.CREATE else b""
        exclusive, parent = bool(flags & os.O_EXCL), self._nodes[request.node]
        change = wire.Create(request.node, name, mode, request.uid, request.gid, exclusive, umask=umask)
        if name:
            parent.changed_at = monotonic()
        return parent, change, flags, bool(how & structs.OPEN_KILL_PRIVILEGES)

    def _created(self, request: Request, parent: Node, name: bytes, node: Node) -> bytes:
        """The entry in the reply to a request that made a name, or with an empty one, a file without."""
        if not name:
            node.is_linkable = True  # the kernel itself refuses the link after O_EXCL
        receipts.expect(request, node.inode.ino)
        return self._kernel.entry(parent, name, node)

    def _looked_up(self, request: Request, parent: Node, name: bytes, inode: Inode) -> Node:
        return self._nodes.looked_up(parent, name, inode)

    async def _look_up_handle(self, node_id: int, name: bytes) -> bytes:
        """The kernel opens a file handle whose inode it has forgotten, or looks for a directory's parent."""
        if name == b"..":
            node_id = (await self._names.attributes(self._nodes[node_id].inode)).parent
        elif node_id == device.state.top != device.TOP_NODE:  # from a mount of more, where it is not the top
            raise fail(errno.ESTALE)
        if not 0 < (ino := self._nodes.ino_of(node_id)) < INFINITY:
            raise fail(errno.ESTALE)
        inode = await self._names.by_number(ino)
        try:
            is_outside = inode.directory and not await is_below_top(self._core, inode)
            if is_outside or inode.attributes.is_layer or not (inode.attributes.nlink or inode.handles):
                raise fail(errno.ESTALE)
        except BaseException:
            self._core.table.release(inode)
            raise
        node = self._nodes.hold_as(node_id, inode)
        return self._kernel.entry(node, b"", node)

    async def _make(self, request: Request, change: wire.Create | wire.Link) -> bytes:
        parent = self._nodes[change.parent]
        parent.changed_at = monotonic()
        inode, _ = await self._names.obtain(change)
        if inode is None:
            raise fail(errno.ENOENT)
        return self._created(request, parent, change.name, self._nodes.looked_up(parent, change.name, inode))

    async def _remove(self, change: wire.Remove) -> bytes:
        parent = self._nodes[change.parent]
        parent.changed_at = monotonic()
        await self._names.perform(change)
        self._evict_if_nameless(self._nodes.bind(parent, change.name, None))
        return b""

    def _evict_if_nameless(self, node: Node | None) -> None:
        """A name that another mount took away has only expired here, and would keep the inode alive."""
        if node and (node.dentries or node.is_inherited) and not node.inode.attributes.nlink:
            self._core.table.evict([node.inode])

    async def _rename(self, request: Request, names: list[bytes], new_parent_id: int, flags: int) -> bytes:
        nodes, (name, new_name), new_parent_id = self._nodes, names, device.ino_of(new_parent_id)
        parent, new_parent = nodes[request.node], nodes[new_parent_id]
        parent.changed_at = new_parent.changed_at = monotonic()
        await self._names.perform(
            wire.Rename(request.node, name, new_parent_id, new_name, flags, request.uid, request.gid)
        )
        moved = nodes.bind(parent, name, None)
        replaced = nodes.bind(new_parent, new_name, moved)
        if flags & wire.RENAME_EXCHANGE:
            nodes.bind(parent, name, replaced)
            if replaced:
                await announce_move(self._core.session, replaced.inode, request.node, name)
        self._evict_if_nameless(replaced)
        if moved:
            await announce_move(self._core.session, moved.inode, new_parent_id, new_name)
        return b""

    async def _fetch_page(self, listing: Listing, offset: int) -> None:
        directory = listing.node.inode
        page, listing.more = await self._names.listing(directory, max(offset - DOTS, 0))
        if not (offset and listing.last_cookie):
            newest = directory.attributes.last_cookie  # 0 if the directory has no record of it
            listing.last_cookie = max(newest, page[-1].cookie if page else 0) if newest else INFINITY
        while page and page[-1].cookie > listing.last_cookie:
            self._core.table.release(page.pop().inode)
            listing.more = False
        listing.page.extend(page)

    def _drop_page(self, listing: Listing) -> None:
        while listing.page:
            self._core.table.release(listing.page.pop().inode)
        listing.more = True
