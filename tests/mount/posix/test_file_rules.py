"""What a change or a read does to a file besides its bytes: set-id bits, space, flags and access times."""

import mmap
import os
import stat
import time
from functools import partial

import pytest

from pfsfuse.system.syscalls import copy_file_range
from tests.harness import wait_until
from tests.mount.memory import in_child
from tests.mount.tools import shell

OWNER, GROUP, WRITER = 6001, 7000, 6002
CHANGES = {
    "write": lambda path: os.write(os.open(path, os.O_WRONLY), b"x"),
    "cached": lambda path: os.write(os.open(path, os.O_RDWR), b"x"),
    "direct": lambda path: os.write(os.open(path, os.O_RDWR | os.O_DIRECT), mmap.mmap(-1, 4096)),
    "truncate": lambda path: os.truncate(path, 1),
    "empty": lambda path: os.open(path, os.O_WRONLY | os.O_TRUNC),
    "fallocate": lambda path: os.posix_fallocate(os.open(path, os.O_WRONLY), 0, 9999),
    "copy": lambda path: copy_file_range(os.open("source", os.O_RDONLY), os.open(path, os.O_WRONLY), 3, 0, 0),
    "sendfile": lambda path: os.sendfile(os.open(path, os.O_WRONLY), os.open("source", os.O_RDONLY), 0, 3),
}
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")


@pytest.fixture(scope="module")
def shared_mounts(shared_cluster):
    """The second one keeps access times."""
    others = "allow_other," if os.geteuid() == 0 else ""
    return shared_cluster.mount(f"{others}suid"), shared_cluster.mount(f"{others}suid,relatime")


@needs_root
@pytest.mark.parametrize(
    ("mode", "user", "groups", "expected"),
    [
        (0o6777, WRITER, [], 0o777),
        (0o2766, WRITER, [], 0o766),
        (0o2766, WRITER, [GROUP], 0o2766),
        (0o6777, 0, [], 0o6777),
    ],
)
def test_each_kind_of_change_clears_set_id_bits_as_on_ext4(pair, mode, user, groups, expected):
    def change_all():
        os.chdir(pair[1])
        os.setgroups(groups)
        os.setgid(WRITER)
        os.setuid(user)
        for name, change in CHANGES.items():
            change(name)

    pair[0].chmod(0o777)
    for name in "source", *CHANGES:
        (pair[0] / name).write_bytes(b"data")
        os.chown(pair[0] / name, OWNER, GROUP)
        (pair[0] / name).chmod(mode)
    in_child(change_all)
    modes = {name: stat.S_IMODE((pair[0] / name).stat().st_mode) for name in CHANGES}
    assert modes == dict.fromkeys(CHANGES, expected)


@pytest.mark.parametrize(("offset", "length"), [(4095, 2), (65535, 2), (100_000, 3 << 20)])
def test_a_write_into_allocated_space_takes_no_more(pair, offset, length):
    with (pair[0] / "f").open("w+b", 0) as file:
        file.write(b"kept")
        os.posix_fallocate(file.fileno(), offset, length)
        blocks = (pair[1] / "f").stat().st_blocks
        assert (pair[1] / "f").read_bytes() == b"kept".ljust(offset + length, b"\0")
        os.pwrite(file.fileno(), b"x" * length, offset)
    assert (pair[1] / "f").stat().st_blocks == blocks >= length / 512


@needs_root
def test_flags_stop_opens_and_writes_on_another_mount(pair):
    def assert_refused(*calls):
        for call in calls:
            with pytest.raises(PermissionError):
                call()

    path = pair[1] / "f"
    path.write_bytes(b"data")
    with path.open("r+b", 0) as early, path.open("ab", 0) as log:
        changes = (
            partial(path.open, "r+b"),
            partial(os.open, path, os.O_WRONLY | os.O_APPEND | os.O_TRUNC),
            partial(early.write, b"x"),
            partial(early.truncate, 1),
            partial(copy_file_range, early.fileno(), early.fileno(), 1, 0, 2),
        )
        shell("chattr +i f", pair[0])
        assert_refused(*changes, partial(path.open, "ab"), partial(log.write, b"x"))
        assert_refused(partial(os.posix_fallocate, early.fileno(), 0, 100))
        assert early.read() == b"data"
        shell("chattr -i +a f", pair[0])
        assert_refused(*changes)
        log.write(b"1")
        shell("printf 2 >> f; chattr -a f", pair[1])
    assert (pair[0] / "f").read_bytes() == b"data12"


@needs_root
def test_a_flag_stops_the_very_next_write_of_a_descriptor_that_was_open(pair):
    with (pair[1] / "f").open("w+b", 0) as early:
        early.write(b"data")
        shell("chattr +a f", pair[0])
        with pytest.raises(PermissionError):
            os.pwrite(early.fileno(), b"x", 0)
        shell("chattr -a f", pair[0])
    assert (pair[0] / "f").read_bytes() == b"data"


def times(path):
    found = path.lstat()
    return found.st_atime_ns, found.st_mtime_ns, found.st_ctime_ns


@pytest.mark.parametrize("kind", ["file", "directory", "link"])
def test_relatime_records_the_first_read_after_a_change_and_noatime_none(pair, kind):
    make, read = {
        "file": (lambda path: path.write_bytes(b"data"), lambda path: path.read_bytes()),
        "directory": (os.mkdir, os.listdir),
        "link": (partial(os.symlink, "target"), os.readlink),
    }[kind]
    make(pair[0] / "x")
    made = times(pair[0] / "x")
    read(pair[0] / "x")
    assert times(pair[1] / "x") == made
    read(pair[1] / "x")
    first = times(pair[0] / "x")
    assert first[0] > made[0] and first[1:] == made[1:]
    read(pair[1] / "x")
    assert times(pair[1] / "x") == first


def test_relatime_records_a_read_of_cached_pages_but_not_one_with_o_noatime(pair):
    path = pair[1] / "f"
    path.write_bytes(b"data")
    path.read_bytes()
    os.utime(path, (1, 2))
    with open(os.open(path, os.O_RDONLY | os.O_NOATIME), "rb") as quiet:
        assert quiet.read() == b"data"
    assert path.stat().st_atime == 1
    path.read_bytes()
    assert path.stat().st_atime > 2


def test_strictatime_records_every_read(shared_cluster, pair):
    (pair[0] / "f").write_bytes(b"data")
    with (shared_cluster.mount("strictatime") / pair[0].name / "f").open("rb", 0) as file:
        for _ in range(3):
            before = times(pair[0] / "f")
            wait_until(lambda: time.time_ns() > before[0] + 10**7, "the clock to move on")  # noqa: B023
            assert os.pread(file.fileno(), 4, 0) == b"data"
            after = times(pair[0] / "f")
            assert after[0] > before[0] and after[1:] == before[1:]
