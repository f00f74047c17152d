"""Causes each fault of docs/maintenance.md, and recovers with the page's own commands."""

import os
import shutil
import time

import pfsfuse
from pfsfuse.servers.directory import backups_in
from tests.doc_commands import Page
from tests.harness import Cluster, wait_until
from tests.postgres import running_postgres
from tests.replicas import assert_copies, attributes, get, put, wait_until_level


def test_every_recovery_works_as_written(tmp_path):
    page, data = Page("maintenance.md", tmp_path), os.urandom(200_000)

    def create(path: str) -> None:
        with pfsfuse.connect(cluster.config_path) as client:
            put(client, path, data)

    def contents() -> dict[str, bytes]:
        with pfsfuse.connect(cluster.config_path) as client:
            return {name: get(client, f"/{name}") for name in client.listdir("/")}

    settings = {"replicas": 3, "backup_every": "1s"}
    with running_postgres() as postgres, Cluster(tmp_path / "cluster", settings=settings) as cluster:
        home = cluster.directory
        create("/file")
        written = time.time_ns()
        wait_until(lambda: max(backups_in(home / "fileserver-0"), default=0) > written, "a backup")
        cluster.kill("metadata")
        shutil.rmtree(home / "metadata")
        assert "Restored 2 inodes" in page.run("The metadata is lost or damaged")
        page.run("The metadata is lost or damaged")
        assert contents() == {"file": data}

        cluster.kill("fileserver-1")
        shutil.rmtree(home / "fileserver-1")
        page.run("A file server's disk is lost, or its index is damaged")
        wait_until_level(cluster)
        assert_copies(cluster, {"/file": data})

        [path] = home.glob(f"fileserver-2/objects/*/{attributes(cluster, '/file').recipe.object:016x}")
        with path.open("r+b") as file:
            file.write(b"bit rot")
        cluster.expect_log("has damaged blocks")
        assert "1 repaired" in page.run("Blocks are damaged or missing")

        mount = cluster.mount()  # tests/mount/faults/test_metadata_disk.py removes on a disk that is full
        (tmp_path / "mnt").symlink_to(mount.path)
        (mount / "scratch").mkdir()
        page.run("The metadata server's disk is full")
        mount.unmount()

        page.run("Moving between databases", URL=postgres.new_database())
        assert (home / "metadata" / "postgresql").exists()
        page.run("Going back to a backup of your own")
        with pfsfuse.connect(cluster.config_path) as client:
            client.mkdir("/later")
        page.run("Going back to a backup of your own")
        assert contents() == {"file": data}
    assert page.unused == {}
