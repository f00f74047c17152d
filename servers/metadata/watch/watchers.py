"""Answers requests for events, and keeps those that find none until there are some."""

import errno
import math
from dataclasses import dataclass

import trio

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import FIRST_SNAPSHOT_INO
from pfsfuse.protocol.messages.watch import EventPage, ReadEvents
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.db.watch.change_log import ChangeLog
from pfsfuse.servers.metadata.tokens.dispatcher import Blocked, Dispatcher, Job
from pfsfuse.servers.metadata.watch.cursor import Cursor, must_rescan, parse
from pfsfuse.servers.metadata.watch.pages import PageReader
from pfsfuse.servers.metadata.watch.view import Viewer
from pfsfuse.system.condition import Condition

ROUND_S = 0.05


@dataclass(slots=True)
class _Progress:
    cursor: Cursor  # it moves on past the changes that are not this watcher's
    deadline: float


class Watchers:
    """Watchers pull, and the server keeps nothing for one between its requests. So a slow one costs nothing.

    Waiting requests are served in rounds. A change after a quiet time starts one at once. Further changes
    gather for `ROUND_S`, since waking every watcher for every commit would cost more than the commits do.

    Nothing here takes or recalls a token: only what is committed is read.
    """

    def __init__(self, store: Store, log: ChangeLog, dispatcher: Dispatcher) -> None:
        self._store, self._log, self._dispatcher = store, log, dispatcher
        self._waiting: list[Job] = []
        self._next_deadline = math.inf
        self._released = log.head  # how far the last round read
        self._round: tuple[int, PageReader] | None = None  # during one: the head that it is good for
        self._has_work = Condition()
        log.on_growth.append(self._wake)
        dispatcher.route(ReadEvents, self._read, during_grace=True)

    async def run(self) -> None:
        while True:
            while not self._is_round_due():
                with trio.move_on_at(self._next_deadline):
                    await self._has_work.wait()
            waiting, self._waiting, self._next_deadline = self._waiting, [], math.inf
            self._released = self._log.head
            self._round = self._released, PageReader(self._log, self._released)
            for job in waiting:
                self._dispatcher.retry(job)
            self._dispatcher.pump()
            self._round = None
            await trio.sleep(ROUND_S)

    def _is_round_due(self) -> bool:
        has_news = self._log.head > self._released
        return bool(self._waiting) and (has_news or trio.current_time() >= self._next_deadline)

    def _wake(self) -> None:
        if self._waiting:
            self._has_work.fire()

    def _read(self, job: Job, request: ReadEvents) -> EventPage:
        log, now = self._log, trio.current_time()
        viewer = Viewer(request.ino, request.uid, request.groups, self._store.committed)
        is_removed = self._check_directory(viewer)
        if job.notes is None:
            at_head = Cursor(log.head, log.head_stamp, 0, request.ino)
            if request.cursor is None:
                if is_removed:
                    raise _removed()
                return EventPage([], str(at_head))
            job.notes = _Progress(self._adopt(parse(request.cursor), request.ino), now + request.wait_s)
        progress: _Progress = job.notes
        may_wait = now < progress.deadline and not is_removed
        reader = self._reader(self._released if may_wait else log.head)
        events, progress.cursor = reader.page(progress.cursor, viewer)
        if not events and progress.cursor.start >= reader.stop:
            if is_removed:
                raise _removed()
            if may_wait:
                self._waiting.append(job)
                self._next_deadline = min(self._next_deadline, progress.deadline)
                self._has_work.fire()
                raise Blocked
        return EventPage(events, str(progress.cursor), more=progress.cursor.start < log.head)

    def _reader(self, stop: int) -> PageReader:
        if self._round and self._round[0] == self._log.head:
            return self._round[1]
        return PageReader(self._log, stop)

    def _check_directory(self, viewer: Viewer) -> bool:
        """Returns whether it has been removed."""
        if viewer.ino >= FIRST_SNAPSHOT_INO:
            raise fail(errno.EINVAL, "a snapshot never changes, so it cannot be watched")
        directory = self._store.committed(viewer.ino)
        if directory and not directory.is_directory:
            raise fail(errno.ENOTDIR)
        if not viewer.may_list_now(viewer.ino):
            raise fail(errno.EACCES)
        return not (directory and directory.nlink)

    def _adopt(self, cursor: Cursor, ino: int) -> Cursor:
        """A cursor serves for its directory and for those below it. Any other may have taken its path."""
        above, seen = ino, set()
        while above != cursor.ino:
            if above in seen or not (directory := self._store.committed(above)):
                raise must_rescan(
                    "the cursor is from another directory, or from one that had this path before"
                )
            seen.add(above)
            above = directory.parent
        return cursor._replace(ino=ino)


def _removed() -> OSError:
    return fail(errno.ENOENT, "the watched directory has been removed")
