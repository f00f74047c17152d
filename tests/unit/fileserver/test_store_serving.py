"""The server's waiting, in one process, with a disk that stalls or fails on demand."""

import contextlib
import errno
import os
import socket
import threading

import pytest
import trio

from pfsfuse.protocol.messages.base import Done, Ping
from pfsfuse.protocol.messages.data import (
    Blocks,
    Delete,
    ListObjects,
    Pull,
    Read,
    Sync,
    Truncate,
    Write,
    Written,
)
from pfsfuse.protocol.recipe import ObjectRef
from pfsfuse.rpc.connection import Connection
from pfsfuse.rpc.frames import FrameReader
from pfsfuse.rpc.message_sets import DATA
from pfsfuse.servers.fileserver.connection import Session
from pfsfuse.servers.fileserver.handlers import Handlers
from pfsfuse.servers.fileserver.journal import checkpointer as checkpointer_module
from pfsfuse.servers.fileserver.journal import data_log
from pfsfuse.servers.fileserver.journal.checkpoint import CheckpointPass
from pfsfuse.servers.fileserver.journal.checkpointer import Checkpointer
from pfsfuse.servers.fileserver.replica_pull import ReplicaPull
from pfsfuse.servers.fileserver.store import store
from tests.unit.fileserver.store_rig import Rig, config_for, piece

ONE = ObjectRef(1, 0)


@pytest.fixture
def rig(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MAX_PACKED_BYTES", 0)  # so that a few bytes take the way of large objects
    rig = Rig(tmp_path)
    yield rig
    rig.store.close()


@contextlib.asynccontextmanager
async def serving(rig):
    ends = socket.socketpair(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    with trio.fail_after(30), ends[0], ends[1], pytest.MonkeyPatch.context() as patch:
        patch.setattr(checkpointer_module, "PASS_EVERY_S", 0.01)
        ours, theirs = (Connection(end, FrameReader(DATA)) for end in ends)
        async with trio.open_nursery() as nursery:
            checkpointer = Checkpointer(rig.store)
            puller = ReplicaPull(config_for(rig.directory)[0], rig.store, checkpointer, nursery)
            nursery.start_soon(checkpointer.run)
            nursery.start_soon(Session(Handlers(rig.store, checkpointer, puller), checkpointer, theirs).run)
            yield ours
            nursery.cancel_scope.cancel()


def write(data, version):
    one, _ = piece(0, data, version)
    return Write(ONE, [one]), [data]


async def ask(connection, message, bulk=()):
    connection.send(1, message, bulk)
    return (await connection.receive()).message


def stall(monkeypatch, owner, name):
    """Returns the event that lets the stalled calls go on, and one that tells when the first has begun."""
    release, begun, real = threading.Event(), threading.Event(), getattr(owner, name)

    def stalled(*arguments):
        begun.set()
        release.wait(30)
        return real(*arguments)

    monkeypatch.setattr(owner, name, stalled)
    return release, begun


@pytest.mark.parametrize("durable", [Sync([1], []), Truncate(ObjectRef(2, 1))], ids=["Sync", "Truncate"])
async def test_a_slow_fsync_holds_up_only_the_request_that_needs_it(rig, monkeypatch, durable):
    release, begun = stall(monkeypatch, os, "fdatasync")
    async with serving(rig) as connection:
        await ask(connection, *write(b"old", 1))
        connection.send(7, durable)
        await trio.to_thread.run_sync(begun.wait, 30)
        assert isinstance(await ask(connection, *write(b"new", 2)), Written)
        assert isinstance(await ask(connection, Read(ONE, 0, 1)), Blocks)
        release.set()
        assert (await connection.receive())[:2] == (7, Done())


async def test_a_checkpoint_holds_up_a_write_and_what_follows_it_but_no_ping(rig, monkeypatch):
    release, begun = stall(monkeypatch, rig.store.index, "restart_log")
    monkeypatch.setattr(checkpointer_module, "RESTART_LOG_AT", 0)
    async with serving(rig) as connection:
        await ask(connection, *write(b"old", 1))
        await trio.to_thread.run_sync(begun.wait, 30)
        connection.send(7, *write(b"new", 2))
        connection.send(8, Read(ONE, 0, 1))
        assert await ask(connection, Ping()) == Done()
        release.set()
        written, read = await connection.receive(), await connection.receive()
        assert (written.call, read.call, read.bulk) == (7, 8, b"new")


async def test_the_checkpointer_empties_the_journal_unasked(rig):
    async with serving(rig) as connection:
        await ask(connection, *write(b"old", 1))
        await ask(connection, *write(b"new", 2))
        while rig.store.journal.entries:
            await trio.sleep(0.01)
    assert rig.native(1).read_bytes() == b"new"


async def test_an_idle_server_gives_the_data_logs_space_back(rig, monkeypatch):
    monkeypatch.setattr(store, "MAX_INLINE_BYTES", 0)
    async with serving(rig) as connection:
        await ask(connection, *write(b"old", 1))
        await ask(connection, *write(b"new", 2))
        while (rig.directory / data_log.FILE).stat().st_size:
            await trio.sleep(0.01)
    assert rig.native(1).read_bytes() == b"new"


async def test_unlinking_waits_for_deletions_to_pause_but_not_for_ever(rig, monkeypatch):
    spared = []

    def make_pass(*arguments):
        spared.append(rig.store.journal.freeing)
        return CheckpointPass(*arguments)

    monkeypatch.setattr(checkpointer_module, "DELETIONS_PAUSED_S", 3600)
    monkeypatch.setattr(checkpointer_module, "CheckpointPass", make_pass)
    monkeypatch.setattr(store, "MAX_ROWS_DELETED", 1)
    for object_id in 1, 2:
        rig.write(ObjectRef(object_id, 0), piece(0, b"data", 1))
    rig.restart()
    async with serving(rig) as connection:
        assert await ask(connection, Delete([1, 2])) == Done()
        while rig.store.journal.entries:
            await trio.sleep(0.01)
    assert sum(map(bool, spared)) > checkpointer_module.MAX_PASSES_SPARED
    assert not (rig.native(1).exists() or rig.native(2).exists())


async def test_an_fsync_that_failed_in_the_background_fails_every_later_sync(rig, monkeypatch):
    def fail_once(_):
        monkeypatch.undo()
        raise OSError(errno.EIO, "a bad sector")

    monkeypatch.setattr(os, "fdatasync", fail_once)
    async with serving(rig) as connection:
        await ask(connection, *write(b"data", 1))
        while not rig.store.index.state().failed:
            await trio.sleep(0.01)
        assert "a bad sector" in (await ask(connection, Sync([1], []))).detail
        assert isinstance(await ask(connection, Read(ONE, 0, 1)), Blocks)


async def test_an_unexpected_exception_is_logged_and_answered(rig, monkeypatch, caplog):
    monkeypatch.setattr(rig.store, "list_objects", lambda _: 1 / 0)
    async with serving(rig) as connection:
        assert (await ask(connection, ListObjects(0))).errno == errno.EIO
        assert await ask(connection, Ping()) == Done()
    assert "ZeroDivisionError" in caplog.text


async def test_a_channel_that_breaks_down_fails_only_its_pull(rig, monkeypatch):
    async def refuse(host, _):
        raise UnicodeError(f"{host} is no host name")

    monkeypatch.setattr(trio, "open_tcp_stream", refuse)
    async with serving(rig) as connection:
        for _ in range(2):
            assert "no host name" in (await ask(connection, Pull(ONE, 0, 1, "b", "..", 1))).detail
