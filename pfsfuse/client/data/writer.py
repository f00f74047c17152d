"""Changing a file's content: writes, appends, truncation and holes."""

import errno
import time
from collections.abc import Callable
from typing import NamedTuple

from pfsfuse.client.cache.block_cache import Block, BlockCache
from pfsfuse.client.cache.harvester import Harvester
from pfsfuse.client.cache.inode import File, Handle, Inode, RangeLock
from pfsfuse.client.cache.inode_table import InodeTable
from pfsfuse.client.counters import Counters
from pfsfuse.client.data.committer import Committer
from pfsfuse.client.data.read_ahead import ReadAhead
from pfsfuse.client.data.reader import Reader
from pfsfuse.client.data.write_behind import MAX_PATCHES_PER_BLOCK, WriteBehind
from pfsfuse.client.delegation.quota_room import QuotaRoom
from pfsfuse.client.metadata.namespace import Namespace
from pfsfuse.client.metadata.tokens import Tokens, file_of
from pfsfuse.client.session import Session
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import APPEND_ONLY, IMMUTABLE, MAX_FILE_BYTES
from pfsfuse.protocol.messages.data import MAX_DESCRIBED, TRANSFER_BYTES
from pfsfuse.protocol.messages.metadata import Resize
from pfsfuse.protocol.messages.snapshots import ShareBlocks
from pfsfuse.protocol.ranges import EVERYTHING, INFINITY, Range, units_of
from pfsfuse.rpc.frames import Buffer


class Placed(NamedTuple):
    offset: int
    cache_hit: bool


class Writer:
    """Serves `write`, `truncate` and `fallocate` for the mount and the API.

    A call pins its blocks' write tokens, so it is atomic, and returns once its bytes are in the block cache
    or handed to `WriteBehind`. Sequential writes larger than the cache bypass it. The new size and time stay
    in the file's `Writes` until the committer sends them. A write that fails later is reported on the handle.
    """

    def __init__(
        self,
        session: Session,
        names: Namespace,
        table: InodeTable,
        tokens: Tokens,
        cache: BlockCache[File],
        harvester: Harvester[File],
        reader: Reader,
        ahead: ReadAhead,
        behind: WriteBehind,
        committer: Committer,
        room: QuotaRoom,
        counters: Counters,
    ) -> None:
        self._names, self._table, self._tokens, self._cache = names, table, tokens, cache
        self._harvester, self._reader, self._ahead, self._behind = harvester, reader, ahead, behind
        self._session, self._committer, self._room, self._counters = session, committer, room, counters
        # Told, in the caller's task, where an append goes before any of its bytes is stored.
        self.on_append: Callable[[int], None] | None = None

    async def write(self, handle: Handle, offset: int | None, data: Buffer) -> Placed:
        """An offset of None appends. `data` must not change afterwards: it may be sent as it is."""
        handle.raise_before_write()
        inode, length = handle.inode, len(data)
        if not length:
            return Placed(offset or 0, True)
        appends = offset is None
        if offset is None:
            file, range_lock = await self._hold_the_end(inode)
            offset = file.size
        else:
            _check_size(offset + length)
            span = units_of(offset, length, file_of(inode).recipe.block_size)
            file, range_lock = await self._tokens.begin(inode, span, write=True)
        old_size = file.size
        try:
            handle.raise_before_write()  # a lock that guarded this write may have been lost meanwhile
            _check_size(offset + length)
            if not appends:
                _check_flags(inode)
            if inode.attributes.quotas:
                await self._room.draw(file, range_lock, offset + length)
            if appends and self.on_append:
                self.on_append(offset)
            handle.advance(offset, length)
            streaming = handle.streak_bytes > self._cache.slots * file.recipe.block_size
            hit = await self._store(file, offset, memoryview(data), streaming) and not range_lock.asked
        finally:
            self._tokens.end(file, range_lock)
        if file.lost:
            handle.raise_before_write()
        await self._tokens.announce_growth(file, old_size)
        self._count(length, hit=hit)
        return Placed(offset, hit)

    def write_at_once(self, handle: Handle, offset: int, data: Buffer) -> bool:
        """A short cut for `write`, if the bytes only have to be copied into the cache. Returns whether."""
        file = file_of(handle.inode)
        number, start = divmod(offset, file.recipe.block_size)
        length = len(data)
        if not 0 < length < file.recipe.block_size - start or handle.errors_seen != handle.inode.errors:
            return False
        block = cached = self._cache.get_or_drop_part(file, number)
        if (
            not self._tokens.is_in_hand(file, number)
            or offset >= MAX_FILE_BYTES
            or handle.inode.attributes.flags & (IMMUTABLE | APPEND_ONLY)
            or not (block or self._cache.free)
        ):
            return False
        block = block or _blank(file, number, length)
        if _needs_fetching(file, block):
            return False
        if handle.inode.attributes.quotas and not self._room.take_bytes(file, offset + length):
            return False
        self._put(file, number, block, start, data)
        file.position = number
        handle.advance(offset, length)
        _note_change(file, offset + length)
        self._count(length, hit=cached is not None)
        return True

    async def overwrite(self, file: File, offset: int, data: Buffer) -> None:
        """Write what lies before the end of the file. The caller has pinned the write token."""
        await self._store(file, offset, memoryview(data)[: max(0, file.size - offset)], streaming=False)

    async def truncate(self, inode: Inode, size: int) -> None:
        _check_size(size)
        file, range_lock = await self._tokens.begin(inode, EVERYTHING, write=True)
        try:
            _check_flags(inode)
            await self._room.draw(file, range_lock, size)
            await self._committer.commit(file)
            old_size, block_size = file.size, file.recipe.block_size
            try:
                await self._names.perform(Resize(inode.ino, size, _stamp(file)))
            except BaseException:
                self._table.lose_file(file)  # whether it took effect is unknown
                raise
            if size < old_size:
                file.extents.remove(units_of(0, size, block_size)[1], INFINITY)
                if file.shares:
                    file.shares.truncate(size, block_size)
                self._forget(file, (size // block_size, INFINITY))
        finally:
            self._tokens.end(file, range_lock)
        await self._tokens.announce_growth(file, old_size)

    async def extend(self, inode: Inode, size: int) -> None:
        """Make the file at least this long."""
        _check_size(size)
        span = units_of(size - 1, 1, file_of(inode).recipe.block_size)
        file, range_lock = await self._tokens.begin(inode, span, write=True)
        old_size = file.size
        try:
            await self._room.draw(file, range_lock, size)
            _note_change(file, size)
        finally:
            self._tokens.end(file, range_lock)
        await self._tokens.announce_growth(file, old_size)

    async def share(self, source: Inode, source_offset: int, handle: Handle, offset: int, length: int) -> int:
        """Give the handle's file the source's blocks, without copying them. Returns how many bytes it got.

        That is none unless both offsets are on edges of blocks. The caller copies what is left.
        """
        target, old = handle.inode, file_of(handle.inode)
        recipe, old_size = file_of(source).recipe, old.size
        if (
            source_offset % recipe.block_size
            or offset % recipe.block_size
            or recipe.replicas != old.recipe.replicas
        ):
            return 0
        _check_size(max(source_offset, offset))
        await self._session.valid()  # a lock that guards this may have been lost with the lease
        handle.raise_before_write()
        request = ShareBlocks(source.ino, source_offset, target.ino, offset, min(length, MAX_FILE_BYTES))
        if shared := (await self._session.ask(request)).length:
            await self._names.attributes(target)
            file_of(target).written().is_unannounced = True
            await self._tokens.announce_growth(file_of(target), old_size)
        return shared

    async def punch(self, inode: Inode, offset: int, length: int) -> None:
        """Make these bytes zeros, and free the whole blocks among them. The size stays."""
        _check_size(offset + length)
        size, block_size = (await self._names.attributes(inode)).size, file_of(inode).recipe.block_size
        file, range_lock = await self._tokens.begin(inode, units_of(offset, length, block_size), write=True)
        try:
            _check_flags(inode)
            end, size = offset + length, max(size, file.size)
            whole = -(-offset // block_size), end // block_size
            head = offset, min(end, whole[0] * block_size)
            for start, stop in head, (max(head[1], whole[1] * block_size), end):
                if start < min(stop, size) and file.has_data(start // block_size):
                    await self._store(
                        file, start, memoryview(bytes(min(stop, size) - start)), streaming=False
                    )
            await self._committer.commit(file)
            for extent in file.extents.within(*whole):
                self._forget(file, extent)
                for run in file.recipe.runs(*extent, MAX_DESCRIBED):
                    await self._behind.room(file, run.first)
                    self._behind.send_whole(file, run, memoryview(b""))
                    file.extents.remove(run.first, run.end)
                    file.written().punched.add(run.first, run.end)
                    _note_change(file, 0)
            for span in file.shares.blocks.within(*whole) if file.shares else ():
                self._forget(file, span)
                file.forget_data(span)
                file.written().punched.add(*span)
                _note_change(file, 0)
            await self._committer.commit(file)
        finally:
            self._tokens.end(file, range_lock)

    async def _hold_the_end(self, inode: Inode) -> tuple[File, RangeLock]:
        """With the token from the last block on, nobody else can make the file longer."""
        while True:
            file = file_of(inode)
            first = file.size // file.recipe.block_size
            file, range_lock = await self._tokens.begin(inode, (first, INFINITY), write=True)
            if first <= file.size // file.recipe.block_size:
                return file, range_lock
            self._tokens.end(file, range_lock)

    async def _store(self, file: File, offset: int, data: memoryview, streaming: bool) -> bool:
        """Returns whether the cache had every block."""
        block_size, hit = file.recipe.block_size, True
        while data and not file.lost:
            number, start = divmod(offset, block_size)
            if streaming and not start and len(data) >= block_size:
                count, hit = await self._stream(file, number, data), False
            else:
                count = min(len(data), block_size - start)
                hit &= await self._store_in_block(file, number, start, data[:count])
                if streaming and start + count == block_size:
                    await self._send_on(file, number)
            offset, data = offset + count, data[count:]
            _note_change(file, offset)
        return hit

    async def _stream(self, file: File, first: int, data: memoryview) -> int:
        """Send one run of whole blocks past the cache. Returns its length in bytes."""
        block_size = file.recipe.block_size
        run = next(file.recipe.runs(first, first + len(data) // block_size, TRANSFER_BYTES // block_size))
        await self._behind.room(file, first)
        self._cache.drop(file, (run.first, run.end))
        length = (run.end - run.first) * block_size
        self._behind.send_whole(file, run, data[:length])
        _fill(file, (run.first, run.end))
        return length

    async def _send_on(self, file: File, number: int) -> None:
        """A stream has passed this block. Sent now, it joins its neighbours' request."""
        await self._behind.room(file, number)
        if (block := self._cache.get(file, number)) and block.dirty:
            self._cache.remove(file, number)
            self._behind.send_blocks(file, [(number, block)])

    async def _store_in_block(self, file: File, number: int, start: int, data: memoryview) -> bool:
        block = cached = self._cache.get_or_drop_part(file, number)
        block_size = file.recipe.block_size
        if block is None:
            if not self._cache.free:
                await self._behind.room(file, number)  # it may have to be sent at once
            block = _blank(file, number, len(data))
        if _needs_fetching(file, block):
            length = min(block_size, max(0, file.size - number * block_size))
            present, _ = await self._reader.gather(file, number * block_size, length)
            await self._behind.room(file, number)
            block = self._cache.get_or_drop_part(file, number) or block
            block.fill(bytes(present))
            cached = None
        if not file.lost:
            self._put(file, number, block, start, data)
        return cached is not None

    def _put(self, file: File, number: int, block: Block, start: int, data: Buffer) -> None:
        block.write(start, data)
        if file.shares and number not in file.extents:
            block.is_new = True  # it was read from a layer, so the file's own object lacks it
        if block.is_new:
            _fill(file, (number, number + 1))
        if block is not self._cache.get_or_drop_part(file, number) and not self._harvester.admit(
            file, number, block
        ):
            self._behind.send_blocks(file, [(number, block)])

    def _count(self, length: int, *, hit: bool) -> None:
        self._counters.hits += hit
        self._counters.misses += not hit
        self._counters.written_bytes += length

    def _forget(self, file: File, span: Range) -> None:
        self._cache.drop(file, span)
        self._ahead.drop(file, span)


def _blank(file: File, number: int, written_bytes: int) -> Block:
    is_complete = written_bytes == file.recipe.block_size or not file.has_data(number)
    return Block(complete=is_complete, is_new=number not in file.extents)


def _needs_fetching(file: File, block: Block) -> bool:
    """Whether the rest is needed: to copy a shared block, or to tell replicas what a patch must result in."""
    return not block.complete and (
        block.is_new or file.recipe.replicas > 1 or len(block.dirty or ()) >= MAX_PATCHES_PER_BLOCK
    )


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise fail(errno.EFBIG)


def _check_flags(inode: Inode) -> None:
    """Call it with the write token held: only then are the flags current."""
    if inode.attributes.flags & (IMMUTABLE | APPEND_ONLY):
        raise fail(errno.EPERM)


def _stamp(file: File) -> int:
    """Now; but later than any time that the file has seen, whatever this machine's clock says."""
    return max(time.time_ns(), file.inode.attributes.changed + 1, file.written().modified + 1)


def _note_change(file: File, end: int) -> None:
    writes = file.written()
    writes.modified, writes.is_unannounced = _stamp(file), True
    if end > writes.size:
        writes.size = end
        file.size = max(file.size, end)


def _fill(file: File, span: Range) -> None:
    if not file.extents.covers(*span):
        holes = (file.data_within(span) if file.shares else file.extents).gaps(*span)
        file.written().new_blocks += sum(end - start for start, end in holes)
        file.extents.add(*span)
