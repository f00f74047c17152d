"""The log of changes in the database: rows that are appended at one end and deleted at the other."""

import time
from collections.abc import Callable
from typing import NamedTuple

from pfsfuse.servers.metadata.db.counters import counter, set_counter
from pfsfuse.servers.metadata.db.store import Store

ROW_OVERHEAD_BYTES = 32


class LogRow(NamedTuple):
    start: int  # how many bytes the log had taken before this row
    previous: int  # the stamp of the row before it
    stamp: int  # the time of its commit, in nanoseconds since 1970
    batch: bytes

    @property
    def end(self) -> int:
        return self.start + ROW_OVERHEAD_BYTES + len(self.batch)


class ChangeLog:
    """Each row starts where the one before it ends, so a difference of positions is a size.

    A position alone names no place for good: after a power cut or a restore, other rows come to lie there.
    Their stamps differ, though. The newest row is never deleted, so that the head outlives a restart.
    """

    def __init__(self, store: Store) -> None:
        self.on_growth: list[Callable[[], None]] = []  # called after the commit; they must not use the store
        self.tail = self.head = self.head_stamp = 0  # of what is committed
        self._store, self._execute = store, store.execute
        self._appended: LogRow | None = None  # the last of this transaction
        store.after_transaction.append(self._conclude)

    def open(self, empty_batch: bytes) -> None:
        if rows := self._execute("SELECT * FROM changes ORDER BY start DESC LIMIT 1"):
            newest = LogRow(*rows[0])
            self.head, self.head_stamp = newest.end, newest.stamp
            self.tail = self._execute("SELECT min(start) FROM changes")[0][0]
        else:
            with self._store.transaction():
                self.append(empty_batch)

    def erase(self) -> None:
        """No cursor leads across this. Call `open` before the next `append`."""
        if self._execute("SELECT 1 FROM changes LIMIT 1"):
            with self._store.transaction():
                self._execute("DELETE FROM changes")
        self.tail = self.head = self.head_stamp = 0

    def restart_after_power_cut(self, empty_batch: bytes) -> None:
        """Call once the start has been noted. Even a watcher whose events have all survived may have seen
        changes in the tree that are now undone, and no event would take them back."""
        database = self._store.database
        if (power_cut := counter(database, "power_cut")) != counter(database, "change_log_power_cut"):
            self.erase()
            self.open(empty_batch)
            set_counter(database, "change_log_power_cut", power_cut)

    def append(self, batch: bytes) -> None:
        """Inside a transaction."""
        last = self._appended
        start, previous = (last.end, last.stamp) if last else (self.head, self.head_stamp)
        self._appended = LogRow(start, previous, time.time_ns(), batch)
        self._execute("INSERT INTO changes VALUES (?, ?, ?, ?)", self._appended)

    def rows(self, start: int, stop: int) -> list[LogRow]:
        """Those that start in this range."""
        query = "SELECT * FROM changes WHERE start >= ? AND start < ? ORDER BY start"
        return [LogRow(*row) for row in self._execute(query, (start, stop))]

    def oldest(self, count: int) -> list[tuple[int, int]]:
        """The start and stamp of each."""
        query = "SELECT start, stamp FROM changes WHERE start >= ? ORDER BY start LIMIT ?"
        return [(start, stamp) for start, stamp in self._execute(query, (self.tail, count))]

    def delete_before(self, start: int) -> None:
        """In a transaction of its own. `start` is a row's."""
        with self._store.transaction():
            self._execute("DELETE FROM changes WHERE start >= ? AND start < ?", (self.tail, start))
        self.tail = start

    def names_of(self, ino: int, limit: int) -> list[tuple[int, bytes]]:
        """The directory and name of each of an inode's links."""
        rows = self._execute("SELECT parent, name FROM entries WHERE ino = ? LIMIT ?", (ino, limit))
        return [(parent, name) for parent, name in rows]

    def client_name(self, client: int) -> str:
        rows = self._execute("SELECT name FROM clients WHERE client = ?", (client,))
        return rows[0][0] if rows else ""

    def _conclude(self, is_committed: bool) -> None:
        last, self._appended = self._appended, None
        if last and is_committed:
            self.head, self.head_stamp = last.end, last.stamp
            for tell in self.on_growth:
                tell()
