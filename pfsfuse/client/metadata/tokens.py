"""Using block-range tokens. Local reads and writes exclude each other here too, which makes each atomic."""

import errno

from pfsfuse.client.cache.inode import File, Inode, RangeLock
from pfsfuse.client.cache.inode_table import InodeTable
from pfsfuse.client.counters import Counters
from pfsfuse.client.file_servers import FileServers
from pfsfuse.client.metadata.shared_opens import SharedOpens
from pfsfuse.client.session import Session
from pfsfuse.errors import fail
from pfsfuse.protocol.messages.metadata import Acquire, MetadataReply
from pfsfuse.protocol.ranges import EVERYTHING, Range, overlap


class Tokens:
    """Gets the token for each read or write, and keeps a revocation away until that is over.

    Every access to a file's blocks lies between `begin` and `end`. Once it is *pinned* it holds its token,
    and must finish without waiting for another token or for the kernel, as a revocation waits for it.
    """

    def __init__(self, session: Session, table: InodeTable, servers: FileServers, counters: Counters) -> None:
        self._session, self._table, self._servers, self._counters = session, table, servers, counters
        self.opens = SharedOpens(session, table)

    async def begin(self, inode: Inode, span: Range, *, write: bool) -> tuple[File, RangeLock]:
        """Wait for earlier conflicting uses and for the token. The caller must call `end`."""
        while True:
            file, range_lock = file_of(inode), RangeLock(span, write)
            file.range_locks.append(range_lock)
            try:
                while file.range_locks[0] is not range_lock and _must_wait(file, range_lock):
                    await file.changed.wait()
                await self._pin(file, range_lock)
                while file.range_locks[0] is not range_lock and _must_wait(
                    file, range_lock
                ):  # for `begin_held`
                    await file.changed.wait()
            except BaseException:
                self.end(file, range_lock)
                raise
            if not file.lost:
                file.position = span[0] if span[1] == EVERYTHING[1] else span[1] - 1
                return file, range_lock
            self.end(file, range_lock)

    def is_in_hand(self, file: File, block: int) -> bool:
        """Whether a write to the block needs no `begin` and no `announce_growth`, if it does not wait."""
        if file.inode.ino in self.opens.watched and block >= file.size // file.recipe.block_size:
            return False
        return not (file.range_locks or file.revoking) and block in file.write and self._session.is_valid

    async def begin_held(self, file: File, span: Range) -> RangeLock | None:
        """Like `begin`, for a write, if the token is in hand: even one that is being revoked.

        It goes ahead of the uses that still wait for a token, so a revocation may wait for it.
        """
        while any(other.pinned and overlap(span, other.span) for other in file.range_locks):
            await file.changed.wait()
        if file.lost or not (file.write.covers(*span) and self._session.is_valid):
            return None
        file.range_locks.insert(0, RangeLock(span, write=True, pinned=True))
        return file.range_locks[0]

    async def announce_growth(self, file: File, old_size: int) -> None:
        """After `end`, for a call that may have made the file longer: mounts that have it open must know."""
        if file.size > old_size and file.inode.ino in self.opens.watched:
            await self.opens.announce(file)

    def end(self, file: File, range_lock: RangeLock) -> None:
        file.range_locks.remove(range_lock)
        file.changed.fire()

    async def _pin(self, file: File, range_lock: RangeLock) -> None:
        while not (range_lock.pinned or file.lost):
            if not self._session.is_valid:
                await self._session.valid()
            elif file.revoking and _is_being_revoked(file, range_lock):
                await file.changed.wait()
            elif (file.write if range_lock.write else file.read).covers(*range_lock.span):
                range_lock.pinned = True
            else:
                await self._acquire(file, range_lock)

    async def _acquire(self, file: File, range_lock: RangeLock) -> None:
        def apply(reply: MetadataReply, awaited: bool) -> None:
            for inode in self._table.apply(reply):
                self._table.release(inode)
            # Pinned before the next message is read, so a token is used at least once.
            range_lock.pinned = not _is_being_revoked(file, range_lock)

        range_lock.asked = True
        self._counters.token_requests += 1
        await self._session.ask(Acquire(file.inode.ino, range_lock.write, range_lock.span, EVERYTHING), apply)


def file_of(inode: Inode) -> File:
    if inode.file is None:
        raise fail(errno.EISDIR if inode.directory else errno.EINVAL)
    return inode.file


def _must_wait(file: File, range_lock: RangeLock) -> bool:
    earlier = file.range_locks[: file.range_locks.index(range_lock)]
    return any(
        (range_lock.write or other.write) and overlap(range_lock.span, other.span) for other in earlier
    )


def _is_being_revoked(file: File, range_lock: RangeLock) -> bool:
    return any(
        (range_lock.write or reads_too) and overlap(range_lock.span, span)
        for span, reads_too in file.revoking
    )
