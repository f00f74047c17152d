"""The API's calls on open files."""

import contextlib
import errno
import itertools
import os
import stat
from typing import Literal

from pfsfuse.api.arguments import PathName, encode_path, last_name, unchanging, within
from pfsfuse.api.calls.attributes import AttributeCalls
from pfsfuse.api.descriptor import Descriptor, Turn
from pfsfuse.api.open_file import OpenCloseFile, StrictFile
from pfsfuse.api.results import ReadResult, Stat, WriteResult, stat_of
from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.client.metadata import xattrs
from pfsfuse.client.metadata.permissions import check_flags
from pfsfuse.client.open_close import Files
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import APPEND_ONLY, IMMUTABLE, MAX_FILE_BYTES
from pfsfuse.protocol.messages.metadata import SetAttributes
from pfsfuse.rpc.frames import Buffer

MAX_OFFSET = 2**63 - 1
# Never reused, so a descriptor that is closed, another client's or from before a fork finds no file.
_numbers = itertools.count(3)


class FileCalls(AttributeCalls):
    """Keeps the table of descriptors. Permissions are checked at `open`, as the kernel would."""

    def __init__(self, core: Core, copies: Files | None, *, task_per_call: bool) -> None:
        super().__init__(core, copies, task_per_call=task_per_call)
        self._descriptors: dict[int, Descriptor] = {}

    async def open(self, path: PathName, mode: Literal["r", "r+"] = "r", *, truncate: bool = False) -> int:
        """Open a file that exists, to read ("r") or to read and write ("r+"). Returns a descriptor.

        `truncate` empties it first.
        """
        if mode not in ("r", "r+"):
            raise ValueError(f"the mode must be 'r' or 'r+', not {mode!r}")
        if truncate and mode == "r":
            raise ValueError("truncating needs the mode 'r+'")
        async with self._call(path) as walk:
            inode, writable = await walk.find(encode_path(path)), mode == "r+"
            if inode.file:
                await walk.check(inode, os.R_OK | (os.W_OK if writable else 0))
                if writable:  # under open-to-close consistency, every change replaces the whole file
                    check_flags(inode.attributes, only_appends=not (truncate or self._copies))
            if truncate:
                await self._drop_privileges(inode)
            if self._copies:
                content: StrictFile = OpenCloseFile(
                    self._core, await self._copies.open(inode, truncate=truncate)
                )
            else:
                if truncate:
                    await self._core.writer.truncate(inode, 0)
                content = StrictFile(self._core, inode, writable=writable)
            self._descriptors[fd := next(_numbers)] = Descriptor(path, content, writable)
            return fd

    async def read(self, fd: int, count: int = -1, offset: int | None = None) -> ReadResult:
        """Read `count` bytes, or with -1 all the rest; fewer only at the end of the file.

        Without an offset, reads at the descriptor's position and moves it.
        """
        async with self._using(fd, moves=offset is None) as file:
            count = within("count", count, -1, MAX_OFFSET)
            start = file.position if offset is None else within("offset", offset, 0, MAX_OFFSET)
            data, hit = await file.content.read(start, MAX_FILE_BYTES if count < 0 else count)
            if offset is None:
                file.position += len(data)
            return ReadResult(bytes(data), hit)

    async def write(self, fd: int, data: Buffer, offset: int | None = None) -> WriteResult:
        """Write all of `data`. Without an offset, writes at the descriptor's position and moves it."""
        data = unchanging(data)
        async with self._using(fd, moves=offset is None) as file:
            start = file.position if offset is None else within("offset", offset, 0, MAX_OFFSET)
            result = await self._write(file, start, data)
            if offset is None:
                file.position += result.count
            return result

    async def append(self, fd: int, data: Buffer) -> WriteResult:
        """Write at the end of the file, atomically among all clients. The position stays."""
        data = unchanging(data)
        async with self._using(fd) as file:
            return await self._write(file, None, data)

    async def seek(self, fd: int, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move the descriptor's position, as `os.lseek` does, and return it."""
        async with self._using(fd, moves=True) as file:
            if whence == os.SEEK_CUR:
                offset += file.position
            elif whence == os.SEEK_END:
                offset += (await file.content.attributes()).size
            elif whence in (os.SEEK_DATA, os.SEEK_HOLE):
                offset = await file.content.seek(offset, data=whence == os.SEEK_DATA)
            elif whence != os.SEEK_SET:
                raise fail(errno.EINVAL)
            file.position = within("the position", offset, 0, MAX_OFFSET)
            return file.position

    async def truncate(self, file: int | PathName, size: int) -> None:
        """Cut or extend a file, given by descriptor or by path."""
        size = within("size", size, 0, MAX_OFFSET)
        if isinstance(file, int):
            async with self._using(file) as descriptor:
                if not descriptor.writable:
                    raise fail(errno.EINVAL, "the file is open for reading only")
                await self._check_flags(descriptor.content.inode)
                await descriptor.content.truncate(size)
                await self._drop_privileges(descriptor.content.inode)
        else:
            async with self._call(file) as walk:
                inode = await walk.find(encode_path(file))
                if inode.file:
                    await walk.check(inode, os.W_OK)
                    check_flags(inode.attributes)
                await self._core.writer.truncate(inode, size)
                await self._drop_privileges(inode)

    async def fsync(self, fd: int) -> None:
        """Put the file's data, size and name on the servers' disks."""
        async with self._using(fd) as file:
            await file.content.fsync()

    async def fstat(self, fd: int) -> Stat:
        """Describe an open file, under the name that it was opened by."""
        async with self._using(fd) as file:
            await self._refresh_closed(file.content.inode)
            return stat_of(last_name(file.path), await file.content.attributes())

    async def close(self, fd: int) -> None:
        """Send the writes to the servers, and raise if any was lost. The descriptor goes even then."""
        async with self._call(self._descriptor(fd).path):
            file = self._descriptor(fd)
            del self._descriptors[fd]
            await file.close()
            with contextlib.suppress(OSError):  # only a time is lost
                await self._core.report_closes()

    def _using(self, fd: int, *, moves: bool = False) -> Turn:
        file = self._descriptor(fd)
        return Turn(self._call(file.path), file, moves)

    def _descriptor(self, fd: int) -> Descriptor:
        try:
            return self._descriptors[fd]
        except KeyError:
            raise fail(errno.EBADF, f"descriptor {fd!r} is not open in this client and process") from None

    async def _write(self, file: Descriptor, offset: int | None, data: Buffer) -> WriteResult:
        if not file.writable:
            raise fail(errno.EBADF, "the file is open for reading only")
        inode = file.content.inode
        await self._check_flags(inode, only_appends=offset is None)
        placed = await file.content.write(offset, data)
        if data:
            await self._drop_privileges(inode)
        return WriteResult(len(data), placed.cache_hit, placed.offset)

    async def _check_flags(self, inode: Inode, *, only_appends: bool = False) -> None:
        if inode.attributes.flags & (IMMUTABLE | APPEND_ONLY):  # they may have been cleared since
            check_flags(await self._core.names.attributes(inode), only_appends=only_appends)

    async def _drop_privileges(self, inode: Inode) -> None:
        """A changed file loses its capabilities and, unless root changed it, its setuid and setgid bits."""
        mode = inode.attributes.mode
        if self._user.uid and (mode & stat.S_ISUID or (mode & stat.S_ISGID and mode & stat.S_IXGRP)):
            await self._core.set_attributes(inode, SetAttributes(inode.ino, drop_privileges=True))
        if inode.attributes.xattrs:
            await xattrs.drop_capabilities(self._core, inode)
