"""Clients' requests for flock and fcntl locks."""

import errno
from collections.abc import Iterable

from pfsfuse.errors import fail
from pfsfuse.protocol.lock_table import LockTable, Owner, owner_of
from pfsfuse.protocol.messages.base import Done, Failure
from pfsfuse.protocol.messages.metadata import Conflict, Lock, LockKind, SetLock, StopWaiting, TestLock
from pfsfuse.servers.metadata.tokens.dispatcher import Blocked, Dispatcher, Job


class FileLocks:
    def __init__(self, dispatcher: Dispatcher) -> None:
        self.table = LockTable()
        self._dispatcher = dispatcher
        self._waiting: dict[int, dict[Job, None]] = {}
        dispatcher.route(SetLock, self._set)
        dispatcher.route(TestLock, self._test)
        dispatcher.route(StopWaiting, self._stop_waiting)

    def waiting_on(self, ino: int) -> list[Job]:
        return list(self._waiting.get(ino, ()))

    def replace_client(self, client: int, locks: Iterable[Lock]) -> None:
        for ino in self.table.drop_client(client):
            self._wake(ino)
        for lock in locks:
            # A shared lock may meet an exclusive one whose downgrade was granted, and is about to be resent.
            kinds = {held.kind for _, held in self.table.conflicts(client, lock)}
            if not (lock.kind == LockKind.EXCLUSIVE and LockKind.EXCLUSIVE in kinds):
                self.table.set(client, lock)

    def _set(self, job: Job, request: SetLock) -> Done:
        lock = request.lock
        if lock.span[0] >= lock.span[1]:
            raise fail(errno.EINVAL, "an empty range")
        if any(self.table.conflicts(job.client, lock)):
            if not request.wait:
                raise fail(errno.EAGAIN)
            if not lock.whole_file and self._would_deadlock(job.client, lock):
                raise fail(errno.EDEADLK)
            self._waiting.setdefault(lock.ino, {})[job] = None
            job.on_done = lambda reply: self._leave(job, lock.ino)
            raise Blocked
        self.table.set(job.client, lock)
        self._wake(lock.ino)
        return Done()

    def _test(self, job: Job, request: TestLock) -> Conflict:
        for client, lock in self.table.conflicts(job.client, request.lock):
            if client != job.client:
                lock.pid = 0  # it would name a stranger on the asker's machine
            return Conflict(lock)
        return Conflict(None)

    def _stop_waiting(self, job: Job, message: StopWaiting) -> None:
        waiting = job.peer.waiting.get(message.call) if job.peer else None
        if waiting and isinstance(waiting.request, SetLock):
            self._dispatcher.finish(waiting, Failure(errno.EINTR))

    def _would_deadlock(self, client: int, lock: Lock) -> bool:
        wanted_by: dict[Owner, Lock] = {
            owner_of(job.client, job.request.lock): job.request.lock
            for jobs in self._waiting.values()
            for job in jobs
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
