"""The default database: SQLite with a write-ahead log that is synced on demand, and each second."""

import contextlib
import errno
import logging
import os
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import trio

from pfsfuse.errors import fail
from pfsfuse.servers.metadata.db.database import BATCH_ROWS, INDEXES, TABLES, Row
from pfsfuse.servers.metadata.db.engines.reserve import LEFT_FREE_BYTES, SLICE_BYTES, Reserve
from pfsfuse.system.files import sync_directory

log = logging.getLogger(__name__)
FILE_NAME = "metadata.db"
RESERVE_BYTES = 8 << 20
RESERVE_BYTES_PER_CLIENT = 1 << 20  # for the changes that it may answer before the server has them
MIN_LOG_BYTES = 2 << 20
MEASURE_ROOM_S = 0.02
CHECKPOINT_S = 1.0
IDLE_S = 2.0
MAX_LOG_PAGES = 16_384
CACHE_KIB = 65_536
FULL = "the metadata server's disk is full"
HOW_TO_RESTORE = "stop the metadata server and run `pfs restore CONFIG`"
Statement = tuple[Callable[..., sqlite3.Cursor], str, Sequence[object]]


class SqliteDatabase:
    """The `Database` in one file of the server's directory. Two things take care here.

    Checkpoints. A thread copies the log into the file, on a second connection, while the first writes.
    Many releases of SQLite corrupt the file if a commit restarts the log just as such a checkpoint begins.
    A commit restarts only a log that is wholly copied. So checkpoints never overlap, none is automatic,
    and one in the thread begins only after a commit that followed the last one's end.

    A full disk. The reserve covers the pages that are still only in the log, and a margin for removals and
    for changes that clients have already answered. `is_full` turns true when that margin cannot be held,
    before any statement fails. A transaction that then meets a full disk is repeated on a slice of it.
    """

    def __init__(self, directory: Path) -> None:
        self.damage = ""
        self._path = directory / FILE_NAME
        self._reserve = Reserve(directory)
        self._margin_bytes = RESERVE_BYTES
        self._is_full, self._measured_at = False, 0.0
        self._checkpointing = threading.Lock()
        self._has_uncopied_pages = False
        self._snapshots: set[SqliteSnapshot] = set()
        self._transaction: list[Statement] = []  # its statements so far
        self._changed = trio.Event()
        self._sync_failure: OSError | None = None
        if self._reserve.free_bytes() < SLICE_BYTES:  # opening creates the log
            self._reserve.release()
        try:
            self._connection = _connect(self._path)
            self._checkpointer = _connect(self._path)
        except sqlite3.Error as error:
            raise _failure(error) from error
        self._connection.execute("PRAGMA busy_timeout = 0")  # a checkpoint must not wait for a snapshot
        self._cursor = self._connection.cursor()
        self._execute, self._execute_many = self._cursor.execute, self._cursor.executemany
        self.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
        self._create_missing()
        self._page_bytes: int = self.execute("PRAGMA page_size")[0][0]
        self._log = os.open(f"{self._path}-wal", os.O_RDONLY)
        sync_directory(directory)
        self._count_clients()
        self._measure_room()

    @property
    def is_full(self) -> bool:
        # No refusal rests on an old measurement: somebody may have made room just now.
        if self._is_full or time.monotonic() > self._measured_at + MEASURE_ROOM_S:
            with contextlib.suppress(OSError):  # the caller's own statement reports a damaged database
                self._measure_room()
        return self._is_full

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
        return SqliteSnapshot(self._path, self._snapshots, self._note_failure)

    async def run(self) -> None:
        while True:
            with trio.move_on_after(IDLE_S) as pause:
                await self._changed.wait()
            if pause.cancelled_caught:
                await self._empty_idle_log()
                await self._changed.wait()
            await trio.sleep(CHECKPOINT_S)
            self._changed = trio.Event()
            # On a full disk the log stays, and is as good. Damage is noted where it is met.
            with contextlib.suppress(OSError):
                await self._checkpoint_in_background()
                self._count_clients()
                self._measure_room()

    def close(self) -> None:
        self._checkpointer.close()
        self._connection.close()
        os.close(self._log)

    def _create_missing(self) -> None:
        self.begin()
        for table, (columns, key) in TABLES.items():
            # A lone INTEGER key is the row id, which makes the table a plain B-tree of large rows.
            tail = "" if table in ("inodes", "changes") else "WITHOUT ROWID"
            columns = columns.replace("BIGINT", "INTEGER")
            self.execute(f"CREATE TABLE IF NOT EXISTS {table} ({columns}, PRIMARY KEY ({key})) {tail}")
        for index, columns in INDEXES.items():
            self.execute(f"CREATE INDEX IF NOT EXISTS {index} ON {columns}")
        self.commit()

    async def _checkpoint_in_background(self) -> None:
        await self._between_transactions()
        self.execute(f"PRAGMA user_version = {time.monotonic_ns() & 0x7FFF_FFFF}")  # a commit of one page
        self._has_uncopied_pages = True
        if await trio.to_thread.run_sync(self._copy_log) > MAX_LOG_PAGES:
            # Under steady writes the thread never catches up, so the log would never restart.
            await self._between_transactions()
            self._checkpoint_now("PASSIVE")

    async def _empty_idle_log(self) -> None:
        """Its frames straddle pages. So once those have left the page cache, each commit that reused them
        would wait for the disk to read them. A full disk keeps the log, which is room for removals."""
        await self._between_transactions()
        if self._log_bytes() > MIN_LOG_BYTES and not self._is_full:
            self._checkpoint_now("TRUNCATE")

    def _copy_log(self) -> int:
        """Runs in the thread. Returns the length of the log, in pages."""
        with self._checkpointing, contextlib.suppress(sqlite3.Error):
            if self._has_uncopied_pages:  # or the loop has made a checkpoint since that commit
                self._has_uncopied_pages = False
                return int(self._checkpointer.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()[0][1])
        return 0

    def _checkpoint_now(self, mode: str) -> None:
        """On the writing connection, which no commit can race with."""
        with self._checkpointing, contextlib.suppress(sqlite3.Error):
            self._has_uncopied_pages = False
            self._execute(f"PRAGMA wal_checkpoint({mode})").fetchall()

    async def _between_transactions(self) -> None:
        while self._connection.in_transaction:
            await trio.sleep(0.001)

    def _count_clients(self) -> None:
        clients = self.execute("SELECT count(*) FROM clients")[0][0]
        self._margin_bytes = RESERVE_BYTES + clients * RESERVE_BYTES_PER_CLIENT

    def _measure_room(self) -> None:
        self._is_full = self._lacks_room()
        if self._is_full and not self._connection.in_transaction and self._log_bytes() > MIN_LOG_BYTES:
            self._reserve.release(self._uncopied_growth_bytes())
            self._checkpoint_now("TRUNCATE")
            self._is_full = self._lacks_room()
        self._measured_at = time.monotonic()

    def _lacks_room(self) -> bool:
        reserve, growth_bytes = self._reserve, self._uncopied_growth_bytes()
        if not growth_bytes + self._margin_bytes <= reserve.size <= 2 * (growth_bytes + self._margin_bytes):
            reserve.resize(growth_bytes + self._margin_bytes)
        disk_bytes = reserve.size + reserve.free_bytes() - LEFT_FREE_BYTES - growth_bytes
        if disk_bytes >= self._margin_bytes:
            return False
        # The file never shrinks, so the room that removing files makes is inside it. The log cannot use it.
        spare_bytes: int = self.execute("PRAGMA freelist_count")[0][0] * self._page_bytes
        return disk_bytes < MIN_LOG_BYTES or disk_bytes + spare_bytes < self._margin_bytes

    def _uncopied_growth_bytes(self) -> int:
        """By how much the next checkpoint makes the file longer."""
        pages: int = self.execute("PRAGMA page_count")[0][0]
        return max(pages * self._page_bytes - self._path.stat().st_size, 0)

    def _log_bytes(self) -> int:
        return os.fstat(self._log).st_size

    def _retry(self, error: sqlite3.Error, failed: Statement) -> list[Row]:
        """A full disk undoes the whole transaction. Make room and repeat it, since it may be an `rm`."""
        count = 0  # the first try only uses the log's own space again
        while self._is_out_of_space(error):
            self._measured_at = 0.0
            self._connection.rollback()
            for snapshot in list(self._snapshots):  # each keeps the log from being used again
                snapshot.close()
            if count and not self._reserve.release(count):
                raise fail(errno.ENOSPC, FULL) from error
            count = 2 * count or SLICE_BYTES
            self._checkpoint_now("RESTART")
            try:
                for run, sql, parameters in *self._transaction, failed:
                    rows = run(sql, parameters).fetchall()
                return rows
            except sqlite3.Error as again:
                error = again
        raise self._note_failure(error) from error

    def _is_out_of_space(self, error: sqlite3.Error) -> bool:
        code = _code(error)
        return code == sqlite3.SQLITE_FULL or (
            code == sqlite3.SQLITE_IOERR_WRITE and self._reserve.is_over_quota()
        )

    def _note_failure(self, error: sqlite3.Error) -> OSError:
        failure = _failure(error)
        if _is_damage(error) and not self.damage:
            self.damage = failure.strerror or ""
            log.error("%s", self.damage)
        return failure


class SqliteSnapshot:
    """A read transaction on a connection of its own. A full disk closes it under its reader."""

    def __init__(
        self, path: Path, open_snapshots: set["SqliteSnapshot"], failure: Callable[[sqlite3.Error], OSError]
    ) -> None:
        self._open_snapshots, self._failure = open_snapshots, failure
        self._reading = threading.Lock()
        try:
            self._connection = _connect(path)
            self._cursor = self._connection.execute("BEGIN")
        except sqlite3.Error as error:
            raise failure(error) from error
        open_snapshots.add(self)

    def batches(self, sql: str) -> Iterator[list[Row]]:
        rows = self._read(sql)
        while rows:
            yield rows
            rows = self._read(None)

    def close(self) -> None:
        with self._reading:
            if self in self._open_snapshots:
                self._open_snapshots.remove(self)
                self._cursor.close()
                self._connection.close()

    def _read(self, sql: str | None) -> list[Row]:
        with self._reading:
            if self not in self._open_snapshots:
                raise fail(errno.ENOSPC, FULL)
            try:
                if sql:
                    self._cursor.execute(sql)
                return self._cursor.fetchmany(BATCH_ROWS)
            except sqlite3.Error as error:
                raise self._failure(error) from error


def next_id_in(directory: Path) -> int:
    """Of a database that is not in use. 0 if it cannot tell: the database may be damaged."""
    try:
        with contextlib.closing(
            sqlite3.connect(f"{(directory / FILE_NAME).as_uri()}?mode=ro", uri=True)
        ) as old:
            return int(old.execute("SELECT max(value) FROM counters WHERE name = 'ids'").fetchone()[0] or 0)
    except sqlite3.Error:
        return 0


def _code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0)


def _is_damage(error: sqlite3.Error) -> bool:
    return _code(error) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def _failure(error: sqlite3.Error) -> OSError:
    if _code(error) == sqlite3.SQLITE_FULL:
        return fail(errno.ENOSPC, FULL)
    if _is_damage(error):
        return fail(errno.EIO, f"the metadata database is damaged ({error}); {HOW_TO_RESTORE}")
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
        "wal_autocheckpoint = 0",
        "secure_delete = OFF",
    ):
        connection.execute(f"PRAGMA {pragma}")
    return connection
