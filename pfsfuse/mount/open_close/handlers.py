"""pyfuse3's handlers, where the open-to-close mode differs from the strict one."""

import os

from pyfuse3 import EntryAttributes, FileInfo, RequestContext, SetattrFields

from pfsfuse.client.core import Core
from pfsfuse.client.open_close import Files, Version
from pfsfuse.mount.fuse import device
from pfsfuse.mount.fuse.requests import handler, is_dying
from pfsfuse.mount.handlers.files import (
    CREATE_IN,
    FLUSH_IN,
    IO_IN,
    OPEN_IN,
    OPEN_KILL_PRIVILEGES,
    PRIVILEGES,
    WRITE_KILL_PRIVILEGES,
    WRITE_MAPPED,
    attribute_change,
    check_opening,
)
from pfsfuse.mount.handlers.locks import LockHandlers
from pfsfuse.mount.handlers.namespace import NameHandlers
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
        self._files, self._views, self._view_cache, self._locks = files, views, kernel, locks

    @handler
    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        parent = self._views[parent_inode]
        inode = await self._names.lookup(parent.inode, name)
        if inode is None:
            return self._kernel.absent(parent, name)
        if inode.file:
            return self._view_cache.describe(self._views.looked_up_by(ctx.pid, parent, name, inode))
        self._views.looked_up(parent, name, inode)
        return self._kernel.entry(parent, name, inode)

    @handler
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        node = self._views[inode]
        if not (isinstance(node, View) and node.file):
            await self._names.attributes(node.inode)
        return self._describe(node) if isinstance(node, View) else self._kernel.attributes(node.inode)

    @handler
    async def link(
        self, inode: int, new_parent_inode: int, new_name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        return await self._make(wire.Link(self._views[inode].inode.ino, new_parent_inode, new_name))

    @handler
    async def setattr(
        self, inode: int, attr: EntryAttributes, fields: SetattrFields, fh: int | None, ctx: RequestContext
    ) -> EntryAttributes:
        node = self._views[inode]
        request = attribute_change(node.inode.ino, attr, fields)
        if not fields.update_size:
            request.drop_privileges |= request == wire.SetAttributes(request.ino)  # as in the strict mode
            await self._files.set_attributes(node.inode, request)
        elif fh is not None:
            await self.descriptors[fh].file.truncate(attr.st_size)
        elif isinstance(node, View) and node.file and is_creator(node, ctx.pid):
            await node.file.truncate(attr.st_size)
        else:  # by path: one step in the cluster, which needs no copy
            await self._core.writer.truncate(node.inode, attr.st_size)
        if not isinstance(node, View):
            return self._kernel.attributes(node.inode, keep=False)
        if fields.update_size and request.drop_privileges:
            await self._drop_privileges(node)
        return self._describe(node)

    @handler
    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        view = self._views.view(inode)
        if flags & os.O_TRUNC and device.body(OPEN_IN)[0] & OPEN_KILL_PRIVILEGES:
            await self._drop_privileges(view)
        return await self.descriptors.open(view, flags, ctx.pid)

    @handler
    async def create(
        self, parent_inode: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        parent, kills = self._views[parent_inode], device.body(CREATE_IN)[0] & OPEN_KILL_PRIVILEGES
        self._views.end_retry(ctx.pid)
        inode, created = await self._names.create(
            wire.Create(parent_inode, name, mode, ctx.uid, ctx.gid, bool(flags & os.O_EXCL))
        )
        try:
            if created:
                file = self._files.open_created(inode)
            else:  # another mount was first, so the kernel has checked nothing
                check_opening(inode, flags, ctx)
                if flags & os.O_TRUNC and kills:
                    await self._drop_privileges(View(inode))
                file = await self._files.open(inode, truncate=bool(flags & os.O_TRUNC))
        except BaseException:
            self._core.table.release(inode)
            raise
        view = self._views.give(None, parent, name, inode)
        info = self.descriptors.attach(view, file, flags, ctx.pid)
        if flags & os.O_EXCL:
            view.creator = self.descriptors[info.fh].opener
        return info, self._view_cache.describe(view)

    @handler
    async def read(self, fh: int, off: int, size: int) -> Buffer:  # type: ignore[override]
        return await self.descriptors[fh].file.read(off, size)

    @handler
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        descriptor, (how, flags) = self.descriptors[fh], device.body(IO_IN)
        appends = flags & os.O_APPEND and not how & WRITE_MAPPED
        await descriptor.write(device.caller_pid(), None if appends else off, buf)
        if how & WRITE_KILL_PRIVILEGES:
            await self._drop_privileges(descriptor.view)
        return len(buf)

    @handler
    async def flush(self, fh: int) -> None:
        (owner,), thread, ino = (
            device.body(FLUSH_IN),
            device.caller_pid(),
            self.descriptors[fh].file.inode.ino,
        )
        if self._core.has_unreachable_server and is_dying(thread):
            self._core.nursery.start_soon(self._locks.closed_by, ino, owner)
            return  # nobody is left to hear the result, and `release` goes on with the work
        try:
            await self.descriptors.flush(fh, thread)
        finally:  # only now, so that whoever gets the lock next can open what was written under it
            await self._locks.closed_by(ino, owner)

    @handler
    async def fsync(self, fh: int, datasync: bool) -> None:
        await self.descriptors[fh].file.publish(durable=True)

    @handler
    async def release(self, fh: int) -> None:
        inode = self._core.table.retain(self.descriptors[fh].file.inode)
        try:
            await self.descriptors.release(fh)
            await self._locks.released(inode.ino, fh)
        finally:
            self._core.table.release(inode)

    def _describe(self, view: View) -> EntryAttributes:
        if not view.file and view.version != Version.of(view.inode.attributes):
            view.version = None  # its size is about to be another version's
        return self._view_cache.describe(view)

    async def _drop_privileges(self, view: View) -> None:
        if view.inode.attributes.mode & PRIVILEGES:
            request = wire.SetAttributes(view.inode.ino, drop_privileges=True)
            await self._files.set_attributes(view.inode, request)
