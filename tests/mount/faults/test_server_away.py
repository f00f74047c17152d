"""A server stays away: calls that need it fail in bounded time, and everything else goes on."""

import errno
import os
import signal
from pathlib import Path

import pytest

from tests.faults.common import BLOCK, CREATE, servers_of, status_of
from tests.harness import wait_until

CLUSTER_SETTINGS = {"lease": "4s", "stripe_size": "64KiB"}
HASTY, PATIENT = "io_timeout=1500ms", "io_timeout=30min"
DATA = os.urandom(6 * BLOCK)
AWAY = "fileserver-1"


@pytest.fixture(scope="module")
def hasty(shared_cluster):
    return shared_cluster.mount(HASTY)


@pytest.fixture(scope="module")
def patient(shared_cluster):
    return shared_cluster.mount(PATIENT)


@pytest.fixture(autouse=True)
def _all_servers_return(shared_cluster):
    yield
    shared_cluster.revive()
    wait_until(lambda: all(server.up for server in status_of(shared_cluster).file_servers), "the servers")
    shared_cluster.check_logs()


@pytest.mark.parametrize("how", ["kill", "freeze"])
def test_only_the_files_of_an_absent_file_server_fail(shared_cluster, hasty, patient, programs, how):
    shared_cluster.expect_log(f"a read failed: cannot read .*cannot reach {AWAY}")
    directory = patient / how
    directory.mkdir()
    (directory / "wide").write_bytes(DATA)
    os.setxattr(directory, "user.pfs.stripe_width", b"1")
    # The server and a token's holder each take the servers in turn, so any three files may not cover them.
    narrow = [f"{how}/narrow-{number}" for number in range(7)]
    for name in narrow:
        (patient / name).write_bytes(DATA)
    elsewhere = [name for name in narrow if AWAY not in servers_of(shared_cluster, name)]
    assert 2 <= len(elsewhere) < len(narrow)
    reader, writer, bystander = programs(), programs(), programs()
    descriptor = writer(os.open, hasty / f"{how}-written", CREATE)
    writer(os.write, descriptor, DATA)

    getattr(shared_cluster, how)(AWAY)

    shared_cluster.expect_log(f"lost a write to .*cannot reach {AWAY}", "could not sync")
    reader.start(Path.read_bytes, hasty / how / "wide")
    writer.start(os.close, descriptor)
    for name in elsewhere:
        assert bystander(Path.read_bytes, hasty / name) == DATA
    for program in reader, writer:
        with pytest.raises(OSError, match="Input/output error"):
            program.result()
    wait_until(lambda: not status_of(shared_cluster).file_servers[1].up, "the absence to be noticed")
    bystander(Path.write_bytes, hasty / f"{how}-new", DATA)
    assert AWAY not in servers_of(shared_cluster, f"{how}-new")
    assert (patient / f"{how}-new").read_bytes() == DATA
    bystander(os.unlink, hasty / f"{how}-written")

    shared_cluster.revive()
    wait_until(lambda: not reader.errno_of(Path.read_bytes, hasty / how / "wide"), "the mount to recover")
    assert reader(Path.read_bytes, hasty / how / "wide") == DATA


def test_calls_fail_without_the_metadata_server_and_work_when_it_is_back(shared_cluster, hasty, programs):
    program = programs()
    descriptor = program(os.open, hasty / "kept", CREATE)
    program(os.write, descriptor, b"written before")
    shared_cluster.kill("metadata")
    assert program.errno_of(os.mkdir, hasty / "directory") == errno.EIO
    assert program.errno_of(os.fsync, descriptor) == errno.EIO
    shared_cluster.restart("metadata")
    wait_until(lambda: not program.errno_of(os.mkdir, hasty / "directory"), "the mount to recover")
    program(os.fsync, descriptor)
    assert (shared_cluster.mount() / "kept").read_bytes() == b"written before"


@pytest.mark.parametrize("server", [AWAY, "metadata"])
def test_a_signal_ends_the_wait(shared_cluster, hasty, patient, programs, server):
    (hasty / f"unread-{server}").write_bytes(DATA)
    handling, reading, closing = programs(), programs(), programs()
    descriptors = [p(os.open, patient / f"{server}-{n}", CREATE) for n, p in enumerate((handling, closing))]
    for program, descriptor in zip((handling, closing), descriptors, strict=True):
        program(os.write, descriptor, DATA)
    shared_cluster.kill(server)

    handling.start(os.fsync, descriptors[0])
    closing.start(os.fsync, descriptors[1])
    reading.start(Path.read_bytes, patient / f"unread-{server}")
    assert not any(program.finishes_within(0.2) for program in (handling, reading, closing))
    handling.interrupt()
    with pytest.raises(InterruptedError):
        handling.result()
    for program in reading, closing:
        program.process.terminate()
        assert program.process.wait(30) == -signal.SIGTERM

    shared_cluster.restart(server)
    handling(os.fsync, descriptors[0])
    assert (hasty / f"{server}-0").read_bytes() == (hasty / f"{server}-1").read_bytes() == DATA


def test_unmounting_needs_no_server(make_cluster, programs):
    cluster, program = make_cluster(servers=1), programs()
    cluster.expect_log("lost a write", "cannot commit")
    cluster.fsck_at_exit = False  # it would wait for the lease of the mount that could not say goodbye
    mount = cluster.mount(HASTY)
    program(os.write, program(os.open, mount / "file", CREATE), b"never stored")
    cluster.kill("fileserver-0")
    cluster.kill("metadata")
    program.kill()
    mount.unmount()
    assert os.listdir(mount) == []
