"""Clients' requests for flock and fcntl locks."""

import errno
from collections.abc import Iterable

from pfsfuse.errors import fail
from pfsfuse.protocol.lock_table import LockTable, Owner, owner_of
from pfsfuse.protocol.messages.base import Done, Failure
from pfsfuse.protocol.messages.metadata import Conflict, Lock, LockKind, SetLock, StopWaiting, TestLock
from pfsfuse.protocol.messages.open_files import Closing, ReportCloses
from pfsfuse.servers.metadata.tokens.dispatcher import Blocked, Dispatcher, Job
from pfsfuse.servers.metadata.tokens.notices import Notices
from pfsfuse.servers.metadata.tokens.open_files import CLOSES_PATIENCE_S


class FileLocks:
    """Grants locks and queues those who wait. The table is in memory: clients reclaim after a restart.

    The kernel ends a flock or an open file description lock only after the last `close` has returned.
    So a mount says `Closing` during each close that may be the last, and from then on a request that would
    be refused because of that mount's lock first has it catch up with its closes.
    """

    def __init__(self, dispatcher: Dispatcher) -> None:
        self.table = LockTable()
        self.notices = Notices(dispatcher)
        self._dispatcher = dispatcher
        self._closing: set[tuple[int, int]] = set()  # (client, inode), while it has locks there
        self._waiting: dict[int, dict[Job, None]] = {}
        dispatcher.route(SetLock, self._set)
        dispatcher.route(TestLock, self._test)
        dispatcher.route(Closing, self._note_closing)
        dispatcher.route(StopWaiting, self._stop_waiting)

    def waiting_on(self, ino: int) -> list[Job]:
        return list(self._waiting.get(ino, ()))

    def replace_client(self, client: int, locks: Iterable[Lock]) -> None:
        self.notices.restart_client(client)
        for ino in self.table.drop_client(client):
            self._closing.discard((client, ino))
            self._wake(ino)
        for lock in locks:
            # A shared lock may meet an exclusive one whose downgrade was granted, and is about to be resent.
            kinds = {held.kind for _, held in self.table.conflicts(client, lock)}
            if not (lock.kind == LockKind.EXCLUSIVE and LockKind.EXCLUSIVE in kinds):
                self.table.set(client, lock)
                self._closing.add((client, lock.ino))  # it may have said so to an earlier server

    def _set(self, job: Job, request: SetLock) -> Done:
        lock = request.lock
        if lock.span[0] >= lock.span[1]:
            raise fail(errno.EINVAL, "an empty range")
        if any(self.table.conflicts(job.client, lock)):
            if not request.wait:
                self._wait_for_closes(job, lock)
                raise fail(errno.EAGAIN)
            if request.detect_deadlock and not lock.whole_file and self._would_deadlock(job.client, lock):
                raise fail(errno.EDEADLK)
            self._waiting.setdefault(lock.ino, {})[job] = None
            job.on_done = lambda reply: self._leave(job, lock.ino)
            raise Blocked
        self.table.set(job.client, lock)
        if (job.client, lock.ino) in self._closing and not self.table.has_any(lock.ino, job.client):
            self._closing.remove((job.client, lock.ino))
        self._wake(lock.ino)
        return Done()

    def _test(self, job: Job, request: TestLock) -> Conflict:
        self._wait_for_closes(job, request.lock)
        for client, lock in self.table.conflicts(job.client, request.lock):
            if client != job.client:
                lock.pid = 0  # it would name a stranger on the asker's machine
            return Conflict(lock)
        return Conflict(None)

    def _note_closing(self, job: Job, request: Closing) -> Done:
        if self.table.has_any(request.ino, job.client):
            self._closing.add((job.client, request.ino))
        return Done()

    def _wait_for_closes(self, job: Job, wanted: Lock) -> None:
        ino, holders = wanted.ino, {client for client, _ in self.table.conflicts(job.client, wanted)}
        closing = [client for client in holders if (client, ino) in self._closing]
        self.notices.wait_for(job, closing, lambda id: ReportCloses(id, ino), CLOSES_PATIENCE_S)

    def _stop_waiting(self, job: Job, message: StopWaiting) -> None:
        waiting = job.peer.waiting.get(message.call) if job.peer else None
        if waiting and isinstance(waiting.request, SetLock):
            self._dispatcher.finish(waiting, Failure(errno.EINTR))

    def _would_deadlock(self, client: int, lock: Lock) -> bool:
        wanted_by: dict[Owner, Lock] = {
            owner_of(job.client, job.request.lock): job.request.lock
            for jobs in self._waiting.values()
            for job in jobs
            if job.request.detect_deadlock
        }
        asker, to_follow = owner_of(client, lock), [(client, lock)]
        while to_follow:
            for holder, held in self.table.conflicts(*to_follow.pop()):
                owner = owner_of(holder, held)
                if owner == asker:
                    return True
                if owner in wanted_by:
                    to_follow.append((holder, wanted_by.pop(owner)))
        return False

    def _wake(self, ino: int) -> None:
        for job in self._waiting.get(ino, ()):
            self._dispatcher.retry(job)

    def _leave(self, job: Job, ino: int) -> None:
        del self._waiting[ino][job]
        if not self._waiting[ino]:
            del self._waiting[ino]
