"""Reading a file: from the block cache, the read-ahead window or the file servers."""

import errno
import logging
from time import monotonic
from typing import NamedTuple

from pfsfuse.client.cache.block_cache import Block, BlockCache
from pfsfuse.client.cache.harvester import Harvester
from pfsfuse.client.cache.inode import File, Handle, Inode
from pfsfuse.client.counters import Counters
from pfsfuse.client.data.file_prefetch import FilePrefetch
from pfsfuse.client.data.read_ahead import ReadAhead
from pfsfuse.client.metadata.namespace import Namespace
from pfsfuse.client.metadata.tokens import Tokens, file_of
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import MAX_FILE_BYTES
from pfsfuse.protocol.messages.data import TRANSFER_BYTES
from pfsfuse.protocol.ranges import EVERYTHING, INFINITY, Range, RangeSet, units_of
from pfsfuse.protocol.recipe import Run
from pfsfuse.rpc.frames import Buffer

log = logging.getLogger(__name__)
LOG_AGAIN_AFTER_S = 10.0
MAX_PART_OF_BLOCK = 4  # a read of up to a quarter of a block may fetch just its own bytes
Part = tuple[int, Buffer]  # a file offset, and bytes that lie there


class Data(NamedTuple):
    data: Buffer
    cache_hit: bool


class Reader:
    """Serves `read` for the mount and the API. A read pins its blocks' tokens, so it is atomic.

    It lays the cache's bytes, which may be dirty, over what comes from the read-ahead window or the file
    servers. It also decides what to fetch: part of a block for a small read at a random place of a large
    file, whole blocks otherwise, and more of them the longer a handle reads in sequence.
    """

    def __init__(
        self,
        names: Namespace,
        tokens: Tokens,
        cache: BlockCache[File],
        harvester: Harvester[File],
        ahead: ReadAhead,
        counters: Counters,
    ) -> None:
        self._names, self._tokens, self._cache, self._harvester = names, tokens, cache, harvester
        self._ahead, self._counters = ahead, counters
        self._last_failure = "", 0.0
        self._prefetch = FilePrefetch(self._guess)

    async def read(self, handle: Handle, offset: int, length: int, until: int = INFINITY) -> Data:
        """A caller that knows where it will stop gives that offset as `until`. Read-ahead ends there."""
        inode, length = handle.inode, min(length, MAX_FILE_BYTES - offset)
        if length <= 0:
            return Data(b"", True)
        size_is_known, asked = False, False
        while True:
            span = units_of(offset, length, file_of(inode).recipe.block_size)
            file, range_lock = await self._tokens.begin(inode, span, write=False)
            try:
                asked |= range_lock.asked
                if size_is_known or inode.is_current or offset + length <= file.size:
                    length = max(0, min(length, file.size - offset))
                    handle.advance(offset, length)
                    data, cached = await self._read_pinned(file, offset, length, handle.streak_bytes, until)
                    if not file.lost:
                        break
                    continue
            except OSError as error:
                if self._names.is_leased and not file.lost:
                    self._log_failure(error)
                    raise
                continue  # it met the fence; `begin` waits for a new lease, or fails
            finally:
                self._tokens.end(file, range_lock)
            # Others are writing. They are asked with nothing pinned, as one may be waiting for our token.
            await self._names.attributes(inode)
            size_is_known = asked = True
        if not cached and offset + length == file.size:
            self._prefetch.read_through(inode, monotonic())
            self._ahead.send_guesses()
        hit, counters = cached and not asked, self._counters
        counters.hits += hit
        counters.misses += not hit
        counters.read_bytes += length
        return Data(data, hit)

    async def _read_pinned(
        self, file: File, offset: int, length: int, streak_bytes: int, until: int
    ) -> tuple[Buffer, bool]:
        """Short cuts for a read within one block, and `gather` for the rest."""
        block_size = file.recipe.block_size
        number, start = divmod(offset, block_size)
        if not 0 < length <= block_size - start or not file.has_data(number):
            return await self.gather(file, offset, length, streak_bytes, until)
        if block := self._cache.get(file, number):
            is_valid = block.complete or not block.dirty
            if is_valid and block.start <= start and start + length <= block.start + len(block.data):
                return block.slice(start, start + length), True
        elif file.size == length and (data := self._ahead.take_whole(file)) is not None:
            self._harvester.admit(file, 0, Block(data := bytes(data)))
            return data.ljust(length, b"\0")[:length], False
        elif (
            offset
            and streak_bytes == length <= block_size // MAX_PART_OF_BLOCK
            and file.size > self._cache.slots * block_size  # or the whole block may well be used later
            and (part := await self._ahead.fetch_part(file, number, start, length)) is not None
        ):
            if not (file.lost or self._cache.get(file, number)):
                self._harvester.admit(file, number, Block(part, complete=False, start=start))
            return part, False
        return await self.gather(file, offset, length, streak_bytes, until)

    async def gather(
        self, file: File, offset: int, length: int, streak_bytes: int = 0, until: int = INFINITY
    ) -> tuple[Buffer, bool]:
        """The bytes, and whether the cache had them all. The caller holds their token."""
        if not length:
            return b"", True
        block_size = file.recipe.block_size
        span = units_of(offset, length, block_size)
        missing, overlay = file.data_within(span), list[Part]()
        for number, block in self._cache.within(file, span):
            self._cache.get(file, number)
            if block.complete:
                missing.remove(number, number + 1)
            base = number * block_size
            for start, end in [(0, block_size)] if block.complete else block.dirty or ():
                start, end = max(start, offset - base), min(end, offset + length - base)
                if start < end:
                    overlay.append((base + start, block.slice(start, end)))
        if not missing:
            return _assemble(offset, length, overlay), True
        if streak_bytes > length or length > block_size:
            self._read_ahead(file, span, streak_bytes if streak_bytes > length or not offset else 0, until)
        keep = streak_bytes <= self._cache.slots * block_size  # a longer stream would only flush the cache
        parts = await self._fetch(file, missing, offset + length, keep and not overlay)
        return _assemble(offset, length, parts + overlay), False

    async def seek(self, inode: Inode, offset: int, *, data: bool) -> int:
        """The first offset from this one on that holds data, or lies in a hole."""
        block_size = file_of(inode).recipe.block_size
        if not 0 <= offset < (await self._names.attributes(inode)).size:
            raise fail(errno.ENXIO)
        file, range_lock = await self._tokens.begin(inode, (offset // block_size, INFINITY), write=False)
        self._tokens.end(file, range_lock)
        if file.has_data(offset // block_size) != data:
            offset = file.end_of_run(offset // block_size) * block_size
        if data and offset >= file.size:
            raise fail(errno.ENXIO)
        return min(offset, file.size)

    def _log_failure(self, error: OSError) -> None:
        """The kernel and programs try again at once, which is worth no further line."""
        cause, now = error.strerror or "", monotonic()
        if cause != self._last_failure[0] or now - self._last_failure[1] > LOG_AGAIN_AFTER_S:
            self._last_failure = cause, now
            log.warning("a read failed: %s", cause)

    def _read_ahead(self, file: File, span: Range, streak_bytes: int, until: int) -> None:
        """The distance doubles with the streak, and ends on a transfer's edge so that requests are large."""
        block_size = file.recipe.block_size
        end = span[1] + min(2 * streak_bytes, self._ahead.window_bytes // 2) // block_size
        if streak_bytes >= TRANSFER_BYTES // 2:
            end += -end % (TRANSFER_BYTES // block_size)
        end = min(end, max(span[1], -(-until // block_size)))
        if file.revoking or span[0] not in file.read:
            return
        wanted = file.data_within((span[0], min(end, file.read.around(span[0])[1])))
        for number, block in self._cache.within(file, (span[0], end)):
            if block.complete:
                wanted.remove(number, number + 1)
        self._ahead.start(file, wanted)

    def _guess(self, inode: Inode) -> bool:
        """Only a small file whose token is in hand, so that a guess never disturbs another client."""
        file = inode.file
        if not (file and file.size <= TRANSFER_BYTES and file.read.covers(*EVERYTHING)):
            return True
        is_busy = inode.handles or file.range_locks or file.revoking or file.is_uncommitted
        if is_busy or self._cache.within(file, EVERYTHING):
            return True
        return self._ahead.guess(file)

    async def _fetch(self, file: File, missing: RangeSet, end_offset: int, keep: bool) -> list[Part]:
        block_size, parts = file.recipe.block_size, list[Part]()
        while missing:
            first, end = next(iter(missing))
            run, data = await self._fetch_from(file, first, end, end_offset)
            end = min(end, run.end)
            data = memoryview(data)[(first - run.first) * block_size : (end - run.first) * block_size]
            parts.append((first * block_size, data))
            missing.remove(first, end)
            if keep and not file.lost:
                for index, number in enumerate(range(first, end)):
                    if not self._cache.get_or_drop_part(file, number):
                        block = Block(bytes(data[index * block_size :][:block_size]))
                        self._harvester.admit(file, number, block)
            if missing and not file.revoking:  # a read longer than the window keeps it full
                self._ahead.start(file, RangeSet(missing))
        return parts

    async def _fetch_from(self, file: File, first: int, end: int, end_offset: int) -> tuple[Run, Buffer]:
        """A run that holds block `first`, from the window if it is there."""
        for chunk in self._ahead.within(file, (first, first + 1)):
            if not chunk.done:
                await self._ahead.wait_for(chunk)
            if end_offset >= min(chunk.run.end * file.recipe.block_size, file.size):
                self._ahead.retire(chunk)
            if chunk.data is not None:
                return chunk.run, chunk.data
        run = next(file.recipe.runs(first, end, TRANSFER_BYTES // file.recipe.block_size))
        return run, await self._ahead.fetch(file, run)


def _assemble(offset: int, length: int, parts: list[Part]) -> Buffer:
    """Later parts cover earlier ones, and zeros fill the rest."""
    if len(parts) == 1:
        at, data = parts[0]
        if at <= offset and at + len(data) >= offset + length:
            return data if len(data) == length else data[offset - at : offset - at + length]
    whole = bytearray(length)
    for at, data in parts:
        start, end = max(at, offset), min(at + len(data), offset + length)
        if start < end:
            whole[start - offset : end - offset] = data[start - at : end - at]
    return whole
