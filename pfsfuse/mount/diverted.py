"""The requests that pyfuse3 does not bind: locks, signals, fallocate, lseek and copy_file_range."""

import errno
import os
import struct
from collections.abc import Awaitable, Callable
from functools import partial

from pfsfuse.client.core import Core
from pfsfuse.errors import fail
from pfsfuse.mount import in_flight
from pfsfuse.mount.device import Diverted, Opcode
from pfsfuse.mount.file_handlers import Handlers
from pfsfuse.mount.lock_handlers import LockHandlers
from pfsfuse.mount.pages import Pages
from pfsfuse.protocol.data_messages import TRANSFER_BYTES
from pfsfuse.protocol.metadata_messages import GetSpace

FALLOCATE_IN, LSEEK_IN, COPY_IN = struct.Struct("=QQQI"), struct.Struct("=QqI"), struct.Struct("=QQ8xQQQ")
NUMBER, WRITE_OUT = struct.Struct("=Q"), struct.Struct("=I4x")
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 1, 2, 16
MOST_COPIED_BYTES = 64 << 20  # in one call, so that a signal gets its turn


class DivertedHandlers:
    def __init__(self, core: Core, handlers: Handlers, pages: Pages, locks: LockHandlers) -> None:
        self._core, self._files, self._pages = core, handlers.files, pages
        self._lock_waits: set[int] = set()
        self._by_opcode: dict[int, Callable[[Diverted], Awaitable[bytes]]] = {
            Opcode.GETLK: locks.handle,
            Opcode.SETLK: locks.handle,
            Opcode.SETLKW: locks.handle,
            Opcode.FALLOCATE: self._fallocate,
            Opcode.LSEEK: self._lseek,
            Opcode.COPY_FILE_RANGE: self._copy,
        }

    def receive(self, request: Diverted) -> None:
        core = self._core
        if request.opcode == Opcode.INTERRUPT:
            (unique,) = NUMBER.unpack_from(request.body)
            core.nursery.start_soon(
                in_flight.interrupt, unique, lambda: unique in self._lock_waits or core.is_troubled
            )
        else:
            in_flight.answer_soon(core.nursery, request.unique, partial(self._handle, request))

    async def _handle(self, request: Diverted) -> bytes:
        if request.opcode == Opcode.SETLKW:
            self._lock_waits.add(request.unique)
        try:
            return await self._by_opcode[request.opcode](request)
        finally:
            self._lock_waits.discard(request.unique)

    async def _fallocate(self, request: Diverted) -> bytes:
        fh, offset, length, mode = FALLOCATE_IN.unpack_from(request.body)
        node, core = self._files[fh].node, self._core
        if mode & ~(KEEP_SIZE | PUNCH_HOLE | ZERO_RANGE):
            raise fail(errno.EOPNOTSUPP)
        await self._pages.settle(node)
        if mode & (PUNCH_HOLE | ZERO_RANGE):
            await core.writer.punch(node.inode, offset, length)
        elif recipe := (known := node.inode.view()).recipe:
            needed = (length - known.blocks * recipe.block_size) * recipe.replicas
            if needed > TRANSFER_BYTES and needed > (await core.session.ask(GetSpace())).free_bytes:
                raise fail(errno.ENOSPC)
        if not mode & KEEP_SIZE:
            await core.writer.extend(node.inode, offset + length)
        return b""

    async def _lseek(self, request: Diverted) -> bytes:
        fh, offset, whence = LSEEK_IN.unpack_from(request.body)
        node = self._files[fh].node
        await self._pages.write_back_mapped(node)
        return NUMBER.pack(await self._core.reader.seek(node.inode, offset, data=whence == os.SEEK_DATA))

    async def _copy(self, request: Diverted) -> bytes:
        source_fh, source_offset, target_fh, target_offset, length = COPY_IN.unpack_from(request.body)
        source, target, copied = self._files[source_fh], self._files[target_fh], 0
        while copied < min(length, MOST_COPIED_BYTES):
            count = min(length - copied, TRANSFER_BYTES - (target_offset + copied) % TRANSFER_BYTES)
            try:
                data = await self._pages.read(
                    source.node, source.handle, source_offset + copied, count, cached=False
                )
            except OSError:
                if copied:
                    break  # the next call meets the error
                raise
            await self._pages.write(
                target.node, target.handle, target_offset + copied, data, append=False, buffered=False
            )
            copied += len(data)
            if len(data) < count:
                break
        return WRITE_OUT.pack(copied)
