"""The API adds no round trips to the client's, and reports changes that were answered early and lost."""

import contextlib
import errno
import stat

import pytest

import pfsfuse
from pfsfuse.client.delegation import delegation
from pfsfuse.client.metadata import batched_releases
from pfsfuse.client.metadata.namespace import Namespace
from pfsfuse.client.metadata.permissions import User
from pfsfuse.protocol.messages.metadata import Create
from tests.cluster import api_rig
from tests.cluster.api_rig import fails, store

connect, pfs, here = api_rig.connect, api_rig.pfs, api_rig.here


@pytest.fixture(autouse=True)
def tokens_outlast_a_slow_machine(monkeypatch):
    monkeypatch.setattr(delegation, "IDLE_S", 30.0)
    monkeypatch.setattr(batched_releases, "GATHER_CLOSES_S", 30.0)


@contextlib.contextmanager
def round_trips(client, expected):
    def waited():
        counters = client.counters()
        return counters["metadata_requests"] + counters["commit_waits"]

    before = waited()
    yield
    assert waited() - before in expected


def own_directory(client, path):
    """The second change in a row claims the tokens."""
    client.mkdir(f"{path}-first")
    client.listdir(path.rpartition("/")[0])
    client.mkdir(path)
    client.mkdir(f"{path}/own")
    return f"{path}/own"


@pytest.mark.parametrize("uid", [0, 1001])
def test_in_its_own_tree_a_client_waits_only_for_close(pfs, connect, here, monkeypatch, uid):
    pfs.chmod(here, 0o777)
    monkeypatch.setattr(User, "current", lambda: User(uid, uid))
    own = own_directory(client := connect(), f"{here}/d")
    with round_trips(client, [0]):
        client.mkdir(f"{own}/a")
        client.create(path := f"{own}/a/f")
        client.write(fd := client.open(path, "r+"), b"data")
    with round_trips(client, [0, 1]):  # the acknowledgement may have come with the data's
        client.close(fd)
    with round_trips(client, [0]):
        client.chmod(path, 0o600)
        client.utime(path, (1, 1))
        client.setxattr(path, "user.a", b"1")
        assert client.stat(path).size == 4
        client.link(path, f"{own}/g")
        client.symlink("g", f"{own}/s")
        client.rename(path, f"{own}/h")
        client.delete(f"{own}/g")
        client.rmdir(f"{own}/a")
        assert client.listdir(own) == ["h", "s"]
    assert pfs.stat(f"{own}/h").modified == 1


def test_permission_checks_use_what_the_lookup_brought(pfs, connect, here, monkeypatch):
    pfs.chmod(here, 0o755)
    pfs.write(pfs.open(path := store(pfs, f"{here}/f"), "r+"), b"so that nobody may cache its attributes")
    pfs.chmod(path, 0o644)
    monkeypatch.setattr(User, "current", lambda: User(1001, 1001))
    (client := connect()).open(path)
    with round_trips(client, [1]):
        client.open(path)


def test_disconnecting_raises_if_an_answered_change_never_reached_the_server(make_cluster):
    cluster = make_cluster(servers=1, lease="2s")
    cluster.expect_log("lease", "lost", "reach")
    client = pfsfuse.connect(cluster.config_path, io_timeout=1)
    own = own_directory(client, "/./d")
    before = client.counters()["decided_changes"]
    cluster.freeze("metadata")
    client.mkdir(f"{own}/unacknowledged")
    assert client.counters()["decided_changes"] == before + 1
    with fails(errno.EIO):
        client.disconnect()


def test_a_listing_ends_while_the_directory_grows(pfs, connect, here, monkeypatch):
    for number in range(3):
        pfs.create(f"{here}/{number}")
    listing, reader = Namespace.listing, connect()

    async def one_entry_then_one_more_name(names, directory, after):
        page, _ = await listing(names, directory, after)
        assert after < 100
        await names.perform(Create(directory.ino, b"new%d" % after, stat.S_IFIFO, 0, 0))
        return page[:1], True

    monkeypatch.setattr(Namespace, "listing", one_entry_then_one_more_name)
    assert reader.listdir(here)[:3] == ["0", "1", "2"]
