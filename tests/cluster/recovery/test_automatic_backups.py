"""The metadata server's own backups, and `pfs restore` without a file."""

import os
import shutil
import time

import pfsfuse
from pfsfuse.servers.directory import backup_path, backups_in
from tests.harness import pfs, refusal, wait_until
from tests.replicas import get, put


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
