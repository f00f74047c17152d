"""The default database: SQLite with a write-ahead log that is synced on demand, and each second."""

import contextlib
import errno
import os
import sqlite3
from collections.abc import Sequence
from pathlib import Path

import trio

from pfsfuse.errors import UserError, fail
from servers.metadata.database import INDEXES, TABLES, Row

RESERVE_BYTES = 8 << 20
CHECKPOINT_S = 1.0
MOST_LOG_PAGES = 16_384


class SqliteDatabase:
    def __init__(self, directory: Path, *, may_create: bool) -> None:
        path = directory / "metadata.db"
        if not (may_create or path.exists()):
            raise UserError(f"{path} is missing; restore it from a backup")
        self._connection = _connect(path)
        self._checkpointer = _connect(path)
        self._cursor = self._connection.cursor()
        self._changed = trio.Event()
        self.begin()
        for table, (columns, key) in TABLES.items():
            # A lone INTEGER key is the row id, which makes the table a plain B-tree of large rows.
            tail = "" if table == "inodes" else "WITHOUT ROWID"
            columns = columns.replace("BIGINT", "INTEGER")
            self.execute(f"CREATE TABLE IF NOT EXISTS {table} ({columns}, PRIMARY KEY ({key})) {tail}")
        for index in INDEXES:
            self.execute(index)
        self.commit()
        self._log = os.open(f"{path}-wal", os.O_RDONLY)
        self._sync_failure: OSError | None = None
        folder = os.open(directory, os.O_RDONLY)
        os.fsync(folder)
        os.close(folder)
        # Given up when the disk fills, so that removing files can still be recorded.
        self._reserve = directory / "reserve"
        self._has_reserve = False
        self._take_reserve(RESERVE_BYTES)

    @property
    def is_full(self) -> bool:
        if not self._has_reserve:
            self._take_reserve(2 * RESERVE_BYTES)
        return not self._has_reserve

    def execute(self, sql: str, parameters: Sequence[object] = ()) -> list[Row]:
        try:
            return self._cursor.execute(sql, parameters).fetchall()
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_FULL:
                raise fail(errno.EIO, f"the metadata database failed: {error}") from error
            self._reserve.unlink(missing_ok=True)
            self._has_reserve = False
            self._changed.set()
            raise fail(errno.ENOSPC, "the metadata server's disk is full") from None

    def begin(self) -> None:
        self.execute("BEGIN")

    def commit(self) -> None:
        self.execute("COMMIT")
        self._changed.set()

    def rollback(self) -> None:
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

    async def run(self) -> None:
        while True:
            await self._changed.wait()
            await trio.sleep(CHECKPOINT_S)
            self._changed = trio.Event()
            await trio.to_thread.run_sync(self._checkpoint)

    def close(self) -> None:
        self._checkpointer.close()
        self._connection.close()
        os.close(self._log)

    def _checkpoint(self) -> None:
        with contextlib.suppress(sqlite3.OperationalError):  # on a full disk the log stays, and is as good
            self._checkpointer.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def _take_reserve(self, free_bytes_needed: int) -> None:
        space = os.statvfs(self._reserve.parent)
        if self._reserve.exists() or space.f_bavail * space.f_frsize >= free_bytes_needed:
            with contextlib.suppress(OSError), self._reserve.open("ab") as file:
                os.posix_fallocate(file.fileno(), 0, RESERVE_BYTES)
                self._has_reserve = True


def _connect(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False, cached_statements=256)
    for pragma in (
        "journal_mode = WAL",
        "synchronous = NORMAL",
        f"wal_autocheckpoint = {MOST_LOG_PAGES}",
        "cache_size = -65536",
    ):
        connection.execute(f"PRAGMA {pragma}")
    return connection
