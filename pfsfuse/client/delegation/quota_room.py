"""The room in quotas that the metadata server has lent this client: spending it, and giving it back."""

import contextlib
from collections.abc import Awaitable, Callable

import trio

from pfsfuse.client.cache.inode import File, RangeLock
from pfsfuse.client.cache.inode_table import InodeTable
from pfsfuse.client.session import Session
from pfsfuse.protocol.messages.quotas import BorrowFiles, Grow, RecallRoom, Room, RoomReturned
from pfsfuse.rpc.channel import Call

LOW_FILES = 256
RETRY_S = 0.5
MAX_QUOTAS = 4096


class QuotaRoom:
    """Nothing may make a file longer, or make a file here, without room in each of its quotas.

    Dropping room is always safe: the server counts it as spent until it has recalled it.
    """

    def __init__(self, session: Session, table: InodeTable, nursery: trio.Nursery) -> None:
        self._session, self._table, self._nursery = session, table, nursery
        self._bytes: dict[int, int] = {}  # by quota
        self._files: dict[int, int] = {}
        self._is_borrowing = False
        self._refused_until: dict[int, float] = {}  # by quota

    def take_bytes(self, file: File, end: int) -> bool:
        """For a holder of the write token, who makes the file this long without a wait."""
        return end <= file.size or _take(self._bytes, file.inode.attributes.quotas, end - file.size)

    async def draw(self, file: File, range_lock: RangeLock, end: int) -> None:
        """The same, for a pinned use that may wait. It asks the server if need be, and may raise EDQUOT."""

        def apply(reply: Room, awaited: bool) -> None:
            range_lock.has_room = True  # before a recall that follows is read
            _add(self._bytes, reply)

        if self.take_bytes(file, end):
            range_lock.has_room = True
        else:
            await self._session.ask(Grow(file.inode.ino, file.size, end), apply)

    def take_file(self, directory: int, keys: tuple[int, ...], now: float) -> bool:
        """If this fails, the server makes the file. It borrows ahead, without waiting."""

        def on_done(call: Call[Room]) -> None:
            self._is_borrowing = False
            if not call.error:
                _add(self._files, call.reply)
            if len(self._refused_until) > MAX_QUOTAS:
                self._refused_until.clear()
            for key in set(low).difference(() if call.error else dict(call.reply.amounts)):
                self._refused_until[key] = now + RETRY_S

        low = [key for key in keys if self._files.get(key, 0) < LOW_FILES]
        if low and not (self._is_borrowing or any(self._refused_until.get(key, now) > now for key in low)):
            self._is_borrowing = True
            self._session.submit(BorrowFiles(directory), (), on_done)
        return _take(self._files, keys, 1)

    def recall(self, message: RecallRoom, commit: Callable[[File], Awaitable[object]]) -> None:
        """Stops spending at once. The answer follows the commits, and the changes that were decided."""
        self._bytes.pop(message.quota, None)
        self._files.pop(message.quota, None)
        growing = [
            (file, [use for use in file.range_locks if use.has_room])
            for file in self._table.writing
            if message.quota in file.inode.attributes.quotas and (file.range_locks or file.is_uncommitted)
        ]
        self._nursery.start_soon(self._answer, message, growing, commit, self._session.connection)

    def end(self) -> None:
        """Room does not outlive a connection."""
        self._bytes.clear()
        self._files.clear()

    async def _answer(
        self,
        message: RecallRoom,
        growing: list[tuple[File, list[RangeLock]]],
        commit: Callable[[File], Awaitable[object]],
        connection: object,
    ) -> None:
        for file, uses in growing:
            while any(use in file.range_locks for use in uses):
                await file.changed.wait()
            while file.inode.file is file and self._session.connection is connection:
                inode = self._table.retain(file.inode)
                try:
                    with contextlib.suppress(OSError):
                        await commit(file)
                        break
                    await trio.sleep(RETRY_S)
                finally:
                    self._table.release(inode)
        if self._session.connection is connection:
            self._session.notify(RoomReturned(message.id))


def _take(room: dict[int, int], keys: tuple[int, ...], amount: int) -> bool:
    for key in keys:
        if room.get(key, 0) < amount:
            return False
    for key in keys:
        room[key] -= amount
    return True


def _add(room: dict[int, int], lent: Room) -> None:
    if len(room) > MAX_QUOTAS:
        room.clear()
    for key, amount in lent.amounts:
        room[key] = room.get(key, 0) + amount
