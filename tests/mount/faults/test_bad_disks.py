"""A file server that is full, and one whose disk has damaged a block."""

import errno
import os
import re

import pytest

from tests.faults.common import BLOCK, CREATE
from tests.harness import wait_until

CLUSTER_SETTINGS = {"capacity": "4MiB"}
MIB = 1 << 20


def test_a_damaged_block_gives_eio_and_a_log_line(shared_cluster, pair):
    here, there = pair
    data = os.urandom(4 * BLOCK)
    with (here / "precious").open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    (stored,) = (path for path in shared_cluster.directory.glob("*/objects/*/*") if path.read_bytes() == data)
    with stored.open("r+b") as file:
        os.pwrite(file.fileno(), bytes([data[2 * BLOCK + 7] ^ 1]), 2 * BLOCK + 7)

    shared_cluster.expect_log("is damaged on", "has damaged blocks", "no good copy")
    with (there / "precious").open("rb", buffering=0) as file:
        with pytest.raises(OSError, match="Input/output error"):
            os.pread(file.fileno(), 100, 2 * BLOCK)
        for block in 0, 1, 3:
            assert os.pread(file.fileno(), BLOCK, block * BLOCK) == data[block * BLOCK :][:BLOCK]
    server = stored.parents[2].name
    assert re.search(
        rf"ERROR .*block 2 of .*precious.* is damaged on {server}", shared_cluster.log("mount-1")
    )
    with (here / "precious").open("r+b") as file:
        file.write(data)
    assert (there / "precious").read_bytes() == data
    (here / "precious").unlink()


def test_full_file_servers_give_enospc_until_files_are_removed(shared_cluster, pair, programs):
    here, there = pair
    program, data = programs(), os.urandom(MIB)
    shared_cluster.expect_log("lost a write")
    (here / "kept").write_bytes(data)
    filler = program(os.open, here / "filler", CREATE)
    outcomes = [program.errno_of(os.write, filler, data) for _ in range(16)]
    outcomes.append(program.errno_of(os.close, filler))
    assert set(outcomes) - {None} == {errno.ENOSPC}
    for ending in os.close, os.fsync:
        descriptor = program(os.open, here / ending.__name__, CREATE)
        program(os.write, descriptor, data + data[:BLOCK])  # the cache takes it
        assert program.errno_of(ending, descriptor) == errno.ENOSPC
    program(os.close, descriptor)
    assert (there / "kept").read_bytes() == data

    for name in "filler", "close", "fsync":
        (there / name).unlink()
    wait_until(lambda: (space := os.statvfs(here)).f_bavail * space.f_frsize >= 11 * MIB, "room", 30)
    (here / "again").write_bytes(6 * data)
    assert (there / "again").read_bytes() == 6 * data
