"""A writer that is cut off from the metadata server, but still reaches the file server, is fenced."""

import contextlib
import errno
import fcntl
import os
import subprocess
import sys

import pytest

from tests.faults.common import BLOCK, CREATE
from tests.faults.hosts import hosts, why_hosts_fail
from tests.harness import Mount, wait_until

PFS = sys.executable, "-P", "-m", "pfsfuse"


@pytest.fixture
def network(tmp_path):
    """The hosts of the metadata server, the file server and two mounts; then the mounts."""
    if reason := why_hosts_fail():
        pytest.skip(reason)
    with hosts(4) as (metadata, data, near, far), contextlib.ExitStack() as stack:
        config = tmp_path / "pfs.toml"
        config.touch(0o600)
        config.write_text(
            'cluster = "partition"\nsecret = "a secret that is long enough"\n'
            'lease = "3s"\nflush_interval = "1h"\n'
            f'metadata_servers = [{{name = "metadata", address = "{metadata.address}:7400"}}]\n'
            f'file_servers = [{{name = "data", address = "{data.address}:7410"}}]\n'
        )
        for host, kind, name in (data, "fileserver", "data"), (metadata, "metadata", "metadata"):
            log = tmp_path / f"{name}.log"
            command = host.command(*PFS, "serve", kind, config, name, "--format")
            server = stack.enter_context(subprocess.Popen(command, stderr=stack.enter_context(log.open("w"))))
            stack.callback(server.kill)
            wait_until(lambda log=log: "serving" in log.read_text(), f"{name} to serve", 60)
        mounts = [Mount(tmp_path / name, tmp_path / f"{name}.log") for name in ("near", "far")]
        for host, mount in zip((near, far), mounts, strict=True):
            mount.path.mkdir()
            stack.callback(mount.unmount)
            host.run(*PFS, "mount", config, mount, "-o", f"log_file={mount.log}")
        stack.callback(far.lose_sight_of)
        yield metadata, data, far, *mounts
        near.run(*PFS, "fsck", config)


def test_the_file_server_refuses_the_late_writes_of_a_partitioned_writer(network, programs):
    metadata, data, far_host, near, far = network
    writer, heir = programs(), programs()
    descriptor = writer(os.open, far / "file", CREATE)
    writer(fcntl.flock, descriptor, fcntl.LOCK_EX)
    writer(os.write, descriptor, b"a" * 2 * BLOCK)
    writer(os.fsync, descriptor)
    writer(os.pwrite, descriptor, b"z" * 3 * BLOCK, BLOCK)
    inherited = heir(os.open, near / "file", os.O_RDWR)

    far_host.lose_sight_of(metadata, data)
    writer.start(os.fsync, descriptor)  # its writes now wait for the file server
    heir(fcntl.flock, inherited, fcntl.LOCK_EX)
    assert heir(os.read, inherited, 9 * BLOCK) == b"a" * 2 * BLOCK
    heir(os.pwrite, inherited, b"b", 0)  # no later version protects the blocks that the writer changed
    heir(os.ftruncate, inherited, 4 * BLOCK)
    heir(os.close, inherited)

    far_host.lose_sight_of(metadata)
    wait_until(lambda: "is at generation" in far.log.read_text(), "the file server to refuse the write", 60)
    far_host.lose_sight_of()
    with pytest.raises(OSError) as failure:
        writer.result()
    assert failure.value.errno == errno.EIO
    for mount in far, near:
        assert (mount / "file").read_bytes() == b"b" + b"a" * (2 * BLOCK - 1) + bytes(2 * BLOCK)
