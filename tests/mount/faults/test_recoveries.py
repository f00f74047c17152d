"""Runs the commands of docs/faults.md, each after the fault that it is for."""

import errno
import fcntl
import json
import os
import subprocess

from tests.doc_commands import Page
from tests.faults.common import CREATE
from tests.harness import DAEMON_DEATHS, Cluster, Mount, pfs, refusal


def test_every_recovery_works_as_written(tmp_path, programs):
    page, user, rival = Page("faults.md", tmp_path), programs(), programs()
    with Cluster(tmp_path / "cluster", servers=1, settings={"lease": "10min"}) as cluster:
        config, mount = cluster.config_path, Mount(tmp_path / "mnt", tmp_path / "cluster/run/mnt.log")
        config.write_text(f'log_file = "{mount.log}"\n{config.read_text()}')
        mount.path.mkdir()
        cluster.mounts.append(mount)
        cluster.mount(at=mount)
        descriptor = user(os.open, mount / "file", CREATE)
        user(os.write, descriptor, b"kept")
        user(os.fsync, descriptor)
        user(fcntl.flock, descriptor, fcntl.LOCK_EX)

        cluster.kill("metadata")
        cluster.kill("fileserver-0")
        page.run("A server is down")
        page.run("The file servers are full")
        assert len(cluster.config.file_servers) == 2

        cluster.expect_log(*DAEMON_DEATHS)
        mount.daemon.freeze()
        (client,) = json.loads(pfs("status", config, "--json").stdout)["clients"]
        assert page.run("A mount hangs", PID=client["name"].split()[0].rpartition(":")[2]) == "file\n"
        page.run("Replacing the daemon")
        assert user(os.pread, descriptor, 10, 0) == b"kept"

        (client,) = json.loads(pfs("status", config, "--json").stdout)["clients"]
        daemon = mount.daemon
        daemon.freeze()
        mount.supervisor.kill()
        daemon.kill()
        assert user.errno_of(os.listdir, mount.path) == errno.ENOTCONN
        assert subprocess.run(["umount", "-f", mount], capture_output=True).returncode
        page.run("A mount is dead")

        rival.start(os.open, mount / "file", os.O_WRONLY | os.O_TRUNC)
        assert not rival.finishes_within(0.1)
        assert "pfs status lists them" in refusal("evict", config, "nobody")
        cluster.expect_log("was evicted")
        assert "trusts its cache" in page.run("A dead client", CLIENT=str(client["id"]))
        truncated = rival.result()
        rival(fcntl.flock, truncated, fcntl.LOCK_EX | fcntl.LOCK_NB)
        rival(os.close, truncated)
    assert list(page.unused) == ["The fault run", "The model run"]
