"""pyfuse3's handlers for open files."""

import errno
import os
import stat
import struct
from dataclasses import dataclass

import pyfuse3
from pyfuse3 import EntryAttributes, FileInfo, RequestContext, SetattrFields

from pfsfuse.client.cache.inode import Handle, Inode
from pfsfuse.client.core import Core
from pfsfuse.client.metadata.permissions import User, check_access
from pfsfuse.errors import fail
from pfsfuse.mount.fuse import device
from pfsfuse.mount.fuse.requests import handler, is_dying
from pfsfuse.mount.handlers.locks import LockHandlers
from pfsfuse.mount.handlers.namespace import NameHandlers
from pfsfuse.mount.kernel_cache.dentry_cache import KernelCache
from pfsfuse.mount.kernel_cache.nodes import Node, Nodes
from pfsfuse.mount.kernel_cache.page_cache import PageCache
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.ranges import INFINITY
from pfsfuse.rpc.frames import Buffer

# The fields of requests that pyfuse3 leaves out.
IO_IN = struct.Struct("=20xI8xI")  # the request's flags, and the file's
OPEN_IN, CREATE_IN, SETATTR_IN = struct.Struct("=4xI"), struct.Struct("=12xI"), struct.Struct("=I")
FLUSH_IN = struct.Struct("=16xQ")  # the lock owner
WRITE_MAPPED, IO_DIRECT, WRITE_KILL_PRIVILEGES = 1, 2, 4
OPEN_KILL_PRIVILEGES, SETATTR_KILL_PRIVILEGES = 1, 1 << 11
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

    @handler
    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        node = self._nodes[inode]
        if flags & os.O_TRUNC:
            await self._truncate(node, 0, bool(device.body(OPEN_IN)[0] & OPEN_KILL_PRIVILEGES))
        return await self._open(node, flags)

    @handler
    async def create(
        self, parent_inode: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        parent, kills = self._nodes[parent_inode], bool(device.body(CREATE_IN)[0] & OPEN_KILL_PRIVILEGES)
        exclusive, writes = bool(flags & os.O_EXCL), flags & os.O_ACCMODE != os.O_RDONLY
        inode, created = await self._names.create(
            wire.Create(parent_inode, name, mode, ctx.uid, ctx.gid, exclusive, writes)
        )
        node = self._nodes.looked_up(parent, name, inode)
        try:
            if not created:  # another mount was first, so the kernel has checked nothing
                check_opening(inode, flags, ctx)
                if flags & os.O_TRUNC:
                    await self._truncate(node, 0, kills)
            info = await self._open(node, flags)
        except BaseException:
            self._nodes.forget(inode.ino, 1)
            raise
        return info, self._kernel.entry(parent, name, inode, keep=False)

    @handler
    async def read(self, fh: int, off: int, size: int) -> Buffer:  # type: ignore[override]
        file, cached = self.files[fh], not device.body(IO_IN)[0] & IO_DIRECT
        return await self._pages.read(file.node, file.handle, off, size, cached=cached)

    async def write(self, fh: int, off: int, buf: bytes) -> int:
        file, (how, flags) = self.files[fh], device.body(IO_IN)
        is_plain = not (how & WRITE_MAPPED or flags & (os.O_APPEND | os.O_DSYNC))
        if (
            is_plain
            and not file.node.inode.attributes.mode & PRIVILEGES
            and self._pages.write_at_once(file.node, file.handle, off, buf, buffered=not how & IO_DIRECT)
        ):
            return len(buf)
        return await self._write(file, off, buf, how, flags)

    @handler
    async def _write(self, file: OpenFile, off: int, buf: bytes, how: int, flags: int) -> int:
        if how & WRITE_MAPPED:
            await self._pages.write_mapped(file.node, off, buf)
            return len(buf)
        append, buffered = bool(flags & os.O_APPEND), not how & IO_DIRECT
        await self._pages.write(file.node, file.handle, off, buf, append=append, buffered=buffered)
        if how & WRITE_KILL_PRIVILEGES:
            await self.drop_privileges(file.node.inode)
        if flags & os.O_DSYNC and not buffered:  # the kernel sends an fsync only after a buffered write
            await self._core.fsync(file.handle)
        return len(buf)

    @handler
    async def setattr(
        self, inode: int, attr: EntryAttributes, fields: SetattrFields, fh: int | None, ctx: RequestContext
    ) -> EntryAttributes:
        node, request = self._nodes[inode], attribute_change(inode, attr, fields)
        if fields.update_size:
            await self._truncate(node, attr.st_size, request.drop_privileges)
        elif request == wire.SetAttributes(inode):
            # Either chown(-1, -1), or the kernel asks for the bits to go before a write.
            request.drop_privileges = True
            await self._core.set_attributes(node.inode, request)
        else:
            await self._pages.settle(node)
            await self._core.set_attributes(node.inode, request)
        return self._kernel.attributes(node.inode, keep=False)

    @handler
    async def flush(self, fh: int) -> None:
        file, (owner,), pid = self.files[fh], device.body(FLUSH_IN), device.caller_pid()
        if self._core.has_unreachable_server and is_dying(pid):
            self._core.nursery.start_soon(self._locks.closed_by, file.node.inode.ino, owner)
            return  # nobody is left to hear the result, and `release` goes on with the work
        await self._locks.closed_by(file.node.inode.ino, owner)
        await self._pages.settle(file.node)
        await self._core.flush(file.handle)

    @handler
    async def fsync(self, fh: int, datasync: bool) -> None:
        file = self.files[fh]
        await self._pages.settle(file.node)
        await self._core.fsync(file.handle)

    @handler
    async def release(self, fh: int) -> None:
        file = self.files.pop(fh)
        inode = file.node.inode
        try:
            await self._locks.released(inode.ino, fh)
            if file.handle.writable and inode.write_handles == 1 and inode.file:
                await self._pages.settle(file.node)  # a mapping may have outlived the descriptor
                await self._core.committer.commit(inode.file)
        finally:
            self._core.close(file.handle)

    async def drop_privileges(self, inode: Inode) -> None:
        if inode.attributes.mode & PRIVILEGES:
            await self._core.set_attributes(inode, wire.SetAttributes(inode.ino, drop_privileges=True))
            pyfuse3.invalidate_inode(inode.ino, attr_only=True)

    async def _open(self, node: Node, flags: int) -> FileInfo:
        """Descriptors that only write, or append, bypass the page cache: it would split and misplace
        their writes, and copy them once more."""
        access, number = flags & os.O_ACCMODE, next(self._handle_numbers)
        self.files[number] = OpenFile(node, self._core.open(node.inode, writable=access != os.O_RDONLY))
        appends = (
            access == os.O_RDWR and flags & os.O_APPEND and device.has(device.Feature.DIRECT_IO_ALLOW_MMAP)
        )
        return FileInfo(fh=number, direct_io=access == os.O_WRONLY or bool(appends), keep_cache=True)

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


def attribute_change(ino: int, attr: EntryAttributes, fields: SetattrFields) -> wire.SetAttributes:
    return wire.SetAttributes(
        ino,
        attr.st_mode if fields.update_mode else None,
        attr.st_uid if fields.update_uid else None,
        attr.st_gid if fields.update_gid else None,
        _storable(attr.st_atime_ns) if fields.update_atime else None,
        _storable(attr.st_mtime_ns) if fields.update_mtime else None,
        drop_privileges=bool(device.body(SETATTR_IN)[0] & SETATTR_KILL_PRIVILEGES),
    )


def _storable(time_ns: int) -> int:
    return max(-INFINITY, min(time_ns, INFINITY))


def check_opening(inode: Inode, flags: int, ctx: RequestContext) -> None:
    if inode.file is None:
        raise fail(errno.ESTALE)  # the kernel looks the name up again
    try:
        groups = frozenset(pyfuse3.get_sup_groups(ctx.pid))
    except OSError:
        groups = frozenset()
    wanted = ACCESS.get(flags & os.O_ACCMODE, os.R_OK | os.W_OK) | (os.W_OK if flags & os.O_TRUNC else 0)
    check_access(User(ctx.uid, ctx.gid, groups), inode.attributes, wanted)
