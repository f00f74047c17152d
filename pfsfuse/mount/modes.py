"""The parts of a mount, put together for each mode of consistency."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass

from pfsfuse.client.core import Core
from pfsfuse.client.open_close import open_files
from pfsfuse.mount.handlers.file_base import FileHandlers
from pfsfuse.mount.handlers.files import Handlers
from pfsfuse.mount.handlers.locks import LockHandlers
from pfsfuse.mount.kernel_cache.dentry_cache import KernelCache
from pfsfuse.mount.kernel_cache.invalidation_threads import InvalidationThreads
from pfsfuse.mount.kernel_cache.mappings import Mappings
from pfsfuse.mount.kernel_cache.nodes import Nodes
from pfsfuse.mount.kernel_cache.page_cache import PageCache
from pfsfuse.mount.open_close.handlers import OpenCloseHandlers
from pfsfuse.mount.open_close.kernel_cache import ViewCache
from pfsfuse.mount.open_close.views import Views
from pfsfuse.mount.options import AccessTimes


async def _nothing() -> None:
    pass


@dataclass(frozen=True, slots=True)
class Parts:
    handlers: FileHandlers
    kernel: KernelCache
    nodes: Nodes
    locks: LockHandlers
    collect_mapped: Callable[[], Awaitable[None]] = _nothing  # before a signal ends the mount
    after_unmount: Callable[[], Awaitable[None]] = _nothing


@contextlib.asynccontextmanager
async def strict_mode(
    core: Core, threads: InvalidationThreads, access_times: AccessTimes
) -> AsyncIterator[Parts]:
    nodes, pages = Nodes(core.table, core.root), PageCache(core, threads)
    kernel, mappings = KernelCache(core, nodes, pages, threads), Mappings(core, nodes, pages, threads)
    locks = LockHandlers(core.locks, nodes, mappings.before_unlock)
    core.tokens.opens.kernel, core.tokens.opens.finish_closes = mappings, locks.finish_closes
    handlers = Handlers(core, nodes, kernel, pages, mappings, locks, access_times)
    yield Parts(handlers, kernel, nodes, locks, mappings.write_back_all)


@contextlib.asynccontextmanager
async def open_close_mode(
    core: Core, threads: InvalidationThreads, access_times: AccessTimes
) -> AsyncIterator[Parts]:
    async with open_files(core) as files:
        views = Views(core.table, core.root, files)
        kernel, locks = ViewCache(core, views, files, threads), LockHandlers(core.locks, views)
        core.tokens.opens.finish_closes = locks.finish_closes
        handlers = OpenCloseHandlers(core, files, views, kernel, locks, access_times)
        yield Parts(handlers, kernel, views, locks, after_unmount=handlers.descriptors.release_all)
