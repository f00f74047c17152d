"""The handlers for open files."""

import errno
import os
import stat
from dataclasses import dataclass

from pfsfuse.client.cache.inode import Handle, Inode
from pfsfuse.client.core import Core
from pfsfuse.client.metadata.permissions import User, check_access
from pfsfuse.errors import fail
from pfsfuse.mount.fuse import device, structs
from pfsfuse.mount.fuse.receipts import receipts
from pfsfuse.mount.fuse.requests import Request, groups_of, is_dying
from pfsfuse.mount.fuse.structs import IO_DIRECT, IO_IN, NUMBER, SIZE_OUT, WRITE_KILL_PRIVILEGES, WRITE_MAPPED
from pfsfuse.mount.handlers.attributes import attribute_change
from pfsfuse.mount.handlers.locks import LockHandlers
from pfsfuse.mount.handlers.namespace import NameHandlers
from pfsfuse.mount.kernel_cache.dentry_cache import KernelCache
from pfsfuse.mount.kernel_cache.nodes import Node, Nodes
from pfsfuse.mount.kernel_cache.page_cache import PageCache
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.rpc.frames import Buffer

PRIVILEGES = stat.S_ISUID | stat.S_ISGID
ACCESS = {os.O_RDONLY: os.R_OK, os.O_WRONLY: os.W_OK}


@dataclass(slots=True)
class OpenFile:
    node: Node
    handle: Handle


class Handlers(NameHandlers):
    def __init__(
        self, core: Core, nodes: Nodes, kernel: KernelCache, pages: PageCache, locks: LockHandlers
    ) -> None:
        super().__init__(core, nodes, kernel)
        self.files: dict[int, OpenFile] = {}
        self._pages, self._locks = pages, locks

    async def open(self, request: Request) -> bytes:
        node, (flags, how) = self._nodes[request.node], request.fields(structs.OPEN_IN)
        if flags & os.O_TRUNC:
            await self._truncate(node, 0, bool(how & structs.OPEN_KILL_PRIVILEGES))
        return self._open(node, flags)

    async def create(self, request: Request) -> bytes:
        parent, change, flags, kills = self._creation(request)
        change.write = flags & os.O_ACCMODE != os.O_RDONLY
        inode, created = await self._names.create(change)
        node = self._nodes.looked_up(parent, change.name, inode)
        try:
            if not created:  # another mount was first, so the kernel has checked nothing
                check_opening(inode, flags, request)
                if flags & os.O_TRUNC:
                    await self._truncate(node, 0, kills)
            opened = self._open(node, flags)
        except BaseException:
            self._nodes.forget(inode.ino, 1)
            raise
        return self._created(request, parent, change.name, node) + opened

    tmpfile = create

    async def read(self, request: Request) -> Buffer:
        fh, offset, size, how, _ = request.fields(IO_IN)
        file = self.files[fh]
        return await self._pages.read(file.node, file.handle, offset, size, cached=not how & IO_DIRECT)

    async def write(self, request: Request) -> bytes:
        fh, offset, size, how, flags = request.fields(IO_IN)
        file, data = self.files[fh], request.bulk(IO_IN)
        is_plain = not (how & WRITE_MAPPED or flags & (os.O_APPEND | os.O_DSYNC))
        if not (
            is_plain
            and not file.node.inode.attributes.mode & PRIVILEGES
            and self._pages.write_at_once(file.node, file.handle, offset, data, buffered=not how & IO_DIRECT)
        ):
            await self._write(file, offset, data, how, flags)
        return SIZE_OUT.pack(size)

    async def _write(self, file: OpenFile, offset: int, data: Buffer, how: int, flags: int) -> None:
        if how & WRITE_MAPPED:
            await self._pages.write_mapped(file.node, offset, bytes(data))
            return
        append, buffered = bool(flags & os.O_APPEND), not how & IO_DIRECT
        await self._pages.write(file.node, file.handle, offset, data, append=append, buffered=buffered)
        if how & WRITE_KILL_PRIVILEGES:
            await self.drop_privileges(file.node.inode)
        if flags & os.O_DSYNC and not buffered:  # the kernel sends an fsync only after a buffered write
            await self._core.fsync(file.handle)

    async def setattr(self, request: Request) -> bytes:
        node, (change, size, _) = self._nodes[request.node], attribute_change(request, request.node)
        if size is not None:
            await self._truncate(node, size, change.drop_privileges)
        elif change == wire.SetAttributes(request.node):
            # Either chown(-1, -1), or the kernel asks for the bits to go before a write.
            change.drop_privileges = True
            await self._core.set_attributes(node.inode, change)
        else:
            await self._pages.settle(node)
            await self._core.set_attributes(node.inode, change)
        receipts.expect(request, request.node)
        return self._kernel.attributes(node)

    async def flush(self, request: Request) -> bytes:
        fh, owner = request.fields(structs.FLUSH_IN)
        file = self.files[fh]
        if self._core.has_unreachable_server and is_dying(request.pid):
            self._core.nursery.start_soon(self._locks.closed_by, file.node.inode.ino, owner)
            return b""  # nobody is left to hear the result, and `release` goes on with the work
        await self._locks.closed_by(file.node.inode.ino, owner)
        await self._pages.settle(file.node)
        await self._core.flush(file.handle)
        return b""

    async def fsync(self, request: Request) -> bytes:
        file = self.files[request.fields(NUMBER)[0]]
        await self._pages.settle(file.node)
        await self._core.fsync(file.handle)
        return b""

    async def release(self, request: Request) -> bytes:
        (fh,) = request.fields(NUMBER)
        file = self.files.pop(fh)
        inode = file.node.inode
        try:
            await self._locks.released(inode.ino, fh)
            if file.handle.writable and inode.write_handles == 1 and inode.file:
                await self._pages.settle(file.node)  # a mapping may have outlived the descriptor
                await self._core.committer.commit(inode.file)
        finally:
            self._core.close(file.handle)
        return b""

    async def drop_privileges(self, inode: Inode) -> None:
        if inode.attributes.mode & PRIVILEGES:
            await self._core.set_attributes(inode, wire.SetAttributes(inode.ino, drop_privileges=True))
            device.invalidate_attributes(inode.ino)

    def _open(self, node: Node, flags: int) -> bytes:
        """Descriptors that only write, or append, bypass the page cache: it would split and misplace
        their writes, and copy them once more."""
        access, number = flags & os.O_ACCMODE, next(self._handle_numbers)
        self.files[number] = OpenFile(node, self._core.open(node.inode, writable=access != os.O_RDONLY))
        appends = (
            access == os.O_RDWR and flags & os.O_APPEND and device.has(device.Feature.DIRECT_IO_ALLOW_MMAP)
        )
        direct_io = structs.OPEN_DIRECT_IO if access == os.O_WRONLY or appends else 0
        return structs.OPEN_OUT.pack(number, structs.OPEN_KEEP_CACHE | direct_io)

    async def _truncate(self, node: Node, size: int, drop_privileges: bool) -> None:
        state = node.page_state()
        state.truncations += 1
        try:
            await self._pages.settle(node)
            await self._core.writer.truncate(node.inode, size)
        finally:
            state.truncations -= 1
        if drop_privileges:
            await self.drop_privileges(node.inode)


def check_opening(inode: Inode, flags: int, request: Request) -> None:
    if inode.file is None:
        raise fail(errno.ESTALE)  # the kernel looks the name up again
    wanted = ACCESS.get(flags & os.O_ACCMODE, os.R_OK | os.W_OK) | (os.W_OK if flags & os.O_TRUNC else 0)
    check_access(User(request.uid, request.gid, groups_of(request.pid)), inode.attributes, wanted)
