"""The SQLite index: objects, blocks, the journal and the server's own state.

A commit does not wait for the disk. It survives the process at once, and a power cut after `flush`; a
power cut keeps some prefix of the commits.
"""

import contextlib
import errno
import json
import os
import sqlite3
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from pfsfuse.errors import fail
from pfsfuse.protocol.messages.data import BlockInfo
from pfsfuse.servers.fileserver.journal.journal import Entry
from pfsfuse.servers.fileserver.store.fsync_errors import FsyncErrors
from pfsfuse.servers.fileserver.store.would_block import IndexBusy
from pfsfuse.system.files import sync_directory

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
BLOCK_ROWS = "SELECT block, length, checksum, grant_number, counter FROM blocks WHERE object = ? AND "
LISTED = "(SELECT value FROM json_each(?))"  # one statement for any number of ids


class State(NamedTuple):
    sequence: int  # of the last journal entry ever made
    used_bytes: int
    rebuilding: int
    boot: str  # the kernel's boot id while a server runs; empty after a clean stop
    failed: bool  # an fsync failed
    synced: int  # the sequence up to which the side log is on disk


def create_index(directory: Path, rebuilding: int) -> None:
    """The index appears whole or not at all."""
    draft = directory / f"{FILE}.new"
    for leftover in directory.glob(f"{FILE}*"):
        leftover.unlink()
    with contextlib.closing(sqlite3.connect(draft, isolation_level=None)) as database:
        database.executescript(
            f"PRAGMA page_size = {PAGE_BYTES}; PRAGMA synchronous = OFF; BEGIN; {SCHEMA}"
            f"INSERT INTO state VALUES (0, 0, {rebuilding}, '', 0, 0, 0); COMMIT; PRAGMA journal_mode = WAL;"
        )
    with draft.open("rb") as file:
        os.fsync(file.fileno())
    draft.rename(directory / FILE)
    sync_directory(directory)


class Index:
    """For the loop alone, but for `flush` and the two checkpoint steps."""

    def __init__(self, directory: Path, flushes: FsyncErrors) -> None:
        self.held = False  # by `restart_log`; nothing else may write meanwhile
        self.commits = self.durable_commits = 0
        self._flushes = flushes
        self._database = _connect(directory / FILE)
        self._checkpointer = _connect(directory / FILE)
        self._cursor = self._database.cursor()
        self._run = self._cursor.execute
        self._log = os.open(directory / f"{FILE}-wal", os.O_RDONLY)
        self.log_bytes = os.fstat(self._log).st_size
        sync_directory(directory)

    def close(self) -> None:
        os.close(self._log)
        self._checkpointer.close()
        self._database.close()

    def __enter__(self) -> None:
        """Begin a transaction. Every change below is made inside one."""
        if self.held:
            raise IndexBusy
        self._run("BEGIN IMMEDIATE")

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            try:
                self._run("COMMIT")
            except sqlite3.Error as failure:
                error = failure
            else:
                self.commits += 1
                self.log_bytes += PAGES_A_COMMIT * PAGE_BYTES
                return
        self._database.rollback()
        if isinstance(error, sqlite3.Error):
            raise _as_os_error(error) from error

    def look_up(self, object_id: int) -> tuple[int | None, int | None]:
        """The generation and the last block. An object of generation 0 has only its blocks' rows."""
        generation, last_block = self._run(
            "SELECT (SELECT generation FROM objects WHERE id = ?1), "
            "(SELECT max(block) FROM blocks WHERE object = ?1)",
            (object_id,),
        ).fetchone()
        return generation, last_block

    def set_generation(self, object_id: int, generation: int) -> None:
        self._run("INSERT OR REPLACE INTO objects VALUES (?, ?)", (object_id, generation))

    def highest_object(self) -> int:
        both = "SELECT (SELECT max(id) FROM objects), (SELECT max(object) FROM blocks)"
        return max((one for one in self._run(both).fetchone() if one is not None), default=-1)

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
        ).fetchall()
        if sum([count for _, _, count in rows]) > max_rows:
            return None
        held = dict(self._run(f"SELECT id, 0 FROM objects WHERE id IN {LISTED}", (listed,)).fetchall())
        return held | {object_id: size for object_id, size, _ in rows}

    def remove_objects(self, objects: list[int]) -> None:
        listed = (json.dumps(objects),)
        self._run(f"DELETE FROM objects WHERE id IN {LISTED}", listed)
        self._run(f"DELETE FROM blocks WHERE object IN {LISTED}", listed)
        self.log_bytes += self._cursor.rowcount * ROW_BYTES

    def block_from_end(self, object_id: int, rows: int) -> int:
        """The first block of the object's last so many rows."""
        query = "SELECT block FROM blocks WHERE object = ? ORDER BY block DESC LIMIT 1 OFFSET ?"
        return int(self._run(query, (object_id, rows - 1)).fetchone()[0])

    def blocks(self, object_id: int, first: int, end: int) -> list[BlockInfo]:
        query = BLOCK_ROWS + "block >= ? AND block < ? ORDER BY block"
        return _infos(self._run(query, (object_id, first, end)))

    def scattered_blocks(self, object_id: int, blocks: list[int]) -> list[BlockInfo]:
        return _infos(self._run(f"{BLOCK_ROWS} block IN {LISTED}", (object_id, json.dumps(blocks))))

    def put_blocks(self, object_id: int, blocks: Iterable[BlockInfo]) -> None:
        self._cursor.executemany(
            "INSERT OR REPLACE INTO blocks VALUES (?, ?, ?, ?, ?, ?)",
            [(object_id, info.block, info.length, info.checksum - BIAS, *info.version) for info in blocks],
        )

    def remove_blocks(self, object_id: int, first: int, end: int) -> int:
        """Returns the bytes that they held."""
        which, values = "FROM blocks WHERE object = ? AND block >= ? AND block < ?", (object_id, first, end)
        (held,) = self._run(f"SELECT sum(length) {which}", values).fetchone()
        if held is not None:
            self.log_bytes += self._run(f"DELETE {which}", values).rowcount * ROW_BYTES
        return held or 0

    def append(self, entries: Sequence[Entry], used_bytes: int) -> None:
        """Each entry carries the total in use, which spares every write an update of `state`."""
        rows = []
        for entry in entries:
            rows.append((*entry, used_bytes))
            self.log_bytes += ROW_BYTES + len(entry.data)
        self._cursor.executemany(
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

    def state(self) -> State:
        state = State(
            *self._run("SELECT sequence, used_bytes, rebuilding, boot, failed, synced FROM state").fetchone()
        )
        last = self._run("SELECT sequence, used_bytes FROM journal ORDER BY sequence DESC LIMIT 1").fetchone()
        if last and last[0] > state.sequence:
            return state._replace(sequence=last[0], used_bytes=last[1])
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
        row = self._run("SELECT survived FROM runs WHERE run = ?", (run,)).fetchone()
        return int(row[0]) if row else -1

    def flush(self, commits: int) -> None:
        """Make the first `commits` durable. Callers that queue here share one fsync."""
        with self._flushes.guard(None):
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

    def _checkpoint(self, statement: str) -> None:
        self._flushes.check()
        try:
            self._checkpointer.execute(statement).fetchall()
        except sqlite3.Error as error:
            failure = _as_os_error(error)
            if error.sqlite_errorcode == sqlite3.SQLITE_IOERR_FSYNC:
                self._flushes.record(failure)
            raise failure from error


def _infos(rows: sqlite3.Cursor) -> list[BlockInfo]:
    return [
        BlockInfo(block, length, biased + BIAS, (grant, counter))
        for block, length, biased, grant, counter in rows
    ]


def _connect(path: Path) -> sqlite3.Connection:
    # One process owns the file, so its connections need no lock calls and no shared-memory file.
    uri = f"{path.absolute().as_uri()}?vfs=unix-excl"
    database = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
    database.executescript(
        "PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 0; PRAGMA secure_delete = OFF;"
        "PRAGMA cache_size = -16384; PRAGMA temp_store = MEMORY; SELECT * FROM state;"
    )
    return database


def _as_os_error(error: sqlite3.Error) -> OSError:
    if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
        return fail(errno.ENOSPC)
    return fail(errno.EIO, f"the file server's index failed: {error}")
