"""The metadata server's own backups, and `pfs restore` without a file."""

import os
import shutil
import sqlite3
import time
from contextlib import closing

import pfsfuse
from pfsfuse.servers.directory import backup_path, backups_in
from tests.harness import pfs, refusal, wait_until
from tests.replicas import get, put, set_replicas, status


def test_the_newest_intact_backup_is_found(make_cluster):
    cluster, data = make_cluster(servers=2, backup_every="0.3s", backup_keep=2), os.urandom(100_000)
    homes = [cluster.directory / name for name in cluster.file_servers]
    with pfsfuse.connect(cluster.config_path) as client:
        put(client, "/file", data)
        client.mkdir("/many")
        for number in range(3400):  # more than one part
            client.mkdir(f"/many/{number:0>250}")
    written = time.time_ns()
    wait_until(lambda: all(min(backups_in(home), default=0) > written for home in homes), "two backups", 60)
    assert all(len(backups_in(home)) <= 3 for home in homes)  # the third until the oldest is deleted
    wait_until(lambda: len(backups_in(homes[0])) == len(backups_in(homes[1])) == 2, "both to be kept", 60)

    cluster.kill("metadata")
    shutil.rmtree(cluster.directory / "metadata")
    assert "pfs restore" in refusal("up", cluster.directory)
    newest = max(backups_in(homes[0]) + backups_in(homes[1]))
    for home in homes:
        if (path := backup_path(home, newest)).exists():
            assert path.stat().st_size > 1 << 20 and path.stat().st_mode & 0o077 == 0
            path.write_bytes(path.read_bytes()[:-1])
    said = pfs("restore", cluster.config_path).stdout
    assert "damaged or incomplete" in said and "Restored 3403 inodes" in said
    cluster.up()
    with pfsfuse.connect(cluster.config_path) as client:
        assert (get(client, "/file"), len(client.listdir("/many"))) == (data, 3400)

    cluster.down()
    for home in homes:
        shutil.rmtree(home / "backups")
    assert "no automatic backup" in refusal("restore", cluster.config_path)


def test_a_backup_from_a_wrong_clock_does_not_spoil_the_later_ones(make_cluster):
    cluster = make_cluster(servers=1, backup_every="0.3s")
    home, next_year = cluster.directory / "fileserver-0", time.time_ns() + 365 * 86400 * 10**9
    wait_until(lambda: backups_in(home), "a backup")
    backup_path(home, next_year).touch()
    wait_until(lambda: max(backups_in(home)) > next_year, "a backup that follows it")
    cluster.down()
    assert "Restored 1 inodes" in pfs("restore", cluster.config_path).stdout


def test_a_restore_resumes_no_drain_or_rebalance(make_cluster, tmp_path):
    cluster = make_cluster(servers=2)
    with pfsfuse.connect(cluster.config_path) as client:
        put(client, "/file", os.urandom(4 << 20))
    cluster.down()
    database = cluster.directory / "metadata" / "metadata.db"
    with closing(sqlite3.connect(database)) as stored, stored:
        stored.execute("UPDATE servers SET state = 'draining' WHERE name = 'fileserver-1'")
    pfs("up", cluster.directory, "--only", "metadata")  # alone, so that the drain cannot end
    cluster.expect_log("drain")
    pfs("backup", cluster.config_path, tmp_path / "backup")
    cluster.down()
    pfs("restore", cluster.config_path, tmp_path / "backup")
    with closing(sqlite3.connect(database)) as stored:
        assert stored.execute("SELECT DISTINCT state FROM servers").fetchall() == [("active",)]
        assert stored.execute("SELECT value FROM counters WHERE name = 'rebalancing'").fetchall() == [(0,)]
    cluster.up()


def test_a_backup_follows_files_that_move(make_cluster):
    cluster, data = make_cluster(servers=2, lease="2s"), os.urandom(4 << 20)
    with pfsfuse.connect(cluster.config_path) as client:
        put(client, "/file", data, replicas=2)
        set_replicas(client, "/file", 1)
    wait_until(lambda: status(cluster).backup_age_s is not None, "a backup", 20)
    cluster.down()
    pfs("restore", cluster.config_path)
    cluster.up()
    with pfsfuse.connect(cluster.config_path) as client:
        assert (client.stat("/file").recipe.replicas, get(client, "/file")) == (1, data)
