"""Names that did not change stay in the kernel, and those that did are followed."""

import contextlib
import errno
import os
import re
import shutil
import subprocess
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness import wait_until
from tests.mount.tools import counters

CAN_PRUNE = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (6, 18)
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="mounting needs root")


@contextlib.contextmanager
def mounted(*arguments):
    subprocess.run(["mount", *map(str, arguments)], check=True)
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", arguments[-1]], check=False, capture_output=True)


@contextlib.contextmanager
def running(program, cwd=None):
    """`cat`, which lives until the block ends. Gives its directory in /proc."""
    with subprocess.Popen([program], stdin=subprocess.PIPE, cwd=cwd) as process:
        yield f"/proc/{process.pid}"


@needs_root
def test_a_submount_outlives_contention_elsewhere(pair):
    a, b = pair
    (a / "rootfs/tmp").mkdir(parents=True)
    (a / "spool").mkdir()

    def churn(path):
        for _ in range(100):
            path.touch()
            path.unlink()

    with mounted("-t", "tmpfs", "test", b / "rootfs/tmp"), ThreadPoolExecutor() as pool:
        (b / "rootfs/tmp/kept").touch()
        list(pool.map(churn, [a / "spool/a", b / "spool/b"]))
        (a / "rootfs/sibling").mkdir()
        (a / "rootfs/sibling").rmdir()
        assert os.listdir(b / "rootfs/tmp") == ["kept"]


def test_a_program_keeps_its_path_when_another_link_goes(pair):
    a, b = pair
    shutil.copy("/bin/cat", a / "cached")
    os.link(a / "cached", a / "cat")
    assert (b / "cached").exists()
    with running(b / "cat") as process:
        (a / "cached").unlink()
        assert not (b / "cached").exists()
        assert (b / "cat").stat().st_nlink == 1
        assert os.readlink(f"{process}/exe") == str(b / "cat")


@needs_root
def test_names_in_use_outlive_a_restart_of_the_metadata_server_and_a_full_cache(make_cluster, tmp_path):
    cluster = make_cluster(servers=1)
    a, b = cluster.mount(), cluster.mount("cached_inodes=256")
    (a / "work/tmp").mkdir(parents=True)
    (a / "many").mkdir()
    (a / "hosts").touch()
    (a / "doomed").touch()
    (tmp_path / "hosts").write_text("bound")
    shutil.copy("/bin/cat", a / "cat")
    with (
        mounted("-t", "tmpfs", "test", b / "work/tmp"),
        mounted("--bind", tmp_path / "hosts", b / "hosts"),
        running(b / "cat", cwd=b / "work") as process,
    ):
        for number in range(600):
            os.mknod(b / f"many/{number}")
        wait_until(lambda: counters(b)["cached_inodes"] < 400, "the cache to shrink")
        assert (b / "doomed").exists()
        cluster.kill("metadata")
        cluster.restart("metadata")
        (a / "doomed").unlink()
        assert not (b / "doomed").exists()
        assert os.path.ismount(b / "work/tmp")
        assert (b / "hosts").read_text() == "bound" or not CAN_PRUNE
        assert [os.readlink(f"{process}/{link}") for link in ("exe", "cwd")] == [
            str(b / "cat"),
            str(b / "work"),
        ]


def test_a_listing_ends_though_each_entry_is_renamed(pair):
    a, b = pair
    names = {f"a long name, so that the listing takes several requests {number}" for number in range(300)}
    for name in names:
        os.mknod(a / name)
    seen = []
    for entry in os.scandir(b):
        os.rename(entry.path, b / "aside")
        os.rename(b / "aside", entry.path)
        seen.append(entry.name)
        assert len(seen) <= len(names)
    assert set(seen) == names


def test_an_open_listing_does_not_bring_back_a_name_that_was_replaced(pair):
    a, b = pair
    for number in range(400):
        os.mknod(a / f"a long name, so that the listing takes several requests {number}")
    (a / "last").touch()
    with os.scandir(b) as entries:
        next(entries)
        shutil.copy("/bin/cat", a / "new")
        os.rename(a / "new", a / "last")
        with running(b / "last") as process:
            list(entries)
            assert os.readlink(f"{process}/exe") == str(b / "last")


def test_a_call_by_path_finds_a_file_or_none_while_others_are_renamed_over_it(pair):
    results, has_ended = Counter(), threading.Event()

    def publish(directory):
        draft = directory / str(threading.get_ident())
        for _ in range(60):
            draft.write_text("whole")
            draft.rename(directory / "file")

    def use(directory):
        path = directory / "file"
        calls = (
            path.stat,
            path.read_text,
            path.touch,
            lambda: path.chmod(0o600),
            lambda: os.truncate(path, 5),
        )
        while not has_ended.is_set():
            for call in calls:
                try:
                    call()
                    results["ok"] += 1
                except OSError as error:
                    results[errno.errorcode[error.errno]] += 1

    with ThreadPoolExecutor(4) as pool:
        users = pool.map(use, pair)
        try:
            list(pool.map(publish, pair))
        finally:
            has_ended.set()
        list(users)
    assert results.keys() - {"ENOENT"} == {"ok"}


def test_a_working_directory_follows_a_move_on_another_mount(pair):
    a, b = pair
    (a / "p/q").mkdir(parents=True)
    (a / "unseen/deep").mkdir(parents=True)
    with running("/bin/cat", cwd=b / "p/q") as process:
        for old, new in ("p", "r"), ("r", "unseen/deep/s"):
            (a / old).rename(a / new)
            (a / old / "q").mkdir(parents=True)
            assert os.readlink(f"{process}/cwd") == str(b / new / "q")


def test_a_move_is_followed_whatever_the_names_and_however_long_the_path(pair):
    a, b = pair
    names = [b"-c", b"$(false) '\"\n\xff*", *[b"x" * 255] * 17]  # more than PATH_MAX
    (a / "p").mkdir()
    with contextlib.ExitStack() as stack, running("/bin/cat", cwd=b / "p") as process:
        deep = os.open(a, os.O_PATH)
        stack.callback(os.close, deep)
        for name in names:
            os.mkdir(name, dir_fd=deep)
            deep = os.open(name, os.O_PATH, dir_fd=deep)
            stack.callback(os.close, deep)
        os.rename(a / "p", "p", dst_dir_fd=deep)
        assert os.stat(f"{process}/cwd/..").st_ino == os.fstat(deep).st_ino


def test_a_directory_that_was_moved_elsewhere_can_be_moved_back(pair):
    """The kernel looks it up while it holds the rename lock, and could not then move its stale name."""
    a, b = pair
    (a / "left/d/child").mkdir(parents=True)
    (a / "right").mkdir()
    assert (b / "left/d/child").is_dir()
    (a / "left/d").rename(a / "right/d")
    (b / "right/d").rename(b / "left/e")
    assert (a / "left/e/child").is_dir()
