"""The default database: SQLite with a write-ahead log that is synced on demand, and each second."""

import contextlib
import errno
import os
import sqlite3
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import trio

from pfsfuse.errors import fail
from pfsfuse.servers.metadata.db.database import BATCH_ROWS, INDEXES, TABLES, Row
from pfsfuse.system.files import sync_directory

FILE_NAME = "metadata.db"
RESERVE_BYTES = 8 << 20
STARTING_BYTES = 1 << 20
MIN_SPARE_PAGES = 32
CHECKPOINT_S = 1.0
MAX_LOG_PAGES = 16_384
CACHE_KIB = 65_536
Statement = tuple[Callable[..., sqlite3.Cursor], str, Sequence[object]]


class SqliteDatabase:
    def __init__(self, directory: Path) -> None:
        self._path = directory / FILE_NAME
        # Given up when the disk fills, so that removing files can still be recorded.
        self._reserve = directory / "reserve"
        self._has_reserve = False
        if self._free_bytes() < STARTING_BYTES:
            self._reserve.unlink(missing_ok=True)
        self._connection = _connect(self._path)
        self._connection.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
        self._checkpointer = _connect(self._path)
        self._checkpointer.execute("PRAGMA busy_timeout = 0")  # it must not wait for a snapshot
        self._checkpointing = threading.Lock()
        self._cursor = self._connection.cursor()
        self._execute, self._execute_many = self._cursor.execute, self._cursor.executemany
        self._transaction: list[Statement] = []  # its statements so far
        self._changed = trio.Event()
        self.begin()
        for table, (columns, key) in TABLES.items():
            # A lone INTEGER key is the row id, which makes the table a plain B-tree of large rows.
            tail = "" if table == "inodes" else "WITHOUT ROWID"
            columns = columns.replace("BIGINT", "INTEGER")
            self.execute(f"CREATE TABLE IF NOT EXISTS {table} ({columns}, PRIMARY KEY ({key})) {tail}")
        for index, columns in INDEXES.items():
            self.execute(f"CREATE INDEX IF NOT EXISTS {index} ON {columns}")
        self.commit()
        self._log = os.open(f"{self._path}-wal", os.O_RDONLY)
        self._sync_failure: OSError | None = None
        sync_directory(directory)
        self._take_reserve(RESERVE_BYTES + STARTING_BYTES)

    @property
    def is_full(self) -> bool:
        if not self._has_reserve:
            self._take_reserve(2 * RESERVE_BYTES)
        # The file never shrinks, so the room that removing files makes is inside it.
        return not self._has_reserve and self.execute("PRAGMA freelist_count")[0][0] < MIN_SPARE_PAGES

    def execute(self, sql: str, parameters: Sequence[object] = ()) -> list[Row]:
        try:
            rows = self._execute(sql, parameters).fetchall()
        except sqlite3.Error as error:
            rows = self._retry(error, (self._execute, sql, parameters))
        if self._transaction:
            self._transaction.append((self._execute, sql, parameters))
        return rows

    def execute_many(self, sql: str, rows: Sequence[Sequence[object]]) -> None:
        if not rows:
            return
        statement = self._execute_many, sql, rows
        try:
            self._execute_many(sql, rows)
        except sqlite3.Error as error:
            self._retry(error, statement)
        if self._transaction:
            self._transaction.append(statement)

    def begin(self) -> None:
        self.execute("BEGIN")
        self._transaction = [(self._execute, "BEGIN", ())]

    def commit(self) -> None:
        self.execute("COMMIT")
        self._transaction = []
        self._changed.set()

    def rollback(self) -> None:
        self._transaction = []
        if self._connection.in_transaction:
            self.execute("ROLLBACK")

    def sync(self) -> None:
        # The kernel reports a lost write once, so a later success would be a lie.
        if not self._sync_failure:
            try:
                os.fdatasync(self._log)
            except OSError as error:
                self._sync_failure = error
        if self._sync_failure:
            raise fail(errno.EIO, f"the metadata server's disk failed: {self._sync_failure.strerror}")

    def check_authority(self) -> None:
        """The lock on the directory lasts as long as the process."""

    def snapshot(self) -> "SqliteSnapshot":
        return SqliteSnapshot(self._path)

    async def run(self) -> None:
        while True:
            await self._changed.wait()
            await trio.sleep(CHECKPOINT_S)
            self._changed = trio.Event()
            await trio.to_thread.run_sync(self._checkpoint, "PASSIVE")

    def close(self) -> None:
        self._checkpointer.close()
        self._connection.close()
        os.close(self._log)

    def _retry(self, error: sqlite3.Error, failed: Statement) -> list[Row]:
        """A full disk undoes the whole transaction. Make room and repeat it, since it may be an `rm`."""
        if _failure(error).errno != errno.ENOSPC:
            raise _failure(error) from error
        try:
            self._connection.rollback()
            self._make_room()
            for run, sql, parameters in *self._transaction, failed:
                rows = run(sql, parameters).fetchall()
            return rows
        except sqlite3.Error as again:
            raise _failure(again) from again

    def _make_room(self) -> None:
        self._reserve.unlink(missing_ok=True)
        self._has_reserve = False
        # Unless that ends the shortage, the log keeps its space, or another program would take it.
        room_bytes = self._free_bytes() + os.path.getsize(f"{self._path}-wal")
        self._checkpoint("TRUNCATE" if room_bytes >= 2 * RESERVE_BYTES else "RESTART")

    def _checkpoint(self, mode: str) -> None:
        # On a full disk the log stays, and is as good.
        with self._checkpointing, contextlib.suppress(sqlite3.OperationalError):
            self._checkpointer.execute(f"PRAGMA wal_checkpoint({mode})").fetchall()

    def _free_bytes(self) -> int:
        space = os.statvfs(self._path.parent)
        return space.f_bavail * space.f_frsize

    def _take_reserve(self, free_bytes_needed: int) -> None:
        if self._reserve.exists() or self._free_bytes() >= free_bytes_needed:
            with contextlib.suppress(OSError), self._reserve.open("ab") as file:
                os.posix_fallocate(file.fileno(), 0, RESERVE_BYTES)
                self._has_reserve = True


class SqliteSnapshot:
    def __init__(self, path: Path) -> None:
        self._connection = _connect(path)
        self._connection.execute("BEGIN")

    def batches(self, sql: str) -> Iterator[list[Row]]:
        try:
            cursor = self._connection.execute(sql)
            while rows := cursor.fetchmany(BATCH_ROWS):
                yield rows
        except sqlite3.Error as error:
            raise _failure(error) from error

    def close(self) -> None:
        self._connection.close()


def _failure(error: sqlite3.Error) -> OSError:
    if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
        return fail(errno.ENOSPC, "the metadata server's disk is full")
    return fail(errno.EIO, f"the metadata database failed: {error}")


def _connect(path: Path) -> sqlite3.Connection:
    # unix-excl: only this process may open the file, which saves the locking calls of every transaction.
    uri = f"{path.absolute().as_uri()}?vfs=unix-excl"
    connection = sqlite3.connect(
        uri, uri=True, isolation_level=None, check_same_thread=False, cached_statements=256
    )
    for pragma in (
        "journal_mode = WAL",
        "synchronous = NORMAL",
        f"wal_autocheckpoint = {MAX_LOG_PAGES}",
        "secure_delete = OFF",
    ):
        connection.execute(f"PRAGMA {pragma}")
    return connection
