"""Commits: dirty blocks go to the file servers, and size, time and extents to the metadata server."""

import errno
import logging
from collections.abc import Awaitable, Callable

import trio
from msgspec.structs import replace

from pfsfuse.client.cache.block_cache import Block, BlockCache
from pfsfuse.client.cache.inode import File, Inode, Writes
from pfsfuse.client.cache.inode_table import InodeTable
from pfsfuse.client.data.quorum_write import Transfer
from pfsfuse.client.data.write_behind import WriteBehind
from pfsfuse.client.delegation.change_stream import ChangeStream
from pfsfuse.client.delegation.delegation import Delegation
from pfsfuse.client.file_servers import FileServers
from pfsfuse.client.metadata.namespace import Namespace
from pfsfuse.client.session import Session
from pfsfuse.protocol.attributes import stamped
from pfsfuse.protocol.messages.data import TRANSFER_BYTES
from pfsfuse.protocol.messages.metadata import Commit, Unconfirmed
from pfsfuse.protocol.messages.watch import Wrote
from pfsfuse.protocol.ranges import EVERYTHING, RangeSet, units_of
from pfsfuse.system.condition import Condition

log = logging.getLogger(__name__)
BATCH_BYTES = 4 * TRANSFER_BYTES
MAX_UNCONFIRMED_BLOCKS = 256
MAX_IN_BACKGROUND = 1024
CONFIRM_AFTER_S = 0.05


class Committer:
    """Makes what a program wrote outlive this process.

    Normally data is stored before metadata names it, which takes two round trips. The only writer of a file
    sends both together instead. That commit is provisional: the server undoes it if this client is lost and
    the data turns out to be missing. The client keeps its write token until the data is acknowledged, and
    corrects the commit if a write failed. A file has one commit under way at most.
    """

    def __init__(
        self,
        session: Session,
        names: Namespace,
        delegation: Delegation,
        stream: ChangeStream,
        table: InodeTable,
        cache: BlockCache[File],
        behind: WriteBehind,
        servers: FileServers,
    ) -> None:
        self._names, self._delegation, self._stream, self._table = names, delegation, stream, table
        self._session, self._cache, self._behind, self._servers = session, cache, behind, servers
        self._background: set[File] = set()  # those whose commit nobody waits for, retained
        self._closing: dict[File, int] = {}  # those of them that are closed, with their count of errors then
        self._finishing = 0
        self.sync_blocks: Callable[[File], Awaitable[RangeSet]]  # set by whoever makes the `Fsync`
        self._has_background, self._has_unsent = Condition(), trio.Event()

    async def commit(self, file: File, closed: int = 0) -> bool:
        """Store and record every write so far. Returns whether that took a commit, which records `closed`.

        A write that fails is noted on the inode. This raises only if the metadata server stays away.
        """
        writes = file.writes
        while writes and writes.committing:
            await file.changed.wait()
        if not (writes and file.is_uncommitted) or file.lost:
            return False
        was_modified = bool(writes.modified)
        is_sent = not was_modified or self._stream_commit(file, writes, closed, awaited=True)
        writes.committing = True
        try:
            await self._confirm(file, writes)
            if not (is_sent or file.lost):
                await self._request_commit(file, writes, closed)
        finally:
            writes.committing = False
            file.changed.fire()
        return was_modified

    def commit_soon(self, file: File, *, awaited: bool = False) -> bool:
        """Send the writes so far and their commit, if that needs no wait. Returns whether they are sent.

        `awaited` says that a `commit` is likely to follow and wait for it.
        """
        writes = file.writes
        if not (writes and writes.modified):
            return not (writes and writes.committing)
        if not (self._has_room_in_background and self._stream_commit(file, writes, 0, awaited=awaited)):
            return False
        self._finish_in_background(file)
        return True

    def close_without_waiting(self, file: File, closed: int) -> bool:
        """Start the commit of a file that is being closed. Returns False if the caller has to wait for it."""
        writes = file.writes
        if not (writes and file.is_uncommitted):
            return True
        if not self._has_room_in_background:
            return False
        is_sent = not writes.modified or self._stream_commit(file, writes, closed, awaited=False)
        if not is_sent:
            if self._send_at_once(file, writes) is None:
                return False
            self._has_unsent.set()
        self._closing.setdefault(file, file.inode.errors)
        self._finish_in_background(file)
        return True

    def announce(self, file: File) -> None:
        """After a close or fsync: tell watchers of writes whose commit did not. Nobody waits for that."""
        writes = file.writes
        if writes and writes.is_unannounced and not writes.modified:
            writes.is_unannounced = False
            self._session.submit(Wrote(file.inode.ino))

    async def finish_closes(self, directory: Inode | None = None) -> None:
        """Wait for what each `close` that did not wait has left to do, and note its failure for fsync."""
        for file in [file for file in self._closing if not directory or file.inode.home == directory.ino]:
            await self.finish_close(file)

    async def finish_close(self, file: File) -> None:
        if file in self._closing:
            self._table.retain(file.inode)
            try:
                await self.commit(file)
            finally:
                self._finished(file)

    async def run(self) -> None:
        waiting: set[File] = set()
        async with trio.open_nursery() as nursery:
            while True:
                if not self._background:
                    await self._has_background.wait()
                with trio.move_on_after(CONFIRM_AFTER_S):  # by then most need no task
                    await self._has_unsent.wait()
                self._has_unsent = trio.Event()
                files, self._background, earlier = self._background, set(), waiting
                for file in files:
                    self._confirm_if_acknowledged(file)
                    if not file.is_uncommitted or file.lost:
                        self._finished(file)
                    elif file in earlier or file.written().modified:
                        self._finishing += 1
                        nursery.start_soon(self._finish, file)
                    else:
                        self._background.add(file)  # it was sent a moment ago
                waiting = set(self._background)

    @property
    def _has_room_in_background(self) -> bool:
        return len(self._background) + self._finishing < MAX_IN_BACKGROUND

    def _finish_in_background(self, file: File) -> None:
        if not self._background:
            self._has_background.fire()
        if file not in self._background:
            self._table.retain(file.inode)
            self._background.add(file)

    async def _finish(self, file: File) -> None:
        try:
            await self.commit(file)
        except OSError as error:
            log.warning("cannot commit %s: %s", file.inode.describe(), error.strerror)
            self._finish_in_background(file)
        finally:
            self._finishing -= 1
            self._finished(file)

    def _finished(self, file: File) -> None:
        inode = file.inode
        if (errors := self._closing.get(file)) is not None:
            has_failed = inode.errors != errors
            if has_failed and inode.error:
                self._stream.report_lost_close(inode, inode.error)
            if has_failed or file.lost or file not in self._background:
                del self._closing[file]
                self.announce(file)
        self._table.release(inode)

    def _stream_commit(self, file: File, writes: Writes, closed: int, *, awaited: bool) -> bool:
        """Under the file's EXCLUSIVE token the commit is one more change that the client decides."""
        self._confirm_if_acknowledged(file)
        inode = file.inode
        if not self._delegation.holds(inode) or (transfers := self._send_at_once(file, writes)) is None:
            return False
        request = self._take_commit(file, writes, writes.size, writes.modified, closed, transfers)
        old = inode.attributes
        grown = replace(old, size=file.size, blocks=file.extents.total(), closed=max(old.closed, closed))
        inode.attributes = stamped(grown, writes.modified)
        writes.size = writes.modified = writes.new_blocks = 0
        writes.ahead_of, writes.provisional = transfers, True
        writes.sequence = self._delegation.send_commit(inode, request, awaited=awaited)
        return True

    async def _request_commit(self, file: File, writes: Writes, closed: int) -> None:
        size, modified, new_blocks = writes.size, writes.modified, writes.new_blocks
        transfers = self._send_at_once(file, writes, is_committing=True)
        if transfers is None:
            await self._write_back(file)
        else:
            writes.ahead_of, writes.provisional = transfers, True
        request = self._take_commit(file, writes, size, modified, closed, transfers)
        await self._record(file, writes, request)
        if file.shares:
            for span in request.filled:
                file.shares.remove(*span)
        writes.new_blocks -= new_blocks
        if writes.modified == modified:
            writes.size = writes.modified = 0
        await self._confirm(file, writes)

    def _send_at_once(
        self, file: File, writes: Writes, *, is_committing: bool = False
    ) -> list[Transfer] | None:
        """Send every dirty block. Returns the writes in flight, or None if no commit may go ahead of them."""
        is_busy = (
            writes.provisional or (writes.committing and not is_committing) or file.range_locks or file.lost
        )
        if is_busy or file.shares or writes.punched or writes.failed or not file.write.covers(*EVERYTHING):
            return None
        dirty = self._dirty_blocks(file)
        if len(dirty) * file.recipe.block_size > BATCH_BYTES:
            return None
        if not all(self._behind.has_room(file, number) for number, _ in dirty):
            return None
        self._send_blocks(file, dirty)
        transfers = self._behind.send_all(file)
        if sum([len(transfer.request.pieces) for transfer in transfers]) > MAX_UNCONFIRMED_BLOCKS:
            return None
        return transfers

    def _take_commit(
        self,
        file: File,
        writes: Writes,
        size: int,
        modified: int,
        closed: int,
        ahead_of: list[Transfer] | None,
    ) -> Commit:
        """The request for what has gathered in `writes`, which starts afresh."""
        unconfirmed: list[Unconfirmed] = []
        for transfer in ahead_of or ():
            if transfer.fills and not transfer.decided:
                for span in transfer.blocks:
                    writes.filled.add(*span)
                unconfirmed += [
                    Unconfirmed(transfer.column, p.block, p.version) for p in transfer.request.pieces
                ]
        # Blocks past the size belong to a write that came after this commit began.
        filled = writes.filled.within(0, units_of(0, size, file.recipe.block_size)[1])
        for span in filled:
            writes.filled.remove(*span)
        punched, missed, failed = list(writes.punched), list(writes.missed), writes.failed
        writes.punched.clear()
        writes.missed.clear()
        writes.failed = False
        if closed and writes.modified == modified:
            writes.is_unannounced = False
        return Commit(
            file.inode.ino, size, modified, filled, punched, missed, failed, closed, tuple(unconfirmed)
        )

    async def _confirm(self, file: File, writes: Writes) -> None:
        """Wait for a provisional commit and its data, and correct the commit if need be."""
        if not writes.provisional:
            return
        if any(transfer.calls for transfer in writes.ahead_of):
            await self._behind.wait_for_replicas(file)
        await self._stream.wait(writes.sequence)
        self._account(file, writes)
        if writes.failed or writes.missed or writes.punched:
            await self._record(file, writes, self._take_commit(file, writes, 0, 0, 0, None))
        writes.provisional = False

    def _confirm_if_acknowledged(self, file: File) -> None:
        """The same, if nothing is left to wait for or to correct."""
        writes = file.writes
        if not (writes and writes.provisional) or writes.committing or writes.sequence > self._table.applied:
            return
        if not any(transfer.calls for transfer in writes.ahead_of):
            self._account(file, writes)
            writes.provisional = bool(writes.failed or writes.missed or writes.punched)

    def _account(self, file: File, writes: Writes) -> None:
        transfers, writes.ahead_of = writes.ahead_of, ()
        for transfer in transfers:
            if len(transfer.acknowledged) >= file.recipe.write_quorum:
                if not writes.modified:  # the commit has named these blocks already
                    for span in transfer.blocks:
                        writes.filled.remove(*span)
            else:
                for span in transfer.new:
                    for hole in file.extents.gaps(*span):  # unless a later write has filled it
                        writes.filled.remove(*hole)
                        writes.punched.add(*hole)

    def _dirty_blocks(self, file: File) -> list[tuple[int, Block]]:
        return [(number, block) for number, block in self._cache.within(file, EVERYTHING) if block.dirty]

    def _send_blocks(self, file: File, blocks: list[tuple[int, Block]]) -> None:
        self._behind.send_blocks(file, blocks)
        for number, block in blocks:
            if not block.complete:
                self._cache.remove(file, number)

    async def _write_back(self, file: File) -> None:
        while dirty := self._dirty_blocks(file):
            ready = [(number, block) for number, block in dirty if self._behind.has_room(file, number)]
            batch = ready[: BATCH_BYTES // file.recipe.block_size]
            self._send_blocks(file, batch)
            if len(batch) == len(dirty):
                break
            if not ready:
                await self._servers.progress.wait()
        await self._behind.wait_for_replicas(file)

    async def _sync_copies(self, file: File, request: Commit) -> None:
        """A block that replaces a shared one reaches the disk before the commit does.

        Otherwise a power cut could take the whole block, with bytes that were synced long ago.
        """
        assert file.shares
        if copies := [part for span in request.filled for part in file.shares.blocks.within(*span)]:
            try:
                request.missed += await self.sync_blocks(file)
            except OSError:  # it is noted on the inode, and the shared blocks stay
                filled = RangeSet(request.filled)
                for span in copies:
                    filled.remove(*span)
                    file.extents.remove(*span)
                    self._behind.on_failed(file, span)
                request.filled = list(filled)

    async def _record(self, file: File, writes: Writes, request: Commit) -> None:
        try:
            if file.shares:
                await self._sync_copies(file, request)
            if not file.lost:
                await self._names.perform(request)
        except BaseException as error:
            for spans, kept in (
                (request.filled, writes.filled),
                (request.punched, writes.punched),
                (request.missed, writes.missed),
            ):
                for span in spans:
                    kept.add(*span)
            writes.failed |= request.failed
            if isinstance(error, OSError) and (file.lost or error.errno == errno.ESTALE):
                self._table.lose_file(file)
            else:
                raise
