"""SQLite's checkpoints, and its reserve on a full disk."""

import contextlib
import errno
import os
import subprocess

import pytest
import trio

from pfsfuse.servers.metadata.db.engines import sqlite
from pfsfuse.servers.metadata.db.engines.sqlite import SqliteDatabase
from pfsfuse.servers.metadata.db.file_system import transaction


async def test_no_commit_restarts_the_log_as_a_checkpoint_begins(tmp_path, monkeypatch):
    """That is the race which corrupts SQLite. A restart shows as a new salt in the log's header."""
    monkeypatch.setattr(sqlite, "CHECKPOINT_S", 0)
    restarted = []

    def salt() -> bytes:
        return (tmp_path / "metadata.db-wal").read_bytes()[16:24]

    def commit() -> None:
        before = salt()
        database.execute("INSERT INTO orphans VALUES (?)", (len(restarted),))
        restarted.append(salt() != before)

    def on_statement(sql: str) -> None:
        if "wal_checkpoint" in sql:
            trio.from_thread.run_sync(commit)

    with contextlib.closing(SqliteDatabase(tmp_path)) as database, trio.fail_after(60):
        database._checkpointer.set_trace_callback(on_statement)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(database.run)
            while len(restarted) < 10:
                with transaction(database):
                    pass
                await trio.sleep(0.01)
            nursery.cancel_scope.cancel()
    assert not any(restarted)


@pytest.fixture
def small_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite, "MEASURE_ROOM_S", -1)
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", tmp_path]).returncode:
        pytest.skip("mounting a tmpfs needs root")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


def take_all_free_space(disk) -> None:
    with contextlib.suppress(OSError), (disk / "filler").open("ab", buffering=0) as file:
        while True:
            file.write(bytes(1 << 16))


def add(database: SqliteDatabase, first: int, count: int) -> None:
    with transaction(database):
        rows = [(ino, os.urandom(400)) for ino in range(first, first + count)]
        database.execute_many("INSERT INTO inodes VALUES (?, ?)", rows)


def test_answered_changes_and_removals_commit_while_another_program_takes_all_space(small_disk):
    with contextlib.closing(SqliteDatabase(small_disk)) as database:
        inodes = 0
        while inodes < 22_000:  # more than the margin, and all of it only in the log
            assert not database.is_full
            add(database, inodes, 100)
            inodes += 100
        snapshot = database.snapshot()
        reading = snapshot.batches("SELECT * FROM inodes")
        next(reading)
        for _ in range(30):  # what three clients had answered
            take_all_free_space(small_disk)
            add(database, inodes, 100)
            inodes += 100
        for _ in range(2):  # the first look frees the log's space
            take_all_free_space(small_disk)
            is_full = database.is_full
        assert is_full
        with pytest.raises(OSError) as failure:
            next(reading)
        assert failure.value.errno == errno.ENOSPC
        for first in range(0, inodes, 100):
            take_all_free_space(small_disk)
            with transaction(database):
                database.execute("DELETE FROM inodes WHERE ino >= ? AND ino < ?", (first, first + 100))
                database.execute_many(
                    "INSERT INTO garbage VALUES ('a', ?)", [(first + n,) for n in range(100)]
                )
        assert database.execute("SELECT count(*) FROM inodes") == [(0,)]
        assert database.execute("PRAGMA integrity_check") == [("ok",)]


def test_the_database_is_full_before_a_statement_fails_and_not_after_removals(small_disk):
    with contextlib.closing(SqliteDatabase(small_disk)) as database:
        inodes = 0
        while not database.is_full:
            add(database, inodes, 100)
            inodes += 100
        assert inodes * 400 > 16 << 20
        add(database, inodes, 5000)
        database.execute("DELETE FROM inodes WHERE ino < 15000")
        assert not database.is_full


async def test_an_idle_database_empties_its_log(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite, "CHECKPOINT_S", 0)
    monkeypatch.setattr(sqlite, "IDLE_S", 0.01)
    log, value = tmp_path / "metadata.db-wal", bytes(2 * sqlite.MIN_LOG_BYTES)
    with contextlib.closing(SqliteDatabase(tmp_path)) as database, trio.fail_after(60):
        with transaction(database):
            database.execute("INSERT INTO xattrs VALUES (1, ?, ?)", (b"name", value))
        assert log.stat().st_size > len(value)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(database.run)
            while log.stat().st_size:
                await trio.sleep(0.01)
            nursery.cancel_scope.cancel()
        assert database.execute("SELECT value FROM xattrs") == [(value,)]
