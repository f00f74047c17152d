"""Mounts of a cluster with three replicas, while its servers die and come back."""

import os
import shutil
from random import randbytes

import pytest

from tests.harness import pfs
from tests.mount.coherence import CHECKS, outcome
from tests.replicas import assert_copies, status, wait_until_level

CLUSTER_SETTINGS = {"replicas": 3}
MIB = 1 << 20


@pytest.mark.parametrize("name", CHECKS)
def test_two_mounts_agree(name, pair):
    assert outcome(name, *pair) == ""


def test_the_newest_bytes_survive_two_servers_dying_in_turn(shared_cluster, pair):
    cluster, here = shared_cluster, pair[0]
    old = randbytes(4 * MIB + 77)
    for name in "overwritten", "patched", "cut", "regrown", "emptied", "recreated":
        (here / name).write_bytes(old)
    cluster.kill("fileserver-0")
    new = randbytes(len(old))
    for name, offset, data in ("overwritten", 0, new), ("patched", MIB - 5, new[:10]):
        with (here / name).open("r+b") as file:
            file.seek(offset)
            file.write(data)
    os.truncate(here / "cut", MIB + 1000)
    os.truncate(here / "regrown", 1000)
    with (here / "regrown").open("r+b") as file:
        file.seek(3 * MIB)
        file.write(b"end")
    (here / "emptied").write_bytes(b"short")
    (here / "recreated").unlink()
    (here / "recreated").write_bytes(new[:MIB])
    expected = {
        "overwritten": new,
        "patched": old[: MIB - 5] + new[:10] + old[MIB + 5 :],
        "cut": old[: MIB + 1000],
        "regrown": old[:1000].ljust(3 * MIB, b"\0") + b"end",
        "emptied": b"short",
        "recreated": new[:MIB],
    }
    assert status(cluster).under_replicated_files >= 5

    cluster.freeze("metadata")  # so that server 0 has not caught up when server 1 dies
    cluster.restart("fileserver-0")
    cluster.kill("fileserver-1")
    cluster.thaw("metadata")
    fresh = cluster.mount()
    assert [name for name, data in expected.items() if (fresh / here.name / name).read_bytes() != data] == []
    fresh.unmount()

    (here / "overwritten").write_bytes(old)
    expected["overwritten"] = old
    cluster.restart("fileserver-1")
    wait_until_level(cluster)
    assert_copies(cluster, {f"/{here.name}/{name}": data for name, data in expected.items()})


def test_a_copy_goes_on_while_a_wiped_server_is_replaced(shared_cluster, pair):
    cluster, here = shared_cluster, pair[0]
    cluster.expect_log("restarted and lost a write")
    files = {f"small-{number}": randbytes(50_000 * number) for number in range(5)}
    for name, data in files.items():
        (here / name).write_bytes(data)
    parts = [randbytes(4 * MIB + 123) for _ in range(4)]
    with (here / "copy").open("wb", buffering=0) as copy:
        copy.write(parts[0])  # acknowledged by the disk that is lost, and not yet committed
        cluster.kill("fileserver-2")
        shutil.rmtree(cluster.directory / "fileserver-2")
        copy.write(parts[1])
        pfs("up", cluster.directory, "--replace", "fileserver-2")
        copy.write(parts[2])
        wait_until_level(cluster)
        copy.write(parts[3])
        os.fsync(copy.fileno())
    files["copy"] = b"".join(parts)
    wait_until_level(cluster)
    assert_copies(cluster, {f"/{here.name}/{name}": data for name, data in files.items()})
    assert (pair[1] / "copy").read_bytes() == files["copy"]
