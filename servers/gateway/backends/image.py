"""The back end over a ds3 disk image. A request is one transaction, and one runs at a time."""

import errno
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import trio
import xxhash

from pfsfuse.rpc.frames import Buffer
from pfsfuse.servers.ds3image import (
    DOTS,
    ROOT,
    BlockDevice,
    DamagedImageError,
    FileSystem,
    check_name,
    check_size,
    find_problems,
)
from pfsfuse.servers.gateway.backends.base import (
    Backend,
    Directory,
    Entry,
    File,
    Namespace,
    Precondition,
    Version,
)

_T = TypeVar("_T")


@asynccontextmanager
async def open_image(path: Path) -> AsyncIterator[Backend]:
    with BlockDevice(path, writable=True) as device:
        filesystem = FileSystem(device)
        problem = next(find_problems(filesystem), None)
        if problem and not problem.is_leak:
            raise DamagedImageError(problem.description)
        yield _ImageBackend(filesystem)


def _version_of(data: bytes) -> Version:
    # An inode has no time or counter, so only the bytes can tell two versions apart.
    return Version(len(data), xxhash.xxh3_128_hexdigest(data))


@dataclass(frozen=True)
class _Copy:
    data: bytes
    version: Version

    async def read(self, offset: int, count: int) -> Buffer:
        return self.data[offset : offset + count]


class _ImageBackend:
    def __init__(self, filesystem: FileSystem) -> None:
        self._filesystem = filesystem
        self._turn = trio.CapacityLimiter(1)

    @asynccontextmanager
    async def open(self, names: Namespace) -> AsyncIterator[File | Directory]:
        _check_names(names)
        yield await self._run(lambda: self._load(names))

    async def put(
        self, names: Namespace, body: AsyncIterator[Buffer], size: int | None, precondition: Precondition
    ) -> Version:
        _check_names(names)
        check_size(size or 0)
        await self._run(lambda: self._check_destination(names, precondition))
        data = bytearray()
        async for chunk in body:
            check_size(len(data) + len(chunk))
            data += chunk
        return await self._run(lambda: self._store(names, bytes(data), precondition))

    async def delete(self, names: Namespace, precondition: Precondition) -> None:
        _check_names(names)
        await self._run(lambda: self._remove(names, precondition))

    async def _run(self, operation: Callable[[], _T]) -> _T:
        """Everything below runs through here: in a thread, alone, and to its end."""
        return await trio.to_thread.run_sync(operation, limiter=self._turn)

    def _resolve(self, names: Namespace) -> int:
        number = ROOT
        for name in names:
            number = self._filesystem.lookup(number, name)
        return number

    def _load(self, names: Namespace) -> File | Directory:
        number = self._resolve(names)
        if not self._filesystem.stat(number).is_directory:
            data = self._filesystem.read(number)
            return _Copy(data, _version_of(data))
        entries = []
        for name, child in self._filesystem.entries(number).items():
            if name not in DOTS:
                inode = self._filesystem.stat(child)
                entries.append(Entry(name, "directory" if inode.is_directory else "file", inode.size))
        return Directory(entries)

    def _check_destination(self, names: Namespace, precondition: Precondition) -> tuple[int, list[bytes]]:
        """Returns the last inode on the path that exists, and the names that are missing below it."""
        filesystem = self._filesystem
        number, missing = ROOT, list(names)
        while missing and (child := filesystem.entries(number).get(missing[0])) is not None:
            number = child
            del missing[0]
        if not missing and filesystem.stat(number).is_directory:
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
        precondition(None if missing else _version_of(filesystem.read(number)))
        return number, missing

    def _store(self, names: Namespace, data: bytes, precondition: Precondition) -> Version:
        filesystem = self._filesystem
        number, missing = self._check_destination(names, precondition)
        with filesystem.device.transaction():
            while missing:
                name = missing.pop(0)
                number = filesystem.create(number, name, is_directory=bool(missing))
            filesystem.write(number, data)
        return _version_of(data)

    def _remove(self, names: Namespace, precondition: Precondition) -> None:
        filesystem = self._filesystem
        parent = self._resolve(names[:-1])
        inode = filesystem.stat(filesystem.lookup(parent, names[-1]))
        precondition("directory" if inode.is_directory else _version_of(filesystem.read(inode.number)))
        with filesystem.device.transaction():
            filesystem.unlink(parent, names[-1])


def _check_names(names: Namespace) -> None:
    """A bad name is refused whether or not the directories before it exist."""
    for name in names:
        check_name(name)
