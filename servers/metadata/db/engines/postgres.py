"""PostgreSQL as the database. The only module that imports psycopg. See docs/failover.md."""

import contextlib
import errno
import functools
import secrets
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
MAX_SILENCE_LEASES = 1 / 3  # below the half after which clients look for another server
BEATS_PER_SILENCE = 5
EVICT = """
    SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND granted AND classid::bigint = ? AND objid::bigint = ? AND objsubid = 2
    AND datname = current_database() AND wait_event_type = 'Client'
    AND state_change < clock_timestamp() - make_interval(secs => ?)
"""
# If the term has ended, the division fails and the COMMIT is not run. Otherwise the row's lock makes a
# successor wait until the commit is done.
COMMIT_IN_TERM = "SELECT 1 / count(*) FROM (SELECT FROM active WHERE term = {} FOR SHARE) ours; COMMIT"
DEPOSED = "another metadata server has taken over"


class PostgresDatabase:
    """The `Database` in a schema of PostgreSQL, which also decides which metadata server is the active one.

    Safety rests on the one row of the table `active`. A server takes over by writing a new random term
    there, and each transaction that writes checks for its own term as it commits.

    When to take over is a separate matter. On a direct connection the active server holds an advisory
    lock, which ends with its session. Through a pooler no session is the server's own, so it renews an
    expiry time in the row instead, and keeps no state in PostgreSQL between two transactions.

    `on_lost` is called, and must not return, when the connection or the term ends: nothing that the
    process remembers is true any longer.
    """

    is_full = False
    damage = ""

    def __init__(self, config: Config, on_lost: Callable[[str], NoReturn]) -> None:
        self._config, self.on_lost = config, on_lost
        self._lock = LOCK_CLASS, zlib.crc32(config.cluster.encode()) >> 1
        self._silence_s = config.lease_s * MAX_SILENCE_LEASES
        self._connection = _connect(config)
        self._cursor = self._connection.cursor(binary=True)
        self._term = 0  # until it has taken over
        self._trusted_until = 0.0
        self._in_transaction = self._has_begun = self._has_written = False
        [(backend, durability)] = self._run("SELECT pg_backend_pid(), current_setting('synchronous_commit')")
        self._is_pooled = backend != self._connection.info.backend_pid  # a pooler makes up the latter
        settings = [
            f"search_path = {SCHEMA}",
            "enable_seqscan = off",  # a plan that was made for a tiny table is kept while it grows
            "jit = off",
            # Anything weaker can lose an acknowledged change when PostgreSQL itself fails over.
            f"synchronous_commit = {'remote_apply' if durability == 'remote_apply' else 'on'}",
        ]
        if self._is_pooled:
            settings.append(f"idle_in_transaction_session_timeout = {max(int(self._silence_s * 1000), 1)}")
            self._begin = "; ".join(["BEGIN", *(f"SET LOCAL {setting}" for setting in settings)])
        else:
            self._begin = "BEGIN"
            self._run_script("; ".join(f"SET {setting}" for setting in settings))
            self._connection.prepare_threshold = 1

    def holds_file_system(self) -> bool:
        """Refuses another cluster's, or a newer format."""
        if not self._relations():
            return False
        [(cluster, version)] = self.execute("SELECT cluster, format_version FROM identity")
        if cluster != self._config.cluster:
            raise UserError(f"the PostgreSQL database belongs to another cluster: {cluster!r}")
        if version > FORMAT_VERSION:
            raise UserError(f"the PostgreSQL database has format version {version}; upgrade pfsfuse")
        return True

    def take_lock(self) -> bool:
        """Become the active server, unless another is. Brings existing tables to this format as it does."""
        if not (self._is_pooled or self._try_lock("pg_try_advisory_lock")):
            return False
        self.begin()
        try:
            won = (not self._is_pooled or self._try_lock("pg_try_advisory_xact_lock")) and self._take_over()
        except BaseException:
            self.rollback()
            raise
        if not won:
            self.rollback()
            if not self._is_pooled:
                self.execute("SELECT pg_advisory_unlock(?::int, ?::int)", self._lock)
            return False
        self.commit()
        time.sleep(2 * TRUSTED_S)
        return True

    def evict_silent_holder(self) -> bool:
        """End the session of a server that has kept PostgreSQL waiting, also inside a transaction."""
        return bool(self.execute(EVICT, (*self._lock, self._silence_s)))

    def set_aside(self, suffix: str) -> str:
        """Inside a transaction, before `create_tables`. Returns the new name of the schema."""
        name = f"{SCHEMA}_{suffix}"
        if self._is_pooled:  # a restore may be slow, and what it holds keeps the servers out anyway
            self.execute("SET LOCAL idle_in_transaction_session_timeout = '10min'")
        if not self.execute("SELECT 1 FROM active WHERE term = ? FOR UPDATE", (self._term,)):
            self.on_lost(DEPOSED)
        self.execute(f"ALTER SCHEMA {SCHEMA} RENAME TO {name}")
        return name

    def create_tables(self) -> None:
        """Inside a transaction, after `take_lock`."""
        if not self.execute("SELECT 1 FROM pg_namespace WHERE nspname = ?", (SCHEMA,)):
            self.execute(f"CREATE SCHEMA {SCHEMA}")
        self.execute("CREATE TABLE identity (cluster TEXT, format_version BIGINT)")
        self.execute("INSERT INTO identity VALUES (?, ?)", (self._config.cluster, FORMAT_VERSION))
        self._take_over()

    def execute(self, sql: str, parameters: Sequence[object] = ()) -> list[Row]:
        writes = not sql.lstrip().startswith(("SELECT", "SHOW"))
        if self._in_transaction:
            self._join_transaction(writes)
            return self._run(sql, parameters)
        if not (writes or self._is_pooled):
            return self._run(sql, parameters)
        self.begin()
        try:
            rows = self.execute(sql, parameters)
            self.commit()
        except OSError:
            self.rollback()
            raise
        return rows

    def execute_many(self, sql: str, rows: Sequence[Sequence[object]]) -> None:
        if len(rows) < 2 or self._is_pooled or not self._in_transaction:
            for row in rows:  # psycopg prepares what it pipelines, which a pooler cannot follow
                self.execute(sql, row)
            return
        self._join_transaction(writes=True)
        try:
            self._cursor.executemany(_translated(sql), rows)
        except psycopg.Error as error:
            self._fail(error)

    def begin(self) -> None:
        self._in_transaction = True  # BEGIN waits for the first statement: many transactions have none

    def commit(self) -> None:
        sent_at, is_fenced = lease_clock(), self._has_written and self._term
        self._end(COMMIT_IN_TERM.format(self._term) if is_fenced else "COMMIT")
        if is_fenced:
            self._trusted_until = sent_at + TRUSTED_S

    def rollback(self) -> None:
        if not self._connection.closed:
            self._end("ROLLBACK")

    def sync(self) -> None:
        """Every commit has waited for PostgreSQL's disk."""

    def check_authority(self) -> None:
        # However late the answer comes, the term was ours after all that is about to be said was decided.
        if (sent_at := lease_clock()) >= self._trusted_until:
            if not self.execute("SELECT 1 FROM active WHERE term = ?", (self._term,)):
                self.on_lost(DEPOSED)
            self._trusted_until = sent_at + TRUSTED_S

    def snapshot(self) -> "PostgresSnapshot":
        return PostgresSnapshot(self._config)

    async def run(self) -> None:
        while True:
            await trio.sleep(self._silence_s / BEATS_PER_SILENCE)
            with contextlib.suppress(OSError):
                if self._is_pooled:
                    self._set_expiry(self._silence_s)
                self.check_authority()

    def close(self) -> None:
        if self._is_pooled and self._term and not self._in_transaction:
            with contextlib.suppress(psycopg.Error):  # so that a standby need not wait
                query = f"UPDATE {SCHEMA}.active SET expires = NULL WHERE term = %s"
                self._connection.execute(query, (self._term,))
        self._connection.close()

    def _try_lock(self, function: str) -> bool:
        return bool(self.execute(f"SELECT {function}(?::int, ?::int)", self._lock)[0][0])

    def _take_over(self) -> bool:
        """Inside a transaction. Fails only while the term of a server behind a pooler lasts."""
        if not (present := self._relations()):
            return True  # `create_tables` follows, which only one server can complete
        if "active" not in present:
            self.execute("CREATE TABLE active (term BIGINT, expires TIMESTAMPTZ)")
            self.execute("INSERT INTO active VALUES (0, NULL)")
        term = 1 + secrets.randbits(62)
        vacant = "expires IS NULL OR expires < clock_timestamp()"
        if not self.execute(
            f"UPDATE active SET term = ?, expires = NULL WHERE {vacant} RETURNING 1", (term,)
        ):
            return False
        self._term = term
        if self._is_pooled:
            self._set_expiry(self._config.lease_s)  # starting takes longer than one beat
        self.execute("UPDATE identity SET format_version = ? WHERE format_version < ?", (FORMAT_VERSION,) * 2)
        for table, (columns, key) in TABLES.items():
            if table not in present:
                self.execute(
                    f"CREATE TABLE {table} ({columns.replace('BLOB', 'BYTEA')}, PRIMARY KEY ({key}))"
                )
        for index, columns in INDEXES.items():
            if index not in present:
                self.execute(f"CREATE INDEX {index} ON {columns}")
        return True

    def _set_expiry(self, after_s: float) -> None:
        query = "UPDATE active SET expires = clock_timestamp() + make_interval(secs => ?) WHERE term = ?"
        self.execute(query, (after_s, self._term))

    def _relations(self) -> set[str]:
        query = "SELECT relname::text FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace"
        return {name for (name,) in self.execute(f"{query} WHERE nspname = ?", (SCHEMA,))}

    def _join_transaction(self, writes: bool) -> None:
        self._has_written |= writes
        if not self._has_begun:
            self._has_begun = True
            self._run_script(self._begin)

    def _end(self, script: str) -> None:
        self._in_transaction = self._has_begun = self._has_written = False
        if self._connection.info.transaction_status != psycopg.pq.TransactionStatus.IDLE:
            self._run_script(script)

    def _run(self, sql: str, parameters: Sequence[object] = ()) -> list[Row]:
        try:
            cursor = self._cursor.execute(_translated(sql), parameters)
            return cursor.fetchall() if cursor.rownumber is not None else []
        except psycopg.Error as error:
            self._fail(error)

    def _run_script(self, script: str) -> None:
        """Several statements in one round trip."""
        try:
            self._connection.execute(script.encode(), prepare=False)
        except psycopg.errors.DivisionByZero:
            self._connection.close()
            self.on_lost(DEPOSED)
        except psycopg.Error as error:
            self._fail(error)

    def _fail(self, error: psycopg.Error) -> NoReturn:
        if self._connection.closed or error.diag.severity_nonlocalized in ("FATAL", "PANIC"):
            self.on_lost(_cause(error))
        raise _failure(error) from error


class PostgresSnapshot:
    """One read-only transaction on a connection of its own."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._connection: psycopg.Connection[Row] | None = None

    def batches(self, sql: str) -> Iterator[list[Row]]:
        try:
            if self._connection is None:
                self._connection = _connect(self._config)
                self._connection.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
                self._connection.execute(f"SET LOCAL search_path = {SCHEMA}")
                # A frozen server's snapshot must not hold up PostgreSQL's vacuum for ever.
                self._connection.execute("SET LOCAL idle_in_transaction_session_timeout = '10min'")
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
        return psycopg.connect(autocommit=True, prepare_threshold=None, **options)
    except psycopg.Error as error:
        raise fail(errno.EIO, f"cannot reach PostgreSQL: {_cause(error)}") from None


@functools.lru_cache(maxsize=512)
def _translated(sql: str) -> bytes:
    return sql.replace("%", "%%").replace("?", "%s").encode()


def _cause(error: psycopg.Error) -> str:
    return str(error).partition("\n")[0]


def _failure(error: psycopg.Error) -> OSError:
    if isinstance(error, psycopg.errors.DiskFull):
        return fail(errno.ENOSPC, "PostgreSQL's disk is full")
    return fail(errno.EIO, f"the metadata database failed: {_cause(error)}")
