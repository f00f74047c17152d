"""Getting the copy of a file's current version: from the cache if it is there and sound, or else fetched."""

import contextlib
import errno
import logging
import os
from typing import NamedTuple
from weakref import WeakValueDictionary

import trio

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.client.open_close.copy import Copy, Damaged, Version
from pfsfuse.client.open_close.disk_cache import DiskCache
from pfsfuse.client.open_close.download import Downloader
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.metadata import GetAttributes

log = logging.getLogger(__name__)
FETCH_ATTEMPTS = 4


class Obtained(NamedTuple):
    copy: Copy
    attributes: Attributes
    cache_hit: bool


class Versions:
    """Finds the current version of a file in the disk cache, or fetches it, and repairs damaged copies."""

    def __init__(self, core: Core, cache: DiskCache) -> None:
        self._core, self._cache, self._downloader = core, cache, Downloader(core)
        self._turns = WeakValueDictionary[int, trio.Lock]()  # so that a version is fetched once

    async def obtain(self, inode: Inode) -> Obtained:
        # While a writer has not committed, the server answers with a number above every committed one.
        # Copies bear committed numbers only, so that answer is a miss.
        await self._core.names.perform(GetAttributes(inode.ino))
        async with self._turn(inode):
            obtained = await self._cached(inode, inode.attributes) or await self._fetch(inode)
        self._cache.counts.hits += obtained.cache_hit
        self._cache.counts.misses += not obtained.cache_hit
        return obtained

    async def repair(self, inode: Inode, copy: Copy, repairs: int) -> None:
        """Fetch a damaged copy again, under its readers. `repairs` is its count from before the read."""
        async with self._turn(inode):
            if copy.repairs != repairs:
                return
            self._note_damage(inode)
            file, range_lock = await self._downloader.pin(inode)
            try:
                if (version := Version.of(inode.attributes)) == copy.version:
                    for size in 0, copy.size:
                        await trio.to_thread.run_sync(os.ftruncate, copy.descriptor, size)
                    if await self._downloader.fill(copy, file, yielding=False):
                        await copy.seal(version)
                        copy.repairs += 1
                        return
            finally:
                self._downloader.unpin(file, range_lock)
            self._cache.discard(copy)
            raise fail(errno.EIO, "the cached copy is damaged, and the cluster no longer has that version")

    def drop_if_superseded(self, inode: Inode) -> None:
        """Judges by what this client has heard."""
        if self._cache.holds(inode.ino):
            known = inode.attributes
            self._cache.supersede(inode.ino, Version.of(known) if known.nlink else None)

    def check_soon(self, inode: Inode) -> None:
        """Like `drop_if_superseded`, but asks if there may be news."""
        self.drop_if_superseded(inode)
        if self._cache.holds(inode.ino) and not inode.is_current and not self._core.has_unreachable_server:
            self._core.nursery.start_soon(self._check, self._core.table.retain(inode))

    async def _check(self, inode: Inode) -> None:
        with contextlib.suppress(OSError):
            await self._core.names.attributes(inode)
            self.drop_if_superseded(inode)
        self._core.table.release(inode)

    def _turn(self, inode: Inode) -> trio.Lock:
        return self._turns.setdefault(inode.ino, trio.Lock())

    async def _cached(self, inode: Inode, attributes: Attributes) -> Obtained | None:
        copy = self._cache.range_lock(Version.of(attributes))
        if copy is None:
            return None
        try:
            if not copy.sums:
                await copy.load_sums()
        except Damaged:
            self._note_damage(inode)
            self._cache.discard(copy)
            self._cache.release(copy)
            return None
        except BaseException:
            self._cache.release(copy)
            raise
        return Obtained(copy, attributes, True)

    async def _fetch(self, inode: Inode) -> Obtained:
        """The first attempt gives way to a writer. Later ones make writers wait, or none might end."""
        for attempt in range(FETCH_ATTEMPTS):
            with contextlib.ExitStack() as unless_fetched:
                file, range_lock = await self._downloader.pin(inode)
                try:
                    attributes = inode.attributes
                    if obtained := await self._cached(inode, attributes):
                        return obtained
                    copy = self._cache.create(attributes.size)
                    unless_fetched.callback(self._cache.release, copy)
                    if not await self._downloader.fill(copy, file, yielding=not attempt):
                        continue
                finally:
                    self._downloader.unpin(file, range_lock)
                await copy.seal(Version.of(attributes))
                self._cache.add_version(copy, Version.of(attributes))
                unless_fetched.pop_all()
                return Obtained(copy, attributes, False)
        raise fail(errno.EIO, "the lease ran out during every attempt to fetch the file")

    def _note_damage(self, inode: Inode) -> None:
        self._cache.counts.damaged += 1
        log.warning("the cached copy of %s is damaged", inode.describe())
