"""A new or foreign disk is never taken for the one that the cluster knows."""

import os
import shutil

import pytest

import pfsfuse
from pfsfuse.protocol.messages.data import Piece, Write, checksum
from pfsfuse.protocol.recipe import ObjectRef
from tests.harness import Cluster, pfs, refusal, wait_until
from tests.replicas import ask_server, attributes, get, objects_on, put, status, wait_until_level


def wipe(cluster: Cluster, name: str) -> None:
    """The next `pfs up` starts it with --format."""
    shutil.rmtree(cluster.directory / name)
    (cluster.directory / "run" / f"{name}.formatted").unlink()


def test_a_new_metadata_server_leaves_the_old_data_alone(make_cluster, tmp_path):
    cluster, data = make_cluster(servers=1, io_timeout="2s"), os.urandom(100_000)
    with pfsfuse.connect(cluster.config_path) as client:
        put(client, "/old", data)
    pfs("backup", cluster.config_path, tmp_path / "backup")
    objects = objects_on(cluster, "fileserver-0")
    cluster.kill("metadata")
    wipe(cluster, "metadata")
    assert "pfs restore" in refusal("up", cluster.directory)

    cluster.kill("fileserver-0")  # so that it cannot object
    cluster.expect_log("refusing fileserver-0")
    cluster.restart("metadata")
    cluster.up()
    wait_until(lambda: "another file system" in cluster.log("metadata"), "the refusal")
    with pytest.raises(OSError), pfsfuse.connect(cluster.config_path) as client:
        put(client, "/new", b"new")
    assert "pfs restore" in pfs("fsck", cluster.config_path, "--repair", check=False).stdout
    assert objects_on(cluster, "fileserver-0") == objects

    cluster.kill("metadata")
    pfs("restore", cluster.config_path, tmp_path / "backup")
    cluster.up()
    with pfsfuse.connect(cluster.config_path) as client:
        assert get(client, "/old") == data


def test_a_wiped_or_replaced_disk_does_not_outvote_a_write(make_cluster, tmp_path):
    cluster = make_cluster(replicas=3, io_timeout="2s")
    with pfsfuse.connect(cluster.config_path) as client:
        put(client, "/file", b"old")
        wait_until_level(cluster)
        cluster.kill("fileserver-2")
        put(client, "/file", b"new")
    cluster.kill("fileserver-0")
    cluster.kill("fileserver-1")
    shutil.copytree(cluster.directory / "fileserver-0", tmp_path / "first disk")
    wipe(cluster, "fileserver-0")
    pfs("up", cluster.directory, "--only=fileserver-0", "--only=fileserver-2")
    with pfsfuse.connect(cluster.config_path) as client:
        with pytest.raises(OSError):
            get(client, "/file")
        cluster.up()
        wait_until_level(cluster)
        assert get(client, "/file") == b"new"

    cluster.kill("fileserver-0")
    shutil.rmtree(cluster.directory / "fileserver-0")
    shutil.copytree(tmp_path / "first disk", cluster.directory / "fileserver-0")
    cluster.expect_log("refusing fileserver-0")
    cluster.up()
    wait_until(lambda: "start it with --replace" in cluster.log("metadata"), "the refusal")
    assert not status(cluster).file_servers[0].up
    cluster.kill("fileserver-0")
    pfs("up", cluster.directory, "--replace=fileserver-0")
    wait_until_level(cluster)


def test_ids_go_on_past_every_object_after_any_kind_of_restore(make_cluster, tmp_path):
    cluster = make_cluster(servers=1)
    pfs("backup", cluster.config_path, tmp_path / "backup")
    cluster.down()
    shutil.copytree(cluster.directory / "metadata", tmp_path / "copy")
    cluster.up()

    def create(path: str) -> int:
        with pfsfuse.connect(cluster.config_path) as client:
            put(client, path, path.encode())
        return attributes(cluster, path).recipe.object

    used = create("/lost")
    cluster.kill("metadata")
    shutil.rmtree(cluster.directory / "metadata")
    shutil.copytree(tmp_path / "copy", cluster.directory / "metadata")
    cluster.expect_log("newer than this database")
    cluster.up()
    assert create("/after a copy") > used

    ahead_of_the_clock = 1 << 56  # as after a restore on a machine whose clock was far ahead
    write = Write(ObjectRef(ahead_of_the_clock, 0), [Piece(0, 0, 1, checksum(b"x"), (1, 1), True)])
    ask_server(cluster, "fileserver-0", lambda channel: channel.call(write, [b"x"]))
    cluster.kill("metadata")
    cluster.check_logs()
    pfs("restore", cluster.config_path, tmp_path / "backup")
    cluster.up()
    assert create("/after a restore") > ahead_of_the_clock
    pfs("fsck", cluster.config_path, "--repair")
