"""The changes that this client has decided and answered, from the socket to the server's acknowledgement."""

import errno
import logging
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import trio

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.cache.inode_table import InodeTable
from pfsfuse.client.counters import Counters
from pfsfuse.client.session import Session
from pfsfuse.errors import fail
from pfsfuse.protocol.messages.base import Ping
from pfsfuse.protocol.messages.delegation import Applied, Decided
from pfsfuse.protocol.messages.metadata import Commit
from pfsfuse.rpc.channel import SUSPECT_AFTER_S, WATCH_S
from pfsfuse.rpc.poller import REPLY_SPIN_S, poller
from pfsfuse.system.condition import Condition

log = logging.getLogger(__name__)
MAX_UNACKNOWLEDGED = 512
PUSH_S = 0.005
MAX_UNREPORTED = 65_536


class _Sent(NamedTuple):
    decided: Decided
    inodes: list[Inode]  # those that it changes, retained
    sent_at: float


class ChangeStream:
    """Sends each change at once, and keeps it until the metadata server has committed it.

    The server applies them in order, and they are sent again after a broken connection, so what it has is
    always a prefix. If one fails, so do all that were sent after it. Their programs have had their answers by
    then, so the failure is logged and counted, and the next fsync of each inode that they touched gets it.
    """

    def __init__(self, session: Session, table: InodeTable, counters: Counters) -> None:
        self.last_sequence = 0
        self.unreported: dict[int, OSError] = {}  # by inode, until an fsync takes it
        self.on_failure: Callable[[], None] = lambda: None  # the caches show changes that were not made
        # For a mount's next daemon: told the number of each change that is sent and that nobody waits for.
        self.on_answered: Callable[[int], None] | None = None
        self._session, self._table, self._counters = session, table, counters
        self._window: deque[_Sent] = deque()
        self._last_awaited = 0
        self._acknowledged, self._has_unpushed = Condition(), Condition()

    def is_open(self, now: float) -> bool:
        """Whether a change may be answered early: the server answers, and the lease is not in doubt."""
        session, window = self._session, self._window
        if window and (len(window) >= MAX_UNACKNOWLEDGED or now - window[0].sent_at > SUSPECT_AFTER_S):
            return False
        return session.ready and now < session.valid_until and not (session.unreachable or self.is_backed_up)

    @property
    def is_backed_up(self) -> bool:
        connection = self._session.connection
        return connection is None or connection.closed or connection.is_backed_up

    def send(self, decided: Decided, inodes: list[Inode], now: float) -> None:
        """Numbers the change. Takes over the caller's references to the inodes."""
        self.last_sequence = decided.sequence = sequence = self.last_sequence + 1
        for inode in inodes:
            inode.decided = sequence
        self._window.append(_Sent(decided, inodes, now))
        self._counters.decided_changes += 1
        if decided.awaited:
            self._last_awaited = sequence
            self._session.notify(decided)
            return
        if connection := self._session.connection:
            connection.send_with_next(decided)
            self._has_unpushed.fire()
        if self.on_answered:
            self.on_answered(sequence)

    async def run(self) -> None:
        """Changes that nobody waits for share packets, for a moment."""
        while True:
            await self._has_unpushed.wait()
            pushed = None
            while pushed != self.last_sequence:
                pushed = self.last_sequence
                await trio.sleep(PUSH_S)
                if connection := self._session.connection:
                    connection.push()

    def send_again(self) -> None:
        for sent in self._window:
            self._session.notify(sent.decided)

    async def wait(self, sequence: int) -> None:
        """Until that change is committed or has failed. Raises EIO if the server stays away."""
        table = self._table
        if table.applied >= sequence:
            return
        if sequence <= self._last_awaited:
            self._counters.commit_waits += 1
            if poller().poll_until(lambda: table.applied >= sequence, REPLY_SPIN_S):
                return
            with trio.move_on_after(WATCH_S):
                while table.applied < sequence:
                    await self._acknowledged.wait()
        # Any request makes the server commit what came before it, and has the channel's bound on its wait.
        while table.applied < sequence:
            await self._session.ask(Ping())

    def acknowledge(self, applied: Applied) -> None:
        window, table = self._window, self._table
        table.applied = max(table.applied, applied.sequence)
        while window and window[0].decided.sequence <= applied.sequence:
            for inode in window.popleft().inodes:
                table.release(inode)
        if applied.failure:
            self.fail_all(applied.failure.errno, applied.failure.detail)
            self.on_failure()
        self._acknowledged.fire()

    def fail_all(self, code: int, cause: str) -> None:
        if not self._window:
            return
        failed, self._window = self._window, deque()
        self._table.applied = self.last_sequence
        error = fail(
            code if code in (errno.ENOSPC, errno.EDQUOT) else errno.EIO, f"a change was lost: {cause}"
        )
        first = failed[0].inodes[0].describe()
        log.error("%d changes that were answered are lost, from one to %s on: %s", len(failed), first, cause)
        self._counters.failed_changes += len(failed)
        for decided, inodes, _ in failed:
            for inode in inodes:
                self._report_later(inode, error)
                inode.note_error(error)
                if inode.file and (inode.ino == decided.ino or isinstance(decided.change, Commit)):
                    self._table.lose_file(inode.file, error)
                self._table.release(inode)
        self._acknowledged.fire()

    def report_lost_close(self, inode: Inode, error: OSError) -> None:
        """A `close` did not wait, and some of the file's writes have failed since."""
        self._counters.failed_changes += 1
        self._report_later(inode, error)

    def _report_later(self, inode: Inode, error: OSError) -> None:
        """For the next fsync of the inode, and of each directory that is known to hold it."""
        for ino in inode.ino, inode.home, *(parent.ino for parent, _ in inode.names):
            if ino and len(self.unreported) < MAX_UNREPORTED:
                self.unreported[ino] = error

    def raise_unreported(self, inode: Inode) -> None:
        if error := self.unreported.pop(inode.ino, None):
            raise OSError(error.errno, error.strerror)
