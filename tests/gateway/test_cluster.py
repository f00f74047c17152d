"""The gateway as one client of a cluster among others."""

import errno
import http.client
import json
import os
import random
import stat
import struct
from contextlib import closing
from email.utils import parsedate

import pytest
import trio

import pfsfuse
from pfsfuse.client.metadata.permissions import User
from pfsfuse.protocol.attributes import APPEND_ONLY, IMMUTABLE
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.servers.gateway.backends import cluster_versions
from pfsfuse.servers.gateway.backends.cluster import open_cluster
from tests.cluster import api_rig
from tests.cluster.api_rig import MIB, fails, load, store
from tests.gateway.harness import gateway_process
from tests.harness import wait_until

connect, pfs, here = api_rig.connect, api_rig.pfs, api_rig.here

CLUSTER_SETTINGS = {"capacity": "64MiB", "lease": "60s"}
ROOT, ANN = User(0, 0), User(1001, 1001)
DATA = random.Random(1).randbytes(24 * MIB)


@pytest.fixture(scope="module")
def gateway(shared_cluster):
    with gateway_process(shared_cluster.config_path) as client:
        yield client


@pytest.fixture
def client(gateway, pfs, here):
    yield gateway.below(here[1:])
    for entry in pfs.scandir(here):
        if entry.is_file:
            pfs.delete(f"{here}/{entry.name}")


def names(path):
    return tuple(path.encode().split(b"/")[1:])


async def put(backend, path, data):
    async def body():
        yield data

    return await backend.put(names(path), body(), None, lambda current: None)


def test_each_side_sees_the_others_writes_at_once(client, pfs, here):
    assert client.get("f").status == 404
    fd = pfs.open(store(pfs, f"{here}/f"), "r+")
    tags = set()
    for text in b"one", b"two":
        pfs.write(fd, text, 0)
        answer = client.get("f")
        assert answer.body == text
        tags.add(answer.headers["etag"])
    assert len(tags) == 2
    pfs.write(fd, b"six", 0)
    assert [client.put("f", if_match=tag).status for tag in tags] == [412, 412]
    assert client.put("f", DATA).status == 200
    assert load(pfs, f"{here}/f") == DATA


def test_a_put_keeps_mode_owner_layout_links_and_attributes(client, pfs, here):
    plain, linked, marked = (store(pfs, f"{here}/{name}", b"old", stripe_width=1) for name in "plm")
    pfs.link(linked, f"{here}/other")
    pfs.setxattr(marked, "user.a", b"kept")
    for path in plain, linked, marked:
        pfs.chown(path, 12, 34)
        pfs.chmod(path, 0o4660)
        tag = client.put(path[-1], b"new").headers["etag"]
        assert client.get(path[-1]).headers["etag"] == tag
        info = pfs.stat(path)
        assert (stat.S_IMODE(info.mode), info.uid, info.gid, info.recipe.stripe_width) == (0o660, 12, 34, 1)
    assert (load(pfs, f"{here}/other"), pfs.getxattr(marked, "user.a")) == (b"new", b"kept")


def test_symbolic_links_are_followed_within_the_tree(client, pfs, here, tmp_path):
    (outside := tmp_path / "outside").write_text("private")
    store(pfs, f"{here}/f", b"inside")
    for name, target in {
        "in": f"{here}/f",
        "out": outside,
        "up": f"../../..{outside}",
        "loop": "loop",
    }.items():
        pfs.symlink(target, f"{here}/{name}")
    assert [client.get(name).status for name in ("in", "out", "up", "loop")] == [200, 404, 404, 400]
    assert client.put("in", b"new").status == client.put("up", b"new").status == 200
    assert client.delete("in").status == 200
    assert (load(pfs, f"{here}/f"), outside.read_text()) == (b"new", "private")
    listing = json.loads(client.get(accept="application/json").body)
    assert [entry["type"] for entry in listing["entries"]] == ["file", "symlink", "symlink", "symlink"]


@pytest.mark.parametrize("change", ["put", "put onto a hard link", "delete", "write", "append", "truncate"])
def test_a_get_in_progress_keeps_its_version(client, pfs, here, change):
    fd = pfs.open(path := store(pfs, f"{here}/f", DATA), "r+")
    if "hard link" in change:
        pfs.link(path, f"{here}/g")
    with closing(http.client.HTTPConnection("127.0.0.1", client.port, timeout=60)) as connection:
        connection.request("GET", client.prefix + "f")
        response = connection.getresponse()
        {
            "put": lambda: client.put("f", b"new"),
            "delete": lambda: client.delete("f"),
            "write": lambda: pfs.write(fd, b"new" * MIB, 20 * MIB + 1),
            "append": lambda: pfs.append(fd, b"new"),
            "truncate": lambda: pfs.truncate(fd, 0),
        }[change.split()[0]]()
        assert client.get("f").body != DATA
        assert response.read() == DATA


async def test_a_clone_does_not_cut_off_a_get_that_is_too_large_to_keep(shared_cluster, here, monkeypatch):
    monkeypatch.setattr(cluster_versions, "MAX_SAVED_BYTES", 0)
    async with open_cluster(shared_cluster.config_path, ROOT) as backend:
        await put(backend, f"{here}/f", DATA[: 2 * MIB])
        async with (
            backend.open(names(f"{here}/f")) as file,
            pfsfuse.connect_async(shared_cluster.config_path) as other,
        ):
            await file.read(0, MIB)
            await other.clone(f"{here}/f", f"{here}/g")
            assert await file.read(MIB, MIB) == DATA[MIB : 2 * MIB]


def test_a_snapshot_is_read_by_its_path_and_never_changed(client, pfs, here):
    client.put("f", b"old")
    pfs.create_snapshot(here, "s")
    client.put("f", b"new")
    bodies = [client.get(path).body for path in ("", ".snapshots", ".snapshots/s", ".snapshots/s/f")]
    assert bodies == [b"f\n", b"s/\n", b"f\n", b"old"]
    assert {client.put(f".snapshots/{path}").status for path in ("s/f", "s/new", "new/f")} == {403}
    assert {client.delete(f".snapshots/{path}").status for path in ("s/f", "s", "")} == {403}
    pfs.delete_snapshot(here, "s")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can set a quota")
def test_a_put_needs_room_in_a_quota_for_the_new_content_only(client, pfs, here):
    pfs.set_quota(here, max_bytes=3 * MIB)
    assert [client.put("f", DATA[: 2 * MIB]).status for _ in range(2)] == [200, 200]
    pfs.setxattr(f"{here}/f", "user.a", b"so it keeps its inode")
    assert client.put("f", DATA[: 3 * MIB]).status == 200
    assert [client.put("g", body).status for body in (b"1", DATA, iter([DATA]))] == [507] * 3
    assert client.get().body == b"f\n"


async def test_a_version_that_is_too_large_to_keep_fails_the_get(shared_cluster, here, monkeypatch):
    monkeypatch.setattr(cluster_versions, "MAX_SAVED_BYTES", MIB)
    async with open_cluster(shared_cluster.config_path, ROOT) as backend:
        await put(backend, f"{here}/f", DATA[: 3 * MIB])
        async with (
            backend.open(names(f"{here}/f")) as file,
            pfsfuse.connect_async(shared_cluster.config_path) as other,
        ):
            assert await file.read(0, MIB) == DATA[:MIB]
            await other.truncate(f"{here}/f", 5)
            with fails(errno.EIO):
                await file.read(MIB, MIB)


async def test_a_put_that_fails_at_its_last_step_leaves_no_directory(shared_cluster, pfs, here, monkeypatch):
    async with open_cluster(shared_cluster.config_path, ROOT) as backend:
        perform = backend.core.names.perform

        async def refuse_links(request):
            if isinstance(request, wire.Link):
                raise OSError(errno.ENOSPC, "full")
            await perform(request)

        monkeypatch.setattr(backend.core.names, "perform", refuse_links)
        with fails(errno.ENOSPC):
            await put(backend, f"{here}/a/b/c", b"x")
        with fails(errno.ENAMETOOLONG):
            await put(backend, f"{here}/a/{'n' * 256}/c", b"x")
    assert pfs.listdir(here) == []


async def test_the_gateways_user_has_the_usual_permissions(shared_cluster, pfs, here):
    pfs.chmod(here, 0o755)
    pfs.chmod(store(pfs, f"{here}/shared"), 0o666)
    store(pfs, f"{here}/private", mode=0o600)
    async with open_cluster(shared_cluster.config_path, ANN) as backend:
        for name in "private", "new", "new/f":
            with fails(errno.EACCES):
                await put(backend, f"{here}/{name}", b"x")
        with fails(errno.EACCES):
            await backend.delete(names(f"{here}/shared"), lambda current: None)
        with fails(errno.EACCES):
            async with backend.open(names(f"{here}/private")):
                pass
        await put(backend, f"{here}/shared", b"from Ann")
    assert load(pfs, f"{here}/shared") == b"from Ann"


def test_a_put_that_announces_more_than_is_free_gets_507_at_once(client):
    with client.begin("PUT", "d/f", b"Content-Length: 9999999999\r\n\r\n") as connection:
        assert connection.recv(12) == b"HTTP/1.1 507"


async def test_a_put_that_runs_out_of_room_leaves_nothing(shared_cluster, pfs, here):
    shared_cluster.expect_log("space|full")
    pfs.setxattr(here, "user.pfs.stripe_width", b"1")
    before = api_rig.used_mib(shared_cluster)
    async with open_cluster(shared_cluster.config_path, ROOT) as backend:
        with fails(errno.ENOSPC):
            await put(backend, f"{here}/d/f", DATA * 3)
        assert pfs.listdir(here) == []

        def is_freed():
            return sum(api_rig.used_mib(shared_cluster)) <= sum(before)

        await trio.to_thread.run_sync(wait_until, is_freed, "the space to return", 20)


def test_last_modified_is_never_in_the_future(client, pfs, here):
    pfs.utime(store(pfs, f"{here}/f"), (2**32, 2**32))
    headers = client.get("f").headers
    assert parsedate(headers["last-modified"]) <= parsedate(headers["date"])


async def test_access_control_lists_are_enforced_inherited_and_kept(shared_cluster, pfs, here):
    entries = (1, 7, -1), (2, 7, ANN.uid), (4, 0, -1), (0x10, 7, -1), (0x20, 0, -1)
    only_ann = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    store(pfs, f"{here}/plain", mode=0o666)
    pfs.chmod(f"{here}/plain", 0o666)
    for kind in "access", "default":
        pfs.setxattr(here, f"system.posix_acl_{kind}", only_ann)
    inherited = pfs.getxattr(store(pfs, f"{here}/old"), "system.posix_acl_access")
    async with open_cluster(shared_cluster.config_path, ANN) as backend:
        for name in "old", "plain", "d/new":
            await put(backend, f"{here}/{name}", b"x")
    for name in "old", "d/new":
        assert pfs.getxattr(f"{here}/{name}", "system.posix_acl_access") == inherited
        assert stat.S_IMODE(pfs.stat(f"{here}/{name}").mode) == 0o660
    assert pfs.listxattr(f"{here}/plain") == []
    async with open_cluster(shared_cluster.config_path, User(1002, 1002)) as backend:
        with fails(errno.EACCES):
            await put(backend, f"{here}/old", b"y")


@pytest.mark.parametrize("flag", [IMMUTABLE, APPEND_ONLY])
async def test_inode_flags_bind_root(shared_cluster, pfs, here, flag):
    path = store(pfs, f"{here}/f", b"old")
    async with open_cluster(shared_cluster.config_path, ROOT) as backend:
        for flagged in path, here:
            await backend.core.names.perform(wire.SetAttributes(pfs.stat(flagged).ino, flags=flag))
        with fails(errno.EPERM):
            await put(backend, path, b"new")
        await backend.core.names.perform(wire.SetAttributes(pfs.stat(path).ino, flags=0))
        with fails(errno.EPERM):
            await backend.delete(names(path), lambda current: None)
        assert load(pfs, path) == b"old"
        await put(backend, path, b"new")  # a directory's flags protect its names, not its files' content
    assert load(pfs, path) == b"new"
