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
            file, use = file_of(inode), RangeLock(span, write)
            file.uses.append(use)
            try:
                while file.uses[0] is not use and _must_wait(file, use):
                    await file.changed.wait()
                await self._pin(file, use)
                while file.uses[0] is not use and _must_wait(file, use):  # for `begin_held`
                    await file.changed.wait()
            except BaseException:
                self.end(file, use)
                raise
            if not file.lost:
                file.position = span[0] if span[1] == EVERYTHING[1] else span[1] - 1
                return file, use
            self.end(file, use)

    def is_in_hand(self, file: File, block: int) -> bool:
        """Whether a write to the block needs no `begin` and no `announce_growth`, if it does not wait."""
        if file.inode.ino in self.opens.watched and block >= file.size // file.recipe.block_size:
            return False
        return not (file.uses or file.revoking) and block in file.write and self._session.is_valid

    async def begin_held(self, file: File, span: Range) -> RangeLock | None:
        """Like `begin`, for a write, if the token is in hand: even one that is being revoked.

        It goes ahead of the uses that still wait for a token, so a revocation may wait for it.
        """
        while any(other.pinned and overlap(span, other.span) for other in file.uses):
            await file.changed.wait()
        if file.lost or not (file.write.covers(*span) and self._session.is_valid):
            return None
        file.uses.insert(0, RangeLock(span, write=True, pinned=True))
        return file.uses[0]

    async def announce_growth(self, file: File, old_size: int) -> None:
        """After `end`, for a call that may have made the file longer: mounts that have it open must know."""
        if file.size > old_size and file.inode.ino in self.opens.watched:
            await self.opens.announce(file)

    def end(self, file: File, use: RangeLock) -> None:
        file.uses.remove(use)
        file.changed.fire()

    async def _pin(self, file: File, use: RangeLock) -> None:
        while not (use.pinned or file.lost):
            if not self._session.is_valid:
                await self._session.valid()
            elif file.revoking and _is_being_revoked(file, use):
                await file.changed.wait()
            elif (file.write if use.write else file.read).covers(*use.span):
                use.pinned = True
            else:
                await self._acquire(file, use)

    async def _acquire(self, file: File, use: RangeLock) -> None:
        def apply(outcome: MetadataReply, awaited: bool) -> None:
            for inode in self._table.apply(outcome):
                self._table.release(inode)
            # Pinned before the next message is read, so a token is used at least once.
            use.pinned = not _is_being_revoked(file, use)

        use.asked = True
        self._counters.token_requests += 1
        await self._session.ask(Acquire(file.inode.ino, use.write, use.span, EVERYTHING), apply)


def file_of(inode: Inode) -> File:
    if inode.file is None:
        raise fail(errno.EISDIR if inode.directory else errno.EINVAL)
    return inode.file


def _must_wait(file: File, use: RangeLock) -> bool:
    earlier = file.uses[: file.uses.index(use)]
    return any((use.write or other.write) and overlap(use.span, other.span) for other in earlier)


def _is_being_revoked(file: File, use: RangeLock) -> bool:
    return any((use.write or reads_too) and overlap(use.span, span) for span, reads_too in file.revoking)
