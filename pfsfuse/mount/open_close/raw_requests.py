"""Locks, fallocate, lseek and copy_file_range, on the copies of the open-to-close mode."""

from pfsfuse.client.core import Core
from pfsfuse.mount.fuse.device import RawRequest
from pfsfuse.mount.handlers.locks import LockHandlers
from pfsfuse.mount.handlers.raw_requests import KEEP_SIZE, ZEROING, RawHandlers
from pfsfuse.mount.open_close.descriptors import Descriptors
from pfsfuse.mount.open_close.views import Views
from pfsfuse.rpc.frames import Buffer


class OpenCloseRawHandlers(RawHandlers):
    def __init__(self, core: Core, locks: LockHandlers, views: Views, descriptors: Descriptors) -> None:
        super().__init__(core, locks)
        self._views, self._descriptors = views, descriptors

    async def lock(self, request: RawRequest) -> bytes:
        return await super().lock(request._replace(ino=self._views[request.ino].inode.ino))

    async def allocate(self, fh: int, offset: int, length: int, mode: int) -> None:
        file = self._descriptors[fh].file
        if mode & ZEROING:
            await file.punch(offset, length)
        if not mode & KEEP_SIZE:
            await file.extend(offset + length)

    async def seek(self, fh: int, offset: int, *, data: bool) -> int:
        return await self._descriptors[fh].file.seek(offset, data=data)

    async def read(self, fh: int, offset: int, length: int) -> Buffer:
        return await self._descriptors[fh].file.read(offset, length)

    async def write(self, fh: int, offset: int, data: Buffer, thread: int) -> None:
        await self._descriptors[fh].write(thread, offset, data)
