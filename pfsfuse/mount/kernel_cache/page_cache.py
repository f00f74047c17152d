"""Reads and writes, kept in step with the kernel's page cache.

Invalidating a page waits for its lock, and for its write-back if it is dirty. The request that would
end that wait may itself be waiting for the token that is being revoked. So no invalidation depends on
such a request:

- The pages of a pending read are locked but empty. They are skipped, and a sweep that runs into a new
  read is overtaken by another that skips it.
- A mapped page's write-back is answered at once, and applied when its token comes.
- A buffered write keeps a page locked only if it was not cached, so that page needs no sweep.
"""

import errno
import mmap
from functools import partial

import trio

from pfsfuse.client.cache.inode import Handle
from pfsfuse.client.core import Core
from pfsfuse.client.metadata.tokens import file_of
from pfsfuse.errors import fail
from pfsfuse.mount.fuse import device
from pfsfuse.mount.kernel_cache.invalidation_threads import Invalidation, InvalidationThreads
from pfsfuse.mount.kernel_cache.nodes import Node, PageIo, PageState
from pfsfuse.protocol.ranges import EVERYTHING, INFINITY, Range, RangeSet, overlap, units_of
from pfsfuse.rpc.frames import Buffer
from pfsfuse.system.condition import Condition

PAGE = mmap.PAGESIZE
RECHECK_S = 0.002
MAX_RANGES = 4096
MAX_DEFERRED_BYTES = 32 << 20


class PageCache:
    def __init__(self, core: Core, threads: InvalidationThreads) -> None:
        self._core, self._threads = core, threads
        self._deferred_bytes = 0
        self._applied = Condition()

    async def read(self, node: Node, handle: Handle, offset: int, length: int, *, cached: bool) -> Buffer:
        state, io = node.page_state(), PageIo(units_of(offset, length, PAGE), write=False)
        if cached:
            io.fills_pages = True
            state.cached.remove(*io.span)
        _arrive(state, io)
        try:
            if state.ios[0] is not io:
                await _turn(state, io)
            data = (await self._core.reader.read(handle, offset, length)).data
            if cached:
                _note_cached(state, io.span)
            return data
        finally:
            _leave(state, io)

    async def write(
        self, node: Node, handle: Handle, offset: int, data: Buffer, *, append: bool, buffered: bool
    ) -> None:
        """The offset of an append is only the kernel's guess."""
        state, touched = node.page_state(), units_of(offset, len(data), PAGE)
        whole = _whole_pages(offset, len(data))
        io = PageIo(EVERYTHING if append else touched, write=True)
        if buffered:
            io.maybe_locked = tuple({touched[0], touched[1] - 1} - set(range(*whole)))
        _arrive(state, io)
        try:
            if state.ios[0] is not io:
                await _turn(state, io)
            if append and state.cached:
                await self.invalidate_pages(node, (min(offset, file_of(node.inode).size) // PAGE, INFINITY))
            elif not buffered and state.cached.overlaps(*touched):
                await self.invalidate_pages(node, touched)
            placed = await self._core.writer.write(handle, None if append else offset, data)
            if buffered and placed.offset == offset:
                _note_cached(state, whole)
            elif buffered:  # the kernel put the bytes in the wrong pages
                self._threads.start([partial(_invalidate, node.inode.ino, touched)], state.changed)
        finally:
            _leave(state, io)

    def write_at_once(self, node: Node, handle: Handle, offset: int, data: Buffer, *, buffered: bool) -> bool:
        """A short cut for `write`. Returns whether it applied."""
        state = node.pages
        if state and (
            state.ios or (not buffered and state.cached.overlaps(*units_of(offset, len(data), PAGE)))
        ):
            return False
        if not self._core.writer.write_at_once(handle, offset, data):
            return False
        if buffered:
            _note_cached(node.page_state(), _whole_pages(offset, len(data)))
        return True

    async def write_mapped(self, node: Node, offset: int, data: bytes) -> None:
        """Only the bytes that the mapping changed are written, or another mount's write would be undone."""
        core, state = self._core, node.page_state()
        while self._deferred_bytes > MAX_DEFERRED_BYTES and not state.invalidations:
            with trio.move_on_after(RECHECK_S * 10):
                await self._applied.wait()
        file = file_of(node.inode)
        blocks = units_of(offset, len(data), file.recipe.block_size)
        is_undisturbed = not (file.revoking or file.uses or state.ios) and core.session.is_valid
        if is_undisturbed and file.write.covers(*blocks):
            await core.writer.merge(node.inode, offset, None, data)
            return
        if not file.read.covers(*blocks):
            raise fail(errno.EIO, "the page outlived its token")
        earlier = [io.deferred for io in state.ios if io.deferred]
        before = bytearray((await core.reader.gather(file, offset, len(data)))[0])
        for at, written in earlier:
            start, end = max(at, offset), min(at + len(written), offset + len(data))
            if start < end:
                before[start - offset : end - offset] = written[start - at : end - at]
        io = PageIo(units_of(offset, len(data), PAGE), write=True, deferred=(offset, data))
        state.ios.append(io)
        self._deferred_bytes += len(data)
        core.table.retain(node.inode)
        core.nursery.start_soon(self._apply, node, io, offset, before, data)

    async def write_back_mapped(self, node: Node) -> None:
        """Have the kernel hand over the pages that mappings changed, which it would keep for a while."""
        state = node.page_state()
        if node.inode.write_handles and state.cached:
            io = PageIo(EVERYTHING, write=True)
            state.ios.append(io)
            try:
                await _turn(state, io)
                await self.invalidate_pages(node, EVERYTHING)
            finally:
                _leave(state, io)
        await self.settle(node)

    async def settle(self, node: Node) -> None:
        """Wait until the mapped writes that were answered so far are applied."""
        if state := node.pages:
            for io in [io for io in state.ios if io.deferred]:
                while io in state.ios:
                    await state.changed.wait()

    async def invalidate_pages(self, node: Node, span: Range) -> None:
        """Empty the kernel's cache of these pages. The caller sees to it that no read of them is answered."""
        state = node.page_state()
        state.invalidations += 1
        try:
            swept = RangeSet(state.cached.within(*span))
            while swept and not await self._invalidate_once(node, state, span):
                pass
            for part in swept:
                state.cached.remove(*part)
        finally:
            state.invalidations -= 1

    async def invalidate_all(self, nodes: list[Node]) -> None:
        """When the lease is in doubt. Reads wait for it too, so those answered afterwards are fresh."""
        ios = {node: PageIo(EVERYTHING, write=True) for node in nodes}
        for node, io in ios.items():
            node.page_state().ios.append(io)
        for node in sorted(nodes, key=lambda node: not node.inode.handles):
            await self.invalidate_pages(node, EVERYTHING)
            _leave(node.page_state(), ios[node])

    async def _invalidate_once(self, node: Node, state: PageState, span: Range) -> bool:
        """Returns False if a request arrived that it may have run into."""
        ino, arrivals, todo = node.inode.ino, state.arrivals, RangeSet(state.cached.within(*span))
        for io in state.ios:
            if io.fills_pages:
                todo.remove(*io.span)
        doubtful: list[Invalidation] = []
        for page in {page for io in state.ios for page in io.maybe_locked if page in todo}:
            todo.remove(page, page + 1)
            doubtful.append(self._threads.start([partial(_invalidate, ino, (page, page + 1))], state.changed))
        main = self._threads.start([partial(_invalidate, ino, part) for part in todo], state.changed)
        while not (main.done and all(invalidation.done for invalidation in doubtful)):
            with trio.move_on_after(RECHECK_S) as pause:
                await state.changed.wait()
            if not pause.cancelled_caught:
                continue
            # While the kernel truncates it writes no page back; it empties the cache itself afterwards.
            main_over = main.done or (state.truncations and main.is_blocked)
            if main_over and all(invalidation.done or invalidation.is_blocked for invalidation in doubtful):
                break
            if state.arrivals != arrivals and main.is_blocked:
                return False
        return True

    async def _apply(self, node: Node, io: PageIo, offset: int, before: Buffer, data: bytes) -> None:
        state = node.page_state()
        try:
            await _turn(state, io)
            await self._core.writer.merge(node.inode, offset, before, data)
        except OSError as error:
            node.inode.note_error(error)
        finally:
            _leave(state, io)
            self._deferred_bytes -= len(data)
            self._applied.fire()
            self._core.table.release(node.inode)


def _whole_pages(offset: int, length: int) -> Range:
    return -(-offset // PAGE), (offset + length) // PAGE


def _arrive(state: PageState, io: PageIo) -> None:
    state.ios.append(io)
    state.arrivals += 1


async def _turn(state: PageState, io: PageIo) -> None:
    while any(
        (io.write or other.write) and overlap(io.span, other.span)
        for other in state.ios[: state.ios.index(io)]
    ):
        await state.changed.wait()


def _leave(state: PageState, io: PageIo) -> None:
    state.ios.remove(io)
    state.changed.fire()


def _note_cached(state: PageState, span: Range) -> None:
    state.cached.add(*span)
    if len(state.cached) > MAX_RANGES and not state.invalidations:
        ranges = list(state.cached)
        state.cached.add(ranges[0][0], ranges[-1][1])


def _invalidate(ino: int, pages: Range) -> None:
    start, end = pages[0] * PAGE, pages[1] * PAGE
    device.invalidate_bytes(ino, start, end - start if end < INFINITY else 0)
