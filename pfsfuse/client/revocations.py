"""Answers the metadata server when it wants tokens back, or a writer's size and time."""

import contextlib
import logging

import trio

from pfsfuse.client.cache.block_cache import BlockCache
from pfsfuse.client.cache.inode import File, Inode
from pfsfuse.client.cache.inode_table import InodeTable
from pfsfuse.client.counters import Counters
from pfsfuse.client.data.committer import Committer
from pfsfuse.client.data.read_ahead import ReadAhead
from pfsfuse.client.metadata.batched_releases import BatchedReleases
from pfsfuse.client.metadata.shared_opens import SharedOpens
from pfsfuse.client.session import Session
from pfsfuse.protocol.messages.metadata import (
    Answer,
    Finished,
    Query,
    Revoke,
    Stamp,
    Take,
    Yielded,
)
from pfsfuse.protocol.ranges import EVERYTHING, INFINITY, Range, overlap

log = logging.getLogger(__name__)
RETRY_S = 0.5


def surrender(need: Range, position: int | None) -> Range:
    """The blocks to give up. The holder keeps the side where it works: at block 10, asked for block 50, it
    gives up 50 onwards. Once it is done with the file (`position` is None) it gives up everything."""
    if position is None:
        return EVERYTHING
    if need[0] > position:
        return need[0], INFINITY
    if need[0] < position:
        return 0, max(position, need[1])
    return need


class Revocations:
    """Gives tokens back in an order that leaves nothing stale or unwritten behind.

    `revoke` runs as the server's message is read, and from then on no new use starts on the revoked
    blocks. A task then waits for the pinned uses, empties the kernel's cache, commits, and answers.
    None of these steps may wait for a token, or two clients could wait for each other.
    """

    def __init__(
        self,
        session: Session,
        table: InodeTable,
        releases: BatchedReleases,
        cache: BlockCache[File],
        ahead: ReadAhead,
        committer: Committer,
        counters: Counters,
        nursery: trio.Nursery,
        opens: SharedOpens,
    ) -> None:
        self._session, self._table, self._cache, self._ahead = session, table, cache, ahead
        self._releases, self._opens = releases, opens
        self._committer, self._counters, self._nursery = committer, counters, nursery

    def revoke(self, message: Revoke) -> None:
        """Stops new uses at once; the rest takes a task."""
        self._counters.revocations += 1
        inode, take = self._table.inodes.get(message.ino), message.take
        if inode is None:
            self._session.notify(Yielded(message.id, EVERYTHING))
            return
        self._table.retain(inode)
        self._table.drop_tokens(inode, message.tokens)
        file, span = inode.file if take else None, EVERYTHING
        if file and take:
            in_use = inode.handles if take.write else inode.write_handles
            span = surrender(take.need, file.position if in_use or file.range_locks else None)
            file.revoking += ((span, take.write),)
        self._nursery.start_soon(self._give_up, message, inode, file, span)

    def query(self, message: Query) -> None:
        if message.flush:
            self._nursery.start_soon(self._commit_and_answer, message)
        else:
            self._answer(message)

    async def _give_up(self, message: Revoke, inode: Inode, file: File | None, span: Range) -> None:
        try:
            if message.tokens:
                await self._table.hooks.drop_tokens([(inode, message.tokens)])
            if file and message.take:
                await self._give_up_blocks(file, message.take, span)
            self._session.notify(Yielded(message.id, span))
        finally:
            self._table.release(inode)

    async def _give_up_blocks(self, file: File, take: Take, span: Range) -> None:
        in_bytes = span[0] * file.recipe.block_size, span[1] * file.recipe.block_size
        await _pinned_uses_over(file, span, reads_too=take.write)
        if file.inode.write_handles and file.write.overlaps(*span):
            await self._opens.kernel.yield_pages(file.inode, in_bytes)
        if take.write:
            await self._table.hooks.drop_bytes(file.inode, in_bytes)
        await _pinned_uses_over(file, span, reads_too=take.write)  # the kernel may have written pages back
        while file.write.overlaps(*span):
            try:
                await self._committer.commit(file)
                break
            except OSError as error:
                log.warning("cannot give up %s yet: %s", file.inode.describe(), error.strerror)
                await trio.sleep(RETRY_S)
        file.write.remove(*span)
        if not file.write:
            self._table.writing.discard(file)
        if take.write:
            file.read.remove(*span)
            file.forget_data(span)
            self._ahead.drop(file, span)
            self._counters.invalidations += self._cache.drop(file, span)
        index = file.revoking.index((span, take.write))
        file.revoking = file.revoking[:index] + file.revoking[index + 1 :]
        file.changed.fire()

    async def _commit_and_answer(self, message: Query) -> None:
        for file in self._files_of(message):
            await self._opens.kernel.collect_stores(file.inode)
            with contextlib.suppress(OSError):  # the server is away, and asks again when it is back
                await self._committer.commit(file)
        self._answer(message)

    def _answer(self, message: Query) -> None:
        files = self._files_of(message)
        known = {file.inode.ino for file in files}
        if forgotten := [ino for ino in message.inodes if ino not in known]:
            self._session.notify(Finished(forgotten))
        self._releases.finish(files)
        stamps = [
            Stamp(file.inode.ino, writes.size, writes.modified, max(0, writes.new_blocks))
            for file in files
            if (writes := file.writes) and writes.modified
        ]
        self._session.notify(Answer(message.id, stamps))

    def _files_of(self, message: Query) -> list[File]:
        inodes = (self._table.inodes.get(ino) for ino in message.inodes)
        return [inode.file for inode in inodes if inode and inode.file]


async def _pinned_uses_over(file: File, span: Range, *, reads_too: bool) -> None:
    while any(
        range_lock.pinned and (reads_too or range_lock.write) and overlap(range_lock.span, span)
        for range_lock in file.range_locks
    ):
        await file.changed.wait()
