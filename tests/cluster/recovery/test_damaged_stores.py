"""A damaged index or metadata database is one line with the next step, and stops nothing else."""

import contextlib
import os
import sqlite3

import pytest

import pfsfuse
from tests.harness import pfs, refusal
from tests.replicas import assert_copies, get, objects_on, put, wait_until_level


def test_a_damaged_index_stops_only_its_server_and_is_replaced(make_cluster):
    cluster, data = make_cluster(replicas=3), os.urandom(100_000)
    with pfsfuse.connect(cluster.config_path) as client:
        put(client, "/file", data)
    wait_until_level(cluster)
    cluster.down()
    (cluster.directory / "fileserver-1" / "index.db").write_bytes(b"rubbish " * 1000)
    line = refusal("up", cluster.directory)
    assert "fileserver-1 did not start" in line and "--replace" in line
    with pfsfuse.connect(cluster.config_path) as client:
        assert get(client, "/file") == data

    cluster.kill("fileserver-2")
    cluster.expect_log("index.db is damaged")
    pfs("up", cluster.directory, "--replace=fileserver-1", "--replace=fileserver-2")
    assert objects_on(cluster, "fileserver-2")
    [aside] = cluster.directory.glob("*/damaged-*")
    assert aside.parent.name == "fileserver-1" and (aside / "index.db").read_bytes().startswith(b"rubbish")
    wait_until_level(cluster)
    assert_copies(cluster, {"/file": data})

    cluster.kill("fileserver-0")
    with contextlib.closing(sqlite3.connect(cluster.directory / "fileserver-0" / "index.db")) as index:
        index.execute("DROP TABLE state")  # which passes SQLite's own check
    pfs("up", cluster.directory, "--replace=fileserver-0")
    wait_until_level(cluster)
    assert_copies(cluster, {"/file": data})


def test_damaged_metadata_names_the_restore(make_cluster):
    cluster = make_cluster(servers=1)
    with pfsfuse.connect(cluster.config_path) as client:
        put(client, "/file", b"data")
    cluster.down()
    path = cluster.directory / "metadata" / "metadata.db"
    whole = path.read_bytes()
    with contextlib.closing(sqlite3.connect(path)) as database:
        starts = {
            name: (page - 1) * 4096
            for name, page in database.execute("SELECT name, rootpage FROM sqlite_master")
        }

    def without(table: str) -> bytes:
        return whole[: starts[table]] + b"\xee" * 4096 + whole[starts[table] + 4096 :]

    cluster.expect_log("is damaged")
    for damaged in b"", b"rubbish " * 1000, without("inodes"):
        path.write_bytes(damaged)
        assert "pfs restore" in refusal("up", cluster.directory)
    path.write_bytes(without("entries"))  # which nothing reads at the start
    cluster.up()
    with pfsfuse.connect(cluster.config_path) as client, pytest.raises(OSError, match="pfs restore"):
        client.stat("/file")
    assert "pfs restore" in refusal("fsck", cluster.config_path)
    assert "Traceback" not in cluster.log("metadata")
    cluster.down()
    path.write_bytes(whole)
