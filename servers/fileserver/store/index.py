"""The SQLite index: objects, blocks, the bytes of small objects, the journal and the server's own state.

A commit does not wait for the disk. It survives the process at once, and a power cut after `flush`; a
power cut keeps some prefix of the commits.
"""

import contextlib
import errno
import json
import logging
import os
import sqlite3
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pfsfuse.errors import fail
from pfsfuse.protocol.messages.data import BlockInfo
from pfsfuse.servers.fileserver.journal.journal import Entry
from pfsfuse.servers.fileserver.store.fsync_errors import FsyncErrors
from pfsfuse.servers.fileserver.store.would_block import IndexBusy
from pfsfuse.system import syscalls
from pfsfuse.system.files import sync_directory

log = logging.getLogger(__name__)
FILE = "index.db"
PAGE_BYTES = 4096
PAGES_A_COMMIT = 3  # an estimate, which only times the checkpoints
ROW_BYTES = 64  # likewise
MAX_RUNS = 1024
BIAS = 1 << 63  # checksums are unsigned and SQLite's integers are not

SCHEMA = """
CREATE TABLE objects (id INTEGER PRIMARY KEY, generation INTEGER NOT NULL);
CREATE TABLE blocks (
    object INTEGER, block INTEGER, length INTEGER, checksum INTEGER, grant_number INTEGER, counter INTEGER,
    PRIMARY KEY (object, block)
) WITHOUT ROWID;
CREATE TABLE journal (
    sequence INTEGER PRIMARY KEY, object INTEGER, kind INTEGER, position INTEGER, length INTEGER,
    used_bytes INTEGER, data BLOB
);
CREATE TABLE runs (number INTEGER PRIMARY KEY, run INTEGER UNIQUE, survived INTEGER);
CREATE TABLE state (
    sequence INTEGER, used_bytes INTEGER, rebuilding INTEGER, boot TEXT, failed INTEGER, synced INTEGER,
    checkpoints INTEGER
);
"""
# What format version 2 adds: the bytes of an object's block 0, for objects that began small.
PACKED_SCHEMA = "CREATE TABLE IF NOT EXISTS packed (object INTEGER PRIMARY KEY, data BLOB NOT NULL);"
INCREMENTAL = 2  # the value of `PRAGMA auto_vacuum` that lets the file shrink
BLOCK_ROWS = "SELECT block, length, checksum, grant_number, counter FROM blocks WHERE object = ? AND "
PUT_BLOCK = "INSERT OR REPLACE INTO blocks VALUES (?, ?, ?, ?, ?, ?)"
LISTED = "(SELECT value FROM json_each(?))"  # one statement for any number of ids


class IndexDamaged(OSError):
    """SQLite cannot make sense of the file."""

    def __init__(self, directory: Path, cause: object) -> None:
        advice = "start the server with --replace to rebuild it from the other replicas"
        super().__init__(errno.EIO, f"{directory / FILE} is damaged ({cause}); {advice}")


class Summary(NamedTuple):
    """What the index knows of an object."""

    generation: int
    last: BlockInfo | None  # its highest block
    packed: bool  # the bytes of block 0 are in the index


class State(NamedTuple):
    sequence: int  # of the last journal entry ever made
    used_bytes: int
    rebuilding: int
    boot: str  # the kernel's boot id while a server runs; empty after a clean stop
    failed: bool  # an fsync failed
    synced: int  # the sequence up to which the data log is on disk


def create_index(directory: Path, rebuilding: int) -> None:
    """The index appears whole or not at all."""
    draft = directory / f"{FILE}.new"
    for leftover in directory.glob(f"{FILE}*"):
        leftover.unlink()
    with contextlib.closing(sqlite3.connect(draft, isolation_level=None)) as database:
        database.executescript(
            f"PRAGMA page_size = {PAGE_BYTES}; PRAGMA auto_vacuum = {INCREMENTAL};"
            f"PRAGMA synchronous = OFF; BEGIN; {SCHEMA} {PACKED_SCHEMA}"
            f"INSERT INTO state VALUES (0, 0, {rebuilding}, '', 0, 0, 0); COMMIT; PRAGMA journal_mode = WAL;"
        )
    with draft.open("rb") as file:
        os.fsync(file.fileno())
    draft.rename(directory / FILE)
    sync_directory(directory)


class Index:
    """The server's one source of truth: a block exists only if it has a row here.

    Changes are made inside `with index:`, which is one transaction. Errors come out as `OSError`. Call
    it on the loop only, except for the methods from `flush` on, which run in threads. Those that write
    need `held` set, so that the two connections never write at once.
    """

    def __init__(self, directory: Path, fsync_errors: FsyncErrors) -> None:
        self.held = False  # a thread is writing; transactions raise `IndexBusy` meanwhile
        self.commits = self.durable_commits = 0
        self.damage = ""  # the first sign of it since the start
        self._directory, self._fsync_errors = directory, fsync_errors
        try:
            with contextlib.ExitStack() as opened:
                self._database = opened.enter_context(contextlib.closing(_connect(directory / FILE)))
                _upgrade(self._database)
                self._checkpointer = opened.enter_context(contextlib.closing(_connect(directory / FILE)))
                opened.pop_all()
        except sqlite3.Error as error:
            raise self._as_os_error(error) from error
        self._cursor = self._database.cursor()
        self._file = os.open(directory / FILE, os.O_WRONLY)  # closing it would drop SQLite's lock
        self._log = os.open(directory / f"{FILE}-wal", os.O_RDONLY)
        self.log_bytes = os.fstat(self._log).st_size
        sync_directory(directory)

    def close(self) -> None:
        os.close(self._log)
        self._checkpointer.close()
        self._database.close()
        os.close(self._file)

    def __enter__(self) -> None:
        if self.held:
            raise IndexBusy
        self._run("BEGIN IMMEDIATE")

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            if error is None:
                self._run("COMMIT")
                self.commits += 1
                self.log_bytes += PAGES_A_COMMIT * PAGE_BYTES
        finally:
            self._database.rollback()  # does nothing after a commit

    def look_up(self, object_id: int) -> Summary | None:
        """An object of generation 0 has no row in `objects`, and exists only through its blocks."""
        rows = self._run(
            "SELECT * FROM (SELECT block, length, checksum, grant_number, counter,"
            "  EXISTS (SELECT 1 FROM packed WHERE object = ?1)"
            "  FROM blocks WHERE object = ?1 ORDER BY block DESC LIMIT 1) "
            "UNION ALL SELECT NULL, generation, 0, 0, 0, 0 FROM objects WHERE id = ?1",
            (object_id,),
        )
        generation, last, packed = 0, None, False
        for block, number, biased, grant, counter, is_packed in rows:
            if block is None:
                generation = number
            else:
                last, packed = BlockInfo(block, number, biased + BIAS, (grant, counter)), bool(is_packed)
        return Summary(generation, last, packed) if rows else None

    def packed_bytes(self, object_id: int) -> bytes:
        rows = self._run("SELECT CAST(data AS BLOB) FROM packed WHERE object = ?", (object_id,))
        return (rows and rows[0][0]) or b""

    def put_packed(self, objects: dict[int, tuple[BlockInfo, bytes]]) -> None:
        """The row and the bytes of each object's block 0."""
        self._run_many(PUT_BLOCK, [_row(one, info) for one, (info, _) in objects.items()])
        contents = [(one, data) for one, (_, data) in objects.items()]
        self._run_many("INSERT OR REPLACE INTO packed VALUES (?, ?)", contents)
        self.log_bytes += sum([len(data) + 2 * ROW_BYTES for _, data in contents])

    def truncate_packed(self, object_id: int, size: int) -> None:
        if size:
            # The length matters: `substr` of an empty blob, which a punched block has, is NULL.
            cut = "UPDATE packed SET data = substr(data, 1, ?1) WHERE object = ?2 AND length(data) > ?1"
            self._run(cut, (size, object_id))
        else:
            self._run("DELETE FROM packed WHERE object = ?", (object_id,))

    def unused_bytes(self) -> int:
        """Of pages that `vacuum` can give back."""
        if self._run("PRAGMA auto_vacuum")[0][0] != INCREMENTAL:
            return 0
        return int(self._run("PRAGMA freelist_count")[0][0]) * PAGE_BYTES

    def total_bytes(self) -> int:
        """The size of the file once the write-ahead log has been copied into it."""
        return int(self._run("PRAGMA page_count")[0][0]) * PAGE_BYTES

    def preallocate(self) -> None:
        """Take the room that the next checkpoint needs, so that a disk which fills up cannot block it."""
        size = os.fstat(self._file).st_size
        if (growth_bytes := self.total_bytes() - size) > 0:
            syscalls.preallocate(self._file, size, growth_bytes)

    def set_generation(self, object_id: int, generation: int) -> None:
        self._run("INSERT OR REPLACE INTO objects VALUES (?, ?)", (object_id, generation))

    def highest_object(self) -> int:
        both = "SELECT (SELECT max(id) FROM objects), (SELECT max(object) FROM blocks)"
        return max((one for one in self._run(both)[0] if one is not None), default=-1)

    def objects_after(self, after: int, most: int) -> list[int]:
        rows = self._run(
            "WITH RECURSIVE hops (id) AS (SELECT ?1 UNION ALL "
            "  SELECT (SELECT min(object) FROM blocks WHERE object > id) FROM hops WHERE id NOT NULL "
            "  LIMIT ?2 + 1) "
            "SELECT id FROM hops WHERE id > ?1 "
            "UNION SELECT * FROM (SELECT id FROM objects WHERE id > ?1 ORDER BY id LIMIT ?2) "
            "ORDER BY 1 LIMIT ?2",
            (after, most),
        )
        return [object_id for (object_id,) in rows]

    def holdings(self, objects: list[int], max_rows: int) -> dict[int, int] | None:
        """The bytes of each object that exists, or None if they have more rows than that between them."""
        listed = json.dumps(objects)
        rows = self._run(
            "SELECT object, sum(length), count(*) FROM "
            f"(SELECT object, length FROM blocks WHERE object IN {LISTED} LIMIT ?) GROUP BY object",
            (listed, max_rows + 1),
        )
        if sum([count for _, _, count in rows]) > max_rows:
            return None
        held = dict(self._run(f"SELECT id, 0 FROM objects WHERE id IN {LISTED}", (listed,)))
        return held | {object_id: size for object_id, size, _ in rows}

    def remove_objects(self, objects: list[int]) -> None:
        listed = (json.dumps(objects),)
        self._run(f"DELETE FROM objects WHERE id IN {LISTED}", listed)
        self._run(f"DELETE FROM blocks WHERE object IN {LISTED}", listed)
        self.log_bytes += self._cursor.rowcount * ROW_BYTES
        self._run(f"DELETE FROM packed WHERE object IN {LISTED}", listed)
        self.log_bytes += self._cursor.rowcount * ROW_BYTES

    def block_from_end(self, object_id: int, rows: int) -> int:
        """The first block of the object's last so many rows."""
        query = "SELECT block FROM blocks WHERE object = ? ORDER BY block DESC LIMIT 1 OFFSET ?"
        return int(self._run(query, (object_id, rows - 1))[0][0])

    def blocks(self, object_id: int, first: int, end: int) -> list[BlockInfo]:
        query = BLOCK_ROWS + "block >= ? AND block < ? ORDER BY block"
        return _infos(self._run(query, (object_id, first, end)))

    def scattered_blocks(self, object_id: int, blocks: list[int]) -> list[BlockInfo]:
        return _infos(self._run(f"{BLOCK_ROWS} block IN {LISTED}", (object_id, json.dumps(blocks))))

    def put_blocks(self, object_id: int, blocks: Iterable[BlockInfo]) -> None:
        self._run_many(PUT_BLOCK, [_row(object_id, info) for info in blocks])

    def remove_blocks(self, object_id: int, first: int, end: int) -> int:
        """Returns the bytes that they held."""
        which, values = "FROM blocks WHERE object = ? AND block >= ? AND block < ?", (object_id, first, end)
        (held,) = self._run(f"SELECT sum(length) {which}", values)[0]
        if held is not None:
            self._run(f"DELETE {which}", values)
            self.log_bytes += self._cursor.rowcount * ROW_BYTES
        return held or 0

    def append(self, entries: Sequence[Entry], used_bytes: int) -> None:
        """Each entry carries the total in use, which spares every write an update of `state`."""
        rows = []
        for entry in entries:
            rows.append((*entry, used_bytes))
            self.log_bytes += ROW_BYTES + len(entry.data)
        self._run_many(
            "INSERT INTO journal (sequence, object, kind, position, length, data, used_bytes) "
            "VALUES (?, ?, ?, ?, ?, ?, ?)",
            rows,
        )

    def entries(self) -> list[Entry]:
        query = "SELECT sequence, object, kind, position, length, data FROM journal ORDER BY sequence"
        return list(map(Entry._make, self._run(query)))

    def remove_entries(self, sequences: list[int]) -> None:
        """The state must be brought up to date in the same transaction."""
        if sequences and max(sequences) - min(sequences) + 1 == len(sequences):
            self._run("DELETE FROM journal WHERE sequence BETWEEN ? AND ?", (min(sequences), max(sequences)))
        elif sequences:
            self._run(f"DELETE FROM journal WHERE sequence IN {LISTED}", (json.dumps(sequences),))

    def clear(self, sequences: list[int], last_sequence: int, used_bytes: int, synced: int) -> None:
        self.remove_entries(sequences)
        self._run(
            "UPDATE state SET sequence = ?, used_bytes = ?, synced = ?", (last_sequence, used_bytes, synced)
        )

    def set_totals(self, sequence: int, used_bytes: int) -> None:
        """For a change that makes no journal entry to carry them."""
        self._run("UPDATE state SET sequence = ?, used_bytes = ?", (sequence, used_bytes))

    def state(self) -> State:
        state = State(
            *self._run("SELECT sequence, used_bytes, rebuilding, boot, failed, synced FROM state")[0]
        )
        for sequence, used in self._run("SELECT sequence, used_bytes FROM journal ORDER BY 1 DESC LIMIT 1"):
            if sequence > state.sequence:
                return state._replace(sequence=sequence, used_bytes=used)
        return state

    def set_state(self, state: State) -> None:
        self._run(
            "UPDATE state SET sequence = ?, used_bytes = ?, rebuilding = ?, boot = ?, failed = ?, synced = ?",
            state,
        )

    def begin_run(self, run: int, last_sequence: int, intact_up_to: int) -> None:
        """Record how far the earlier runs' writes survived, and add the new run."""
        newest = "(SELECT max(number) FROM runs)"
        self._run(f"UPDATE runs SET survived = ? WHERE number = {newest}", (last_sequence,))
        self._run("UPDATE runs SET survived = ?1 WHERE survived > ?1", (intact_up_to,))
        self._run("INSERT INTO runs (run, survived) VALUES (?, 0)", (run,))
        self._run(f"DELETE FROM runs WHERE number <= {newest} - ?", (MAX_RUNS,))

    def survived(self, run: int) -> int:
        """The sequence up to which an earlier run lost nothing; -1 for an unknown run."""
        rows = self._run("SELECT survived FROM runs WHERE run = ?", (run,))
        return int(rows[0][0]) if rows else -1

    def last_run(self) -> int:
        rows = self._run("SELECT run FROM runs ORDER BY number DESC LIMIT 1")
        return int(rows[0][0]) if rows else 0

    def _run(self, statement: str, values: Sequence[object] = ()) -> list[Any]:
        try:
            return self._cursor.execute(statement, values).fetchall()
        except sqlite3.Error as error:
            raise self._as_os_error(error) from error

    def _run_many(self, statement: str, rows: Sequence[Sequence[object]]) -> None:
        try:
            self._cursor.executemany(statement, rows)
        except sqlite3.Error as error:
            raise self._as_os_error(error) from error

    def _as_os_error(self, error: sqlite3.Error) -> OSError:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_FULL:
            return fail(errno.ENOSPC)
        # SQLITE_ERROR is what a missing table gives, as in a file that was cut to nothing.
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
            damaged = IndexDamaged(self._directory, error)
            self.damage = self.damage or str(damaged.strerror)
            return damaged
        return fail(errno.EIO, f"the file server's index failed: {error}")

    def flush(self, commits: int) -> None:
        """Make the first `commits` durable. Callers that queue here share one fsync."""
        with self._fsync_errors.guard(None):
            if self.durable_commits < commits:
                covered = self.commits
                os.fdatasync(self._log)
                self.durable_commits = covered

    def copy_log(self) -> None:
        """The long part of a checkpoint, beside which the loop goes on writing."""
        self._checkpoint("PRAGMA wal_checkpoint(PASSIVE)")

    def restart_log(self, shrink: bool) -> None:
        """The rest, with `held` set. The first commit to a restarted log fsyncs, so it is made here."""
        self._checkpoint(f"PRAGMA wal_checkpoint({'TRUNCATE' if shrink else 'RESTART'})")
        self._checkpoint("UPDATE state SET checkpoints = checkpoints + 1")
        self.log_bytes = 0

    def vacuum(self, max_bytes: int) -> None:
        """With `held` set. Moves pages off the end of the file, which shrinks at the next checkpoint."""
        self._checkpoint(f"PRAGMA incremental_vacuum({max_bytes // PAGE_BYTES})")
        self.log_bytes += max_bytes

    def _checkpoint(self, statement: str) -> None:
        self._fsync_errors.check()
        try:
            self._checkpointer.executescript(statement)
        except sqlite3.Error as error:
            failure = self._as_os_error(error)
            if error.sqlite_errorcode == sqlite3.SQLITE_IOERR_FSYNC:
                self._fsync_errors.record(failure)
            raise failure from error


def _row(object_id: int, info: BlockInfo) -> tuple[int, ...]:
    return object_id, info.block, info.length, info.checksum - BIAS, *info.version


def _infos(rows: list[Any]) -> list[BlockInfo]:
    return [
        BlockInfo(block, length, biased + BIAS, (grant, counter))
        for block, length, biased, grant, counter in rows
    ]


def _upgrade(database: sqlite3.Connection) -> None:
    """From format version 1. Each step is one transaction, and does nothing if it has been done."""
    database.execute(PACKED_SCHEMA)
    if database.execute("PRAGMA auto_vacuum").fetchall() != [(INCREMENTAL,)]:
        try:
            database.executescript(f"PRAGMA temp_store = FILE; PRAGMA auto_vacuum = {INCREMENTAL}; VACUUM;")
        except sqlite3.Error as error:
            if error.sqlite_errorcode not in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_CANTOPEN):
                raise
            log.warning("the index cannot shrink until a start has room to rewrite it: %s", error)
        database.executescript("PRAGMA temp_store = MEMORY; PRAGMA wal_checkpoint(TRUNCATE);")


def _connect(path: Path) -> sqlite3.Connection:
    # One process owns the file, so its connections need no lock calls and no shared-memory file.
    uri = f"{path.absolute().as_uri()}?vfs=unix-excl"
    database = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
    try:
        database.executescript(
            "PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 0; PRAGMA secure_delete = OFF;"
            "PRAGMA cache_size = -16384; PRAGMA temp_store = MEMORY; SELECT * FROM state;"
        )
    except sqlite3.Error:
        database.close()
        raise
    return database
