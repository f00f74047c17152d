"""Keeps the log of changes within its age and size."""

import logging
import shutil
import time

import trio

from pfsfuse.config import Config
from pfsfuse.servers.metadata.db.database import Database
from pfsfuse.servers.metadata.db.watch.change_log import ChangeLog
from pfsfuse.system.condition import Condition

log = logging.getLogger(__name__)
STEP_ROWS = 512
STEP_BYTES = 1 << 20
MAX_SLACK_BYTES = 64 << 10  # it deletes a little more than it must, so as not to run after every commit
MIN_CHECK_S, MAX_CHECK_S = 0.1, 60.0
CHECK_BYTES = 64 << 10
RETRY_S = 5.0
FULL_DISK_BYTES = 512 << 10  # what the log keeps even on a full disk, whose reserve has room for that


class Retention:
    """Deletes the oldest rows, a few at a time. It waits for no watcher.

    The log gives way to files: it is never larger than the room left on its disk. Otherwise it could fill
    that disk by itself, and removing files could need more room than it frees.
    """

    def __init__(self, config: Config, database: Database, changes: ChangeLog) -> None:
        self._database, self._changes = database, changes
        self._max_age_s, self._max_bytes = config.change_log_age_s, config.change_log_bytes
        self._directory = None if config.database else config.metadata_servers[0].directory
        self._limit_bytes = self._max_bytes
        self._due_at = 0  # the position of the head at which to look again
        self._is_due = Condition()
        changes.on_growth.append(self._check_size)

    async def run(self) -> None:
        while True:
            try:
                self._limit_bytes = min(self._max_bytes, max(self._room_bytes(), FULL_DISK_BYTES))
                while self._delete_some():
                    await trio.lowlevel.checkpoint()
            except OSError as error:
                log.error("cannot shorten the log of changes: %s", error.strerror)
                await trio.sleep(RETRY_S)
            self._due_at = min(self._changes.head + CHECK_BYTES, self._changes.tail + self._limit_bytes)
            with trio.move_on_after(min(max(self._max_age_s / 8, MIN_CHECK_S), MAX_CHECK_S)):
                await self._is_due.wait()

    def _check_size(self) -> None:
        if self._changes.head > self._due_at:
            self._is_due.fire()

    def _room_bytes(self) -> int:
        """On the database's disk. That of PostgreSQL is not known."""
        if self._changes.head - self._changes.tail <= FULL_DISK_BYTES or self._directory is None:
            return self._max_bytes
        return 0 if self._database.is_full else shutil.disk_usage(self._directory).free

    def _delete_some(self) -> bool:
        changes, now = self._changes, time.time_ns()
        keep_from = changes.head - self._limit_bytes
        if keep_from > changes.tail:
            keep_from += min(self._limit_bytes // 16, MAX_SLACK_BYTES)
        new_tail = changes.tail
        for new_tail, stamp in changes.oldest(STEP_ROWS):  # the last of them stays in any case
            is_expired = abs(now - stamp) > self._max_age_s * 1e9  # a wrong clock may have stamped it
            if not (is_expired or new_tail < keep_from) or new_tail > changes.tail + STEP_BYTES:
                break
        if new_tail == changes.tail:
            return False
        changes.delete_before(new_tail)
        return True
