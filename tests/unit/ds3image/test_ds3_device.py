"""Transactions, and a crash or a failure at every call that changes the host's disk."""

import errno
import itertools
import os
import shutil

import pytest

from pfsfuse.servers.ds3image import ROOT, BlockDevice, FileSystem, find_problems, make_image
from pfsfuse.system import syscalls

ONES, TWOS, ZEROS = b"\1" * 4096, b"\2" * 4096, bytes(4096)
CHANGING_CALLS = ("pwrite", "copy_file_range", "ftruncate", "fsync", "link", "rename", "unlink")


@pytest.fixture
def image(tmp_path):
    (tmp_path / "live").mkdir()
    make_image(tmp_path / "live/disk.img")
    return tmp_path / "live/disk.img"


def commit(device, number, block):
    with device.transaction():
        device.write(number, block)


def on_disk(image, number):
    return image.read_bytes()[number * 4096 :][:4096]


def test_writes_reach_the_image_only_at_commit(image):
    with BlockDevice(image, writable=True) as device:
        device.begin()
        device.write(9, ONES)
        assert (device.read(9), on_disk(image, 9)) == (ONES, ZEROS)
        device.rollback()
        assert device.read(9) == ZEROS
        for number in (10, 11, 12):
            commit(device, number, ONES)
        assert [on_disk(image, number) for number in (9, 10, 11, 12)] == [ZEROS, ONES, ONES, ONES]
        with pytest.raises(RuntimeError):
            device.write(9, ONES)
    assert list(image.parent.iterdir()) == [image]


def test_only_the_first_commit_copies_the_image(image, monkeypatch):
    with BlockDevice(image, writable=True) as device:
        commit(device, 9, ONES)
        monkeypatch.delattr(syscalls, "copy_file_range")
        commit(device, 10, ONES)
    assert on_disk(image, 9) == on_disk(image, 10) == ONES


def test_one_writer_at_a_time(image):
    with BlockDevice(image, writable=True) as device:
        for number in (9, 10):
            commit(device, number, ONES)
            with pytest.raises(OSError, match="another process"):
                BlockDevice(image, writable=True)
            with pytest.raises(OSError, match="another process"):
                make_image(image)
    assert on_disk(image, 10) == ONES


def test_readers_and_hard_links_keep_their_version(image, tmp_path):
    with BlockDevice(image, writable=True) as device, BlockDevice(image) as reader:
        commit(device, 9, ONES)
        os.link(image, tmp_path / "backup")
        for number in (9, 10, 11):
            commit(device, number, TWOS)
        assert (reader.read(9), on_disk(tmp_path / "backup", 9), on_disk(image, 9)) == (ZEROS, ONES, TWOS)


def test_a_commit_keeps_mode_holes_and_symbolic_link(image, tmp_path):
    make_image(image, 32, 100_000)
    image.chmod(0o640)
    (tmp_path / "link").symlink_to(image)
    with BlockDevice(tmp_path / "link", writable=True) as device:
        commit(device, 99_000, ONES)
    with BlockDevice(image) as device:
        assert device.read(99_000) == ONES
    assert (tmp_path / "link").is_symlink()
    assert image.stat().st_mode & 0o777 == 0o640
    assert image.stat().st_blocks < 10_000


def test_another_programs_changes_are_not_overwritten(image, tmp_path):
    with BlockDevice(image, writable=True) as device:
        commit(device, 9, ONES)
        with image.open("r+b") as file:
            os.pwrite(file.fileno(), TWOS, 10 * 4096)
        os.utime(image, (1, 1))  # Or a coarse clock could hide so quick a write.
        commit(device, 11, ONES)
        assert on_disk(image, 10) == TWOS
        make_image(tmp_path / "other")
        os.rename(tmp_path / "other", image)
        with pytest.raises(OSError, match="replaced"):
            commit(device, 12, ONES)
    assert on_disk(image, 9) == ZEROS


def create(filesystem):
    directory = filesystem.create(ROOT, b"d", is_directory=True)
    filesystem.write(filesystem.create(directory, b"f"), b"1" * 9000)


CHANGES = [
    create,
    lambda filesystem: filesystem.write(2, b"2" * 122_880),
    lambda filesystem: filesystem.write(2, b"3"),
    lambda filesystem: filesystem.unlink(1, b"f"),
    lambda filesystem: filesystem.unlink(ROOT, b"d"),
]


def apply(device, change):
    with device.transaction():
        change(FileSystem(device))


def intercept(patch, before_call):
    def wrap(name, call):
        def wrapper(*arguments):
            before_call(name, arguments)
            if name == "pwrite":  # Half a block at a time, to stop in the middle of one too.
                arguments = (arguments[0], arguments[1][:2048], arguments[2])
            return call(*arguments)

        return wrapper

    for name in CHANGING_CALLS:
        module = syscalls if name == "copy_file_range" else os
        patch.setattr(module, name, wrap(name, getattr(module, name)))


@pytest.mark.parametrize("step", range(len(CHANGES)))
def test_a_crash_at_every_write_leaves_the_old_image_or_the_new(image, tmp_path, step):
    crashes, calls = [], []

    def keep_what_a_crash_would_leave(name, arguments):
        crashes.append(shutil.copytree(image.parent, tmp_path / str(len(crashes))) / image.name)
        calls.append(name)

    with BlockDevice(image, writable=True) as device:
        for change in CHANGES[:step]:
            apply(device, change)
        old = image.read_bytes()
        with pytest.MonkeyPatch.context() as patch:
            intercept(patch, keep_what_a_crash_would_leave)
            apply(device, CHANGES[step])
    new = image.read_bytes()

    # What a power cut needs: the bytes are on disk before the name moves, and the name before we return.
    assert calls[-6:] == ["pwrite", "fsync", "link", "rename", "fsync", "rename"]
    assert {crash.read_bytes() for crash in crashes} == {old, new}
    for crash in crashes:
        with BlockDevice(crash, writable=True) as device:
            assert list(find_problems(FileSystem(device))) == []
            assert list(crash.parent.iterdir()) == [crash]
            if crash.read_bytes() == old:
                apply(device, CHANGES[step])
        assert crash.read_bytes() == new


@pytest.mark.parametrize("step", [0, 2])
def test_a_failure_at_every_write_changes_nothing(image, step):
    for failing_call in itertools.count():
        calls = itertools.count()

        def fail_once(name, arguments, calls=calls, failing_call=failing_call):
            if next(calls) == failing_call:
                raise OSError(errno.ENOSPC, "the host's disk is full")

        make_image(image)
        with BlockDevice(image, writable=True) as device:
            for change in CHANGES[:step]:
                apply(device, change)
            old = image.read_bytes()
            try:
                with pytest.MonkeyPatch.context() as patch:
                    intercept(patch, fail_once)
                    apply(device, CHANGES[step])
            except OSError:
                assert image.read_bytes() == old
                apply(device, CHANGES[step])
            assert image.read_bytes() != old
            apply(device, CHANGES[step + 1])
            assert list(find_problems(FileSystem(device))) == []
        if next(calls) <= failing_call:
            break
    assert failing_call > 10
