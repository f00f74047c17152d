"""Shared mappings, and the kernel's size of a file: what programs reach without a request to the daemon."""

import errno
import logging
import mmap
import os
import struct
from collections.abc import Iterable
from functools import partial
from time import monotonic

import trio

from pfsfuse.client.cache.inode import File, Handle, Inode
from pfsfuse.client.core import Core
from pfsfuse.client.metadata.shared_opens import KernelFiles
from pfsfuse.client.metadata.tokens import file_of
from pfsfuse.errors import fail
from pfsfuse.mount import callers
from pfsfuse.mount.fuse import device
from pfsfuse.mount.fuse.receipts import receipts
from pfsfuse.mount.fuse.structs import PAGE
from pfsfuse.mount.kernel_cache.invalidation_threads import InvalidationThreads
from pfsfuse.mount.kernel_cache.nodes import Node, Nodes
from pfsfuse.mount.kernel_cache.page_cache import RECHECK_S, PageCache, leave, wait_for_turn
from pfsfuse.mount.kernel_cache.page_state import PageIo, PageState
from pfsfuse.protocol.attributes import APPEND_ONLY, IMMUTABLE
from pfsfuse.protocol.ranges import EVERYTHING, INFINITY, Range, overlap, units_of
from pfsfuse.rpc.frames import Buffer
from pfsfuse.system.condition import Condition

log = logging.getLogger(__name__)
MAX_DEFERRED_BYTES = 32 << 20
MAX_IDLE_CLAIMS = 2  # before looking whether anything maps the file
RECOUNT_FROM = -64  # if something does
MAX_THREADS = 8
MIN_HOLD_S = 0.002  # time for the faulting program to use a page, or two mounts could pass it on for ever
SHARING_RETRY_S = 10.0
STORE_NOTICE = struct.Struct("=IiQQQI4x")
_UNREADABLE = memoryview(mmap.mmap(-1, PAGE, prot=0))[:1]


class Mappings(KernelFiles):
    """Makes stores into shared mappings visible on other mounts at once.

    The kernel reports neither `mmap` nor a store. So while a file is open for reading and writing, its pages
    enter the kernel only under write tokens. When another client wants one, `yield_pages` drops the pages,
    and what the kernel writes back is stored before the token goes.

    Mounts that only `read` through such descriptors would pass the token back and forth. So after losing it
    twice with no page changed, a mount looks in /proc, and if no program has the file mapped for writing it
    *shares* the file: pages come in under read tokens. It stops at the first sign of a mapping: a page
    fault, a write-back, or a look before an exclusive lock is given up. A store before that is merged,
    byte by byte, when it is written back.
    """

    keeps_sizes = True

    def __init__(self, core: Core, nodes: Nodes, pages: PageCache, threads: InvalidationThreads) -> None:
        self._core, self._nodes, self._pages, self._threads = core, nodes, pages, threads
        self._shared: set[Node] = set()  # and open for reading and writing
        self._deferred_bytes = 0
        self._applied = Condition()

    def opened(self, node: Node, handle: Handle, thread: int) -> None:
        """For a handle that reads and writes. `PageCache.claim_cached` must follow."""
        state = node.page_state()
        was_closed = not state.mappable
        state.mappable += (handle,)
        _note_thread(state, thread)
        if not state.shared_at:
            if was_closed and state.idle_claims >= MAX_IDLE_CLAIMS:
                self._share(node)
        elif monotonic() < state.shared_at + SHARING_RETRY_S:
            self._shared.add(node)
        else:
            state.shared_at = 0
            self._shared.discard(node)

    def closed(self, node: Node, handle: Handle) -> None:
        state = node.page_state()
        state.mappable = tuple(other for other in state.mappable if other is not handle)
        if not state.mappable:
            state.threads = ()
            self._shared.discard(node)

    async def before_fill(self, node: Node, handle: Handle, offset: int, thread: int) -> None:
        """For a read into the page cache of a file that is mappable."""
        state = node.page_state()
        if not state.shared_at:
            if thread not in state.threads:
                _note_thread(state, thread)
        elif not offset or offset != handle.next_offset:  # or else it is the kernel reading ahead
            call = await callers.system_call(thread, tries=4)
            if call and call[0] == callers.PAGE_FAULT:
                mapped = await callers.writably_mapped([thread])
                if mapped is None or node.inode.ino in mapped:
                    self._stop_sharing(node)

    async def before_unlock(self, thread: int | None) -> None:
        """What a program stored under a lock must be visible to the next holder, whichever file it is in."""
        if not (nodes := [node for node in self._shared if node.page_state().cached]):
            return
        users = [user for node in nodes for user in node.page_state().threads]
        mapped = await callers.writably_mapped(users if thread is None else [thread, *users])
        for node in nodes:
            if mapped is None or node.inode.ino in mapped:
                await self.write_back(node)

    async def write(self, node: Node, offset: int, data: Buffer) -> None:
        """The kernel writes back pages that a mapping changed. A revocation may be waiting for this."""
        state = node.page_state()
        try:
            await self._write(node, state, offset, data)
        except OSError as error:
            self._refuse(node, error)
            raise
        state.idle_claims = 0
        self._stop_sharing(node)

    async def write_back(self, node: Node) -> None:
        """Have the kernel hand over the pages that mappings changed, which it would keep for a while."""
        if state := node.pages:
            if state.mappable and state.cached:
                await self._pages.drop(node, EVERYTHING)
            await self.wait_for_deferred(node)

    async def write_back_all(self) -> None:
        for node in [node for node in self._nodes.by_ino.values() if node.pages]:
            await self.write_back(node)

    async def wait_for_deferred(self, node: Node) -> None:
        """Wait until the write-backs that were answered so far are applied."""
        if state := node.pages:
            for io in [io for io in state.ios if io.deferred]:
                while io in state.ios:
                    await state.changed.wait()

    async def collect_stores(self, inode: Inode) -> None:
        if (node := self._nodes.by_ino.get(inode.ino)) and node.pages and node.pages.mappable:
            await self._pages.drop(node, EVERYTHING)

    async def yield_pages(self, inode: Inode, span: Range) -> None:
        node, pages = self._nodes.by_ino.get(inode.ino), (span[0] // PAGE, min(span[1] // PAGE, INFINITY))
        if not (node and (state := node.pages) and state.mappable and state.cached.overlaps(*pages)):
            return
        if not state.shared_at:
            if (hold_s := state.claimed_at + MIN_HOLD_S - monotonic()) > 0:
                await trio.sleep(hold_s)
            state.claimed_at = 0
            state.idle_claims += 1
            await self._pages.drop(node, pages)
            if state.idle_claims >= MAX_IDLE_CLAIMS:
                state.idle_claims = RECOUNT_FROM
                self._core.nursery.start_soon(self._share_unless_mapped, node)

    async def raise_size(self, inode: Inode, size: int) -> None:
        """The kernel sets the size and then waits for the last page's lock, which this does not."""
        if not size or inode.ino not in self._nodes.by_ino:
            return
        await receipts.wait((inode.ino,))  # or an earlier reply could set an older size afterwards
        finished = Condition()
        call = self._threads.start([partial(store_size, inode.ino, size)], finished)
        while not call.done:
            with trio.move_on_after(RECHECK_S):
                await finished.wait()
            if not call.done and call.is_blocked:
                break

    async def _write(self, node: Node, state: PageState, offset: int, data: Buffer) -> None:
        core, inode = self._core, node.inode
        file, pages = file_of(inode), units_of(offset, len(data), PAGE)
        blocks = units_of(offset, len(data), file.recipe.block_size)
        _check_write_back(inode, state, file, blocks)
        is_overtaking = any(io.deferred and overlap(io.span, pages) for io in state.ios)
        if not is_overtaking and (range_lock := await core.tokens.begin_held(file, blocks)):
            try:
                await core.writer.overwrite(file, offset, data)
            finally:
                core.tokens.end(file, range_lock)
            return
        while self._deferred_bytes > MAX_DEFERRED_BYTES and not state.invalidations:
            with trio.move_on_after(RECHECK_S * 10):
                await self._applied.wait()
        _check_write_back(inode, state, file, blocks)
        earlier = [io.deferred for io in state.ios if io.deferred]
        before = bytearray((await core.reader.gather(file, offset, len(data)))[0])
        for at, written in earlier:
            start, end = max(at, offset), min(at + len(written), offset + len(data))
            if start < end:
                before[start - offset : end - offset] = written[start - at : end - at]
        io = PageIo(pages, write=True, deferred=(offset, bytes(data)))
        state.ios.append(io)
        self._deferred_bytes += len(data)
        core.table.retain(inode)
        core.nursery.start_soon(self._merge, node, file, io, before)

    async def _merge(self, node: Node, filled_under: File, io: PageIo, before: Buffer) -> None:
        """Write only the bytes that the mapping changed, or another mount's write would be undone."""
        assert io.deferred
        core, state, (offset, data) = self._core, node.page_state(), io.deferred
        try:
            await wait_for_turn(state, io)
            blocks = units_of(offset, len(data), filled_under.recipe.block_size)
            file, range_lock = await core.tokens.begin(node.inode, blocks, write=True)
            try:
                if file is not filled_under:
                    raise fail(errno.EIO, "stores into a mapping were lost with the lease")
                if before != (present := (await core.reader.gather(file, offset, len(data)))[0]):
                    triples = zip(before, data, present, strict=True)
                    data = bytes(now if was == mine else mine for was, mine, now in triples)
                await core.writer.overwrite(file, offset, data)
            finally:
                core.tokens.end(file, range_lock)
        except OSError as error:
            self._refuse(node, error)
        finally:
            leave(state, io)
            self._deferred_bytes -= len(data)
            self._applied.fire()
            core.table.release(node.inode)

    def _refuse(self, node: Node, error: OSError) -> None:
        """The kernel now takes the page for clean, and its next write-back would carry the refused bytes."""
        state = node.page_state()
        if not state.is_purging:
            log.warning("stores into a mapping of %s are lost: %s", node.inode.describe(), error.strerror)
        node.inode.note_error(error)
        state.file = None
        self._pages.purge(node)

    async def _share_unless_mapped(self, node: Node) -> None:
        state = node.page_state()
        mapped = await callers.writably_mapped(state.threads)
        if state.idle_claims < 0 and (mapped is None or node.inode.ino not in mapped):
            self._share(node)

    def _share(self, node: Node) -> None:
        state = node.page_state()
        state.shared_at, state.idle_claims = monotonic(), 0
        if state.mappable:
            self._shared.add(node)

    def _stop_sharing(self, node: Node) -> None:
        state = node.page_state()
        if state.shared_at:
            state.shared_at, state.idle_claims = 0, 0
            self._shared.discard(node)
            self._pages.drop_soon(node, EVERYTHING)


def store_size(node_id: int, size: int) -> None:
    """Raise the kernel's size of a file, and change no page.

    FUSE_NOTIFY_STORE raises the size to the end of its bytes before it copies them. We have no token for
    those bytes, so the one byte that we offer is unreadable, and the copy fails.
    """
    if not size:
        return
    device.invalidate_attributes(node_id)  # so that no earlier reply, with a smaller size, is applied later
    notice = STORE_NOTICE.pack(STORE_NOTICE.size + 1, device.NOTIFY_STORE, 0, node_id, size - 1, 1)
    try:
        os.writev(device.state.device, (notice, _UNREADABLE))
    except OSError as error:
        if error.errno != errno.EFAULT:
            raise


def _check_write_back(inode: Inode, state: PageState, file: File, blocks: Range) -> None:
    if state.file is not file or file.lost or not file.read.covers(*blocks):
        raise fail(errno.EIO, "their pages outlived the tokens")
    if inode.attributes.flags & (IMMUTABLE | APPEND_ONLY):
        raise fail(errno.EPERM)
    if inode.error and inode.error.errno == errno.EIO and _any_unaware(state.mappable, inode):
        raise fail(errno.EIO, inode.error.strerror or "")


def _any_unaware(handles: Iterable[Handle], inode: Inode) -> bool:
    """Whether a program has yet to hear, from fsync, of lost writes or a lost lock. Its `write` would fail.

    The kernel does not say whose mapping changed a page, so any such program stops them all.
    """
    return any(handle.errors_seen != inode.errors for handle in handles)


def _note_thread(state: PageState, thread: int) -> None:
    state.threads = (*state.threads[-MAX_THREADS + 1 :], thread)
