"""The handlers, where the open-to-close mode differs from the strict one."""

import itertools
import os
import secrets

import trio

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.client.metadata import xattrs
from pfsfuse.client.open_close import Files, Version
from pfsfuse.mount import callers
from pfsfuse.mount.fuse import structs
from pfsfuse.mount.fuse.receipts import receipts
from pfsfuse.mount.fuse.requests import Request, is_dying
from pfsfuse.mount.fuse.structs import IO_IN, NUMBER, SIZE_OUT, WRITE_KILL_PRIVILEGES, WRITE_MAPPED
from pfsfuse.mount.handlers.attributes import attribute_change
from pfsfuse.mount.handlers.file_base import KEEP_SIZE, ZEROING, FileHandlers
from pfsfuse.mount.handlers.file_rules import check_open_flags, check_opening, check_writable
from pfsfuse.mount.handlers.locks import LockHandlers
from pfsfuse.mount.kernel_cache.nodes import Node
from pfsfuse.mount.open_close.descriptors import Descriptors
from pfsfuse.mount.open_close.kernel_cache import ViewCache
from pfsfuse.mount.open_close.views import SERIALS, View, Views, is_creator
from pfsfuse.mount.options import AccessTimes
from pfsfuse.rpc.frames import Buffer


class OpenCloseHandlers(FileHandlers):
    """A descriptor reads and writes a copy on the local disk, which its last close publishes."""

    def __init__(
        self,
        core: Core,
        files: Files,
        views: Views,
        kernel: ViewCache,
        locks: LockHandlers,
        access_times: AccessTimes,
    ) -> None:
        super().__init__(core, views, kernel, locks, access_times)
        self.descriptors = Descriptors(files, views)
        self._files, self._views = files, views

    def number_handles_from(self, first: int) -> None:
        """The kernel still has an earlier daemon's handles and views."""
        super().number_handles_from(first)
        self.descriptors.numbers = itertools.count(first)
        self._views.serial = secrets.randbelow(SERIALS)

    async def getattr(self, request: Request) -> bytes:
        node = self._views[request.node]
        if not (isinstance(node, View) and node.file):
            await self._names.attributes(node.inode)
        return self._describe(node)

    async def setattr(self, request: Request) -> bytes:
        node = self._views[request.node]
        change, size, fh = attribute_change(request, node.inode.ino)
        if size is None:
            await self._complete_change(change, node.inode, request)
            await self._files.set_attributes(node.inode, change)
        elif fh is not None:
            await self.descriptors[fh].file.truncate(size)
        elif isinstance(node, View) and node.file and is_creator(node, request.pid):
            await node.file.truncate(size)
        else:  # by path: one step in the cluster, which needs no copy
            await self._core.writer.truncate(node.inode, size)
        if isinstance(node, View) and size is not None and change.drop_privileges:
            await self._drop_set_id_bits(request, node.inode)
        receipts.expect(request, node.inode.ino)
        return self._describe(node)

    async def link(self, request: Request) -> bytes:
        """A file from O_TMPFILE gets its content before its name, so that nobody sees it empty."""
        view = self._views[request.fields(NUMBER)[0]]
        if view.is_linkable and isinstance(view, View) and view.file:
            await view.file.publish()
        return await super().link(request)

    async def open(self, request: Request) -> bytes:
        view, (flags, how) = self._views.view(request.node), request.fields(structs.OPEN_IN)
        check_open_flags(view.inode.attributes, flags)
        if flags & os.O_TRUNC and how & structs.OPEN_KILL_PRIVILEGES:
            await self._drop_set_id_bits(request, view.inode, view.id)
        opened = await self.descriptors.open(view, flags, request.pid)
        if self._accesses and flags & (os.O_ACCMODE | os.O_NOATIME) in (os.O_RDONLY, os.O_RDWR):
            with trio.CancelScope(shield=True):
                await self._accesses.record(view.inode, view.id)  # opening is what reads the cluster's file
        return opened.reply()

    async def create(self, request: Request) -> bytes:
        parent, change, flags, kills = self._creation(request)
        self._views.end_retry(request.pid)
        inode, created = await self._names.create(change)
        try:
            if created:
                file = self._files.open_created(inode)
            else:
                check_opening(inode, flags, request)
                if flags & os.O_TRUNC and kills:
                    await self._drop_set_id_bits(request, inode)
                file = await self._files.open(inode, truncate=bool(flags & os.O_TRUNC))
        except BaseException:
            self._core.table.release(inode)
            raise
        view = self._views.give(None, parent, change.name, inode)
        opened = self.descriptors.attach(view, file, flags, request.pid)
        if flags & os.O_EXCL:
            view.creator = self.descriptors[opened.fh].opener
        return self._created(request, parent, change.name, view) + opened.reply()

    tmpfile = create

    async def read(self, request: Request) -> Buffer:
        fh, offset, size, _, _ = request.fields(IO_IN)
        return await self.descriptors[fh].file.read(offset, size)

    async def write(self, request: Request) -> bytes:
        fh, offset, size, how, flags = request.fields(IO_IN)
        descriptor, appends = self.descriptors[fh], bool(flags & os.O_APPEND) and not how & WRITE_MAPPED
        inode = descriptor.view.inode
        if appends and offset != descriptor.file.size:
            appends = callers.asks_to_append(await callers.system_call(request.pid)) is not False
        check_writable(inode.attributes, appends=appends)
        await descriptor.write(request.pid, None if appends else offset, request.bulk(IO_IN))
        if how & WRITE_KILL_PRIVILEGES:
            await self._drop_set_id_bits(request, inode, request.node)
        if inode.attributes.xattrs:
            await xattrs.drop_capabilities(self._core, inode)
        return SIZE_OUT.pack(size)

    async def flush(self, request: Request) -> bytes:
        fh, owner = request.fields(structs.FLUSH_IN)
        ino = self.descriptors[fh].file.inode.ino
        if self._core.has_unreachable_server and is_dying(request.pid):
            self._core.nursery.start_soon(self.locks.closed_by, ino, fh, owner, request.pid)
            return b""  # nobody is left to hear the result, and `release` goes on with the work
        try:
            await self.descriptors.flush(fh, request.pid)
        finally:  # only now, so that whoever gets the lock next can open what was written under it
            await self.locks.closed_by(ino, fh, owner, request.pid)
        return b""

    async def fsync(self, request: Request) -> bytes:
        await self.descriptors[request.fields(NUMBER)[0]].file.publish(durable=True)
        return b""

    async def release(self, request: Request) -> bytes:
        (fh,) = request.fields(NUMBER)
        inode = self._core.table.retain(self.descriptors[fh].file.inode)
        try:
            await self.descriptors.release(fh)
            await self.locks.released(inode.ino, fh)
        finally:
            self._core.table.release(inode)
        return b""

    def _looked_up(self, request: Request, parent: Node, name: bytes, inode: Inode) -> Node:
        if inode.file:
            return self._views.looked_up_by(request.pid, parent, name, inode)
        return self._views.looked_up(parent, name, inode)

    def _describe(self, node: Node) -> bytes:
        if isinstance(node, View) and not node.file and node.version != Version.of(node.inode.attributes):
            node.version = None  # its size is about to be another version's
        return self._kernel.attributes(node)

    async def _allocate(self, fh: int, offset: int, length: int, mode: int) -> None:
        file = self.descriptors[fh].file
        if mode & ZEROING:
            await file.punch(offset, length)
        if not mode & KEEP_SIZE:
            await file.extend(offset + length)

    async def _seek(self, fh: int, offset: int, *, data: bool) -> int:
        return await self.descriptors[fh].file.seek(offset, data=data)

    async def _read_uncached(self, fh: int, offset: int, length: int) -> Buffer:
        return await self.descriptors[fh].file.read(offset, length)

    async def _write_uncached(self, fh: int, offset: int, data: Buffer, thread: int) -> None:
        await self.descriptors[fh].write(thread, offset, data)
