"""`pfs status` on a cluster that has lost data, or cannot take more."""

import errno
import json
import shutil
from random import randbytes

import pytest

import pfsfuse
from tests.harness import pfs as command
from tests.harness import wait_until
from tests.replicas import PATIENCE_S, get, put, set_replicas, status

MIB = 1 << 20


def shown(cluster):
    result = command("status", cluster.config_path, "--json", check=False)
    report = json.loads(result.stdout)
    assert (result.returncode, report["health"]) == (
        (1, "degraded") if report["problems"] else (0, "healthy")
    )
    return dict(zip(report["problems"], report["next_steps"], strict=True))


def damage(cluster, server, data):
    """Flips a bit in the server's copy of a file of width 1."""
    cluster.down()  # so that the bytes are in their final place
    files = (path for path in (cluster.directory / server).rglob("*") if path.is_file())
    (stored,) = (path for path in files if path.read_bytes() == data)
    stored.write_bytes(bytes([data[0] ^ 1]) + data[1:])
    cluster.up()


def test_files_lost_with_a_disk_show_until_they_are_overwritten_or_removed(make_cluster):
    cluster = make_cluster(servers=2)
    with pfsfuse.connect(cluster.config_path) as pfs:
        for path in "/removed", "/overwritten":
            put(pfs, path, randbytes(2 * MIB))
        put(pfs, "/safe", randbytes(2 * MIB), replicas=2)
        cluster.kill("fileserver-1")
        shutil.rmtree(cluster.directory / "fileserver-1")
        command("server", "replace", cluster.config_path, "fileserver-1")
        wait_until(lambda: not status(cluster).file_servers[1].health.rebuilding, "the rebuild", PATIENCE_S)
        assert "pfs scrub" in shown(cluster)["2 files have missing or damaged blocks"]
        cluster.restart("metadata")
        assert status(cluster).damaged_files == 2
        pfs.delete("/removed")
        put(pfs, "/overwritten", randbytes(2 * MIB))
        wait_until(lambda: not status(cluster).damaged_files, "the list to empty", PATIENCE_S)
    assert shown(cluster) == {}


def test_damage_shows_once_a_read_or_a_scrub_meets_it_and_fewer_replicas_keep_the_good_copy(make_cluster):
    cluster = make_cluster(servers=2, stripe_width=1)
    cluster.expect_log("damaged", "no good copy")
    files = {path: randbytes(MIB) for path in ("/read", "/scrubbed", "/twice")}
    with pfsfuse.connect(cluster.config_path) as pfs:
        for path, data in files.items():
            put(pfs, path, data, replicas=2 if path == "/twice" else 1)
        first_servers = {path: pfs.stat(path).recipe.columns[0][0] for path in files}
    for path, data in files.items():
        damage(cluster, first_servers[path], data)
    with pfsfuse.connect(cluster.config_path) as pfs:
        set_replicas(pfs, "/twice", 1)
        assert pfs.stat("/twice").recipe.servers == (first_servers["/twice"],)
        assert get(pfs, "/twice") == files["/twice"]
        with pytest.raises(OSError, match=r"no good copy|Input/output"):
            get(pfs, "/read")
        wait_until(lambda: status(cluster).damaged_files == 1, "the client's report")
        assert command("scrub", cluster.config_path, check=False).returncode
        assert "2 files have missing or damaged blocks" in shown(cluster)
        for path in files:
            pfs.delete(path)


def test_the_newest_backup_a_full_server_and_a_close_that_failed_late_show(make_cluster):
    cluster = make_cluster(servers=1, capacity="1MiB", backup_every="1s", lease="2s")
    wait_until(lambda: status(cluster).backup_age_s is not None, "a backup", PATIENCE_S)
    assert "The newest automatic backup is" in command("status", cluster.config_path).stdout
    cluster.expect_log("lost a write", "No space", "back up|backup", "late")
    with pfsfuse.connect(cluster.config_path) as pfs:
        with pytest.raises(OSError) as caught:
            for number in range(17):
                put(pfs, f"/{number}", bytes(MIB // 16))
        assert caught.value.errno == errno.ENOSPC
    assert "pfs server add" in shown(cluster)["fileserver-0 is full and refuses writes"]
    late_error = pytest.raises(OSError, match="No space")  # disconnecting reports it too
    with late_error, pfsfuse.connect(cluster.config_path, close_waits=False) as pfs:
        put(pfs, "/late", bytes(MIB // 16))
        wait_until(
            lambda: any(c.recent_failed_changes for c in status(cluster).clients), "the client's report"
        )
        assert any("lost 1 change that it had reported as done" in problem for problem in shown(cluster))
