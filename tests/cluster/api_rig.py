"""Fixtures for tests of the Python API. A test module imports those that it needs."""

import contextlib
import errno
import uuid

import pytest

import pfsfuse

KIB, MIB = 1 << 10, 1 << 20
BLOCK = 64 * KIB


@pytest.fixture
def connect(shared_cluster):
    """`connect(**client_keys)` gives a new client that ends with the test."""
    with contextlib.ExitStack() as stack:
        yield lambda **keys: stack.enter_context(pfsfuse.connect(shared_cluster.config_path, **keys))
    shared_cluster.check_logs()


@pytest.fixture
def pfs(connect):
    return connect()


@pytest.fixture
def here(pfs):
    """A new, empty directory."""
    pfs.mkdir(path := f"/{uuid.uuid4().hex}")
    return path


def store(pfs, path, data=b"", **layout):
    pfs.create(path, **layout)
    fd = pfs.open(path, "r+")
    pfs.write(fd, data)
    pfs.close(fd)
    return path


def load(pfs, path):
    fd = pfs.open(path)
    try:
        return pfs.read(fd).data
    finally:
        pfs.close(fd)


@contextlib.contextmanager
def fails(code):
    with pytest.raises(OSError) as caught:
        yield caught
    assert errno.errorcode[caught.value.errno] == errno.errorcode[code]


def used_mib(cluster):
    """By each file server, on its disk."""

    def used(path):
        try:
            return path.stat().st_blocks * 512
        except FileNotFoundError:
            return 0

    return [
        round(sum(map(used, (server.directory / "objects").rglob("*"))) / MIB)
        for server in cluster.config.file_servers
    ]
