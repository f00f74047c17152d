"""Feeds every handler of the metadata server malformed and senseless requests.

The server must answer or hang up, log no failure of its own, leave another client's file alone, and
keep its link counts and its count of inodes right.
"""

import contextlib
import itertools
import os
import stat
from collections import Counter

import msgspec
import pytest
from hypothesis import HealthCheck, Phase, assume, given, settings
from hypothesis import strategies as st
from msgspec import inspect

import pfsfuse
from pfsfuse.protocol.attributes import ROOT
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages import snapshots
from pfsfuse.protocol.messages.base import Ping, Request, messages_in
from pfsfuse.protocol.messages.delegation import Decided, GiveBack, Recall, RevokeMany, YieldedMany
from pfsfuse.protocol.messages.quotas import RecallRoom, RoomReturned
from pfsfuse.protocol.ranges import EVERYTHING
from pfsfuse.rpc import message_sets
from pfsfuse.rpc.frames import PREFIX, ProtocolError
from pfsfuse.rpc.message_sets import METADATA
from tests.faults.common import status_of
from tests.faults.peers import Peer
from tests.harness import wait_until

CLUSTER_SETTINGS = {"lease": "5s"}
NOTICES = (
    wire.Forget,
    wire.Yielded,
    wire.Answer,
    wire.Finished,
    wire.Confirmed,
    wire.StopWaiting,
    Decided,
    YieldedMany,
)
MODULES = message_sets._METADATA_MODULES
KINDS = sorted(
    {
        kind
        for module in MODULES
        for kind in messages_in(vars(module))
        if issubclass(kind, (Request, *NOTICES))
    },
    key=lambda kind: kind.__name__,
)
NAMES = (
    b"file",
    b"directory",
    b"link",
    b"new",
    b"",
    b".",
    b"..",
    b"a/b",
    b"\0",
    b"\xff",
    b"n" * 256,
    b"user.x",
)
MODES = stat.S_IFREG | 0o644, stat.S_IFDIR | 0o755, stat.S_IFLNK, stat.S_IFIFO
NUMBERS = 0, 1, 2, 3, 65_537, 1 << 31, 1 << 59, *MODES
INODE_FIELDS = "ino", "parent", "new_parent", "staged", "needed", "siblings", "source"
SANDBOX_INODES = 6
JUNK = st.sampled_from([None, -1, 1 << 63, 1.5, "text", b"bytes", [], [[[]]], {"a": 1}, True, "x" * 300])
fuzzing = settings(
    max_examples=int(os.environ.get("PFS_FUZZ_EXAMPLES", "60")),
    deadline=None,
    database=None,
    derandomize=True,
    phases=[Phase.generate],  # shrinking would take minutes
    suppress_health_check=list(HealthCheck),
)
_sandboxes = itertools.count()


class Slot(int):
    """Stands for one of the sandbox's inodes, or for the address, until the message is sent."""


HOST, PORT = Slot(-1), Slot(-2)


def values_of(kind, field=""):
    """Well-typed values, as msgpack has them. No address outside the test's cluster is ever named."""
    slots = st.integers(0, SANDBOX_INODES - 1).map(Slot)
    match kind:
        case _ if field in ("host", "port"):
            return st.just(HOST if field == "host" else PORT)
        case inspect.Metadata():
            return values_of(kind.type, field)
        case inspect.StructType():
            tag = [st.just(kind.tag)] if kind.tag else []
            return st.tuples(*tag, *(values_of(part.type, part.name) for part in kind.fields))
        case inspect.IntType() if field in INODE_FIELDS:
            return st.one_of(slots, slots.map(Slot), st.sampled_from([0, kind.le]))
        case inspect.IntType():
            edges = [kind.ge or 0, (1 << 64) - 1 if kind.le is None else kind.le]
            numbers = st.sampled_from([n for n in (*edges, *NUMBERS) if edges[0] <= n <= edges[1]])
            return numbers | slots if edges[1] >> 31 else numbers
        case inspect.FloatType():
            return st.sampled_from([0.0, 0.01])  # each is a time to wait
        case inspect.BytesType():
            return st.sampled_from(NAMES)
        case inspect.StrType():
            return st.sampled_from(["", "nobody", "../..", "'; --", "é" * (kind.max_length or 255)])
        case inspect.BoolType():
            return st.booleans()
        case inspect.NoneType():
            return st.none()
        case inspect.EnumType():
            return st.sampled_from([member.value for member in kind.cls])
        case inspect.UnionType():
            return st.one_of([values_of(part, field) for part in kind.types])
        case inspect.TupleType():
            return st.tuples(*map(values_of, kind.item_types))
        case inspect.ListType() | inspect.VarTupleType():
            return st.lists(values_of(kind.item_type, field), min_size=kind.min_length or 0, max_size=3)
        case inspect.DictType():
            return st.dictionaries(values_of(kind.key_type), st.just(1), max_size=2)
    raise NotImplementedError(kind)


MESSAGES = {kind: values_of(inspect.type_info(kind)) for kind in KINDS}


def header_of(value, slots):
    def filled(value):
        if isinstance(value, tuple | list):
            return [filled(part) for part in value]
        return slots[value] if isinstance(value, Slot) else value

    return msgspec.msgpack.encode(filled(value))


@pytest.fixture(scope="module")
def address(shared_cluster):
    """That of one of the cluster's file servers, so that no request adds another."""
    taken = shared_cluster.config.file_servers[0].address
    return {HOST: taken.host, PORT: taken.port}


@pytest.fixture
def bystander(shared_cluster):
    """Has a dirty file open throughout. Afterwards it checks and removes all that the test made."""
    shared_cluster.expect_log("dropped the connection", "lost its lease", "claims tokens that another holds")
    shared_cluster.expect_log("refused a change", r"\(senseless\)")
    with Peer.admitted(shared_cluster.config) as first:  # uses up the small ids, which requests may name
        first.ask(wire.Join(0, "first"))
        first.ask(wire.Create(ROOT, b"", MODES[0], 0, 0))
        first.ask(wire.Leave(True))
    with pfsfuse.connect(shared_cluster.config_path) as client:
        client.create("/bystander")
        descriptor = client.open("/bystander", "r+")
        client.write(descriptor, b"undisturbed", offset=0)
        yield
        assert client.read(descriptor, 100, offset=0).data == b"undisturbed"
        client.close(descriptor)
    with Peer.admitted(shared_cluster.config) as cleaner:
        cleaner.pushed = Yielding(cleaner)  # a rebalance that some request began may want its tokens
        cleaner.ask(wire.Join(0, "cleaner"))
        wait_until(
            lambda: cleaner.ask(wire.Renew(0, {})) and len(status_of(shared_cluster).clients) == 1, "ends", 30
        )
        check_and_empty(cleaner)
        cleaner.ask(wire.Leave(True))
    wait_until(lambda: status_of(shared_cluster).inodes == 1, "every inode but the root to go")
    shared_cluster.check_logs()


class Yielding(list):
    """In place of a peer's list of pushed messages: answers each revocation as it comes."""

    def __init__(self, peer):
        self._peer = peer

    def append(self, push):
        if isinstance(push, wire.Revoke):
            self._peer.send(wire.Yielded(push.id, EVERYTHING))
        elif isinstance(push, RevokeMany):
            self._peer.send(YieldedMany([revoke.id for revoke in push.revocations]))


def check_and_empty(peer):
    links, found, names, directories = Counter({ROOT: 2}), {}, [], [ROOT]
    for directory in directories:
        peer.ask(wire.Renew(0, {}))
        after, more = 0, True
        while more:
            page = peer.ask(wire.List(directory, after))
            found |= {entry.attributes.ino: entry.attributes for entry in page.entries}
            more = page.more
            for dir_entry in page.dir_entries:
                after, inode = dir_entry.cookie, found[dir_entry.ino]
                names.append((directory, dir_entry.name, inode.is_directory))
                links.update([inode.ino, inode.ino, directory] if inode.is_directory else [inode.ino])
                if inode.is_directory:
                    assert inode.parent == directory and inode.ino not in directories
                    directories.append(inode.ino)
    assert {ino: inode.nlink for ino, inode in found.items()} == links
    for ino in [ino for ino, inode in found.items() if inode.flags]:
        peer.ask(wire.SetAttributes(ino, flags=0))
    for ino in [ino for ino, inode in found.items() if inode.snapshots]:
        peer.ask(snapshots.ScheduleSnapshots(ino, 0, 0, 0))
        for snapshot in peer.ask(snapshots.ListSnapshots(ino)).snapshots:
            peer.ask(snapshots.DeleteSnapshot(ino, snapshot.name, 0))
    for name in reversed(names):
        peer.ask(wire.Renew(0, {}))
        peer.ask(wire.Remove(*name))


def make_sandbox(peer):
    def create(parent, name, mode, **more):
        return peer.ask(wire.Create(parent, name, mode, os.getuid(), os.getgid(), **more)).subject

    top = create(ROOT, b"sandbox-%d" % next(_sandboxes), MODES[1])
    inodes = [create(top, b"file", MODES[0], write=True), top, create(top, b"directory", MODES[1])]
    inodes += [create(top, b"", MODES[0], write=True), create(top, b"link", MODES[2], target=b"file")]
    inodes.append(create(top, b"removed", MODES[1]))
    peer.ask(wire.Remove(top, b"removed", True))
    return dict(enumerate(inodes))


def deliver(peer, header):
    """The ping shows that the server has seen it; its own reply may have to wait for the other peer."""
    with contextlib.suppress(ConnectionError):
        peer.send(METADATA.decode(memoryview(header)))
        peer.ask(Ping())
        while peer.pushed:
            push = peer.pushed.pop()
            if isinstance(push, wire.Revoke):
                peer.send(wire.Yielded(push.id, (1, 0)))
            elif isinstance(push, RevokeMany):
                peer.send(YieldedMany([revoke.id for revoke in push.revocations]))
            elif isinstance(push, Recall):
                peer.send(GiveBack())
            elif isinstance(push, RecallRoom):
                peer.send(RoomReturned(push.id))
            elif isinstance(push, wire.Query):
                peer.send(
                    wire.Answer(push.id, [wire.Stamp(ino, 1 << 60, -1, 1 << 60) for ino in push.inodes])
                )


def test_senseless_requests(shared_cluster, bystander, address):
    config, sent = shared_cluster.config, set()
    step = st.tuples(st.sampled_from([0, 0, 0, 1]), st.one_of(list(MESSAGES.values())))

    @fuzzing
    @given(st.lists(step, min_size=25, max_size=40))
    def run(steps):
        with Peer.admitted(config) as one, Peer.admitted(config) as other:
            peers = one, other
            for peer in peers:
                peer.ask(wire.Join(0, "senseless"))
            slots = make_sandbox(one) | address
            for sender, message in sorted(steps, key=lambda step: step[1][0] == "Leave"):
                deliver(peers[sender], header_of(message, slots))
                sent.add(message[0])
            for peer in peers:
                deliver(peer, header_of(("Leave", False), slots))

    run()
    assert sent == {kind.__name__ for kind in KINDS}


def test_malformed_requests(shared_cluster, bystander, address):
    config, slots = shared_cluster.config, dict.fromkeys(range(SANDBOX_INODES), 0) | address
    for kind in KINDS:

        @settings(fuzzing, max_examples=fuzzing.max_examples // 12)
        @given(MESSAGES[kind], st.integers(0, 20), JUNK, st.booleans())
        def run(message, place, junk, is_cut_short):
            fields = list(message)
            fields[-1 - place % len(fields)] = junk
            header = header_of(message, slots)[: -1 - place] if is_cut_short else header_of(fields, slots)
            with contextlib.suppress(ProtocolError):
                METADATA.decode(memoryview(header))
                assume(False)  # well-formed after all, and it could name any address
            with Peer.admitted(config) as peer:
                assert peer.is_dropped_after(PREFIX.pack(len(header), 0, 1) + header)

        run()
