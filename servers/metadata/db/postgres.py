"""PostgreSQL as the database. The only module that imports psycopg.

The active server holds an advisory lock in the one session through which it makes every change. The lock
ends with that session, so a server that has lost it can commit nothing. See docs/failover.md.
"""

import contextlib
import errno
import functools
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import psycopg
import trio
from psycopg.conninfo import conninfo_to_dict

from pfsfuse.config import Config
from pfsfuse.errors import UserError, fail
from pfsfuse.servers.metadata.db.database import BATCH_ROWS, FORMAT_VERSION, INDEXES, TABLES, Row
from pfsfuse.system.files import lease_clock

SCHEMA = "pfsfuse"
LOCK_CLASS = int.from_bytes(b"pfs1")
TRUSTED_S = 0.05  # for so long an answer proves that nobody else serves: a successor waits twice that
SILENT_SHARE_OF_LEASE = 1 / 3  # below the half after which clients look for another server
BEATS_PER_SILENCE = 5
EVICT = """
    SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND granted AND classid::bigint = ? AND objid::bigint = ? AND objsubid = 2
    AND datname = current_database() AND wait_event_type = 'Client'
    AND state_change < clock_timestamp() - make_interval(secs => ?)
"""


class PostgresDatabase:
    """`on_lost` is called, and must not return, when the session ends: nothing in memory is true then."""

    is_full = False

    def __init__(self, config: Config, on_lost: Callable[[str], NoReturn]) -> None:
        self._config, self.on_lost = config, on_lost
        self._lock = LOCK_CLASS, zlib.crc32(config.cluster.encode()) >> 1
        self._silence_s = config.lease_s * SILENT_SHARE_OF_LEASE
        self._connection = _connect(config)
        self._cursor = self._connection.cursor(binary=True)
        self._trusted_until = 0.0
        self._must_begin = False
        # A plan that was made for a table while it was tiny is kept while it grows.
        self.execute("SET enable_seqscan = off")
        self.execute("SET jit = off")
        if self.execute("SHOW synchronous_commit") == [("off",)]:
            self.execute("SET synchronous_commit = on")

    def holds_file_system(self) -> bool:
        """Refuses another cluster's, or a newer format."""
        if not self.execute("SELECT 1 FROM pg_tables WHERE schemaname = ? LIMIT 1", (SCHEMA,)):
            return False
        [(cluster, version)] = self.execute("SELECT cluster, format_version FROM identity")
        if cluster != self._config.cluster:
            raise UserError(f"the PostgreSQL database belongs to another cluster: {cluster!r}")
        if version > FORMAT_VERSION:
            raise UserError(f"the PostgreSQL database has format version {version}; upgrade pfsfuse")
        return True

    def take_lock(self) -> bool:
        if not self.execute("SELECT pg_try_advisory_lock(?::int, ?::int)", self._lock)[0][0]:
            return False
        time.sleep(2 * TRUSTED_S)
        return True

    def evict_silent_holder(self) -> bool:
        """End the session of a server that has kept PostgreSQL waiting, also inside a transaction."""
        return bool(self.execute(EVICT, (*self._lock, self._silence_s)))

    def set_aside(self, suffix: str) -> str:
        """Inside a transaction. Returns the new name of the schema."""
        name = f"{SCHEMA}_{suffix}"
        self.execute(f"ALTER SCHEMA {SCHEMA} RENAME TO {name}")
        return name

    def create_tables(self) -> None:
        """Inside a transaction."""
        if not self.execute("SELECT 1 FROM pg_namespace WHERE nspname = ?", (SCHEMA,)):
            self.execute(f"CREATE SCHEMA {SCHEMA}")
        self.execute("CREATE TABLE identity (cluster TEXT, format_version BIGINT)")
        self.execute("INSERT INTO identity VALUES (?, ?)", (self._config.cluster, FORMAT_VERSION))
        self._create_missing()

    def upgrade(self) -> None:
        """Bring an existing file system to this format, in one transaction. The caller holds the lock."""
        self.begin()
        self._create_missing()
        self.execute("UPDATE identity SET format_version = ? WHERE format_version < ?", (FORMAT_VERSION,) * 2)
        self.commit()

    def _create_missing(self) -> None:
        # Looking first takes no lock on a table, and needs no right to create one.
        query = "SELECT relname::text FROM pg_class WHERE relnamespace = ?::regnamespace"
        present = {name for (name,) in self.execute(query, (SCHEMA,))}
        for table, (columns, key) in TABLES.items():
            if table not in present:
                columns = columns.replace("BLOB", "BYTEA")
                self.execute(f"CREATE TABLE {table} ({columns}, PRIMARY KEY ({key}))")
        for index, columns in INDEXES.items():
            if index not in present:
                self.execute(f"CREATE INDEX {index} ON {columns}")

    def execute(self, sql: str, parameters: Sequence[object] = ()) -> list[Row]:
        if self._must_begin:
            self._must_begin = False
            self.execute("BEGIN")
        sent_at = lease_clock()
        try:
            cursor = self._cursor.execute(_translated(sql), parameters)
            rows = cursor.fetchall() if cursor.rownumber is not None else []
        except psycopg.Error as error:
            self._fail(error)
        self._trusted_until = sent_at + TRUSTED_S
        return rows

    def execute_many(self, sql: str, rows: Sequence[Sequence[object]]) -> None:
        if len(rows) < 2:  # a pipeline costs more than it saves
            for row in rows:
                self.execute(sql, row)
            return
        if self._must_begin:
            self._must_begin = False
            self.execute("BEGIN")
        try:
            self._cursor.executemany(_translated(sql), rows)  # pipelined by psycopg
        except psycopg.Error as error:
            self._fail(error)

    def _fail(self, error: psycopg.Error) -> NoReturn:
        if self._connection.closed or error.diag.severity_nonlocalized in ("FATAL", "PANIC"):
            self.on_lost(_cause(error))
        raise _failure(error) from error

    def begin(self) -> None:
        self._must_begin = True  # many transactions turn out to have no statement

    def commit(self) -> None:
        self._end("COMMIT")

    def rollback(self) -> None:
        self._end("ROLLBACK")

    def sync(self) -> None:
        """Every commit has waited for PostgreSQL's disk."""

    def check_authority(self) -> None:
        # However late the answer comes, the lock was held after all that is about to be said was decided.
        if lease_clock() >= self._trusted_until:
            self.execute("SELECT 1")

    def snapshot(self) -> "PostgresSnapshot":
        return PostgresSnapshot(self._config)

    async def run(self) -> None:
        while True:
            await trio.sleep(self._silence_s / BEATS_PER_SILENCE)
            with contextlib.suppress(OSError):
                self.check_authority()

    def close(self) -> None:
        self._connection.close()

    def _end(self, statement: str) -> None:
        self._must_begin = False
        if self._connection.info.transaction_status != psycopg.pq.TransactionStatus.IDLE:
            self.execute(statement)


class PostgresSnapshot:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._connection: psycopg.Connection[Row] | None = None

    def batches(self, sql: str) -> Iterator[list[Row]]:
        try:
            if self._connection is None:
                self._connection = _connect(self._config)
                self._connection.prepare_threshold = None  # the cursor's name is used again
                # A frozen server's snapshot must not hold up PostgreSQL's vacuum for ever.
                self._connection.execute("SET idle_in_transaction_session_timeout = '10min'")
                self._connection.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
            run = self._connection.execute
            run("CLOSE ALL")
            run(f"DECLARE batches NO SCROLL CURSOR FOR {sql}")
            while rows := run(f"FETCH {BATCH_ROWS} FROM batches").fetchall():
                yield rows
        except psycopg.Error as error:
            raise _failure(error) from error

    def close(self) -> None:
        if self._connection:
            self._connection.close()


def _connect(config: Config) -> psycopg.Connection[Row]:
    try:
        given = conninfo_to_dict(config.database or "")
    except psycopg.Error:
        raise UserError("database is not a valid PostgreSQL URL") from None  # the error quotes the password
    options: dict[str, Any] = {
        "application_name": "pfsfuse",
        "client_encoding": "UTF8",
        "target_session_attrs": "read-write",
        "connect_timeout": 5,
        "keepalives_idle": 5,
        "keepalives_interval": 2,
        "tcp_user_timeout": int(config.lease_s * 1000),
        **given,
    }
    try:
        connection = psycopg.connect(autocommit=True, prepare_threshold=1, **options)
        connection.execute(f"SET search_path = {SCHEMA}")
    except psycopg.Error as error:
        raise fail(errno.EIO, f"cannot reach PostgreSQL: {_cause(error)}") from None
    return connection


@functools.lru_cache(maxsize=512)
def _translated(sql: str) -> bytes:
    return sql.replace("%", "%%").replace("?", "%s").encode()


def _cause(error: psycopg.Error) -> str:
    return str(error).partition("\n")[0]


def _failure(error: psycopg.Error) -> OSError:
    if isinstance(error, psycopg.errors.DiskFull):
        return fail(errno.ENOSPC, "PostgreSQL's disk is full")
    return fail(errno.EIO, f"the metadata database failed: {_cause(error)}")
