"""An open file's content, under each kind of consistency."""

from pfsfuse.client import open_close
from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.client.data.reader import Data
from pfsfuse.client.data.writer import Placed
from pfsfuse.protocol.attributes import Attributes
from pfsfuse.rpc.frames import Buffer


class StrictFile:
    """Every call sees what every client has written."""

    def __init__(self, core: Core, inode: Inode, *, writable: bool) -> None:
        self.inode = inode
        self._core, self._handle = core, core.open(inode, writable=writable)

    async def attributes(self) -> Attributes:
        return await self._core.names.attributes(self.inode)

    async def read(self, offset: int, length: int) -> Data:
        return await self._core.reader.read(self._handle, offset, length)

    async def write(self, offset: int | None, data: Buffer) -> Placed:
        return await self._core.writer.write(self._handle, offset, data)

    async def seek(self, offset: int, *, data: bool) -> int:
        return await self._core.reader.seek(self.inode, offset, data=data)

    async def truncate(self, size: int) -> None:
        await self._core.writer.truncate(self.inode, size)

    async def fsync(self) -> None:
        await self._core.fsync(self._handle)

    async def flush(self) -> None:
        await self._core.flush(self._handle)

    def close(self) -> None:
        self._core.close(self._handle)


class OpenCloseFile(StrictFile):
    """Sees the version that it opened, and its own changes. The core's handle only notes the close."""

    def __init__(self, core: Core, copy: open_close.OpenFile) -> None:
        super().__init__(core, copy.inode, writable=False)
        self._copy = copy

    async def attributes(self) -> Attributes:
        return self._copy.attributes()

    async def read(self, offset: int, length: int) -> Data:
        return Data(await self._copy.read(offset, length), self._copy.cache_hit)

    async def write(self, offset: int | None, data: Buffer) -> Placed:
        return Placed(await self._copy.write(offset, data), self._copy.cache_hit)

    async def seek(self, offset: int, *, data: bool) -> int:
        return await self._copy.seek(offset, data=data)

    async def truncate(self, size: int) -> None:
        await self._copy.truncate(size)

    async def fsync(self) -> None:
        await self._copy.publish(durable=True)

    async def flush(self) -> None:
        await self._copy.publish(durable=False)
        await super().flush()

    def close(self) -> None:
        self._copy.close()
        super().close()
