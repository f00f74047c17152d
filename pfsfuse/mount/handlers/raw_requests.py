"""The handlers for locks, fallocate, lseek and copy_file_range."""

import errno
import os
import struct
from abc import ABC, abstractmethod

from pfsfuse.client.core import Core
from pfsfuse.errors import fail
from pfsfuse.mount.fuse.device import Opcode, RawRequest
from pfsfuse.mount.fuse.requests import BODY, Handler, Request
from pfsfuse.mount.handlers.files import Handlers
from pfsfuse.mount.handlers.locks import LockHandlers
from pfsfuse.mount.kernel_cache.page_cache import PageCache
from pfsfuse.protocol.messages.data import TRANSFER_BYTES
from pfsfuse.protocol.messages.metadata import GetSpace
from pfsfuse.rpc.frames import Buffer

FALLOCATE_IN, LSEEK_IN, COPY_IN = struct.Struct("=QQQI"), struct.Struct("=QqI"), struct.Struct("=QQ8xQQQ")
NUMBER, WRITE_OUT = struct.Struct("=Q"), struct.Struct("=I4x")
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 1, 2, 16
ZEROING = PUNCH_HOLE | ZERO_RANGE
MAX_COPIED_BYTES = 64 << 20  # in one call, so that a signal gets its turn


class RawHandlers(ABC):
    """Decodes the requests. Each mode of consistency supplies the operations on an open file."""

    def __init__(self, core: Core, locks: LockHandlers) -> None:
        self._core, self._locks = core, locks
        self.handlers: dict[int, Handler] = {
            Opcode.GETLK: self._lock,
            Opcode.SETLK: self._lock,
            Opcode.SETLKW: self._lock,
            Opcode.FALLOCATE: self._fallocate,
            Opcode.LSEEK: self._lseek,
            Opcode.COPY_FILE_RANGE: self._copy,
        }

    async def lock(self, request: RawRequest) -> bytes:
        return await self._locks.handle(request)

    @abstractmethod
    async def allocate(self, fh: int, offset: int, length: int, mode: int) -> None: ...

    @abstractmethod
    async def seek(self, fh: int, offset: int, *, data: bool) -> int: ...

    @abstractmethod
    async def read(self, fh: int, offset: int, length: int) -> Buffer: ...

    @abstractmethod
    async def write(self, fh: int, offset: int, data: Buffer, thread: int) -> None: ...

    async def _lock(self, request: Request) -> bytes:
        body = request.data[BODY:]
        return await self.lock(RawRequest(request.opcode, request.unique, request.node, request.pid, body))

    async def _fallocate(self, request: Request) -> bytes:
        fh, offset, length, mode = request.fields(FALLOCATE_IN)
        if mode & ~(KEEP_SIZE | ZEROING):
            raise fail(errno.EOPNOTSUPP)
        await self.allocate(fh, offset, length, mode)
        return b""

    async def _lseek(self, request: Request) -> bytes:
        fh, offset, whence = request.fields(LSEEK_IN)
        return NUMBER.pack(await self.seek(fh, offset, data=whence == os.SEEK_DATA))

    async def _copy(self, request: Request) -> bytes:
        source, source_offset, target, target_offset, length = request.fields(COPY_IN)
        copied = 0
        while copied < min(length, MAX_COPIED_BYTES):
            count = min(length - copied, TRANSFER_BYTES - (target_offset + copied) % TRANSFER_BYTES)
            try:
                data = await self.read(source, source_offset + copied, count)
            except OSError:
                if copied:
                    break  # the next call meets the error
                raise
            await self.write(target, target_offset + copied, data, request.pid)
            copied += len(data)
            if len(data) < count:
                break
        return WRITE_OUT.pack(copied)


class StrictRawHandlers(RawHandlers):
    def __init__(self, core: Core, handlers: Handlers, pages: PageCache, locks: LockHandlers) -> None:
        super().__init__(core, locks)
        self._files, self._pages = handlers.files, pages

    async def allocate(self, fh: int, offset: int, length: int, mode: int) -> None:
        node, core = self._files[fh].node, self._core
        await self._pages.settle(node)
        if mode & ZEROING:
            await core.writer.punch(node.inode, offset, length)
        elif recipe := (known := node.inode.view()).recipe:
            needed = (length - known.blocks * recipe.block_size) * recipe.replicas
            if needed > TRANSFER_BYTES and needed > (await core.session.ask(GetSpace())).free_bytes:
                raise fail(errno.ENOSPC)
        if not mode & KEEP_SIZE:
            await core.writer.extend(node.inode, offset + length)

    async def seek(self, fh: int, offset: int, *, data: bool) -> int:
        node = self._files[fh].node
        await self._pages.write_back_mapped(node)
        return await self._core.reader.seek(node.inode, offset, data=data)

    async def read(self, fh: int, offset: int, length: int) -> Buffer:
        file = self._files[fh]
        return await self._pages.read(file.node, file.handle, offset, length, cached=False)

    async def write(self, fh: int, offset: int, data: Buffer, thread: int) -> None:
        file = self._files[fh]
        await self._pages.write(file.node, file.handle, offset, data, append=False, buffered=False)
