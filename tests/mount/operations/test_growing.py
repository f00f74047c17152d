"""What programs on a mount see while the cluster fills and grows."""

import contextlib
import os
import subprocess

import pytest

from tests.harness import Cluster, pfs, wait_until

MIB = 1 << 20


def test_a_mount_writes_to_a_server_that_joined_since_it_last_renewed_its_lease(make_cluster):
    cluster = make_cluster(servers=2, replicas=2, capacity="30MiB", lease="10min")
    mount = cluster.mount()
    space = os.statvfs(mount)
    assert space.f_bavail * space.f_frsize == space.f_blocks * space.f_frsize == 30 * MIB
    pfs("server", "add", cluster.config_path)
    paths = [mount / str(number) for number in range(6)]
    for path in paths:  # one small write, under the token that comes with a new file
        path.write_text(path.name)
    assert any(b"fileserver-2" in os.getxattr(path, "user.pfs.layout") for path in paths)
    assert all(path.read_text() == path.name for path in paths)


def test_status_shows_a_full_metadata_disk_and_a_disk_that_refuses_writes(tmp_path):
    def report():
        result = pfs("status", cluster.config_path, check=False)
        return result.returncode, result.stdout

    with contextlib.ExitStack() as stack:
        for disk in tmp_path / "metadata", tmp_path / "fileserver-0":
            disk.mkdir()
            subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", disk], check=True)
            stack.callback(subprocess.run, ["umount", "--lazy", disk], check=True)
        cluster = stack.enter_context(Cluster(tmp_path, servers=1))
        cluster.expect_log("Operation not permitted")
        mount, objects = cluster.mount(), tmp_path / "fileserver-0" / "objects"
        subprocess.run(["chattr", "-R", "+i", objects], check=True)
        with pytest.raises(OSError):
            (mount / "refused").write_bytes(bytes(MIB))
        code, text = report()
        assert code == 1 and "fileserver-0 refuses writes" in text and "Repair its disk" in text
        subprocess.run(["chattr", "-R", "-i", objects], check=True)
        (mount / "refused").unlink()
        cluster.restart("fileserver-0")

        cluster.expect_log("full")
        with contextlib.suppress(OSError):
            (tmp_path / "metadata" / "filler").write_bytes(bytes(64 * MIB))
        wait_until(lambda: "the disk of metadata is full" in report()[1], "the full disk to show", 30)
        (tmp_path / "metadata" / "filler").unlink()
        wait_until(lambda: report()[0] == 0, "health to return", 30)
