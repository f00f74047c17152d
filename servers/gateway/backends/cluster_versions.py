"""Keeps the version of a cluster's file that a GET began with, whatever others write meanwhile.

A reader holds the read token on the whole file. Before the client gives part of that token to a writer,
the bytes there that are still unsent go to a temporary file. The writer waits for that, so it is bounded.
Past the bound the reader takes the token again, and fails if the file has changed, rather than mix versions.
"""

import contextlib
import errno
import os
import tempfile
from collections.abc import AsyncIterator
from typing import IO

import trio

from pfsfuse.api.results import NS_PER_S
from pfsfuse.client.cache.inode import File, Handle, Inode
from pfsfuse.client.cache.invalidation_hooks import InvalidationHooks
from pfsfuse.client.core import Core
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.data import TRANSFER_BYTES
from pfsfuse.protocol.ranges import EVERYTHING, Range, RangeSet
from pfsfuse.rpc.frames import Buffer
from pfsfuse.servers.gateway.backends.base import Version
from pfsfuse.servers.gateway.backends.staging import expect_stream

MAX_SAVED_BYTES = 1 << 30  # for all readers together
SAVING_FRACTION_OF_LEASE = 1 / 3


def version_of(inode: Attributes) -> Version:
    tag = f"{inode.ino:x}-{inode.version:x}-{inode.modified:x}"
    return Version(inode.size, tag, inode.modified / NS_PER_S)


class VersionGone(OSError):
    def __init__(self) -> None:
        super().__init__(errno.EIO, "the file changed while it was being read")


class HeldVersion:
    """One reader's version of a file. Reads go forwards; bytes before the last read are not kept."""

    def __init__(self, core: Core, handle: Handle, file: File, cleanup: contextlib.ExitStack) -> None:
        self.inode, self.attributes = handle.inode, handle.inode.view()
        self.version = version_of(self.attributes)
        self.file = file
        self.saved = RangeSet()  # bytes
        self.is_exposed = False  # a writer may have changed bytes that are neither sent nor saved
        self.is_closed = False
        self._core, self._handle, self._cleanup = core, handle, cleanup
        self._unsent_from, self._wanted_to = 0, self.version.size
        self._copy: IO[bytes] | None = None

    def restrict(self, span: range) -> None:
        """Only these bytes will be read, so no others need saving."""
        self._unsent_from, self._wanted_to = span.start, span.stop
        expect_stream(self._handle, span)

    @contextlib.asynccontextmanager
    async def unguarded(self) -> AsyncIterator[None]:
        """Nothing is saved during the block. Raises `VersionGone` if the file has changed by its end."""
        self.is_exposed = True
        yield
        await self._confirm()

    async def read(self, offset: int, count: int) -> Buffer:
        self._unsent_from = offset
        while True:
            count = min(count, self.saved.around(offset)[1] - offset)
            if self._copy and offset in self.saved:
                return os.pread(self._copy.fileno(), count, offset)
            data, _ = await self._core.reader.read(self._handle, offset, count, self._wanted_to)
            if self.is_exposed or self.file.lost:
                await self._confirm()
            if not self.saved.overlaps(offset, offset + count):  # or these may be a writer's newer bytes
                return data

    def unsaved(self, span: Range) -> list[Range]:
        return self.saved.gaps(max(span[0], self._unsent_from), min(span[1], self._wanted_to))

    async def save(self, span: Range) -> None:
        """Copy the unsent bytes in `span` to the temporary file. The client must still hold their token."""
        for start, end in self.unsaved(span):
            for offset in range(start, end, TRANSFER_BYTES):
                count = min(TRANSFER_BYTES, end - offset)
                data, _ = await self._core.reader.gather(self.file, offset, count)
                if self.is_closed or self.is_exposed or self.file.lost:
                    return
                self._copy = self._copy or self._cleanup.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
                if os.pwrite(self._copy.fileno(), data, offset) < count:
                    raise fail(errno.ENOSPC)
                self.saved.add(offset, offset + count)

    async def _confirm(self) -> None:
        """Tokens also go when the content stays, as for a clone. Taking them makes every writer commit."""
        file, range_lock = await self._core.tokens.begin(self.inode, EVERYTHING, write=False)
        self._core.tokens.end(file, range_lock)
        if self.inode.view().version != self.attributes.version:
            raise VersionGone
        self.file, self.is_exposed = file, False


class HeldVersions(InvalidationHooks):
    """All versions that are being read. The client calls `drop_bytes` before it gives up a read token."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._held: list[HeldVersion] = []

    @contextlib.asynccontextmanager
    async def hold(self, inode: Inode) -> AsyncIterator[HeldVersion]:
        with contextlib.ExitStack() as cleanup:
            handle = self._core.open(inode, writable=False)
            cleanup.callback(self._core.close, handle)
            file, range_lock = await self._core.tokens.begin(inode, EVERYTHING, write=False)
            self._held.append(held := HeldVersion(self._core, handle, file, cleanup))
            self._core.tokens.end(file, range_lock)
            try:
                yield held
            finally:
                held.is_closed = True
                self._held.remove(held)

    async def drop_bytes(self, inode: Inode, span: Range) -> None:
        deadline = trio.current_time() + self._core.session.lease_s * SAVING_FRACTION_OF_LEASE
        for held in [held for held in self._held if held.file is inode.file]:
            wanted = sum(end - start for start, end in held.unsaved(span))
            fits = wanted + sum(other.saved.total() for other in self._held) <= MAX_SAVED_BYTES
            if fits and not (held.is_exposed or held.attributes.is_in_snapshot):
                with trio.move_on_at(deadline), contextlib.suppress(OSError):
                    await held.save(span)
            held.is_exposed |= bool(held.unsaved(span))
