"""Decided changes and provisional commits, sent by hand, as the metadata server takes them."""

import errno
import stat
import uuid

import pytest

import pfsfuse
from pfsfuse.protocol.attributes import ROOT
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.base import Ping
from pfsfuse.protocol.messages.delegation import Applied, Borrow, Claim, Decided, GiveBack, Recall
from tests.cluster.api_rig import load, store
from tests.faults.peers import Peer

CLUSTER_SETTINGS = {"lease": "2s"}
DIRECTORY = stat.S_IFDIR | 0o755


@pytest.fixture
def peer(shared_cluster):
    with Peer.admitted(shared_cluster.config) as peer:
        peer.client = peer.ask(wire.Join(0, "by hand")).client
        yield peer


def claim_new_directory(peer):
    """Returns its number and the first lent id."""
    ino = peer.ask(wire.Create(ROOT, uuid.uuid4().hex.encode(), DIRECTORY, 0, 0)).subject
    first_id = peer.ask(Borrow(16, [])).ids[0]
    assert peer.ask(Claim([ino], [], False)).entries[0].tokens & wire.EXCLUSIVE
    return ino, first_id


def mkdir(sequence, parent, name, ino):
    return Decided(sequence, wire.Create(parent, name, DIRECTORY, 0, 0), 1, ino)


def acknowledgements(peer):
    peer.ask(Ping())
    found, peer.pushed = [push for push in peer.pushed if isinstance(push, Applied)], []
    return found


def names_in(peer, directory):
    return [entry.name for entry in peer.ask(wire.List(directory, 0)).dir_entries]


def test_a_change_that_is_sent_again_takes_effect_once(peer):
    directory, ino = claim_new_directory(peer)
    for _ in range(2):
        peer.send(mkdir(1, directory, b"a", ino))
        peer.send(Decided(2, wire.Rename(directory, b"a", directory, b"b"), 2))
        assert acknowledgements(peer)[-1] == Applied(2)
    assert names_in(peer, directory) == [b"b"]
    peer.ask(wire.Leave(True))


def test_a_refused_change_takes_the_later_ones_with_it(shared_cluster, peer):
    shared_cluster.expect_log("refused a change")
    directory, ino = claim_new_directory(peer)
    peer.send(mkdir(1, directory, b"kept", ino))
    peer.send(mkdir(2, ROOT, b"not held", ino + 1))
    peer.send(mkdir(3, directory, b"later", ino + 2))
    last = acknowledgements(peer)[-1]
    assert (last.sequence, last.failure.errno) == (1, errno.ESTALE)
    assert names_in(peer, directory) == [b"kept"] and b"not held" not in names_in(peer, ROOT)
    peer.ask(wire.Leave(True))
    shared_cluster.check_logs()


def test_a_reader_waits_for_the_holder_and_the_directory_then_counts_as_shared(shared_cluster, peer):
    directory, ino = claim_new_directory(peer)
    with Peer.admitted(shared_cluster.config) as reader:
        reader.ask(wire.Join(0, "reader"))
        reader.send(wire.Lookup(directory, b"late"))
        reader.ask(Ping())
        peer.ask(Ping())
        assert peer.pushed == [Recall()]
        peer.send(mkdir(1, directory, b"late", ino))
        peer.ask(GiveBack())
        assert reader.ask(wire.Lookup(directory, b"late")).subject == ino
        peer.ask(Borrow(0, []))
        assert peer.ask(Claim([directory], [], False)).entries == []
        reader.ask(wire.Leave(True))
    peer.ask(wire.Leave(True))


@pytest.mark.parametrize("has_arrived", [True, False])
def test_a_lost_writers_provisional_commit_is_checked(shared_cluster, peer, has_arrived):
    """The commit grows the file, and names either the stored write or a later one."""
    path = f"/{uuid.uuid4().hex}"
    with pfsfuse.connect(shared_cluster.config_path) as pfs:
        store(pfs, path, b"old")
    peer.ask(wire.Renew(0, {}))
    ino = peer.ask(wire.Lookup(ROOT, path[1:].encode())).subject
    grant = peer.ask(wire.Acquire(ino, True, (0, 1), (0, 1 << 40))).entries[0].grant.number
    version, filled = ((0, 0), (0, 1)) if has_arrived else ((grant, 1), (0, 2))
    size = 4 if has_arrived else 70_000
    peer.ask(wire.Commit(ino, size, 1, [filled], [], [], False, 0, (wire.Unconfirmed(0, 0, version),)))
    peer.ask(wire.Leave(False))
    with pfsfuse.connect(shared_cluster.config_path) as pfs:
        assert load(pfs, path) == b"old" + b"\0" * has_arrived


def test_a_refusal_that_was_lost_with_the_connection_is_told_again(shared_cluster, peer):
    shared_cluster.expect_log("refused a change")
    _, ino = claim_new_directory(peer)
    peer.send(mkdir(1, ROOT, b"not held", ino))
    peer.ask(Ping())
    with Peer.admitted(shared_cluster.config) as again:
        assert again.ask(wire.Join(peer.client, "by hand")).resumed
        again.send(mkdir(1, ROOT, b"not held", ino))
        assert acknowledgements(again)[-1].failure
        again.ask(wire.Reclaim([], [], True))
        again.ask(wire.Leave(True))
    shared_cluster.check_logs()


def test_no_change_overtakes_one_that_was_refused(shared_cluster, peer):
    shared_cluster.expect_log("refused a change")
    directory, ino = claim_new_directory(peer)
    peer.send(mkdir(1, ROOT, b"not held", ino))
    assert peer.exchange(wire.Create(directory, b"later", DIRECTORY, 0, 0)).errno == errno.EIO
    peer.ask(GiveBack())
    assert peer.ask(wire.Create(directory, b"later", DIRECTORY, 0, 0)).created
    peer.ask(wire.Leave(True))
    shared_cluster.check_logs()


def test_a_later_commit_ends_the_check_of_a_provisional_one(shared_cluster, peer):
    name = uuid.uuid4().hex
    made = peer.ask(wire.Create(ROOT, name.encode(), stat.S_IFREG | 0o644, 0, 0, write=True))
    never_sent = wire.Unconfirmed(0, 0, (made.entries[-1].grant.number, 1))
    peer.ask(wire.Commit(made.subject, 5, 1, [], [], [], False, 0, (never_sent,)))
    peer.ask(wire.Commit(made.subject, 5, 2, [], [], [], False))
    peer.ask(wire.Leave(False))
    with pfsfuse.connect(shared_cluster.config_path) as pfs:
        assert load(pfs, f"/{name}") == bytes(5)
