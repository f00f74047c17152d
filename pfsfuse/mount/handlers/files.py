"""The handlers for open files in the strict mode."""

import errno
import os

import trio

from pfsfuse.client.cache.inode import Handle
from pfsfuse.client.core import Core
from pfsfuse.client.metadata import xattrs
from pfsfuse.client.metadata.tokens import file_of
from pfsfuse.errors import fail
from pfsfuse.mount.fuse import device, structs
from pfsfuse.mount.fuse.receipts import receipts
from pfsfuse.mount.fuse.requests import BODY, Request, is_dying
from pfsfuse.mount.fuse.structs import (
    IO_DIRECT,
    IO_IN,
    NUMBER,
    SIZE_OUT,
    WRITE_KILL_PRIVILEGES,
    WRITE_MAPPED,
)
from pfsfuse.mount.handlers.attributes import attribute_change
from pfsfuse.mount.handlers.file_base import KEEP_SIZE, ZEROING, FileHandlers
from pfsfuse.mount.handlers.file_rules import SET_ID_BITS, check_open_flags, check_opening
from pfsfuse.mount.handlers.locks import LockHandlers
from pfsfuse.mount.handlers.open_file import KernelSizes, OpenFile
from pfsfuse.mount.kernel_cache.dentry_cache import KernelCache
from pfsfuse.mount.kernel_cache.mappings import Mappings
from pfsfuse.mount.kernel_cache.nodes import Node, Nodes
from pfsfuse.mount.kernel_cache.page_cache import PageCache
from pfsfuse.mount.options import AccessTimes
from pfsfuse.protocol.messages.data import TRANSFER_BYTES
from pfsfuse.protocol.messages.metadata import GetSpace
from pfsfuse.protocol.ranges import EVERYTHING, units_of
from pfsfuse.rpc.frames import Buffer

OPEN_TO_RUN = 0x20  # the kernel's __FMODE_EXEC, among the flags of an open by execve
MAX_RESERVED_BYTES = 16 << 20  # fallocate reserves by writing zeros, which takes too long for more


class Handlers(FileHandlers):
    """Decodes the kernel's requests on open files, and adds the rules that the kernel leaves to a daemon.

    Bytes pass through `PageCache`, or from a mapping through `Mappings`, to the client's reader and writer.
    """

    def __init__(
        self,
        core: Core,
        nodes: Nodes,
        kernel: KernelCache,
        pages: PageCache,
        mappings: Mappings,
        locks: LockHandlers,
        access_times: AccessTimes,
    ) -> None:
        super().__init__(core, nodes, kernel, locks, access_times)
        self.files: dict[int, OpenFile] = {}
        self._pages, self._mappings, self._opens = pages, mappings, core.tokens.opens
        self._sizes = KernelSizes(core, mappings)

    def add_file(self, fh: int, node: Node, flags: int, thread: int = 0) -> OpenFile:
        """The one place where an open file is made. It asks no server."""
        access = flags & os.O_ACCMODE
        handle = self._core.open(node.inode, writable=access != os.O_RDONLY)
        file = self.files[fh] = OpenFile(node, handle, flags)
        if access == os.O_RDWR:
            self._mappings.opened(node, handle, thread)
        elif access == os.O_WRONLY and flags & os.O_APPEND:
            self._sizes.set_needs_size(file, False)
        if flags & OPEN_TO_RUN:
            self._opens.running[node.inode.ino] += 1
        return file

    def reopen(self, fh: int, node: Node, flags: int) -> None:
        """For a handle that an earlier daemon gave out. The kernel may have any page of the file."""
        self.add_file(fh, node, flags)
        state = node.page_state()
        state.file = node.inode.file
        state.cached.add(*EVERYTHING)
        self._core.nursery.start_soon(self._opens.watch_again, node.inode)

    def has_unsaved(self, node: Node) -> bool:
        """Whether a write to the file was answered and is not committed."""
        file, state = node.inode.file, node.pages
        return bool((file and file.is_uncommitted) or (state and any(io.deferred for io in state.ios)))

    def has_unreported_error(self, node: Node) -> bool:
        errors = node.inode.errors
        return bool(errors) and any(
            file.node is node and file.handle.writable and file.handle.errors_seen != errors
            for file in self.files.values()
        )

    def remove_file(self, fh: int) -> None:
        file, opens = self.files.pop(fh), self._opens
        inode = file.node.inode
        if file.flags & os.O_ACCMODE == os.O_RDWR:
            self._mappings.closed(file.node, file.handle)
        elif not file.needs_size:
            self._sizes.set_needs_size(file, True)
        if file.flags & OPEN_TO_RUN:
            opens.running[inode.ino] -= 1
            if not opens.running[inode.ino]:
                del opens.running[inode.ino]
        if file.node.is_inherited and not inode.attributes.nlink:
            self._core.table.evict([inode])  # pruning spared it while it was open
        self._core.close(file.handle)
        if inode.ino in opens.reported:
            opens.report(inode)

    async def open(self, request: Request) -> bytes:
        node, (flags, how) = self._nodes[request.node], request.fields(structs.OPEN_IN)
        if node.inode.attributes.flags:
            check_open_flags(node.inode.attributes, flags)
        if flags & os.O_TRUNC:
            await self._truncate(request, node, 0, bool(how & structs.OPEN_KILL_PRIVILEGES))
        reply = await self._open(request, node, flags)
        if flags & os.O_TRUNC and (node.inode.handles > 1 or not node.inode.is_current):
            self._sizes.emptied(request, node, self.files.values())
        return reply

    async def create(self, request: Request) -> bytes:
        parent, change, flags, kills = self._creation(request)
        change.write = flags & os.O_ACCMODE != os.O_RDONLY
        inode, created = await self._names.create(change)
        node = self._nodes.looked_up(parent, change.name, inode)
        try:
            if not created:
                check_opening(inode, flags, request)
                if flags & os.O_TRUNC:
                    await self._truncate(request, node, 0, kills)
            opened = await self._open(request, node, flags)
        except BaseException:
            self._nodes.forget(inode.ino, 1)
            raise
        return self._created(request, parent, change.name, node) + opened

    tmpfile = create

    async def read(self, request: Request) -> Buffer:
        fh, offset, size, how, flags = IO_IN.unpack_from(request.data, BODY)
        file, cached = self.files[fh], not how & IO_DIRECT
        node = file.node
        if cached and node.pages and node.pages.mappable:
            await self._mappings.before_fill(node, file.handle, offset, request.pid)
        if self._accesses and not flags & os.O_NOATIME:
            with self._pages.holding_up(node, offset, size, is_fill=cached):
                await self._accesses.record(node.inode, request.node)
        return await self._pages.read(node, file.handle, offset, size, cached=cached)

    async def write(self, request: Request) -> bytes:
        fh, offset, size, how, flags = IO_IN.unpack_from(request.data, BODY)
        file, data = self.files[fh], request.bulk(IO_IN)
        node, buffered = file.node, not how & IO_DIRECT
        inode = node.inode
        if how & WRITE_MAPPED:
            await self._mappings.write(node, offset, data)
            return SIZE_OUT.pack(size)
        is_shared = inode.ino in self._opens.reported or not inode.is_current
        if file.is_in_place(offset, flags, is_shared) and self._pages.write_at_once(
            node, file.handle, offset, data, buffered
        ):
            if flags & (os.O_APPEND | os.O_DSYNC) and offset + size == file_of(inode).size:
                file.note_size(offset + size)
                if on_append := self._core.writer.on_append:
                    on_append(offset)
        else:
            append = await self._sizes.is_append(file, offset, flags, request.pid, is_shared)
            min_size, file.min_size = file.min_size if file.is_before_the_end(0) else 0, 0
            await self._pages.write(node, file.handle, offset, data, append=append, buffered=buffered)
            file.note_size(max(min_size, offset + size))
        if inode.attributes.mode & SET_ID_BITS or inode.attributes.xattrs:
            with self._pages.holding_up(node, offset, size, is_fill=False):
                if how & WRITE_KILL_PRIVILEGES:
                    await self._drop_set_id_bits(request, inode, request.node)
                if inode.attributes.xattrs:
                    await xattrs.drop_capabilities(self._core, inode)
        if flags & os.O_DSYNC and not buffered:  # the kernel sends an fsync only after a buffered write
            await self._core.fsync(file.handle)
        return SIZE_OUT.pack(size)

    async def setattr(self, request: Request) -> bytes:
        node, (change, size, fh) = self._nodes[request.node], attribute_change(request, request.node)
        if size is not None:
            await self._truncate(request, node, size, change.drop_privileges, fh)
        else:
            if node.pages and change.modified is not None:
                await self._mappings.write_back(node)  # or that would stamp the file later
            await self._complete_change(change, node.inode, request)
            await self._core.set_attributes(node.inode, change)
        receipts.expect(request, request.node)
        return self._kernel.attributes(node)

    async def flush(self, request: Request) -> bytes:
        fh, owner = structs.FLUSH_IN.unpack_from(request.data, BODY)
        file = self.files[fh]
        node, ino = file.node, request.node
        has_locks = ino in self.locks.owners
        may_wait = has_locks or file.handle.writable
        if may_wait and self._core.has_unreachable_server and is_dying(request.pid):
            self._core.nursery.start_soon(self._end_locks, node, fh, owner, request.pid)
            return b""  # nobody is left to hear the result, and `release` goes on with the work
        if has_locks:
            try:
                await self._end_locks(node, fh, owner, request.pid)
            except trio.Cancelled:  # by a signal; the descriptor is closed all the same
                self._core.nursery.start_soon(self._end_locks, node, fh, owner, request.pid)
                raise
        elif node.pages and node.pages.ios:
            await self._mappings.wait_for_deferred(node)
        await self._core.flush(file.handle)
        return b""

    async def fsync(self, request: Request) -> bytes:
        file = self.files[request.fields(NUMBER)[0]]
        await self._mappings.wait_for_deferred(file.node)
        await self._core.fsync(file.handle)
        return b""

    async def release(self, request: Request) -> bytes:
        (fh,) = NUMBER.unpack_from(request.data, BODY)
        file = self.files[fh]
        node, inode = file.node, file.node.inode
        try:
            if node.pages and node.pages.ios:
                await self._mappings.wait_for_deferred(node)  # a mapping may have outlived the descriptor
            if inode.ino in self.locks.owners:
                await self.locks.released(inode.ino, fh)
            content, committer = file_of(inode), self._core.committer
            is_last_writer = file.handle.writable and inode.write_handles == 1
            if is_last_writer and content.is_uncommitted and not committer.commit_soon(content):
                await committer.commit(content)
        finally:
            self.remove_file(fh)
        return b""

    async def _end_locks(self, node: Node, fh: int, owner: int, thread: int) -> None:
        await self._mappings.wait_for_deferred(node)
        await self.locks.closed_by(node.inode.ino, fh, owner, thread)

    async def _open(self, request: Request, node: Node, flags: int) -> bytes:
        inode, fh, access = node.inode, next(self._handle_numbers), flags & os.O_ACCMODE
        file = self.add_file(fh, node, flags, request.pid)
        try:
            is_shared = not inode.is_current
            if is_shared or (access != os.O_RDONLY and file_of(inode).size):
                await self._sizes.opened(file)
            if flags & OPEN_TO_RUN and is_shared:  # a writer elsewhere loses its tokens
                tokens = self._core.tokens
                tokens.end(*await tokens.begin(inode, EVERYTHING, write=False))
            if access == os.O_RDWR:
                await self._pages.claim_cached(node)
        except BaseException:
            self.remove_file(fh)
            raise
        return structs.OPEN_OUT.pack(fh, self._caching(file))

    def _caching(self, file: OpenFile) -> int:
        """Descriptors that only write, or append, bypass the page cache: it would split and misplace
        their writes, and copy them once more."""
        access = file.flags & os.O_ACCMODE
        if access == os.O_WRONLY:
            return structs.OPEN_KEEP_CACHE | structs.OPEN_DIRECT_IO
        accesses = None if file.flags & os.O_NOATIME else self._accesses
        bypasses = (access == os.O_RDWR and file.flags & os.O_APPEND) or (accesses and accesses.is_strict)
        if bypasses and device.has(device.Feature.DIRECT_IO_ALLOW_MMAP):
            return structs.OPEN_KEEP_CACHE | structs.OPEN_DIRECT_IO
        return 0 if accesses and accesses.is_due(file.node.inode) else structs.OPEN_KEEP_CACHE

    async def _truncate(
        self, request: Request, node: Node, size: int, drops_set_id_bits: bool, fh: int | None = None
    ) -> None:
        state = node.page_state()
        state.truncations += 1
        try:
            await self._mappings.wait_for_deferred(node)
            if fh is not None:
                await self._check_lease(self.files[fh])
            await self._core.writer.truncate(node.inode, size)
            if drops_set_id_bits:
                await self._drop_set_id_bits(request, node.inode, node.inode.ino)
        finally:
            state.truncations -= 1

    async def _check_lease(self, file: OpenFile) -> None:
        """Fails as a write would if this descriptor's lock or earlier writes were lost with the lease.

        That shows only when the metadata server is reached, so with a lock at stake the token comes first.
        """
        inode, tokens = file.node.inode, self._core.tokens
        if inode.ino in self.locks.owners:
            tokens.end(*await tokens.begin(inode, EVERYTHING, write=True))
        if inode.error and inode.error.errno == errno.EIO:
            file.handle.raise_new_error()

    async def _allocate(self, fh: int, offset: int, length: int, mode: int) -> None:
        file, core = self.files[fh], self._core
        inode = file.node.inode
        await self._mappings.wait_for_deferred(file.node)
        if not mode & ZEROING and (recipe := (known := inode.view()).recipe):
            needed = (length - (known.blocks + known.shared) * recipe.block_size) * recipe.replicas
            if (
                needed > TRANSFER_BYTES
                and needed > (await core.session.ask(GetSpace(recipe.replicas))).free_bytes
            ):
                raise fail(errno.ENOSPC)
        await self._check_lease(file)
        if mode & ZEROING:
            await core.writer.punch(inode, offset, length)
        if not mode & KEEP_SIZE:
            await core.writer.extend(inode, offset + length)
        if not mode & ZEROING and length <= MAX_RESERVED_BYTES:
            await self._fill_holes(file.handle, offset, length)

    async def _fill_holes(self, handle: Handle, offset: int, length: int) -> None:
        core, block_size = self._core, file_of(handle.inode).recipe.block_size
        blocks = units_of(offset, length, block_size)
        file, range_lock = await core.tokens.begin(handle.inode, blocks, write=True)
        try:
            for start, end in file.data_within(blocks).gaps(*blocks):
                await core.writer.overwrite(file, start * block_size, bytes((end - start) * block_size))
        finally:
            core.tokens.end(file, range_lock)
        await core.committer.commit(file)
        handle.raise_before_write()

    async def _seek(self, fh: int, offset: int, *, data: bool) -> int:
        node = self.files[fh].node
        await self._mappings.write_back(node)
        return await self._core.reader.seek(node.inode, offset, data=data)

    async def _share(self, source_fh: int, source_offset: int, fh: int, offset: int, length: int) -> int:
        """Less than a block is copied, which costs less than sharing it."""
        source, file = self.files[source_fh].node, self.files[fh]
        length = min(length, (await self._names.attributes(source.inode)).size - source_offset)
        if length < file_of(source.inode).recipe.block_size:
            return 0
        for node in source, file.node:
            await self._mappings.wait_for_deferred(node)
        return await self._core.writer.share(source.inode, source_offset, file.handle, offset, length)

    async def _read_uncached(self, fh: int, offset: int, length: int) -> Buffer:
        file = self.files[fh]
        return await self._pages.read(file.node, file.handle, offset, length, cached=False)

    async def _write_uncached(self, fh: int, offset: int, data: Buffer, thread: int) -> None:
        file = self.files[fh]
        await self._pages.write(file.node, file.handle, offset, data, append=False, buffered=False)
