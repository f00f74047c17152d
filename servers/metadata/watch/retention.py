"""Keeps the log of changes within its age and size."""

import logging
import time

import trio

from pfsfuse.config import Config
from pfsfuse.servers.metadata.db.change_log import ChangeLog
from pfsfuse.servers.metadata.db.database import Database
from pfsfuse.system.condition import Condition

log = logging.getLogger(__name__)
STEP_ROWS = 512
STEP_BYTES = 1 << 20
MAX_SLACK_BYTES = 64 << 10  # it deletes a little more than it must, so as not to run after every commit
MIN_CHECK_S, MAX_CHECK_S = 0.1, 60.0
RETRY_S = 5.0
FULL_DISK_BYTES = 512 << 10  # what the log may grow to even on a full disk, whose reserve has room for that


class Retention:
    """Deletes the oldest rows, a few at a time. It waits for no watcher.

    While the disk is full the log does not grow: each row takes the place of old ones. Otherwise removing
    files could need more room than it frees.
    """

    def __init__(self, config: Config, database: Database, changes: ChangeLog) -> None:
        self._database, self._changes = database, changes
        self._max_age_s, self._max_bytes = config.change_log_age_s, config.change_log_bytes
        self._limit_bytes = self._max_bytes
        self._is_too_large = Condition()
        changes.on_growth.append(self._check_size)

    async def run(self) -> None:
        while True:
            try:
                while self._delete_some():
                    await trio.lowlevel.checkpoint()
            except OSError as error:
                log.error("cannot shorten the log of changes: %s", error.strerror)
                await trio.sleep(RETRY_S)
            with trio.move_on_after(min(max(self._max_age_s / 8, MIN_CHECK_S), MAX_CHECK_S)):
                await self._is_too_large.wait()

    def _check_size(self) -> None:
        size_bytes = self._changes.head - self._changes.tail
        if not self._database.is_full:
            self._limit_bytes = self._max_bytes
        elif self._limit_bytes == self._max_bytes:
            self._limit_bytes = min(self._max_bytes, max(size_bytes, FULL_DISK_BYTES))
        if size_bytes > self._limit_bytes:
            self._is_too_large.fire()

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
