"""Nothing that a program wrote under a lock lands once the lock has gone with the lease."""

import fcntl
import mmap
import os

import pytest

from pfsfuse.system.syscalls import punch_hole
from tests.mount.memory import Mapping, in_child

CLUSTER_SETTINGS = {"lease": "1s"}
EXPECTED = "lost its lease", "lease ran out", "are lost", "were lost", "cannot publish"


def overwrite_while_frozen(frozen, path, lock_path):
    daemon = frozen.daemon
    daemon.freeze()
    try:
        with lock_path.open("r+b") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            with path.open("r+b", 0) as file:
                file.write(b"new holder")
                os.fsync(file.fileno())
    finally:
        daemon.thaw()


@pytest.mark.parametrize("stores_again", [False, True])
def test_stores_into_a_mapping_are_refused(shared_cluster, shared_mounts, pair, stores_again):
    def old_holder():
        file = os.open(pair[0] / "f", os.O_RDWR)
        fcntl.flock(file, fcntl.LOCK_EX)
        view = Mapping(file, 8192)
        view.store(0, b"old holder")
        overwrite_while_frozen(shared_mounts[0], pair[1] / "f", pair[1] / "f")
        if stores_again:
            os.statvfs(pair[0])  # the mount has a new lease now
            view.store(4096, b"old holder")
        with pytest.raises(OSError, match=r"\[Errno 5\]"):
            view.sync()

    shared_cluster.expect_log(*EXPECTED)
    (pair[0] / "f").write_bytes(bytes(8192))
    assert in_child(old_holder) is None
    assert [(mount / "f").read_bytes() for mount in pair] == [b"new holder".ljust(8192, b"\0")] * 2
    with (pair[0] / "f").open("r+b") as file, mmap.mmap(file.fileno(), 0) as view:
        view[:3] = b"NEW"
        view.flush()
    assert (pair[1] / "f").read_bytes()[:10] == b"NEW holder"


@pytest.mark.parametrize(
    "change",
    [
        lambda file: os.ftruncate(file, 1),
        lambda file: punch_hole(file, 0, 5),
    ],
    ids=["truncate", "punch"],
)
def test_so_are_the_calls_of_its_descriptor(shared_cluster, shared_mounts, pair, change):
    shared_cluster.expect_log(*EXPECTED)
    file = os.open(pair[0] / "f", os.O_RDWR | os.O_CREAT)
    fcntl.flock(file, fcntl.LOCK_EX)
    overwrite_while_frozen(shared_mounts[0], pair[1] / "f", pair[1] / "f")
    for call in change, os.close:
        with pytest.raises(OSError, match="Input/output error"):
            call(file)
    assert (pair[1] / "f").read_bytes() == b"new holder"


def test_the_open_to_close_mode_keeps_the_file_instead_of_publishing_it(shared_cluster, pair, tmp_path):
    shared_cluster.expect_log(*EXPECTED)
    mount = shared_cluster.mount({"consistency": "open-close", "cache_dir": tmp_path / "cache"})
    for name in "f", "lock":
        (pair[1] / name).touch()
    with (mount / pair[1].name / "lock").open("r+b") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        file = (mount / pair[1].name / "f").open("r+b", 0)
        file.write(b"old holder")
        overwrite_while_frozen(mount, pair[1] / "f", pair[1] / "lock")
        with pytest.raises(OSError, match="Input/output error"):
            file.close()
    assert (pair[1] / "f").read_bytes() == b"new holder"
    assert [kept.read_bytes() for kept in (tmp_path / "cache").glob("unpublished-*")] == [b"old holder"]
