"""The handlers, where the open-to-close mode differs from the strict one."""

import os

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.client.open_close import Files, Version
from pfsfuse.mount.fuse import structs
from pfsfuse.mount.fuse.receipts import receipts
from pfsfuse.mount.fuse.requests import Request, is_dying
from pfsfuse.mount.fuse.structs import IO_IN, NUMBER, SIZE_OUT, WRITE_KILL_PRIVILEGES, WRITE_MAPPED
from pfsfuse.mount.handlers.attributes import attribute_change
from pfsfuse.mount.handlers.files import PRIVILEGES, check_opening
from pfsfuse.mount.handlers.locks import LockHandlers
from pfsfuse.mount.handlers.namespace import NameHandlers
from pfsfuse.mount.kernel_cache.nodes import Node
from pfsfuse.mount.open_close.descriptors import Descriptors
from pfsfuse.mount.open_close.kernel_cache import ViewCache
from pfsfuse.mount.open_close.views import View, Views, is_creator
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.rpc.frames import Buffer


class OpenCloseHandlers(NameHandlers):
    def __init__(
        self, core: Core, files: Files, views: Views, kernel: ViewCache, locks: LockHandlers
    ) -> None:
        super().__init__(core, views, kernel)
        self.descriptors = Descriptors(files, views)
        self._files, self._views, self._locks = files, views, locks

    async def getattr(self, request: Request) -> bytes:
        node = self._views[request.node]
        if not (isinstance(node, View) and node.file):
            await self._names.attributes(node.inode)
        return self._describe(node)

    async def setattr(self, request: Request) -> bytes:
        node = self._views[request.node]
        change, size, fh = attribute_change(request, node.inode.ino)
        if size is None:
            change.drop_privileges |= change == wire.SetAttributes(change.ino)  # as in the strict mode
            await self._files.set_attributes(node.inode, change)
        elif fh is not None:
            await self.descriptors[fh].file.truncate(size)
        elif isinstance(node, View) and node.file and is_creator(node, request.pid):
            await node.file.truncate(size)
        else:  # by path: one step in the cluster, which needs no copy
            await self._core.writer.truncate(node.inode, size)
        if isinstance(node, View) and size is not None and change.drop_privileges:
            await self._drop_privileges(node)
        receipts.expect(request, node.inode.ino)
        return self._describe(node)

    async def open(self, request: Request) -> bytes:
        view, (flags, how) = self._views.view(request.node), request.fields(structs.OPEN_IN)
        if flags & os.O_TRUNC and how & structs.OPEN_KILL_PRIVILEGES:
            await self._drop_privileges(view)
        return (await self.descriptors.open(view, flags, request.pid)).reply()

    async def create(self, request: Request) -> bytes:
        parent, change, flags, kills = self._creation(request)
        self._views.end_retry(request.pid)
        inode, created = await self._names.create(change)
        try:
            if created:
                file = self._files.open_created(inode)
            else:  # another mount was first, so the kernel has checked nothing
                check_opening(inode, flags, request)
                if flags & os.O_TRUNC and kills:
                    await self._drop_privileges(View(inode))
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
        descriptor, appends = self.descriptors[fh], flags & os.O_APPEND and not how & WRITE_MAPPED
        await descriptor.write(request.pid, None if appends else offset, request.bulk(IO_IN))
        if how & WRITE_KILL_PRIVILEGES:
            await self._drop_privileges(descriptor.view)
        return SIZE_OUT.pack(size)

    async def flush(self, request: Request) -> bytes:
        fh, owner = request.fields(structs.FLUSH_IN)
        ino = self.descriptors[fh].file.inode.ino
        if self._core.has_unreachable_server and is_dying(request.pid):
            self._core.nursery.start_soon(self._locks.closed_by, ino, owner)
            return b""  # nobody is left to hear the result, and `release` goes on with the work
        try:
            await self.descriptors.flush(fh, request.pid)
        finally:  # only now, so that whoever gets the lock next can open what was written under it
            await self._locks.closed_by(ino, owner)
        return b""

    async def fsync(self, request: Request) -> bytes:
        await self.descriptors[request.fields(NUMBER)[0]].file.publish(durable=True)
        return b""

    async def release(self, request: Request) -> bytes:
        (fh,) = request.fields(NUMBER)
        inode = self._core.table.retain(self.descriptors[fh].file.inode)
        try:
            await self.descriptors.release(fh)
            await self._locks.released(inode.ino, fh)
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

    async def _drop_privileges(self, view: View) -> None:
        if view.inode.attributes.mode & PRIVILEGES:
            request = wire.SetAttributes(view.inode.ino, drop_privileges=True)
            await self._files.set_attributes(view.inode, request)
