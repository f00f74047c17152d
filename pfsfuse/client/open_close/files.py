"""The open files of one client, over its disk cache."""

import contextlib
from collections.abc import AsyncIterator

import trio

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.client.metadata.tokens import file_of
from pfsfuse.client.open_close.disk_cache import DiskCache
from pfsfuse.client.open_close.open_file import OpenFile
from pfsfuse.client.open_close.versions import Obtained, Versions
from pfsfuse.errors import UserError
from pfsfuse.protocol.attributes import check_changeable
from pfsfuse.protocol.messages.metadata import GetAttributes, SetAttributes


class Files:
    """Opens files on copies in the disk cache, and keeps track of them so that none is lost at the end."""

    def __init__(self, core: Core, cache: DiskCache) -> None:
        self._core, self._cache = core, cache
        self._versions = Versions(core, cache)
        self._open: dict[int, set[OpenFile]] = {}

    async def open(self, inode: Inode, *, truncate: bool = False) -> OpenFile:
        """Truncating fetches nothing, and shows to others only when the file is published."""
        file_of(inode)
        if truncate:
            check_changeable(inode.attributes)
            await self._core.names.perform(GetAttributes(inode.ino))
            obtained = Obtained(self._cache.create(0), inode.attributes, True)
        else:
            obtained = await self._versions.obtain(inode)
        file = self._add(inode, obtained)
        if truncate:
            with trio.CancelScope(shield=True):
                await file.truncate(0)
        return file

    def open_created(self, inode: Inode) -> OpenFile:
        """For a file that this client made just now: there is nothing to ask or fetch."""
        return self._add(inode, Obtained(self._cache.create(0), inode.attributes, True))

    async def set_attributes(self, inode: Inode, request: SetAttributes) -> None:
        await self._core.set_attributes(inode, request)
        if request.modified is not None:
            for file in self._open.get(inode.ino, ()):
                file.note_time(request.modified)

    def drop_if_superseded(self, inode: Inode) -> None:
        """Free the cached copy if the file is known to have changed or gone."""
        self._versions.drop_if_superseded(inode)

    def abandon(self) -> None:
        for file in [file for files in self._open.values() for file in files]:
            try:
                file.keep()
            finally:
                file.close()

    def _add(self, inode: Inode, obtained: Obtained) -> OpenFile:
        file = OpenFile(self._core, self._cache, self._versions, inode, obtained, self._remove)
        self._open.setdefault(inode.ino, set()).add(file)
        return file

    def _remove(self, file: OpenFile) -> None:
        self._open[file.inode.ino].remove(file)
        if not self._open[file.inode.ino]:
            del self._open[file.inode.ino]


@contextlib.asynccontextmanager
async def open_files(core: Core) -> AsyncIterator[Files]:
    """Holds the cache directory. Changed files that are still open at the end are kept, not published."""
    config = core.config
    if config.cache_dir is None:
        raise UserError("consistency=open-close needs a cache_dir")
    cache = await trio.to_thread.run_sync(
        DiskCache, config.cache_dir, config.cluster, config.disk_cache_bytes
    )
    files = Files(core, cache)
    core.metric_sources.append(cache.metrics)
    try:
        cache.make_room(0)  # the bound may be lower than last time
        yield files
    finally:
        try:
            files.abandon()
        finally:
            cache.close()
