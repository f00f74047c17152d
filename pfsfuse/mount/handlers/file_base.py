"""The handlers for open files that both modes of consistency share."""

import errno
import os
import struct
from abc import ABC, abstractmethod

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.client.metadata import xattrs
from pfsfuse.errors import fail
from pfsfuse.mount import callers
from pfsfuse.mount.fuse import device
from pfsfuse.mount.fuse.requests import Request
from pfsfuse.mount.fuse.structs import IO_IN, NUMBER, SIZE_OUT
from pfsfuse.mount.handlers.access_times import AccessRecorder
from pfsfuse.mount.handlers.file_rules import SET_ID_BITS, check_writable, drop_set_id_bits
from pfsfuse.mount.handlers.locks import LockHandlers
from pfsfuse.mount.handlers.namespace import NameHandlers
from pfsfuse.mount.kernel_cache.dentry_cache import KernelCache
from pfsfuse.mount.kernel_cache.nodes import Nodes
from pfsfuse.mount.options import AccessTimes
from pfsfuse.protocol.messages.data import TRANSFER_BYTES
from pfsfuse.protocol.messages.metadata import SetAttributes
from pfsfuse.rpc.frames import Buffer

FALLOCATE_IN, LSEEK_IN, COPY_IN = struct.Struct("=QQQI"), struct.Struct("=QqI"), struct.Struct("=QQQQQQ")
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 1, 2, 16
ZEROING = PUNCH_HOLE | ZERO_RANGE
MAX_COPIED_BYTES = 64 << 20  # in one call, so that a signal gets its turn
MAX_SHARED_BYTES = 1 << 30  # the reply has 31 bits for the count


class FileHandlers(NameHandlers, ABC):
    """Locks, fallocate, lseek, copy_file_range and access times. Each mode supplies the work on a handle."""

    def __init__(
        self, core: Core, nodes: Nodes, kernel: KernelCache, locks: LockHandlers, access_times: AccessTimes
    ) -> None:
        super().__init__(core, nodes, kernel)
        self.locks = locks
        self._accesses = None if access_times is AccessTimes.NEVER else AccessRecorder(core, access_times)

    async def setlk(self, request: Request) -> bytes:
        return await self.locks.handle(request, self._nodes[request.node].inode.ino)

    getlk = setlkw = setlk

    async def readdirplus(self, request: Request) -> bytes:
        if self._accesses:
            _, offset, _, _, flags = request.fields(IO_IN)
            if not (offset or flags & os.O_NOATIME):
                await self._accesses.record(self._nodes[request.node].inode, request.node)
        return await super().readdirplus(request)

    async def target_of(self, node_id: int) -> bytes:
        if self._accesses:
            await self._accesses.record(self._nodes[node_id].inode, node_id)
        return await super().target_of(node_id)

    async def fallocate(self, request: Request) -> bytes:
        fh, offset, length, mode = request.fields(FALLOCATE_IN)
        if mode & ~(KEEP_SIZE | ZEROING):
            raise fail(errno.EOPNOTSUPP)
        check_writable(self._nodes[request.node].inode.attributes, appends=not mode & ZEROING)
        await self._allocate(fh, offset, length, mode)
        await self._after_change(request, request.node)
        return b""

    async def lseek(self, request: Request) -> bytes:
        fh, offset, whence = request.fields(LSEEK_IN)
        return NUMBER.pack(await self._seek(fh, offset, data=whence == os.SEEK_DATA))

    async def copy_file_range(self, request: Request) -> bytes:
        source, source_offset, target_node, target, target_offset, length = request.fields(COPY_IN)
        check_writable(self._nodes[target_node].inode.attributes, appends=False)
        if self._accesses:
            await self._accesses.record(self._nodes[request.node].inode, request.node)
        copied = 0
        while copied < min(length, MAX_COPIED_BYTES):
            start, at, rest = source_offset + copied, target_offset + copied, length - copied
            count = min(rest, TRANSFER_BYTES - at % TRANSFER_BYTES)
            try:
                if shared := await self._share(source, start, target, at, min(rest, MAX_SHARED_BYTES)):
                    copied += shared
                    continue
                data = await self._read_uncached(source, start, count)
                await self._write_uncached(target, at, data, request.pid)
            except OSError:
                if copied:
                    break  # the next call meets the error
                raise
            copied += len(data)
            if len(data) < count:
                break
        await self._after_change(request, target_node)
        return SIZE_OUT.pack(copied)

    async def _share(self, source_fh: int, source_offset: int, fh: int, offset: int, length: int) -> int:
        """Returns how many of the bytes now lie in blocks that both files have."""
        return 0

    @abstractmethod
    async def _allocate(self, fh: int, offset: int, length: int, mode: int) -> None: ...

    @abstractmethod
    async def _seek(self, fh: int, offset: int, *, data: bool) -> int: ...

    @abstractmethod
    async def _read_uncached(self, fh: int, offset: int, length: int) -> Buffer: ...

    @abstractmethod
    async def _write_uncached(self, fh: int, offset: int, data: Buffer, thread: int) -> None: ...

    async def _after_change(self, request: Request, node_id: int) -> None:
        """The kernel goes by the mode that it has cached, which another mount may have changed since."""
        inode = self._nodes[node_id].inode
        if inode.attributes.mode & SET_ID_BITS and not callers.keeps_set_id_bits(request.pid, request.uid):
            await self._drop_set_id_bits(request, inode, node_id)
        if inode.attributes.xattrs:
            await xattrs.drop_capabilities(self._core, inode)

    async def _drop_set_id_bits(self, request: Request, inode: Inode, node_id: int = 0) -> None:
        if inode.attributes.mode & SET_ID_BITS:
            file = await self._names.attributes(inode)
            await self._core.set_attributes(inode, drop_set_id_bits(SetAttributes(inode.ino), file, request))
            if node_id:
                device.invalidate_attributes(node_id)

    async def _complete_change(self, change: SetAttributes, inode: Inode, request: Request) -> None:
        """An empty change is chown(-1, -1), or the kernel's request to clear the bits before a write."""
        if change.drop_privileges or change == SetAttributes(change.ino):
            has_bits = inode.attributes.mode & SET_ID_BITS
            file = await self._names.attributes(inode) if has_bits else inode.attributes
            drop_set_id_bits(change, file, request)
