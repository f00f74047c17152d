"""Shared writable mappings of one file on two mounts."""

import contextlib
import fcntl
import mmap
import os
import sqlite3
from functools import partial

import pytest

from tests.harness import wait_until
from tests.mount.memory import together
from tests.mount.tools import Counted

SIZE = 8192


@pytest.fixture
def files(pair):
    (pair[0] / "f").write_bytes(bytes(SIZE))
    with (pair[0] / "f").open("r+b", 0) as first, (pair[1] / "f").open("r+b", 0) as second:
        yield first, second


def read_until_shared(pair, read):
    """Both mounts read in turn until that costs them no token."""

    def is_quiet():
        with Counted(pair[0]) as first, Counted(pair[1]) as second:
            for side in 0, 1, 0, 1:
                read(side)
        return first["token_requests"] + second["token_requests"] == 0

    wait_until(is_quiet, "the mounts to stop passing the token back and forth")


@pytest.mark.parametrize("read_first", [False, True])
def test_a_store_shows_on_the_other_mount_without_msync(files, read_first):
    if read_first:
        assert files[1].read() == bytes(SIZE)
    with mmap.mmap(files[0].fileno(), 0) as first, mmap.mmap(files[1].fileno(), 0) as second:
        for turn in range(20):
            writer, reader = (first, second) if turn % 2 else (second, first)
            writer[turn] = turn + 1
            assert reader[: turn + 1] == bytes(range(1, turn + 2))
        second[5000:5004] = b"last"
        assert os.pread(files[0].fileno(), 4, 5000) == b"last"


def test_pages_that_were_cached_before_the_open_for_writing_are_covered_too(pair):
    (pair[0] / "f").write_bytes(bytes(SIZE))
    assert (pair[0] / "f").read_bytes() == (pair[1] / "f").read_bytes()
    with (pair[1] / "f").open("r+b") as file, mmap.mmap(file.fileno(), 0) as view:
        view[:3] = b"new"
        assert (pair[0] / "f").read_bytes()[:3] == b"new"


def test_a_mount_that_only_loads_for_a_while_still_shows_its_next_store(files):
    with mmap.mmap(files[0].fileno(), 0) as first, mmap.mmap(files[1].fileno(), 0) as second:
        for _ in range(10):
            assert first[0] == second[0] == 0
        second[0] = 1
        assert first[0] == 1


def test_mounts_that_only_read_end_up_sharing_the_pages(pair, files):
    read_until_shared(pair, lambda side: os.pread(files[side].fileno(), SIZE, 0))


def test_so_do_mounts_that_open_the_file_for_each_read(pair):
    (pair[0] / "f").write_bytes(bytes(SIZE))

    def read(side):
        with (pair[side] / "f").open("r+b") as file:
            assert file.read() == bytes(SIZE)

    read_until_shared(pair, read)


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
def test_a_store_into_shared_pages_shows_once_a_lock_is_given_up(pair, files, lock):
    read_until_shared(pair, lambda side: os.pread(files[side].fileno(), SIZE, 0))
    with mmap.mmap(files[0].fileno(), 0) as view, (pair[0] / "lock").open("w") as guard:
        lock(guard, fcntl.LOCK_EX)
        view[:3] = b"new"
        lock(guard, fcntl.LOCK_UN)
        assert os.pread(files[1].fileno(), 3, 0) == b"new"


def test_stores_into_one_page_from_both_mounts_at_once_all_land(pair):
    (pair[0] / "f").write_bytes(bytes(SIZE))

    def count(side):
        with (pair[side] / "f").open("r+b") as file, mmap.mmap(file.fileno(), 0) as view:
            for turn in range(1, 41):  # each waits for the other, by polling alone
                view[side] = turn
                while view[1 - side] < turn:
                    os.sched_yield()

    together(partial(count, 0), partial(count, 1))
    assert (pair[0] / "f").read_bytes()[:2] == bytes([40, 40])


def test_sqlite_in_wal_mode_keeps_every_row_of_two_mounts_that_write_at_once(pair):
    def connect(side):
        return contextlib.closing(sqlite3.connect(pair[side] / "db", timeout=60, isolation_level=None))

    def insert(side):
        with connect(side) as database:
            database.execute("pragma wal_autocheckpoint=8")
            for row in range(40):
                database.execute("insert into t values(?, ?, randomblob(500))", (side, row))
                assert database.execute("select count(*) from t where side=?", (side,)).fetchone() == (
                    row + 1,
                )

    with connect(0) as database:
        assert database.execute("pragma journal_mode=wal").fetchone() == ("wal",)
        database.execute("create table t(side, row, filling)")
    together(partial(insert, 0), partial(insert, 1))
    with connect(1) as database:
        assert database.execute("select count(*) from t").fetchone() == (80,)
        assert database.execute("pragma integrity_check").fetchone() == ("ok",)


@pytest.mark.parametrize("side", [0, 1])
def test_a_time_that_is_set_after_a_store_outlasts_the_unmapping(pair, files, side):
    with mmap.mmap(files[0].fileno(), 0) as view:
        view[:5] = b"hello"
        os.utime(pair[side] / "f", (10**9, 10**9))
    files[0].close()
    assert [(mount / "f").stat().st_mtime for mount in pair] == [10**9] * 2
    assert (pair[1] / "f").read_bytes()[:5] == b"hello"
