"""A real file server, over real sockets."""

import contextlib
import dataclasses
import errno
import itertools
import os
import random
import socket
import subprocess
from pathlib import Path

import pytest
import trustme
from hypothesis import given, settings
from hypothesis import strategies as st

from pfsfuse.protocol.messages.base import Done, Ping
from pfsfuse.protocol.messages.data import (
    Blocks,
    Delete,
    Describe,
    Inspect,
    ListObjects,
    Piece,
    Pull,
    Read,
    ReadFirstBlocks,
    ReadMode,
    ReadPart,
    Rebuilt,
    Sync,
    Truncate,
    Write,
    checksum,
)
from pfsfuse.protocol.ranges import INFINITY
from pfsfuse.protocol.recipe import ObjectRef, Truncation
from pfsfuse.rpc.frames import PREFIX, encode
from pfsfuse.rpc.handshake import Refused
from pfsfuse.rpc.listener import MAX_STRANGERS
from pfsfuse.servers.fileserver.connection import MAX_UNANSWERED
from pfsfuse.servers.fileserver.store.objects import object_path
from tests.cluster.fileserver_rig import BLOCK, Server, eventually, free_port, patch, whole_blocks
from tests.unit.protocol.test_frames import MALFORMED

MIB = 1 << 20
DATA = random.Random(0).randbytes(MIB)
ONE = ObjectRef(1, 0)
_objects = itertools.count(1000)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with contextlib.closing(Server(tmp_path_factory.mktemp("fileserver"), "shared")) as server:
        yield server.start("--format")


@pytest.fixture
def server(tmp_path):
    """Not yet started."""
    with contextlib.closing(Server(tmp_path)) as server:
        yield server


@pytest.fixture
def ref():
    return ObjectRef(next(_objects), 0)


def damage(server, ref, position):
    with open(object_path(server.directory, ref.object), "r+b") as file:
        file.seek(position)
        file.write(b"damage")


def evict(server, ref):
    with open(object_path(server.directory, ref.object), "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def pull(ref, source, count=4096):
    return Pull(ref, 0, count, source.name, "127.0.0.1", source.port)


def test_life_cycle_and_refusals(server):
    assert "does not exist" in server.refusal()
    server.start("--format")
    assert "in use" in server.refusal()
    assert server.connect().ask(Describe()).rebuilding == 0
    server.stop()
    server.configure('block_size = "128 KiB"')  # it holds no data yet
    server.start("--format").connect().ask(*whole_blocks(ONE, 0, b"hello"))
    server.stop()
    server.configure("")
    assert "block_size" in server.refusal()


def test_a_kill_between_write_and_sync_loses_nothing(server):
    peer = server.start("--format").connect()
    peer.ask(*whole_blocks(ONE, 0, DATA))
    written = peer.ask(*patch(ONE, 1, 5, b"patched", 2))
    peer.ask(Truncate(ObjectRef(2, 4)))
    server.kill()
    peer = server.start().connect()
    assert peer.ask(Sync([1], [(written.run, written.sequence)])) == Done()
    assert peer.outcome(Sync([1], [(written.run, written.sequence + 1)])) == "EIO"
    assert peer.read(ONE, 0, 16) == DATA[: BLOCK + 5] + b"patched" + DATA[BLOCK + 12 :]
    assert peer.outcome(*whole_blocks(ObjectRef(2, 3), 0, b"late")) == "ESTALE"
    assert peer.ask(Describe()).rebuilding == 0

    written = peer.ask(*whole_blocks(ObjectRef(3, 0), 0, DATA))
    server.kill()
    server.directory.rename(server.home / "the old disk")
    peer = server.start("--replace").connect()
    assert peer.outcome(Sync([3], [(written.run, written.sequence)])) == "EIO"
    assert peer.ask(Read(ONE, 0, 1)) == Blocks([], rebuilding=True)
    peer.ask(Rebuilt(peer.ask(Describe()).rebuilding))
    assert peer.ask(Read(ONE, 0, 1)) == Blocks([], rebuilding=False)


def test_a_newer_generation_cuts_and_fences(shared, ref):
    peer, late = shared.connect(), shared.connect()
    late.ask(*whole_blocks(ref, 0, DATA))
    newer = ObjectRef(ref.object, 1, (Truncation(1, BLOCK + 10),))
    assert peer.read(newer, 0, 16) == DATA[: BLOCK + 10]
    assert late.outcome(*whole_blocks(ref, 0, DATA, version=9)) == "ESTALE"
    peer.ask(*patch(newer, 1, 20, b"x", 2))
    assert peer.read(newer, 1, 1) == DATA[BLOCK : BLOCK + 10] + bytes(10) + b"x"
    assert peer.ask(ListObjects(ref.object - 1)).objects == [ref.object]
    peer.ask(Delete([ref.object]))
    assert eventually(lambda: not os.path.exists(object_path(shared.directory, ref.object)))


def test_first_blocks_leave_out_what_is_absent_fenced_or_too_much(shared, ref):
    peer, fenced, absent = shared.connect(), ObjectRef(next(_objects), 0), ObjectRef(next(_objects), 0)
    peer.ask(*whole_blocks(ref, 0, DATA))
    peer.ask(*whole_blocks(ObjectRef(fenced.object, 1), 0, b"newer"))
    frame = peer.reply(peer.send(ReadFirstBlocks([absent, fenced, *[ref] * 17])))
    assert [info is not None for info in frame.message.blocks] == [False] * 2 + [True] * 16 + [False]
    assert frame.bulk == DATA[:BLOCK] * 16


def test_direct_reads_give_the_same_bytes_and_keep_no_descriptors(shared, ref):
    def descriptors():
        return len(os.listdir(f"/proc/{shared.process.pid}/fd"))

    peer, deaf = shared.connect(), shared.connect()
    peer.ask(*whole_blocks(ref, 0, DATA))
    before = descriptors()
    calls = [(peer.send(Read(ref, n % 4, 12, direct=True)), n % 4) for n in range(40)]  # fills the socket
    assert all(peer.reply(call).bulk == DATA[first * BLOCK :][: 12 * BLOCK] for call, first in calls)
    for _ in range(40):
        deaf.send(Read(ref, 0, 16, direct=True))
    deaf.socket.close()
    peer.ask(*patch(ref, 1, 0, b"patched", 2))
    expected = DATA[:BLOCK] + b"patched" + DATA[BLOCK + 7 :]
    assert peer.reply(peer.send(Read(ref, 0, 16, direct=True))).bulk == expected
    assert eventually(lambda: descriptors() < before)


def test_a_part_is_sent_only_if_its_whole_block_is_intact(shared, ref):
    peer = shared.connect()
    peer.ask(*whole_blocks(ref, 0, DATA[: BLOCK + 100]))
    frame = peer.reply(peer.send(ReadPart(ref, 1, 90, 4096)))
    assert frame.bulk == DATA[BLOCK + 90 : BLOCK + 100]
    assert (frame.message.version, frame.message.checksum) == ((1, 1), checksum(frame.bulk))
    damage(shared, ref, 0)
    assert [peer.ask(ReadPart(ref, block, 8192, 4096)).version for block in (0, 2)] == [None, None]


def test_an_inspection_answers_each_read_as_if_it_came_alone(shared, ref):
    peer, small, fenced = shared.connect(), ObjectRef(next(_objects), 0), ObjectRef(next(_objects), 0)
    peer.ask(*whole_blocks(ref, 0, DATA))
    peer.ask(*whole_blocks(small, 0, b"small"))
    peer.ask(Truncate(ObjectRef(fenced.object, 1)))
    damage(shared, ref, BLOCK)
    modes = ReadMode.DESCRIBE, ReadMode.VERIFY
    reads = [Read(ref, 0, 20, mode) for ref in (ref, small, fenced) for mode in modes]
    answers = peer.ask(Inspect(reads)).answers
    assert answers == [peer.reply(peer.send(read)).message for read in reads]
    assert (answers[1].damaged, len(answers[3].blocks), answers[4].errno) == ([1], 1, errno.ESTALE)


def test_requests_keep_their_order_behind_one_that_waits(shared, ref):
    peer = shared.connect()
    peer.ask(*whole_blocks(ref, 0, DATA))
    peer.ask(*whole_blocks(ref, 16, b"0000"))
    peer.ask(Sync([ref.object], []))
    evict(shared, ref)
    cold, verify = peer.send(Read(ref, 0, 16)), peer.send(Read(ref, 0, 17, ReadMode.VERIFY))
    reads = {}
    for version in range(2, MAX_UNANSWERED):
        peer.send(*patch(ref, 16, 0, b"%04d" % version, version))
        reads[peer.send(Read(ref, 16, 1))] = b"%04d" % version
    assert {call: bytes(peer.reply(call).bulk) for call in reads} == reads
    assert peer.reply(cold).bulk == DATA
    assert peer.reply(verify).message.damaged == []


def test_overwrites_beyond_the_journals_bound_all_arrive(shared, ref):
    peer = shared.connect()
    calls = [peer.send(*whole_blocks(ref, n % 8 * 16, DATA[n:] + DATA[:n], n + 1)) for n in range(96)]
    assert {type(peer.reply(call).message).__name__ for call in calls} == {"Written"}
    assert all(peer.read(ref, n % 8 * 16, 16) == DATA[n:] + DATA[:n] for n in range(88, 96))
    peer.ask(Delete([ref.object]))


def test_a_peer_that_never_reads_costs_bounded_memory(shared, ref):
    def resident_bytes():
        return int(Path(f"/proc/{shared.process.pid}/statm").read_text().split()[1]) * os.sysconf(
            "SC_PAGESIZE"
        )

    deaf, other = shared.connect(), shared.connect()
    other.ask(*whole_blocks(ref, 0, DATA))
    before = resident_bytes()
    requests = [Read(ref, 0, 16, ReadMode.VERIFY)] + [Read(ref, 0, 16)] * 400
    deaf.socket.sendall(b"".join(encode(1, request)[0] for request in requests))
    assert all(other.ask(Ping()) == Done() for _ in range(500))
    assert resident_bytes() - before < 64 * MIB
    deaf.socket.close()


def test_pull_copies_what_is_newer_or_damaged_and_nothing_else(shared, server, ref):
    source, peer = shared.connect(), server.start("--format").connect()
    for first in 0, 16:
        source.ask(*whole_blocks(ref, first, DATA, version=5))
    source.ask(*whole_blocks(ref, 100, b"tail", version=5))
    for block, version in enumerate((4, 5, 5, 6)):
        peer.ask(
            *whole_blocks(ref, block, DATA[block * BLOCK :][:BLOCK] if version == 5 else b"own", version)
        )
    for each in source, peer:
        each.ask(Sync([ref.object], []))
    damage(server, ref, 2 * BLOCK)
    assert peer.ask(Read(ref, 0, 4096, ReadMode.VERIFY)).damaged == [2]
    assert peer.outcome(*patch(ref, 2, 0, b"x", 9)) == "EIO"
    assert f"block 2 of object {ref.object}" in server.log.read_text()

    before = source.ask(Describe()).read_bytes
    peer.ask(pull(ref, shared))
    assert source.ask(Describe()).read_bytes - before == 30 * BLOCK + 4
    assert peer.read(ref, 0, 16) == DATA[: 3 * BLOCK] + b"own" + DATA[4 * BLOCK :]
    assert (peer.read(ref, 16, 16), peer.read(ref, 100, 1)) == (DATA, b"tail")

    peer.ask(Delete([ref.object]))
    damage(shared, ref, 0)
    assert peer.outcome(pull(ref, shared, count=2)) == "EIO"
    assert [info.block for info in peer.ask(Read(ref, 0, 9, ReadMode.DESCRIBE)).blocks] == [1]


def test_a_pull_from_a_dead_source_fails_and_holds_up_nothing(shared, ref):
    peer = shared.connect()
    call = peer.send(Pull(ref, 0, 1, "gone", "127.0.0.1", free_port()))
    peer.ask(*whole_blocks(ref, 0, b"meanwhile"))
    assert "cannot reach gone" in peer.reply(call).message.detail


def fill(peer):
    stored = next(n for n in range(100) if peer.outcome(*whole_blocks(ONE, 16 * n, DATA)))
    assert stored >= 8
    assert peer.outcome(*whole_blocks(ONE, 16 * stored, DATA)) == "ENOSPC"
    assert peer.read(ONE, 16 * stored, 16) == b""
    assert peer.read(ONE, 0, 16) == DATA
    assert (health := peer.ask(Describe())).free_bytes < MIB
    assert not health.failure
    return stored


def test_capacity(server):
    server.configure('capacity = "8 MiB"')
    peer = server.start("--format").connect()
    assert fill(peer) == 8
    assert (health := peer.ask(Describe())).capacity_bytes == health.used_bytes == 8 * MIB
    assert health.full
    peer.ask(Truncate(cut := ObjectRef(1, 1, (Truncation(1, MIB),))))
    peer.ask(*whole_blocks(cut, 16, DATA))


@pytest.fixture
def small_disk(server):
    server.directory.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", server.directory]
    if subprocess.run(command, capture_output=True).returncode:
        pytest.skip("mounting a small file system needs root")
    yield
    subprocess.run(["umount", "--lazy", server.directory], check=True)


def test_a_disk_that_is_really_full(server, small_disk):
    peer = server.start("--format").connect()
    fill(peer)
    with contextlib.suppress(OSError), (server.directory / "ballast").open("wb", buffering=0) as ballast:
        for _ in range(8192):
            ballast.write(bytes(4096))
    assert {peer.outcome(*whole_blocks(ONE, 0, DATA, version)) for version in range(2, 6)} >= {"ENOSPC"}
    peer.ask(Sync([1], []))
    peer.ask(Truncate(ObjectRef(2, 1)))
    server.kill()
    peer = server.start().connect()
    assert peer.read(ONE, 0, 16) == DATA
    peer.ask(Delete([1]))
    for number in range(8):
        peer.ask(*whole_blocks(ObjectRef(3, 0), 16 * number, DATA))
    server.stop()


def test_a_disk_that_small_objects_have_filled_is_given_back(server, small_disk):
    peer = server.start("--format").connect()
    outcomes = (peer.outcome(*whole_blocks(ObjectRef(n, 0), 0, DATA[n:][:20_000])) for n in range(2000))
    stored, refusal = next((n, outcome) for n, outcome in enumerate(outcomes) if outcome)
    assert refusal == "ENOSPC" and stored > 800
    server.kill()
    peer = server.start().connect()
    assert all(peer.read(ObjectRef(n, 0), 0, 1) == DATA[n:][:20_000] for n in range(stored))
    peer.ask(Delete(list(range(stored))))
    for number in range(12):
        peer.ask(*whole_blocks(ObjectRef(5000, 0), 16 * number, DATA))
    server.stop()


def test_many_small_objects_can_be_deleted_from_a_disk_that_something_else_has_filled(server, small_disk):
    peer, count = server.start("--format").connect(), 6000
    for first in range(0, count, 100):
        for call in [peer.send(*whole_blocks(ObjectRef(first + n, 0), 0, DATA[:1300])) for n in range(100)]:
            peer.reply(call)
    server.stop()  # which leaves no write-ahead log to use again
    peer = server.start().connect()
    stored = peer.ask(ListObjects(0)).objects
    assert len(stored) > count // 2
    with contextlib.suppress(OSError), (server.directory / "ballast").open("wb", buffering=0) as ballast:
        for _ in range(8192):
            ballast.write(bytes(4096))
    peer.ask(Delete(stored[::3]))  # changes every page and frees none
    peer.ask(Delete(stored[1::3] + stored[2::3]))
    assert not set(peer.ask(ListObjects(0)).objects) & set(stored)


def test_a_damaged_index_gives_one_line_that_names_the_remedy(server):
    server.start("--format").stop()
    index = server.directory / "index.db"
    sound = index.read_bytes()
    for content in b"", b"rubbish" * 1000, sound[:4096] + b"\xff" * (len(sound) - 4096):
        index.write_bytes(content)
        line = server.refusal()
        assert "is damaged" in line and "--replace" in line


numbers = st.sampled_from([0, 0, 1, 2, 16, BLOCK - 1, BLOCK, 1 << 28, 1 << 47, INFINITY - 1, INFINITY])
counts = st.sampled_from([1, 2, 16, 17, 4096])
object_ids = st.sampled_from([0, 1, 2, INFINITY])
cuts = st.lists(st.builds(Truncation, numbers, numbers), max_size=2).map(tuple)
refs = st.builds(ObjectRef, object_ids, st.just(0) | numbers, cuts)


@st.composite
def writes(draw):
    """Mostly sensible, so that the nonsense reaches beyond the first check."""
    pieces, bulk = [], b""
    for _ in range(draw(st.integers(0, 3))):
        data = DATA[: draw(st.sampled_from([0, 1, 100, BLOCK, BLOCK + 1]))]
        offset = draw(st.sampled_from([0, 0, 0, 7, BLOCK, 0xFFFF_FFFF]))
        length, digest = draw(st.sampled_from([(len(data), checksum(data))] * 8 + [(len(data), 0), (9, 0)]))
        version = draw(st.tuples(numbers, numbers))
        pieces.append(Piece(draw(numbers), offset, length, digest, version, draw(st.booleans())))
        bulk += data
    return Write(draw(refs), pieces), bulk


def requests(source):
    return st.one_of(
        st.builds(Read, refs, numbers, counts, st.sampled_from(ReadMode)),
        st.builds(ReadFirstBlocks, st.lists(refs, max_size=4)),
        st.builds(ReadPart, refs, numbers, *[st.sampled_from([0, 7, BLOCK, 0xFFFF_FFFF])] * 2),
        st.builds(Inspect, st.lists(st.builds(Read, refs, numbers, counts, st.sampled_from(ReadMode)))),
        st.builds(Truncate, refs),
        st.builds(Delete, st.lists(object_ids)),
        st.builds(Sync, st.lists(object_ids), st.lists(st.tuples(numbers, numbers), max_size=2)),
        st.builds(Pull, refs, numbers, counts, *map(st.just, (source.name, "127.0.0.1", source.port))),
        st.builds(ListObjects, numbers),
        st.builds(Rebuilt, numbers),
    ).map(lambda request: (request, b""))


def test_senseless_requests_get_an_answer_and_disturb_nobody(shared, ref):
    peer, bystander = shared.connect(), shared.connect()
    bystander.ask(*whole_blocks(ref, 0, DATA))

    @settings(max_examples=100, deadline=None, derandomize=True, database=None)
    @given(st.lists(writes() | writes() | requests(shared), min_size=3, max_size=8))
    def check(batch):
        peer.ask(Delete([0, 1, 2, INFINITY]))
        for request, bulk in batch:
            assert peer.outcome(request, bulk) in (None, "EINVAL", "EFBIG", "EBADMSG", "ESTALE", "EIO")
        assert "Traceback" not in shared.log.read_text()

    check()
    assert peer.outcome(Read(ref, 0, 17)) == "EINVAL"
    assert bystander.read(ref, 0, 16) == DATA
    bystander.ask(*whole_blocks(ref, 16, DATA))
    assert "cannot apply" not in shared.log.read_text()


NO_REQUESTS = {
    "a reply": b"".join(encode(1, Done())),
    "a notice": b"".join(encode(0, Delete([]))),
    "a read with bulk": b"".join(encode(1, Read(ONE, 0, 1), [b"x"])),
}


@pytest.mark.parametrize("name", MALFORMED | NO_REQUESTS)
def test_a_bad_frame_drops_its_connection_alone(shared, name):
    bystander = shared.connect()
    for peer in shared.connect(), shared.stranger():
        assert peer.is_dropped_after((MALFORMED | NO_REQUESTS)[name])
    assert bystander.ask(Ping()) == Done()


def test_a_truncated_write_stores_nothing(shared, ref):
    peer = shared.connect()
    request, bulk = whole_blocks(ref, 0, DATA)
    peer.socket.sendall(b"".join(encode(1, request, [bulk]))[:-1])
    peer.socket.shutdown(socket.SHUT_WR)
    assert peer.socket.recv(1) == b""
    assert shared.connect().read(ref, 0, 16) == b""


@pytest.mark.parametrize("change", [{"secret": b"a guess that is long enough"}, {"cluster": "another"}])
def test_a_stranger_is_refused(shared, change):
    with pytest.raises(Refused, match=next(iter(change))):
        shared.dial(dataclasses.replace(shared.config, **change))


def test_idle_strangers_lock_nobody_out(shared):
    idlers = [shared.stranger() for _ in range(MAX_STRANGERS + 10)]
    idlers[-1].socket.sendall(PREFIX.pack(100, 0, 0))
    assert shared.connect().ask(Ping()) == Done()
    assert idlers[0].is_dropped_after(b"")
    for idler in idlers:
        idler.socket.close()


def test_tls(server, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    server.configure('tls = {certificate = "own.pem", key = "own.pem", authority = "ca.pem"}')
    peer = server.start("--format").connect()
    peer.ask(*whole_blocks(ONE, 0, DATA))
    calls = [peer.send(Read(ONE, 0, 16, direct=True)) for _ in range(20)]
    assert all(peer.reply(call).bulk == DATA for call in calls)
    with pytest.raises(OSError):
        server.dial(dataclasses.replace(server.config, tls=None))
    distrusting = dataclasses.replace(server.config.tls, authority=tmp_path / "other.pem")
    with pytest.raises(Refused, match="certificate"):
        server.dial(dataclasses.replace(server.config, tls=distrusting))
    assert peer.ask(pull(ONE, server)) == Done()
