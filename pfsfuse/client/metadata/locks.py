"""flock and fcntl locks. The metadata server decides; the client keeps a copy of its own, to reclaim."""

import errno

import trio
from msgspec.structs import replace

from pfsfuse.client.session import Session
from pfsfuse.protocol.lock_table import LockTable, owner_of
from pfsfuse.protocol.messages.base import Done
from pfsfuse.protocol.messages.metadata import Lock, LockKind, SetLock, StopWaiting, TestLock
from pfsfuse.protocol.messages.open_files import Closing
from pfsfuse.protocol.ranges import EVERYTHING, Range
from pfsfuse.rpc.channel import Call

SELF = 0
STOP_WAITING_S = 0.5


class Locks:
    """This client's locks. The copy never has one that the server may have given to another."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._own = LockTable()
        self.losses = 0  # how many times a lease took locks with it

    def held(self) -> list[Lock]:
        return self._own.of_client(SELF)

    def on_file(self, ino: int) -> list[Lock]:
        return [lock for _, lock in self._own.on_file(ino)]

    def restore(self, lock: Lock) -> None:
        self._own.set(SELF, lock)

    def lose_all(self) -> list[int]:
        """Returns the inodes that had locks."""
        inodes = self._own.drop_client(SELF)
        self.losses += bool(inodes)
        return inodes

    def is_exclusive(self, ino: int, owner: int, whole_file: bool, span: Range = EVERYTHING) -> bool:
        """Whether the owner has an exclusive lock on any of these bytes."""
        return self._own.holds_exclusive(ino, (SELF, whole_file, owner), span)

    async def announce_close(self, ino: int) -> None:
        if self._own.has_any(ino, SELF):
            await self._session.ask(Closing(ino))

    async def test(self, lock: Lock) -> Lock | None:
        return (await self._session.ask(TestLock(lock))).lock

    async def set(self, lock: Lock, *, wait: bool, detect_deadlock: bool = True) -> None:
        """Raises EAGAIN if it may not wait. If cancelled, it either has the lock and returns, or has not."""
        if lock.kind == LockKind.UNLOCK:
            await self._unlock(lock)
            return
        if lock.whole_file:
            own = [held for held in self.on_file(lock.ino) if held.whole_file and held.owner == lock.owner]
            if own and (own[0].kind, lock.kind) == (LockKind.SHARED, LockKind.EXCLUSIVE):
                # As Linux does, or two that upgrade would wait for each other.
                await self.release(lock.ino, lock.owner, whole_file=True)
        if not self._session.is_valid:
            await self._session.valid()

        def on_done(call: Call[Done]) -> None:
            if not call.error:
                self._own.set(SELF, lock)

        call = self._session.submit(SetLock(lock, wait, detect_deadlock), (), on_done)
        try:
            await call.wait()
        except trio.Cancelled:
            if not await self._stop_waiting(call):
                raise

    async def release(self, ino: int, owner: int, *, whole_file: bool) -> None:
        await self._unlock(Lock(ino, whole_file, owner, 0, LockKind.UNLOCK, EVERYTHING))

    async def _unlock(self, lock: Lock) -> None:
        if self._own.holds(lock.ino, owner_of(SELF, lock)):
            self._own.set(SELF, lock)  # first, so that it is not reclaimed once another may have it
            # Submitted before any wait: if the caller is cancelled, nothing else would end the server's copy.
            await self._session.submit(SetLock(replace(lock, pid=0), False)).wait()

    async def _stop_waiting(self, call: Call[Done]) -> bool:
        """Returns whether the lock was granted after all."""
        self._session.notify(StopWaiting(call.id))
        with trio.move_on_after(STOP_WAITING_S, shield=True):
            try:
                await call.wait()
            except OSError as error:
                if error.errno != errno.EINTR:
                    raise
                return False
            return True
        self._session.abandon(call)
        if self._session.connection:
            self._session.connection.close()  # reclaiming undoes a grant that comes late
        return False
