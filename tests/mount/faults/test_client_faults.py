"""A client dies or freezes: the others go on, and it neither serves nor stores anything stale."""

import contextlib
import errno
import fcntl
import os
import sqlite3
from pathlib import Path

import pytest

from tests.faults.common import BLOCK, CREATE
from tests.harness import wait_until

LEASE_LOSSES = "lease ran out", "lost its lease", "were lost with the lease", "lost a write to .*generation"
CLUSTER_SETTINGS = {"lease": "3s", "stripe_size": "64KiB", "cache_size": "256KiB"}


def test_a_dead_client_leaves_its_locks_and_nothing_past_the_size(shared_cluster, pair, programs):
    shared_cluster.expect_log(*LEASE_LOSSES)
    mount, victim, heir = shared_cluster.mount(), programs(), programs()
    descriptor = victim(os.open, mount / pair[0].name / "file", CREATE)
    victim(os.write, descriptor, b"acknowledged")
    victim(os.close, victim(os.dup, descriptor))
    victim(fcntl.flock, descriptor, fcntl.LOCK_EX)
    inherited = heir(os.open, pair[0] / "file", os.O_RDWR)
    victim(os.write, descriptor, b"x" * 64 * BLOCK)  # far more than the cache holds
    stored = lambda: sum(path.stat().st_size for path in shared_cluster.directory.glob("*/objects/*/*"))  # noqa: E731
    wait_until(lambda: stored() > 32 * BLOCK, "the file servers to have bytes past the size")

    mount.kill()

    heir(fcntl.flock, inherited, fcntl.LOCK_EX)
    assert heir(os.read, inherited, 100) == b"acknowledged"
    heir(os.pwrite, inherited, b"a", 1000)
    heir(os.pwrite, inherited, b"b", 10 * BLOCK + 5)
    heir(os.ftruncate, inherited, 70 * BLOCK)
    heir(os.close, inherited)
    expected = bytearray(b"acknowledged".ljust(70 * BLOCK, b"\0"))
    expected[1000], expected[10 * BLOCK + 5] = b"ab"
    assert (pair[1] / "file").read_bytes() == expected


def test_a_frozen_client_wakes_to_fresh_data_and_reports_its_losses(
    shared_cluster, shared_mounts, pair, programs
):
    shared_cluster.expect_log(*LEASE_LOSSES)
    here, there = pair
    writer, locker, reader, looker, heir = (programs() for _ in range(5))
    for name in "dirty", "locked", "cached", "renamed":
        (there / name).write_bytes(b"old")
    dirty, locked = writer(os.open, here / "dirty", os.O_RDWR), locker(os.open, here / "locked", os.O_RDWR)
    cached = reader(os.open, here / "cached", os.O_RDONLY)
    writer(os.write, dirty, b"lost for good")
    locker(fcntl.flock, locked, fcntl.LOCK_EX)
    assert locker(os.read, locked, 10) == reader(os.read, cached, 10) == b"old"
    assert (here / "renamed").exists() and not (here / "absent").exists()
    before = (there / "cached").stat()

    daemon = shared_mounts[0].daemon
    daemon.freeze()
    try:
        heir(fcntl.flock, heir(os.open, there / "locked", os.O_RDWR), fcntl.LOCK_EX)
        for name in "dirty", "locked", "cached":
            with (there / name).open("r+b") as file:
                file.write(b"new")
        os.utime(there / "cached", ns=(before.st_atime_ns, before.st_mtime_ns))  # no hint for the kernel
        (there / "renamed").rename(there / "absent")
        reader.start(os.pread, cached, 10, 0)
        looker.start(os.path.exists, here / "renamed")
        locker.start(os.pwrite, locked, b"unguarded", 0)
        assert not any(program.finishes_within(0.1) for program in (reader, looker, locker))
    finally:
        daemon.thaw()

    assert reader.result() == b"new"
    assert not looker.result() and (here / "absent").read_bytes() == b"old"
    with pytest.raises(OSError, match="Input/output error"):
        locker.result()
    assert locker.errno_of(os.pwrite, locked, b"unguarded", 0) == errno.EIO
    assert writer.errno_of(os.close, writer(os.dup, dirty)) == errno.EIO  # as a forked child would
    assert writer.errno_of(os.close, dirty) == errno.EIO
    for directory in pair:
        assert (directory / "dirty").read_bytes() == (directory / "locked").read_bytes() == b"new"
    (here / "dirty").write_bytes(b"works again")
    assert (there / "dirty").read_bytes() == b"works again"


def test_a_client_that_misses_the_grace_period_is_fenced(shared_cluster, shared_mounts, pair, programs):
    shared_cluster.expect_log(*LEASE_LOSSES)
    here, there = pair
    writer, heir = programs(), programs()
    descriptor = writer(os.open, here / "file", CREATE)
    assert (there / "file").exists()  # or the create, which was answered early, could be lost too
    writer(os.write, descriptor, b"lost for good")
    daemon = shared_mounts[0].daemon
    daemon.freeze()
    try:
        shared_cluster.restart("metadata")
        heir(Path.write_bytes, there / "file", b"new")
    finally:
        daemon.thaw()
    assert writer.errno_of(os.fsync, descriptor) == errno.EIO
    assert (here / "file").read_bytes() == b"new"
    writer(os.pwrite, descriptor, b"N", 0)  # fsync has cleared the error
    writer(os.close, descriptor)
    assert (there / "file").read_bytes() == b"New"


def test_fsync_fails_if_the_metadata_server_lost_power(shared_cluster, pair, programs):
    shared_cluster.expect_log(*LEASE_LOSSES)
    program = programs()
    descriptor = program(os.open, pair[0] / "file", CREATE)
    program(os.write, descriptor, b"recorded, but perhaps not on disk")
    program(os.close, program(os.dup, descriptor))
    shared_cluster.kill("metadata")
    with contextlib.closing(sqlite3.connect(shared_cluster.directory / "metadata/metadata.db")) as database:
        assert database.execute("UPDATE counters SET value = 1 WHERE name = 'boot'").rowcount == 1
        database.commit()
    shared_cluster.restart("metadata")
    assert program.errno_of(os.fsync, descriptor) == errno.EIO
    (pair[0] / "file").write_bytes(b"works again")
    assert (pair[1] / "file").read_bytes() == b"works again"
