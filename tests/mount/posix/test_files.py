"""POSIX calls on files and names, across mounts."""

import contextlib
import ctypes
import errno
import mmap
import os
import random
import socket
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from pfsfuse.system import syscalls
from tests.harness import wait_until
from tests.mount.tools import shell

BLOCK = 64 << 10
NOREPLACE, EXCHANGE = 1, 2
libc = ctypes.CDLL(None, use_errno=True)


def rename2(old, new, flags):
    return libc.renameat2(-100, os.fsencode(old), -100, os.fsencode(new), flags) and ctypes.get_errno()


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT):
    descriptor = os.open(path, flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def test_rename_flags(pair):
    a, b = pair
    (a / "file").write_text("file")
    (a / "sub/dir").mkdir(parents=True)
    assert rename2(b / "file", b / "sub/dir", NOREPLACE) == errno.EEXIST
    assert rename2(b / "file", b / "absent", EXCHANGE) == errno.ENOENT
    assert rename2(b / "file", b / "sub/dir", EXCHANGE) == 0
    for mount in pair:
        assert (mount / "sub/dir").read_text() == "file"
        assert (mount / "file").is_dir()
        assert (mount.stat().st_nlink, (mount / "sub").stat().st_nlink) == (4, 2)


def test_racing_renames_make_no_loop(pair):
    def move(mount, name, other):
        for _ in range(100):
            with contextlib.suppress(OSError):
                os.rename(mount / name, mount / other / name)
                os.rename(mount / other / name, mount / name)

    for name in "xy":
        (pair[0] / name).mkdir()
    with ThreadPoolExecutor() as threads:
        list(threads.map(move, pair, "xy", "yx"))
    for mount in pair:
        assert sorted(name for _, names, _ in os.walk(mount) for name in names) == ["x", "y"]


def test_a_sparse_file_past_4_gib(pair):
    a, b = pair
    far = (5 << 30) + 3 * BLOCK
    with opened(a / "f") as writer, opened(b / "f") as reader:
        os.pwrite(writer, b"start", 0)
        os.pwrite(writer, b"far", far)
        assert os.fstat(reader).st_blocks * 512 == 2 * BLOCK
        assert os.lseek(reader, 0, os.SEEK_HOLE) == BLOCK
        assert os.lseek(reader, BLOCK, os.SEEK_DATA) == far
        assert os.lseek(reader, far, os.SEEK_HOLE) == far + 3
        assert os.pread(reader, 10, far - 2) == b"\0\0far"
        with pytest.raises(OSError) as past_the_end:
            os.lseek(reader, far + 3, os.SEEK_DATA)
        assert past_the_end.value.errno == errno.ENXIO


def test_fallocate_and_punching(pair):
    a, b = pair
    data = random.Random(1).randbytes(5 * BLOCK)
    (a / "f").write_bytes(data)
    assert (b / "f").read_bytes() == data
    shell(f"fallocate -p -o 1000 -l {3 * BLOCK} f", a)
    assert [(mount / "f").stat().st_blocks * 512 for mount in pair] == [3 * BLOCK] * 2
    shell(f"fallocate -l {6 * BLOCK} f; fallocate -n -l 1M f", a)
    for mount in pair:
        assert (mount / "f").read_bytes() == data[:1000] + bytes(3 * BLOCK) + data[
            1000 + 3 * BLOCK :
        ] + bytes(BLOCK)
        assert (mount / "f").stat().st_blocks * 512 == 6 * BLOCK


def test_copy_file_range(pair):
    a, b = pair
    data = random.Random(2).randbytes(3_000_000)
    (a / "from").write_bytes(data)
    with opened(b / "from") as source, opened(b / "to") as target:
        assert syscalls.copy_file_range(source, target, 5_000_000, 11, 70_000) == len(data) - 11
    assert (a / "to").read_bytes() == bytes(70_000) + data[11:]


@pytest.mark.parametrize("flag", [os.O_DIRECT, os.O_SYNC, os.O_APPEND])
def test_open_flags(pair, flag):
    a, b = pair
    with opened(a / "f", os.O_RDWR | os.O_CREAT | flag) as first, opened(b / "f", os.O_RDWR | flag) as second:
        for descriptor, letter in (first, b"a"), (second, b"b"):
            page = mmap.mmap(-1, 4096)
            page[:] = letter * 4096
            os.pwrite(descriptor, page, os.fstat(descriptor).st_size)
        assert os.preadv(first, [page], 4096) == 4096
        assert page[:] == b"b" * 4096


def test_appends_that_cross_pages_stay_whole(pair):
    def append(mount, letter, access):
        with opened(mount / "f", access | os.O_CREAT | os.O_APPEND) as log:
            for _ in range(60):
                os.write(log, letter * 9_999 + b"\n")

    with ThreadPoolExecutor() as threads:
        list(threads.map(append, pair, [b"a", b"b"], [os.O_WRONLY, os.O_RDWR]))
    assert sorted((pair[0] / "f").read_bytes().split()) == [b"a" * 9_999] * 60 + [b"b" * 9_999] * 60


def test_an_unsynced_store_to_a_mapping_and_a_write_to_the_same_page_both_land(pair):
    a, b = pair
    (a / "f").write_bytes(bytes(8192))
    with opened(a / "f") as mapped, opened(b / "f") as writer, mmap.mmap(mapped, 8192) as view:
        for number in range(1, 30):
            view[number] = number
            os.pwrite(writer, bytes([number]), 100 + number)
        view.flush()
        assert os.pread(writer, 130, 0) == bytes(range(30)) + bytes(70) + bytes(range(30))


def test_special_files(pair):
    a, b = pair
    os.mkfifo(a / "fifo")
    with socket.socket(socket.AF_UNIX) as server, contextlib.chdir(a):
        server.bind("socket")
    assert stat.S_ISSOCK((b / "socket").stat().st_mode)
    assert shell("echo through >fifo & cat fifo", b) == "through\n"


@pytest.mark.parametrize("how", ["unlink", "replace"])
def test_the_space_of_an_open_file_returns_after_the_last_close(make_cluster, how):
    cluster = make_cluster(capacity="64MiB")
    a, b = cluster.mount(), cluster.mount()
    data = random.Random(3).randbytes(3 << 20)
    (a / "f").write_bytes(data)
    (a / "empty").touch()
    with opened(b / "f") as held:
        (a / "f").unlink() if how == "unlink" else (a / "empty").replace(a / "f")
        os.fchmod(held, 0o400)
        os.ftruncate(held, 2 << 20)
        assert (os.fstat(held).st_nlink, os.pread(held, 3 << 20, 0)) == (0, data[: 2 << 20])
    wait_until(lambda: os.statvfs(a).f_bfree == os.statvfs(a).f_blocks, "the space to return")


def test_extended_attributes(pair):
    a, b = pair
    (a / "f").touch()
    os.setxattr(a / "f", "user.k", b"\0\xff", os.XATTR_CREATE)
    assert (os.listxattr(b / "f"), os.getxattr(b / "f", "user.k")) == (["user.k"], b"\0\xff")
    with pytest.raises(FileExistsError):
        os.setxattr(b / "f", "user.k", b"", os.XATTR_CREATE)
    os.removexattr(a / "f", "user.k")
    with pytest.raises(OSError) as missing:
        os.setxattr(b / "f", "user.k", b"", os.XATTR_REPLACE)
    assert (missing.value.errno, os.listxattr(b / "f")) == (errno.ENODATA, [])
