"""An open file: the version that it opened and, from its first change on, a private copy of that."""

import errno
import logging
import os
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio
from msgspec.structs import replace

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.client.open_close import disk
from pfsfuse.client.open_close.copy import Damaged, Version
from pfsfuse.client.open_close.disk_cache import DiskCache
from pfsfuse.client.open_close.upload import append_tail, upload
from pfsfuse.client.open_close.versions import Obtained, Versions
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import APPEND_ONLY, MAX_FILE_BYTES, Attributes, check_changeable
from pfsfuse.protocol.messages.metadata import SetAttributes
from pfsfuse.protocol.ranges import units_of
from pfsfuse.rpc.frames import Buffer

log = logging.getLogger(__name__)
T = TypeVar("T")


class _Turn:
    """A lock that is taken without a turn of the scheduler when it is free, as it nearly always is."""

    def __init__(self) -> None:
        self._lock = trio.Lock()

    async def __aenter__(self) -> None:
        try:
            self._lock.acquire_nowait()
        except trio.WouldBlock:
            await self._lock.acquire()

    async def __aexit__(self, *_: object) -> None:
        self._lock.release()


class OpenFile:
    """One open of a file. Its calls take turns, and only `publish` changes the cluster.

    If this client loses any lock with its lease, that lock may have guarded this file, and somebody else may
    have published since. So from then on its changes are kept on the disk, and not published.
    """

    def __init__(
        self,
        core: Core,
        cache: DiskCache,
        versions: Versions,
        inode: Inode,
        obtained: Obtained,
        on_close: Callable[["OpenFile"], None],
    ) -> None:
        self.inode, self.cache_hit = inode, obtained.cache_hit
        self.is_changed = False  # since it was opened or published
        self.has_failed = False  # to publish, and has not changed since
        self._core, self._cache, self._versions, self._on_close = core, cache, versions, on_close
        self._copy, self._seen = obtained.copy, obtained.attributes
        self._handle = core.open(inode, writable=False)
        self._had_name = bool(inode.attributes.nlink)
        self._modified = self._seen.modified
        self._time_was_set = False  # after the last change
        self._published_size, self._only_appended = self._copy.size, True  # since then
        self._losses = core.locks.losses
        self._turn = _Turn()

    @property
    def version(self) -> Version | None:
        """The published version that it sees, unless it sees a private copy."""
        return self._copy.version

    @property
    def size(self) -> int:
        return self._copy.size

    def attributes(self) -> Attributes:
        """Asks no server: all but the size and time are as this client last heard."""
        known, size = self.inode.attributes, self._copy.size
        if Version.of(known) == self.version:
            return known
        assert known.recipe
        seen = self._seen
        blocks = seen.blocks + seen.shared if self.version else units_of(0, size, known.recipe.block_size)[1]
        changed = max(known.changed, 0 if self._time_was_set else self._modified)
        return replace(known, size=size, blocks=blocks, shared=0, modified=self._modified, changed=changed)

    async def read(self, offset: int, length: int) -> Buffer:
        async with self._turn:
            data = await self._repairing(lambda: self._copy.read(offset, length))
        self._core.counters.read_bytes += len(data)
        return data

    async def seek(self, offset: int, *, data: bool) -> int:
        """Holes are not reported: checksums vouch for bytes, and not for where a copy has none."""
        if not 0 <= offset < self._copy.size:
            raise fail(errno.ENXIO)
        return offset if data else self._copy.size

    async def write(self, offset: int | None, data: Buffer) -> int:
        async with self._turn:
            offset = self._copy.size if offset is None else offset
            if data:
                self._only_appended &= offset >= self._published_size
                await self._change(
                    max(self._copy.size, offset + len(data)), lambda copy: disk.write(copy, offset, data)
                )
            return offset

    async def truncate(self, size: int) -> None:
        async with self._turn:
            await self._truncate(size)

    async def extend(self, size: int) -> None:
        async with self._turn:
            if size > self._copy.size:
                await self._truncate(size)

    async def punch(self, offset: int, length: int) -> None:
        """Make these bytes zeros. The size stays."""

        async def zero(descriptor: int) -> None:
            for start, end in disk.pieces(descriptor, offset, min(offset + length, self._copy.size)):
                await disk.write(descriptor, start, bytes(end - start))

        async with self._turn:
            if offset < self._copy.size:
                self._only_appended = False
                await self._change(self._copy.size, zero)

    def note_time(self, modified: int) -> None:
        """The file's time was set. Publishing keeps that, unless a change follows."""
        if self.is_changed:
            self._modified, self._time_was_set = modified, True

    async def note_close(self) -> None:
        """Record the time of a close that publishes nothing."""
        await self._core.flush(self._handle)

    async def publish(self, *, durable: bool = False) -> None:
        async with self._turn:
            if self._had_name and not self.inode.attributes.nlink:
                return  # nobody can open it again
            if not self.is_changed:
                if durable:
                    await self._core.fsync(self._handle)
                return
            kept = self._cache.keep(self._copy, self.inode.ino)  # first, as this process may be killed
            try:
                published = await self._upload(durable)
            except OSError as error:
                self.has_failed = True
                self._cache.counts.failed_publishes += 1
                log.error(
                    "cannot publish %s: %s; it is kept in %s", self.inode.describe(), error.strerror, kept
                )
                raise
            self.is_changed = self.has_failed = False
            self._published_size, self._only_appended = self._copy.size, True
            self._cache.counts.publishes += 1
            self._cache.stop_keeping(self._copy)
            if self._time_was_set:
                await self._core.names.perform(SetAttributes(self.inode.ino, modified=self._modified))
            elif published:
                self._modified = published.modified
            if published:
                await self._cache_published(published)

    def keep(self) -> None:
        """For a file that will not be closed in order: save its changes where a person can find them."""
        if self.is_changed and not self.has_failed and self.inode.attributes.nlink:
            kept = self._cache.keep(self._copy, self.inode.ino)
            log.warning("%s was not published; it is kept in %s", self.inode.describe(), kept)

    def close(self) -> None:
        """No call may be in progress."""
        self._cache.release(self._copy)
        self._versions.check_soon(self.inode)
        self._core.close(self._handle)
        self._on_close(self)

    async def _upload(self, durable: bool) -> Attributes | None:
        core, inode = self._core, self.inode
        if inode.attributes.flags & APPEND_ONLY and self._only_appended:
            await append_tail(core, inode, self._copy, self._published_size, self._losses, durable=durable)
            return None
        return await upload(core, inode, self._copy, self._losses, durable=durable)

    async def _truncate(self, size: int) -> None:
        freed = self._copy.size - size
        self._only_appended &= size >= self._published_size
        await self._change(size, lambda copy: disk.run(freed, lambda: os.ftruncate(copy, size)))

    async def _change(self, size: int, edit: Callable[[int], Awaitable[None]]) -> None:
        """`edit` gets the private copy's descriptor, and leaves it with this size."""
        if size > MAX_FILE_BYTES:
            raise fail(errno.EFBIG)
        check_changeable(self.inode.attributes)
        if self._copy.version:
            await self._repairing(lambda: self._make_private(size))
        copy = self._copy
        self._cache.resize(copy, size)
        self.is_changed, self.has_failed, self._time_was_set = True, False, False
        self._modified = time.time_ns()
        try:
            await edit(copy.descriptor)
        except BaseException:
            self._cache.resize(copy, os.fstat(copy.descriptor).st_size)
            raise

    async def _make_private(self, size: int) -> None:
        private = self._cache.create(min(size, self._copy.size))
        try:
            await self._copy.copy_to(private)
            self._copy, private = private, self._copy
        finally:
            self._cache.release(private)

    async def _cache_published(self, published: Attributes) -> None:
        """What was just uploaded need not be fetched."""
        copy, version = self._copy, Version.of(published)
        try:
            with trio.CancelScope(shield=True):
                await copy.seal(version)
            self._cache.add_version(copy, version)
            self._seen = published
        except OSError as error:
            log.warning("cannot cache %s: %s", self.inode.describe(), error.strerror)
            os.ftruncate(copy.descriptor, copy.size)

    async def _repairing(self, read: Callable[[], Awaitable[T]]) -> T:
        repairs = self._copy.repairs
        try:
            return await read()
        except Damaged:
            await self._versions.repair(self.inode, self._copy, repairs)
        try:
            return await read()
        except Damaged:
            self._cache.discard(self._copy)
            raise fail(errno.EIO, "the cache's disk damages what it is given") from None
