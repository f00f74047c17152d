"""Scrub, backup, restore, drain, rebalance, changes of replicas and fsck, where blocks are shared."""

import os
import re
import shutil

import pytest
from msgspec import msgpack
from msgspec.structs import replace

import pfsfuse
from pfsfuse.servers.metadata.db.quotas import decode_quota
from pfsfuse.servers.metadata.db.store import decode_attributes, encode_attributes
from tests.cluster.api_rig import BLOCK, MIB
from tests.faults.faults import run_pfs
from tests.harness import pfs, wait_until
from tests.replicas import attributes, get, put, set_replicas, wait_until_level
from tests.snapshots import edited_database, stored, use_of

CLUSTER_SETTINGS = {"replicas": 2, "stripe_size": "128KiB"}
OLD, PATCH = os.urandom(MIB + 5), os.urandom(2 * BLOCK)
FILES = {
    "/tree/file": PATCH + OLD[len(PATCH) :],
    "/tree/.snapshots/s/file": OLD,
    "/tree/.snapshots/s/removed": OLD[::-1],
    "/tree/.snapshots/s/tiny": b"tiny",
    "/tree/clone": OLD[: 9 * BLOCK + 1],
}


@pytest.fixture(scope="module")
def cluster(shared_cluster):
    with pfsfuse.connect(shared_cluster.config_path) as client:
        client.mkdir("/tree")
        client.set_quota("/tree", max_bytes=100 * MIB)
        for name in "file", "removed", "tiny":
            put(client, f"/tree/{name}", FILES[f"/tree/.snapshots/s/{name}"])
        client.create_snapshot("/tree", "s")
        client.clone("/tree/file", "/tree/clone")
        client.truncate("/tree/clone", len(FILES["/tree/clone"]))
        put(client, "/tree/file", PATCH)
        client.delete("/tree/removed")
    return shared_cluster


def assert_whole(cluster, client=None):
    if client is None:
        with pfsfuse.connect(cluster.config_path) as client:
            return assert_whole(cluster, client)
    assert [path for path, data in FILES.items() if get(client, path) != data] == []
    assert use_of(client, "/tree") == (len(OLD) + len(FILES["/tree/clone"]) + 4, 3)


def test_scrub_mends_a_block_that_only_a_snapshot_has(cluster):
    recipe = attributes(cluster, "/tree/.snapshots/s/removed").recipe
    [path] = (cluster.directory / recipe.columns[0][0] / "objects").glob(f"*/{recipe.object:016x}")
    with path.open("r+b") as file:
        file.write(b"bit rot")
    cluster.expect_log("has damaged blocks")
    assert "1 repaired" in pfs("scrub", cluster.config_path).stdout
    assert pfs("scrub", cluster.config_path).stdout.endswith(": clean.\n")
    cluster.check_logs()


def test_shared_blocks_move_once_under_a_client_that_has_read_them(cluster):
    wait_until_level(cluster)
    used = stored(cluster)
    with pfsfuse.connect(cluster.config_path, cache_size="128KiB") as client:
        assert_whole(cluster, client)
        run_pfs("server", "add", cluster.config_path)
        run_pfs("server", "drain", cluster.config_path, "fileserver-0")
        shutil.rmtree(cluster.directory / "fileserver-0")
        assert_whole(cluster, client)
        run_pfs("server", "add", cluster.config_path)
        run_pfs("rebalance", cluster.config_path)
        assert_whole(cluster, client)
    wait_until(lambda: stored(cluster) == used, "the old copies to go", 30)


def test_a_replaced_disk_is_refilled_with_shared_blocks(cluster):
    name = attributes(cluster, "/tree/.snapshots/s/removed").recipe.columns[0][0]
    used = stored(cluster)
    cluster.kill(name)
    shutil.rmtree(cluster.directory / name)
    run_pfs("server", "replace", cluster.config_path, name)
    wait_until_level(cluster)
    assert stored(cluster) == used
    run_pfs("fsck", cluster.config_path)


def test_more_replicas_of_a_clone_cover_the_blocks_that_it_shares(cluster):
    with pfsfuse.connect(cluster.config_path) as client:
        for count in 1, 3:
            set_replicas(client, "/tree/clone", count)
            wait_until_level(cluster)
            assert_whole(cluster)
            # Fewer replicas of the clone must not cost the snapshot any.
            assert client.stat("/tree/.snapshots/s/file").recipe.replicas >= 2
    for server in cluster.config.file_servers:
        cluster.freeze(server.name)
        with pfsfuse.connect(cluster.config_path, io_timeout="10s") as client:
            assert get(client, "/tree/clone") == FILES["/tree/clone"]
        cluster.thaw(server.name)


def test_a_restored_backup_has_snapshots_clones_and_quotas(cluster):
    with pfsfuse.connect(cluster.config_path) as client:
        client.schedule_snapshots("/", 86_400, 3)
        wait_until(lambda: client.list_snapshots("/"), "the first scheduled one")
    run_pfs("backup", cluster.config_path, backup := cluster.directory / "saved")
    cluster.kill("metadata")
    shutil.rmtree(cluster.directory / "metadata")
    run_pfs("restore", cluster.config_path, backup)
    cluster.restart("metadata")
    with pfsfuse.connect(cluster.config_path) as client:
        assert client.snapshot_schedule("/").keep == 3
        client.create_snapshot("/tree", "after")
        put(client, "/tree/tiny", b"TINY")
        assert get(client, "/tree/.snapshots/after/tiny") == b"tiny"
        assert_whole(cluster, client)
    run_pfs("fsck", cluster.config_path)


def test_fsck_finds_and_repairs_wrong_counts(cluster):
    with pfsfuse.connect(cluster.config_path) as client:
        put(client, "/source", OLD)
        client.clone("/source", "/leaked")
        client.delete("/source")
    ino = {path: attributes(cluster, path).ino for path in ("/tree", "/tree/file", "/tree/tiny", "/leaked")}
    wait_until_level(cluster)
    used = stored(cluster)
    with edited_database(cluster) as database:
        run = database.execute
        for path, fields in {
            "/tree": {"snapshots": 7},
            "/tree/file": {"shared": 1},
            "/tree/tiny": {"quotas": ()},
        }.items():
            [(old,)] = run("SELECT attributes FROM inodes WHERE ino = ?", (ino[path],))
            new = encode_attributes(replace(decode_attributes(old), **fields))
            run("UPDATE inodes SET attributes = ? WHERE ino = ?", (new, ino[path]))
        [(record,)] = run("SELECT record FROM quotas")
        run("UPDATE quotas SET record = ?", (msgpack.encode(replace(decode_quota(record), used_bytes=5)),))
        # Its references stay, and keep blocks that nobody reads.
        run("DELETE FROM inodes WHERE ino = ?", (ino["/leaked"],))
        run("DELETE FROM entries WHERE ino = ?", (ino["/leaked"],))
    found = pfs("fsck", cluster.config_path, check=False)
    print(found.stdout)
    assert found.returncode == 1
    for finding in (
        "/tree: .*snapshots",
        "/tree: .*quota",
        "/tree/file: .*shar",
        "/tree/tiny: .*quota",
        "shares",
    ):
        assert re.search(finding, found.stdout)
    run_pfs("fsck", cluster.config_path, "--repair")
    assert pfs("fsck", cluster.config_path).stdout.endswith(": clean.\n")
    assert_whole(cluster)
    wait_until(lambda: stored(cluster) <= used - 2 * len(OLD), "the leaked blocks to go", 30)
