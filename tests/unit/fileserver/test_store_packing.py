"""Small objects: the intake log, their bytes in the index, and the upgrade from format version 1."""

import contextlib
import errno
import itertools
import os
import shutil
import sqlite3

import pytest
import trio

from pfsfuse.protocol.messages.base import Done
from pfsfuse.protocol.messages.data import Delete, Describe
from pfsfuse.protocol.recipe import ObjectRef, Truncation
from pfsfuse.servers.fileserver.store import index, intake, objects, store
from tests.unit.fileserver.store_rig import BLOCK, Rig, piece, refusal
from tests.unit.fileserver.test_store_serving import ask, serving

ONE = ObjectRef(1, 0)


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path / "store")
    yield rig
    rig.store.close()


def write_many(rig, count, data):
    return [rig.write(ObjectRef(number, 0), piece(0, data, 1)) for number in range(count)]


def test_small_objects_share_commits_take_no_files_and_survive_a_kill(rig):
    before = rig.store.index.commits
    written = write_many(rig, 3 * intake.MAX_OBJECTS + 5, b"small")
    assert rig.store.index.commits - before == 3
    rig.restart()
    rig.store.check_survived(written)
    assert all(rig.contents(number) == {0: (1, b"small")} for number in range(len(written)))
    assert rig.store.space.used_bytes == 5 * len(written)
    assert not (rig.store.rebuilding or list(objects.stored_objects(rig.directory)))


def test_deleting_what_was_packed_or_never_written_leaves_no_work(rig):
    write_many(rig, 3, b"small")
    rig.delete(0, 1, 2)
    commits = rig.store.index.commits
    rig.delete(*range(100))
    assert (rig.store.index.commits, rig.store.journal.entries) == (commits, 0)
    rig.restart()
    assert (rig.store.list_objects(-1), rig.store.space.used_bytes) == ([], 0)


def test_a_packed_object_grows_and_shrinks(rig):
    rig.write(ONE, piece(0, b"small", 1))
    rig.write(ONE, piece(0, b"end", 2, offset=BLOCK - 3), piece(1, b"more", 2))
    assert rig.contents(1) == {0: (2, b"small".ljust(BLOCK - 3, b"\0") + b"end"), 1: (2, b"more")}
    rig.write(ObjectRef(1, 1, (Truncation(1, 2),)), piece(0, b"x", 3, offset=4))
    rig.restart()
    assert rig.contents(1) == {0: (3, b"sm\0\0x")}
    rig.delete(1)
    rig.restart()
    assert not rig.native(1).exists()


def test_a_punched_packed_block_can_be_cut(rig):
    rig.write(ONE, piece(0, b"small", 1))
    rig.write(ONE, piece(0, b"", 2))
    rig.write(ObjectRef(1, 1, (Truncation(1, 2),)), piece(0, b"x", 3, offset=1))
    assert rig.contents(1) == {0: (3, b"\0x")}


@pytest.mark.parametrize("room_from", ["a deleted file", "the write-ahead log"])
async def test_an_intake_that_finds_no_room_does_not_stop_the_pass_that_makes_some(rig, room_from):
    large, put_packed = ObjectRef(2, 0), rig.store.index.put_packed

    def put_if_room(taken_in):
        if rig.native(2).exists() if room_from == "a deleted file" else rig.store.index.log_bytes:
            raise OSError(errno.ENOSPC, "another program has taken the reserve's room too")
        put_packed(taken_in)

    rig.write(large, piece(0, bytes(BLOCK), 1))
    rig.delete(2)
    rig.write(ONE, piece(0, b"small", 1))
    rig.store.index.put_packed = put_if_room
    async with serving(rig):
        with trio.fail_after(5):
            while rig.store.intake.objects or rig.store.journal.entries:
                await trio.sleep(0.01)
    rig.restart()
    assert rig.contents(1) == {0: (1, b"small")}
    assert not rig.native(2).exists()


def test_records_after_a_torn_one_are_lost_and_never_come_back(rig):
    kept, torn, later = write_many(rig, 3, b"small")
    with (rig.directory / intake.FILE).open("r+b") as file:
        file.seek(2 * (intake.HEADER.size + intake.SEAL.size + 5) - 1)
        file.write(b"!")
    rig.restart(boot="second")
    for number in 7, 8:  # these take the sequences and the places before the stale third record
        rig.write(ObjectRef(number, 0), piece(0, b"other", 1))
        rig.restart(boot="second")
    assert rig.store.list_objects(-1) == [0, 7, 8]
    rig.store.check_survived([kept])
    assert {refusal(rig.store.check_survived, [lost]) for lost in (torn, later)} == {"EIO"}


def test_damage_to_packed_bytes_fails_their_checksum_until_it_is_repaired(rig):
    rig.write(ONE, piece(0, b"precious", 1))
    rig.restart(clean=True)
    rig.store.close()
    path = rig.directory / index.FILE
    path.write_bytes(path.read_bytes().replace(b"precious", b"precarys"))
    rig.store = Rig(rig.directory).store
    assert rig.contents(1) == {0: (1, None)}
    assert refusal(rig.write, ONE, piece(0, b"x", 2, offset=0)) == "EIO"
    rig.write(ONE, piece(0, b"precious", 1))
    assert rig.contents(1) == {0: (1, b"precious")}


async def test_the_space_of_deleted_objects_returns_to_the_disk(rig):
    def allocated_bytes():
        return sum(path.stat().st_blocks * 512 for path in rig.directory.glob(f"{index.FILE}*"))

    write_many(rig, 2000, bytes(3000))
    assert allocated_bytes() > 6_000_000
    async with serving(rig) as connection:
        assert await ask(connection, Delete(list(range(1, 2000)))) == Done()
        while allocated_bytes() > 200_000:
            await trio.sleep(0.01)
    assert rig.contents(0) == {0: (1, bytes(3000))}


async def test_health_tells_of_a_disk_that_refuses_writes_until_one_succeeds(rig, monkeypatch):
    def read_only(*_):
        raise OSError(30, "Read-only file system")

    async with serving(rig) as connection:
        with monkeypatch.context() as patch:
            patch.setattr(os, "pwrite", read_only)
            assert refusal(rig.write, ONE, piece(0, b"small", 1)) == "EROFS"
        assert "Read-only" in (await ask(connection, Describe())).failure
        rig.write(ONE, piece(0, b"small", 1))
        assert not (await ask(connection, Describe())).failure


def open_until_killed(directory, steps):
    """In a child that dies after so many of SQLite's steps. Returns whether it did."""
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, 9)
        return bool(status)
    connect, ticks = sqlite3.connect, itertools.count()

    def doomed(*arguments, **options):
        database = connect(*arguments, **options)
        database.set_progress_handler(lambda: next(ticks) == steps and os._exit(9), 1)
        return database

    try:
        sqlite3.connect = doomed
        Rig(directory)
        os._exit(0)
    finally:
        os._exit(1)


def test_a_version_1_index_is_upgraded_whenever_the_upgrade_is_killed(tmp_path, monkeypatch):
    monkeypatch.setattr(objects, "FAN_OUT", 1)
    rig = Rig(tmp_path / "version 1")
    with monkeypatch.context() as patch:
        patch.setattr(store, "MAX_PACKED_BYTES", 0)
        rig.restart()
        write_many(rig, 20, b"old")
        rig.write(ONE, piece(0, b"er", 2, offset=3))  # stays in the journal
    rig.store.close()
    with contextlib.closing(sqlite3.connect(rig.directory / index.FILE)) as database:
        database.executescript("DROP TABLE packed; PRAGMA auto_vacuum = NONE; VACUUM;")
    (rig.directory / intake.FILE).unlink()
    steps, killed = 10, True
    while killed:
        copy = shutil.copytree(rig.directory, tmp_path / f"after {steps}")
        killed = open_until_killed(copy, steps)
        survivor = Rig(copy)
        assert [survivor.contents(n) for n in (0, 1, 19)] == [
            {0: (1, b"old")},
            {0: (2, b"older")},
            {0: (1, b"old")},
        ]
        assert not survivor.store.rebuilding
        survivor.write(ObjectRef(50, 0), piece(0, b"new", 1))
        survivor.sync(50)
        assert survivor.store.index.look_up(50).packed
        assert survivor.store.index._run("PRAGMA auto_vacuum") == [(index.INCREMENTAL,)]
        survivor.store.close()
        steps = steps * 3 // 2
    assert steps > 1000
