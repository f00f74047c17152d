"""Fetching a whole file as one version."""

import logging
from collections.abc import Iterator

import trio

from pfsfuse.client.cache.inode import File, Inode, RangeLock
from pfsfuse.client.core import Core
from pfsfuse.client.open_close import disk
from pfsfuse.client.open_close.copy import Copy
from pfsfuse.protocol.messages.data import TRANSFER_BYTES
from pfsfuse.protocol.ranges import EVERYTHING, units_of
from pfsfuse.protocol.recipe import Run

log = logging.getLogger(__name__)


class Downloader:
    """Fetches a file under a read token on all of it. All downloads share one window."""

    def __init__(self, core: Core) -> None:
        self._session, self._tokens, self._layer_reader = core.session, core.tokens, core.layer_reader
        self._window = trio.Semaphore(max(1, core.config.window_bytes // TRANSFER_BYTES))

    async def pin(self, inode: Inode) -> tuple[File, RangeLock]:
        """Until `unpin`, every write is committed and counted in the version, and no other can begin."""
        return await self._tokens.begin(inode, EVERYTHING, write=False)

    def unpin(self, file: File, range_lock: RangeLock) -> None:
        self._tokens.end(file, range_lock)

    async def fill(self, copy: Copy, file: File, *, yielding: bool) -> bool:
        """Put a pinned file into a copy of zeros. Returns False if it was interrupted: by the loss of the
        lease or, if `yielding`, by a writer."""
        errors, complete = list[OSError](), True

        async def transfer(run: Run) -> None:
            offset = run.first * file.recipe.block_size
            try:
                data = await self._layer_reader.fetch(file, run)
                await disk.write(copy.descriptor, offset, memoryview(data)[: copy.size - offset])
            except OSError as error:
                errors.append(error)
                nursery.cancel_scope.cancel()
            finally:
                self._window.release()

        async with trio.open_nursery() as nursery:
            for run in _runs(file, copy.size):
                await self._window.acquire()
                nursery.start_soon(transfer, run)
                if file.lost or (yielding and file.revoking):
                    complete = False
                    nursery.cancel_scope.cancel()
                    break
        await self._session.valid()  # if the lease ran out meanwhile, this is when it shows
        if errors and not file.lost:
            log.warning("a read failed: %s", errors[0].strerror)
            raise errors[0]
        return complete and not file.lost


def _runs(file: File, size: int) -> Iterator[Run]:
    block_size = file.recipe.block_size
    for extent in file.data_within(units_of(0, size, block_size)):
        yield from file.recipe.runs(*extent, TRANSFER_BYTES // block_size)
