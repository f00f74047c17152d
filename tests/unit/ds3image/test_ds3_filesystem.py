"""Allocation and refusals in the image's file system."""

import errno
from contextlib import ExitStack

import pytest

from pfsfuse.servers.ds3image import ROOT, BlockDevice, FileSystem, find_problems, make_image


@pytest.fixture
def make(tmp_path):
    """Make a file system with a transaction open. It must be clean when the test ends."""
    with ExitStack() as stack:

        def make(inodes=32, data_blocks=32):
            make_image(tmp_path / "disk.img", inodes, data_blocks)
            device = stack.enter_context(BlockDevice(tmp_path / "disk.img", writable=True))
            stack.enter_context(device.transaction())
            return FileSystem(device)

        yield make
    with BlockDevice(tmp_path / "disk.img") as device:
        assert list(find_problems(FileSystem(device))) == []


def test_allocation_takes_the_lowest_free(make):
    filesystem = make()
    for name in (b"a", b"b", b"c"):
        filesystem.write(filesystem.create(ROOT, name), bytes(4097))
    filesystem.unlink(ROOT, b"b")
    assert filesystem.create(ROOT, b"d") == 2
    filesystem.write(2, bytes(3 * 4096))
    assert filesystem.stat(2).blocks == (7, 8, 11)
    filesystem.write(1, b"shorter")
    filesystem.write(3, bytes(3 * 4096))
    assert (filesystem.stat(1).blocks, filesystem.stat(3).blocks) == ((5,), (9, 10, 6))


def test_a_directory_grows_and_shrinks_by_blocks(make):
    filesystem = make(inodes=400)
    numbers = {b"%d" % n: filesystem.create(ROOT, b"%d" % n) for n in range(300)}
    assert (filesystem.stat(ROOT).size, len(filesystem.stat(ROOT).blocks)) == (302 * 32, 3)
    for n in range(174):
        filesystem.unlink(ROOT, b"%d" % n)
        del numbers[b"%d" % n]
    assert len(filesystem.stat(ROOT).blocks) == 1
    assert filesystem.entries(ROOT) == {b".": 0, b"..": 0, **numbers}


def test_allocation_crosses_bitmap_blocks(make):
    filesystem = make(inodes=40_000, data_blocks=40_000)
    first = filesystem.superblock.data_region_address
    taken = [
        (filesystem.inode_bitmap, range(1, 32_768)),
        (filesystem.data_bitmap, range(first + 1, first + 32_767)),
    ]
    for bitmap, units in taken:
        bitmap.mark(units, used=True)
    assert filesystem.create(ROOT, b"f") == 32_768
    filesystem.write(32_768, b"x" * 8192)
    assert filesystem.stat(32_768).blocks == (first + 32_767, first + 32_768)
    assert filesystem.device.read(filesystem.data_bitmap.address + 1)[:2] == b"\1\0"
    for bitmap, units in taken:
        bitmap.mark(units, used=False)


@pytest.mark.parametrize(
    ("operation", "code"),
    [
        (lambda fs: fs.write(2, bytes(122_880)), errno.ENOSPC),
        (lambda fs: fs.write(2, bytes(122_881)), errno.EFBIG),
        (lambda fs: fs.write(1, b""), errno.EISDIR),
        (lambda fs: fs.write(999, b""), errno.ENOENT),
        (lambda fs: fs.create(1, b"new", is_directory=True), errno.ENOSPC),  # One block each; one is free.
        (lambda fs: fs.create(ROOT, b"d"), errno.EEXIST),
        (lambda fs: fs.create(2, b"x"), errno.ENOTDIR),
        (lambda fs: fs.create(ROOT, b"n" * 28), errno.ENAMETOOLONG),
        (lambda fs: fs.create(ROOT, b"a/b"), errno.EINVAL),
        (lambda fs: fs.unlink(ROOT, b"d"), errno.ENOTEMPTY),
        (lambda fs: fs.unlink(1, b".."), errno.EINVAL),
        (lambda fs: fs.unlink(ROOT, b"missing"), errno.ENOENT),
    ],
)
def test_refusals_come_before_any_write(make, monkeypatch, operation, code):
    filesystem = make(inodes=200)
    directory = filesystem.create(ROOT, b"d", is_directory=True)
    for n in range(126):
        last = filesystem.create(directory, b"%d" % n)
    filesystem.write(last, bytes(29 * 4096))
    monkeypatch.setattr(filesystem.device, "write", lambda *_: pytest.fail("wrote before refusing"))
    with pytest.raises(OSError) as caught:
        operation(filesystem)
    assert caught.value.errno == code
