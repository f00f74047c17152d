"""A server dies and returns: programs see only a pause.

The lease outlasts the tests, so they also show that the grace period ends once all clients are back.
"""

import errno
import fcntl
import os
import shutil
from pathlib import Path

import pytest

from pfsfuse.protocol.messages import metadata as wire
from tests.faults.common import BLOCK, CREATE, status_of
from tests.faults.relay import Relay
from tests.harness import pfs, wait_until

CLUSTER_SETTINGS = {"lease": "30min", "stripe_size": "64KiB"}
DATA = os.urandom(6 * BLOCK)


@pytest.fixture(scope="module")
def relayed(shared_cluster):
    with Relay(shared_cluster) as relay:
        mount = shared_cluster.mount_point()
        pfs(
            "mount", relay.config_path, mount, "-o", f"log_file={mount.log},dirsync"
        )  # every change is a request
        yield relay, mount
        mount.unmount()


def test_descriptors_tokens_and_locks_outlive_the_metadata_server(shared_cluster, pair, programs):
    here, there = pair
    holder, other, waiter = programs(), programs(), programs()
    (here / "cached").write_bytes(b"old")
    assert (there / "cached").read_bytes() == b"old" and not (there / "absent").exists()
    dirty, nameless = (holder(os.open, here / name, CREATE) for name in ("dirty", "nameless"))
    holder(os.write, nameless, DATA)
    holder(os.fsync, nameless)
    (there / "nameless").unlink()
    holder(os.write, dirty, b"only in the cache")
    holder(fcntl.flock, dirty, fcntl.LOCK_EX)
    holder(fcntl.lockf, dirty, fcntl.LOCK_EX, 10, 5)
    waiter.start(fcntl.flock, waiter(os.open, there / "dirty", os.O_RDWR), fcntl.LOCK_EX)
    wait_until(waiter.is_waiting_for_a_mount, "the waiter to wait")

    shared_cluster.restart("metadata")

    rival = other(os.open, there / "dirty", os.O_RDWR)
    assert other(os.read, rival, 100) == b"only in the cache"
    assert other.errno_of(fcntl.flock, rival, fcntl.LOCK_SH | fcntl.LOCK_NB) == errno.EAGAIN
    assert other.errno_of(fcntl.lockf, rival, fcntl.LOCK_SH | fcntl.LOCK_NB, 1, 14) == errno.EAGAIN
    other(fcntl.lockf, rival, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, 15)
    (here / "cached").write_bytes(b"new")
    (here / "absent").touch()
    assert (there / "cached").read_bytes() == b"new" and (there / "absent").exists()
    holder(os.posix_fadvise, nameless, 0, 0, os.POSIX_FADV_DONTNEED)
    assert holder(os.pread, nameless, len(DATA), 0) == DATA
    assert not waiter.finishes_within(0)
    holder(os.close, dirty)
    waiter.result()


def test_the_grace_period_waits_for_a_client_that_is_late(shared_cluster, shared_mounts, pair, programs):
    here, there = pair
    early, late = programs(), programs()
    descriptor = early(os.open, here / "file", CREATE)
    late_descriptor = late(os.open, there / "file", os.O_RDWR)
    early(os.pwrite, descriptor, b"early", 0)
    late(os.pwrite, late_descriptor, b"late", 5 * BLOCK)
    early(os.pwrite, descriptor, b"EARLY", 0)
    daemon = shared_mounts[1].daemon
    daemon.freeze()
    try:
        shared_cluster.restart("metadata")
        early(os.close, early(os.dup, descriptor))  # commits during the grace period
        assert status_of(shared_cluster).in_grace
    finally:
        daemon.thaw()
    wait_until(lambda: not status_of(shared_cluster).in_grace, "the grace period to end")
    assert early(os.fstat, descriptor).st_size == 5 * BLOCK + 4
    assert early(os.pread, descriptor, 10, 5 * BLOCK) == b"late"


def test_a_request_whose_reply_was_lost_takes_effect_once(shared_cluster, relayed, pair, programs):
    (relay, mount), program = relayed, programs()
    here, there = mount / pair[0].name, pair[1]

    def without_reply(kind, function, *arguments, restart):
        relay.lose_reply_to(kind)
        program.start(function, *arguments)
        assert relay.broken.wait(30)
        if restart:
            shared_cluster.restart("metadata")
        relay.broken.clear()
        return program.result()

    for restart in False, True:
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND
        descriptor = without_reply(wire.Create, os.open, here / "first", flags, restart=restart)
        without_reply(wire.Acquire, os.write, descriptor, b"one,", restart=False)
        program(os.write, descriptor, b"two")
        without_reply(wire.Commit, os.close, descriptor, restart=restart)
        without_reply(wire.Rename, os.rename, here / "first", here / "second", restart=restart)
        without_reply(wire.Link, os.link, here / "second", here / "third", restart=False)
        assert (there / "third").read_bytes() == b"one,two" and (there / "third").stat().st_nlink == 2
        without_reply(wire.Remove, os.unlink, here / "second", restart=restart)
        assert os.listdir(here) == os.listdir(there) == ["third"]
        assert (here / "third").stat().st_nlink == 1
        (here / "third").unlink()


def test_a_lock_whose_downgrade_got_no_reply_stays_shared(shared_cluster, relayed, pair, programs):
    (relay, mount), holder, sharer = relayed, programs(), programs()
    held = holder(os.open, mount / pair[0].name / "file", CREATE)
    shared = sharer(os.open, pair[1] / "file", os.O_RDWR)
    holder(fcntl.lockf, held, fcntl.LOCK_EX)
    relay.lose_reply_to(wire.SetLock)
    holder.start(fcntl.lockf, held, fcntl.LOCK_SH)
    assert relay.broken.wait(30)
    sharer(fcntl.lockf, shared, fcntl.LOCK_SH | fcntl.LOCK_NB)
    shared_cluster.restart("metadata")
    relay.broken.clear()
    holder.result()
    for program, descriptor in (holder, held), (sharer, shared):
        assert program.errno_of(fcntl.lockf, descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB) == errno.EAGAIN


def test_calls_pause_while_a_file_server_is_down(shared_cluster, pair, programs):
    here, there = pair
    writer, reader = programs(), programs()
    (here / "read").write_bytes(DATA)
    descriptor = writer(os.open, here / "written", CREATE)
    writer(os.write, descriptor, DATA)
    writer(os.close, writer(os.dup, descriptor))  # stored, but not synced
    writer(os.write, descriptor, DATA)
    shared_cluster.kill("fileserver-1")
    writer.start(os.fsync, descriptor)
    reader.start(Path.read_bytes, there / "read")
    assert not writer.finishes_within(0.3) and not reader.finishes_within(0)
    shared_cluster.restart("fileserver-1")
    writer.result()
    assert reader.result() == DATA
    assert (there / "written").read_bytes() == 2 * DATA


def test_fsync_fails_if_a_restart_lost_the_write(shared_cluster, pair, programs, tmp_path):
    program, disk = programs(), shared_cluster.directory / "fileserver-2"
    descriptor = program(os.open, pair[0] / "file", CREATE)
    shared_cluster.freeze("fileserver-2")
    shutil.copytree(disk, tmp_path / "before")
    shared_cluster.thaw("fileserver-2")
    program(os.write, descriptor, DATA)
    program(os.close, program(os.dup, descriptor))

    shared_cluster.kill("fileserver-2")
    shutil.rmtree(disk)
    shutil.move(tmp_path / "before", disk)  # as after a power cut
    shared_cluster.restart("fileserver-2")

    shared_cluster.expect_log("restarted and lost a write")
    assert program.errno_of(os.fsync, descriptor) == errno.EIO
    program(os.close, descriptor)
    (pair[0] / "file").unlink()
