"""The parts of a mount, put together for each mode of consistency."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass

from pfsfuse.client.core import Core
from pfsfuse.client.open_close import open_files
from pfsfuse.mount.handlers.files import Handlers
from pfsfuse.mount.handlers.locks import LockHandlers
from pfsfuse.mount.handlers.namespace import NameHandlers
from pfsfuse.mount.handlers.raw_requests import RawHandlers, StrictRawHandlers
from pfsfuse.mount.kernel_cache.dentry_cache import KernelCache
from pfsfuse.mount.kernel_cache.invalidation_threads import InvalidationThreads
from pfsfuse.mount.kernel_cache.nodes import Nodes
from pfsfuse.mount.kernel_cache.page_cache import PageCache
from pfsfuse.mount.open_close.handlers import OpenCloseHandlers
from pfsfuse.mount.open_close.kernel_cache import ViewCache
from pfsfuse.mount.open_close.raw_requests import OpenCloseRawHandlers
from pfsfuse.mount.open_close.views import Views


async def _nothing() -> None:
    pass


@dataclass(frozen=True, slots=True)
class Parts:
    handlers: NameHandlers
    diverted: RawHandlers
    kernel: KernelCache
    collect_mapped: Callable[[], Awaitable[None]] = _nothing  # before a signal ends the mount
    after_unmount: Callable[[], Awaitable[None]] = _nothing


@contextlib.asynccontextmanager
async def strict_mode(core: Core, threads: InvalidationThreads) -> AsyncIterator[Parts]:
    nodes, pages, locks = Nodes(core.table, core.root), PageCache(core, threads), LockHandlers(core.locks)
    kernel = KernelCache(core, nodes, pages, threads)
    handlers = Handlers(core, nodes, kernel, pages, locks)

    async def collect_mapped() -> None:
        for node in list(nodes.by_ino.values()):
            if node.pages:
                await pages.write_back_mapped(node)

    yield Parts(handlers, StrictRawHandlers(core, handlers, pages, locks), kernel, collect_mapped)


@contextlib.asynccontextmanager
async def open_close_mode(core: Core, threads: InvalidationThreads) -> AsyncIterator[Parts]:
    async with open_files(core) as files:
        views, locks = Views(core.table, core.root, files), LockHandlers(core.locks)
        kernel = ViewCache(core, views, files, threads)
        handlers = OpenCloseHandlers(core, files, views, kernel, locks)
        diverted = OpenCloseRawHandlers(core, locks, views, handlers.descriptors)
        yield Parts(handlers, diverted, kernel, after_unmount=handlers.descriptors.release_all)
