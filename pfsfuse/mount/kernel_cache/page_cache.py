"""Reads and writes, kept in step with the kernel's page cache."""

import contextlib
import errno
from collections.abc import Iterator
from functools import partial
from time import monotonic

import trio

from pfsfuse.client.cache.inode import File, Handle
from pfsfuse.client.core import Core
from pfsfuse.client.metadata.batched_releases import GATHER_CLOSES_S
from pfsfuse.client.metadata.tokens import file_of
from pfsfuse.mount.fuse import device
from pfsfuse.mount.fuse.structs import PAGE as PAGE
from pfsfuse.mount.kernel_cache.invalidation_threads import Invalidation, InvalidationThreads
from pfsfuse.mount.kernel_cache.nodes import Node
from pfsfuse.mount.kernel_cache.page_state import PageIo, PageState
from pfsfuse.protocol.ranges import EVERYTHING, INFINITY, Range, RangeSet, overlap, units_of
from pfsfuse.rpc.frames import Buffer

RECHECK_S = 0.002
SHORT_READ_S = 0.02  # for the reader to take in the reply, which an invalidation would disturb too
MAX_RANGES = 4096
WRITE_TOKEN_REFUSALS = errno.EPERM, errno.ETXTBSY, errno.EROFS, errno.ENOSPC, errno.EDQUOT


class PageCache:
    """Serves the kernel's reads and writes, records which pages it may have, and takes them back.

    A page is in the kernel only while this client holds a token on its block: a write token if a program
    could store into it through a mapping (see `mappings.py`), or else a read token.

    Invalidating a page waits for its lock, and for its write-back if it is dirty. The request that would
    end that wait may itself be waiting for the token that is being revoked. So no invalidation depends on
    such a request:

    - The pages of a pending read are locked but empty. They are skipped, and an invalidation that runs into
      a new read is overtaken by another that skips it.
    - The write-back of a mapped page never waits for a token.
    - A buffered write keeps a page locked only if it was not cached, so that page needs no invalidation.
    """

    def __init__(self, core: Core, threads: InvalidationThreads) -> None:
        self._core, self._threads = core, threads

    async def read(self, node: Node, handle: Handle, offset: int, length: int, *, cached: bool) -> Buffer:
        """If `cached`, the kernel keeps what this returns."""
        state = node.pages or node.page_state()
        if state.file is not node.inode.file:
            self.purge(node)
        io = PageIo(units_of(offset, length, PAGE), False, cached)
        if cached and state.cached:
            state.cached.remove(*io.span)
        _arrive(state, io)
        token_requests = self._core.counters.token_requests
        try:
            while True:
                if state.ios[0] is not io:
                    await wait_for_turn(state, io)
                if cached and state.mappable and not state.shared_at:
                    data = await self._read_for_mapping(node, handle, offset, length)
                else:
                    data = (await self._core.reader.read(handle, offset, length)).data
                    if cached and state.mappable and not state.shared_at:
                        continue  # it was opened for writing meanwhile
                if not cached:
                    return data
                # The kernel lowers its size of the file for only the first short read of those under way.
                if data or not any(other.fills_pages for other in state.ios[: state.ios.index(io)]):
                    if not (state.cached or state.is_purging):
                        state.file = node.inode.file  # the lease may have been lost meanwhile
                    _note_cached(state, io.span)
                    if len(data) < length and token_requests != self._core.counters.token_requests:
                        self._doubt_end(node, offset + len(data))
                    return data
                await state.changed.wait()
        finally:
            leave(state, io)

    async def write(
        self, node: Node, handle: Handle, offset: int, data: Buffer, *, append: bool, buffered: bool
    ) -> None:
        """The offset of an append is only the kernel's guess."""
        state, touched = node.pages or node.page_state(), units_of(offset, len(data), PAGE)
        if state.file is not node.inode.file:
            self.purge(node)
        whole = _whole_pages(offset, len(data))
        io = PageIo(EVERYTHING if append else touched, write=True)
        if buffered:
            io.maybe_locked = tuple({end for end in (touched[0], touched[1] - 1) if end not in range(*whole)})
        _arrive(state, io)
        try:
            if state.ios[0] is not io:
                await wait_for_turn(state, io)
            if append and state.cached:
                await self._invalidate(node, (min(offset, file_of(node.inode).size) // PAGE, INFINITY))
            elif not buffered and state.cached.overlaps(*touched):
                await self._invalidate(node, touched)
            try:
                placed = await self._core.writer.write(handle, None if append else offset, data)
            except (OSError, trio.Cancelled):
                if buffered:  # the kernel has put the bytes in its pages already, and may keep them
                    state.cached.add(*touched)
                    with trio.CancelScope(shield=True):
                        await self._invalidate(node, touched)
                raise
            if buffered and placed.offset == offset and _is_unrevoked(file_of(node.inode), offset, len(data)):
                _note_cached(state, whole)
            elif buffered:  # the kernel put the bytes in the wrong pages, or their token is going or gone
                doubtful = whole if placed.offset == offset else touched
                state.cached.add(*doubtful)
                await self._invalidate(node, doubtful)
        finally:
            leave(state, io)

    def write_at_once(self, node: Node, handle: Handle, offset: int, data: Buffer, buffered: bool) -> bool:
        """A short cut for `write`. Returns whether it applied."""
        state = node.pages
        if state and (
            state.ios
            or (state.cached and state.file is not node.inode.file)
            or (not buffered and state.cached.overlaps(*units_of(offset, len(data), PAGE)))
        ):
            return False
        if not self._core.writer.write_at_once(handle, offset, data):
            return False
        if buffered and len(data) >= PAGE:
            state = state or node.page_state()
            state.file = node.inode.file
            _note_cached(state, _whole_pages(offset, len(data)))
        return True

    @contextlib.contextmanager
    def holding_up(self, node: Node, offset: int, length: int, *, is_fill: bool) -> Iterator[None]:
        """For other work in a read's or write's handler that waits for a server, with its pages locked."""
        state, span = node.page_state(), units_of(offset, length, PAGE)
        io = PageIo(span, False, is_fill, () if is_fill else (span[0], span[1] - 1))
        _arrive(state, io)
        try:
            yield
        finally:
            leave(state, io)

    async def claim_cached(self, node: Node) -> None:
        """The file has become mappable: get the write token for the kernel's pages, or drop them."""
        state, file = node.page_state(), file_of(node.inode)
        if state.shared_at or not (ranges := list(state.cached)):
            return
        start, end = ranges[0][0] * PAGE, min(ranges[-1][1] * PAGE, INFINITY)
        if not _is_unrevoked(file, start, end - start):
            tokens = self._core.tokens
            try:
                blocks = units_of(start, end - start, file.recipe.block_size)
                tokens.end(*await tokens.begin(node.inode, blocks, write=True))
                # Left alone, a write token outlasts a close for longer than this.
                state.idle_claims += monotonic() < state.claimed_at + GATHER_CLOSES_S
                state.claimed_at = monotonic()
            except OSError as error:
                if error.errno not in WRITE_TOKEN_REFUSALS:
                    raise
                await self.drop(node, EVERYTHING)

    async def invalidate_pages(self, node: Node, span: Range) -> None:
        """For a revocation of the read token, which sees to it that no read of these pages is answered."""
        state = node.page_state()
        if state.claimed_at and state.cached.overlaps(*span):
            state.claimed_at = 0
            state.idle_claims += 1
        await self._invalidate(node, span)

    async def drop(self, node: Node, span: Range) -> None:
        """Empty the kernel's cache of these pages, which writes dirty ones back. Later requests wait."""
        barrier = PageIo(span, write=True)
        node.page_state().ios.append(barrier)
        await self._drop_behind(node, barrier)

    def drop_soon(self, node: Node, span: Range) -> None:
        barrier = PageIo(span, write=True)
        node.page_state().ios.append(barrier)
        self._core.nursery.start_soon(self._drop_behind, node, barrier)

    def purge(self, node: Node) -> None:
        """Start to drop pages whose tokens were lost. Until that is done, no write-back is accepted."""
        state = node.page_state()
        if state.is_purging:
            return
        if not state.cached:
            state.file = node.inode.file
            return
        state.is_purging, barrier = True, PageIo(EVERYTHING, write=True)
        state.ios.append(barrier)
        self._core.nursery.start_soon(self._purge_behind, node, barrier)

    async def invalidate_all(self, nodes: list[Node]) -> None:
        """When the lease is in doubt. Reads wait for it too, so those answered afterwards are fresh."""
        barriers = {node: PageIo(EVERYTHING, write=True) for node in nodes}
        for node, barrier in barriers.items():
            node.page_state().ios.append(barrier)
        for node in sorted(nodes, key=lambda node: not node.inode.handles):
            file = node.inode.file
            await self._drop_behind(node, barriers[node])
            node.page_state().file = file

    async def _read_for_mapping(self, node: Node, handle: Handle, offset: int, length: int) -> Buffer:
        """Read under the write token. If that is refused, so will be any store's write-back."""
        core, inode = self._core, node.inode
        if _is_unrevoked(file := file_of(inode), offset, length):
            data = (await core.reader.read(handle, offset, length)).data
            if _is_unrevoked(file, offset, length):
                return data
        size_is_known = False
        while True:
            blocks = units_of(offset, length, file_of(inode).recipe.block_size)
            try:
                file, range_lock = await core.tokens.begin(inode, blocks, write=True)
            except OSError as error:
                if error.errno not in WRITE_TOKEN_REFUSALS:
                    raise
                return (await core.reader.read(handle, offset, length)).data
            try:
                if size_is_known or offset + length <= file.size or file.write.covers(blocks[0], INFINITY):
                    data, _ = await core.reader.gather(file, offset, max(0, min(length, file.size - offset)))
                    if not file.lost:
                        node.page_state().claimed_at = monotonic()
                        core.counters.misses += 1
                        core.counters.read_bytes += len(data)
                        return data
            except OSError:
                if core.session.is_valid and not file.lost:
                    raise
            finally:
                core.tokens.end(file, range_lock)
            await core.names.attributes(inode)  # other writers are asked with nothing pinned
            size_is_known = True

    def _doubt_end(self, node: Node, end: int) -> None:
        """A short read tells the kernel of another client's truncation, but not if anything else has touched
        the attributes while it waited. Then zeros would stay cached past the end, so drop them soon."""

        async def drop() -> None:
            await trio.sleep(SHORT_READ_S)
            await self.drop(node, (end // PAGE, INFINITY))

        if node.inode.ino in self._core.tokens.opens.reported:
            self._core.nursery.start_soon(drop)

    async def _purge_behind(self, node: Node, barrier: PageIo) -> None:
        state, file = node.page_state(), node.inode.file
        await self._drop_behind(node, barrier)
        state.file, state.is_purging = file, False

    async def _drop_behind(self, node: Node, barrier: PageIo) -> None:
        try:
            await self._invalidate(node, barrier.span)
        finally:
            leave(node.page_state(), barrier)

    async def _invalidate(self, node: Node, span: Range) -> None:
        state = node.page_state()
        state.invalidations += 1
        try:
            doomed = RangeSet(state.cached.within(*span))
            while doomed and not await self._invalidate_once(node, state, span):
                pass
            for part in doomed:
                state.cached.remove(*part)
        finally:
            state.invalidations -= 1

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


def _is_unrevoked(file: File, offset: int, length: int) -> bool:
    """Whether the write token on these bytes is in hand, and nobody has asked for it."""
    blocks = units_of(offset, length, file.recipe.block_size)
    is_asked_for = file.revoking and any(overlap(blocks, span) for span, _ in file.revoking)
    return file.write.covers(*blocks) and not (is_asked_for or file.lost)


def _whole_pages(offset: int, length: int) -> Range:
    return -(-offset // PAGE), (offset + length) // PAGE


def _arrive(state: PageState, io: PageIo) -> None:
    state.ios.append(io)
    state.arrivals += 1


async def wait_for_turn(state: PageState, io: PageIo) -> None:
    while any(
        (io.write or other.write) and overlap(io.span, other.span)
        for other in state.ios[: state.ios.index(io)]
    ):
        await state.changed.wait()


def leave(state: PageState, io: PageIo) -> None:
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
