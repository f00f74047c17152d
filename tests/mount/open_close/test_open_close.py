"""The open-to-close mode, beside a strict mount of the same cluster: versions, views and publishing."""

import ctypes
import errno
import fcntl
import json
import mmap
import os
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import pytest

from pfsfuse.system import syscalls
from tests.harness import Cluster, Mount, wait_until

MIB = 1 << 20


@dataclass(frozen=True)
class Place:
    """One new directory, as each mount sees it."""

    strict: Path
    cached: Path
    other: Path  # a second mount in the open-to-close mode
    cache: Path  # of `cached`

    def count(self, name: str) -> int:
        return int(json.loads(os.getxattr(self.cached, "user.pfs.stats"))[name])

    def copies(self, name: str) -> list[Path]:
        return list(self.cache.glob(f"copy-{(self.strict / name).stat().st_ino}-*"))

    def settle(self) -> None:
        """The kernel reports the last close after it has returned."""
        wait_until(lambda: not self.count("disk_cache_open_bytes"), "every file to be released")


@pytest.fixture(scope="module")
def mounts(shared_cluster: Cluster) -> list[Mount]:
    cached = (f"consistency=open-close,cache_dir={shared_cluster.directory}/cache-{n}" for n in range(2))
    return [shared_cluster.mount(options) for options in ("", *cached)]


@pytest.fixture
def place(shared_cluster: Cluster, mounts: list[Mount]) -> Iterator[Place]:
    name = Path(tempfile.mkdtemp(dir=mounts[0])).name
    strict, cached, other = (mount / name for mount in mounts)
    place = Place(strict, cached, other, shared_cluster.directory / "cache-0")
    yield place
    place.settle()
    assert not list(place.cache.glob("private-*")) + list(place.cache.glob("unpublished-*"))
    shared_cluster.check_logs()


def shell(script: str, directory: Path) -> str:
    command = ["bash", "-euc", script]
    result = subprocess.run(command, cwd=directory, capture_output=True, text=True, timeout=60)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_a_cached_version_needs_no_file_server_but_each_open_asks(place: Place) -> None:
    data = os.urandom(5 * MIB + 17)
    (place.strict / "f").write_bytes(data)
    assert (place.cached / "f").read_bytes() == data
    (place.strict / "f").rename(place.strict / "g")
    os.utime(place.strict / "g", (1, 1))
    (place.cached / "g").stat()
    before = {name: place.count(name) for name in ("data_requests", "metadata_requests", "disk_cache_hits")}
    assert (place.cached / "g").read_bytes() == data
    assert place.count("data_requests") == before["data_requests"]
    assert place.count("metadata_requests") > before["metadata_requests"]
    assert place.count("disk_cache_hits") == before["disk_cache_hits"] + 1
    (place.strict / "g").unlink()
    with pytest.raises(FileNotFoundError):
        (place.cached / "g").read_bytes()


def test_a_change_that_keeps_size_and_time_is_seen(place: Place) -> None:
    for text in b"one", b"two":
        with (place.strict / "f").open("r+b" if text == b"two" else "wb") as file:
            file.write(text)
        os.utime(place.strict / "f", (1, 1))
        assert (place.cached / "f").read_bytes() == text


def test_writes_that_a_strict_mount_has_not_committed_are_seen(place: Place) -> None:
    with (place.strict / "f").open("wb", buffering=0) as file:
        for number in range(10):
            os.pwrite(file.fileno(), b"%d" % number, 0)
            assert (place.cached / "f").stat().st_size == 1
            os.pwrite(file.fileno(), b"abcdefghij"[number:][:1], 0)
            assert (place.cached / "f").read_bytes() == b"abcdefghij"[number:][:1]


def test_a_file_that_is_being_written_comes_as_one_version(place: Place) -> None:
    """The writer stamps the blocks from first to last, so a later block is never the newer one."""
    spots, done = range(0, 24 * MIB, MIB // 2), threading.Event()
    (place.strict / "f").write_bytes(bytes(24 * MIB))

    def stamp() -> None:
        with (place.strict / "f").open("r+b", buffering=0) as file:
            for turn in range(1, 100_000):
                for spot in spots:
                    os.pwrite(file.fileno(), turn.to_bytes(4), spot)
                if done.is_set():
                    return

    with ThreadPoolExecutor() as pool:
        writing = pool.submit(stamp)
        try:
            seen = set()
            while len(seen) < 4 and not writing.done():
                with (place.cached / "f").open("rb") as file:
                    turns = [int.from_bytes(os.pread(file.fileno(), 4, spot)) for spot in spots]
                assert turns == sorted(turns, reverse=True) and turns[0] - turns[-1] <= 1
                seen.add(turns[0])
        finally:
            done.set()
        writing.result()


@pytest.mark.parametrize("changer", ["strict", "cached", "other"])
def test_descriptors_keep_their_versions(place: Place, changer: str) -> None:
    path, changed = place.cached / "f", getattr(place, changer) / "f"
    versions = [b"a" * 100_000, b"b" * 10, b"c" * 300_000]
    files = []
    for data in versions:
        changed.write_bytes(data)
        assert path.stat().st_size == len(data)
        files.append(path.open("rb", buffering=0))
    number = changed.stat().st_ino
    os.truncate(changed, 3)
    assert path.read_bytes() == b"ccc"
    changed.unlink()
    for file, data in zip(files, versions, strict=True):
        with file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapping:
            assert mapping[:] == file.read() == data
            assert os.fstat(file.fileno()).st_size == file.seek(0, os.SEEK_END) == len(data)
            assert os.fstat(file.fileno()).st_ino == number
    wait_until(lambda: not list(place.cache.glob(f"copy-{number}-*")), "the deleted file's copy to go")


def test_readers_share_a_copy_which_goes_once_superseded(place: Place) -> None:
    (place.strict / "f").write_bytes(bytes(MIB))
    with (place.cached / "f").open("rb"), (place.cached / "f").open("rb") as last:
        assert MIB < place.count("disk_cache_open_bytes") < 2 * MIB
        assert len(place.copies("f")) == 1
        (place.strict / "f").write_bytes(b"new")
        assert last.read() == bytes(MIB)
    wait_until(lambda: not place.copies("f"), "the superseded copy to go")


@pytest.mark.parametrize("second", ["cached", "other"])
def test_writers_are_private_and_the_last_to_close_wins_whole(place: Place, second: str) -> None:
    (place.strict / "f").write_bytes(b"0123456789")
    with (place.cached / "f").open("r+b", buffering=0) as last:
        with (getattr(place, second) / "f").open("r+b", buffering=0) as first:
            os.pwrite(first.fileno(), b"first and longer", 2)
            os.pwrite(last.fileno(), b"L", 0)
            assert first.read() == b"01first and longer"
            assert (place.cached / "f").read_bytes() == (place.strict / "f").read_bytes() == b"0123456789"
            assert (place.cached / "f").stat().st_size == 10
        assert (place.strict / "f").read_bytes() == b"01first and longer"
        assert (last.read(), os.fstat(last.fileno()).st_size) == (b"L123456789", 10)
    assert (place.strict / "f").read_bytes() == (place.other / "f").read_bytes() == b"L123456789"


def test_racing_opens_never_fail_or_mix(place: Place) -> None:
    (place.strict / "f").write_bytes(b"\1" * 7001)

    def work(number: int) -> None:
        path = (place.cached if number % 4 else place.other) / "f"
        for _ in range(25):
            if number <= 4:
                path.write_bytes(bytes([number]) * (number * 7001))
            with path.open("rb") as file:
                data = file.read()
                assert data == data[:1] * (data[0] * 7001)
                assert os.fstat(file.fileno()).st_size == len(data)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(1, 9)))


def test_publishing_keeps_the_inode_and_revokes_tokens(place: Place) -> None:
    path, data = place.strict / "f", os.urandom(3 * MIB + 5)
    path.touch(0o640)
    os.setxattr(path, "user.pfs.stripe_width", b"2")
    os.setxattr(path, "user.colour", b"red")
    os.link(path, place.strict / "link")
    os.chown(path, 12 if os.geteuid() == 0 else -1, -1)
    with path.open("r+b", buffering=0) as strict:
        strict.write(b"dirty in the strict mount")
        assert os.pread(strict.fileno(), 5, 0) == b"dirty"
        before, fetched = path.stat(), place.count("fetched_bytes")
        (place.cached / "f").write_bytes(data)
        assert os.pread(strict.fileno(), len(data) + 1, 0) == data
    after = path.stat()
    assert (after.st_ino, after.st_nlink, after.st_mode) == (before.st_ino, 2, before.st_mode)
    assert (after.st_uid, os.getxattr(path, "user.colour")) == (before.st_uid, b"red")
    assert os.getxattr(path, "user.pfs.stripe_width") == b"2"
    assert (place.cached / "link").read_bytes() == data
    assert place.count("fetched_bytes") == fetched


def test_fsync_publishes(place: Place) -> None:
    with (place.cached / "f").open("wb", buffering=0) as file:
        file.write(b"one")
        assert (place.strict / "f").read_bytes() == b""
        os.fsync(file.fileno())
        file.write(b" two")
        assert (place.strict / "f").read_bytes() == (place.cached / "f").read_bytes() == b"one"
    assert (place.strict / "f").read_bytes() == b"one two"


def test_shell_redirection_publishes_once_at_the_end(place: Place) -> None:
    (place.strict / "f").write_bytes(b"old\n")
    before, peek = place.count("disk_cache_publishes"), f"cat {place.strict}/f"
    shell(f"{{ {peek}; echo a; /bin/echo b; ({peek}); echo c >> /dev/stdout; }} >> f", place.cached)
    assert (place.strict / "f").read_text() == "old\nold\na\nb\nold\nc\n"
    assert place.count("disk_cache_publishes") == before + 1
    assert (
        shell(f"echo new > f; {{ {peek}; {peek}; }} > f; {peek}; : > f; {peek}", place.cached) == "new\nnew\n"
    )


def test_a_file_emptied_for_a_child_is_not_published_early(place: Place) -> None:
    (place.strict / "f").write_bytes(b"old")
    with (place.cached / "f").open("wb") as output:
        child = subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=output)
    assert (place.strict / "f").read_bytes() == b"old"
    child.communicate(b"new", timeout=30)
    assert (place.strict / "f").read_bytes() == b"new"


def test_cp_keeps_times_and_modes_and_programs_run(place: Place, tmp_path: Path) -> None:
    shutil.copy("/bin/cat", tmp_path / "program")
    os.utime(tmp_path / "program", (1000, 2000))
    shell(f"cp -p {tmp_path}/program program; cp program twin; cmp twin /bin/cat", place.cached)
    assert (place.strict / "program").stat().st_mtime == (place.cached / "program").stat().st_mtime == 2000
    with subprocess.Popen(place.cached / "program", stdin=subprocess.PIPE, stdout=subprocess.PIPE) as running:
        (place.other / "program").write_text("#!/bin/sh\necho replaced\n")
        assert shell("./program", place.cached) == "replaced\n"
        assert running.communicate(b"still cat", timeout=30)[0] == b"still cat"


def test_git_works(place: Place) -> None:
    """Unpacking deltas, git reads a pack by name while it still has it open for writing."""
    script = """
        export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME=A,EMAIL=a@example.com}
        git init -q --template= one; cd one
        for n in 1 2 3; do seq ${n}000 > numbers; git add numbers; git commit -qm $n; done
        git gc -q; cd ..
        git clone -q --template= --no-local -c pack.threads=2 one two
        git -C two status --short
    """
    assert shell(script, place.cached) == ""
    assert shell("git fsck --strict; git log --format=%s; tail -1 numbers", place.strict / "two").split() == [
        *"321",
        "3000",
    ]


def test_changes_of_every_kind_match_a_local_file(place: Place, tmp_path: Path) -> None:
    data = os.urandom(MIB + 100)
    for directory in tmp_path, place.strict:
        (directory / "f").write_bytes(data)
    seen = []
    for directory in tmp_path, place.cached:
        with (directory / "f").open("r+b", buffering=0) as file, (directory / "f").open("rb") as source:
            descriptor = file.fileno()
            assert syscalls.copy_file_range(source.fileno(), descriptor, 50_000, 10, 900_000) == 50_000
            os.ftruncate(descriptor, 950_001)
            os.posix_fallocate(descriptor, 0, 3 * MIB)
            os.pwrite(descriptor, b"far", 5 * MIB)
            span = ctypes.c_long(1000), ctypes.c_long(200_000)
            assert ctypes.CDLL(None).fallocate(descriptor, 3, *span) == 0  # punch a hole
            with mmap.mmap(descriptor, 0) as mapping:
                mapping[2 * MIB : 2 * MIB + 6] = b"mapped"
            os.ftruncate(descriptor, 6 * MIB)
            assert os.lseek(descriptor, 5 * MIB, os.SEEK_DATA) == 5 * MIB
            seen.append(os.pread(descriptor, 7 * MIB, 0))
        with (directory / "f").open("ab") as appending:
            appending.write(b"end")
    assert seen[0] == seen[1]
    assert (place.strict / "f").read_bytes() == (place.cached / "f").read_bytes() == seen[0] + b"end"
    assert (place.strict / "f").stat().st_blocks * 512 < 3 * MIB


def test_a_mapping_that_outlives_its_descriptor_is_published(place: Place) -> None:
    (place.strict / "f").write_bytes(b"old")
    libc = ctypes.CDLL(None)
    libc.mmap.restype = ctypes.c_void_p
    with (place.cached / "f").open("r+b") as file:
        access = mmap.PROT_READ | mmap.PROT_WRITE
        address = libc.mmap(None, ctypes.c_size_t(3), access, mmap.MAP_SHARED, file.fileno(), ctypes.c_long())
    ctypes.memmove(address, b"new", 3)
    assert libc.munmap(ctypes.c_void_p(address), ctypes.c_size_t(3)) == 0
    wait_until(lambda: (place.strict / "f").read_bytes() == b"new", "the mapping's change")


def test_a_deleted_file_is_not_uploaded(place: Place) -> None:
    stored = place.count("stored_bytes")
    with (place.cached / "f").open("w+b", buffering=0) as file:
        file.write(b"scratch")
        (place.cached / "f").unlink()
        assert (os.pread(file.fileno(), 9, 0), os.fstat(file.fileno()).st_nlink) == (b"scratch", 0)
    assert place.count("stored_bytes") == stored


def test_locks_exclude_other_views_and_mounts(place: Place) -> None:
    (place.strict / "f").touch()
    with (place.cached / "f").open("r+b") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        for directory in place.cached, place.strict, place.other:
            with (directory / "f").open("rb") as rival, pytest.raises(OSError) as refusal:
                fcntl.flock(rival, fcntl.LOCK_SH | fcntl.LOCK_NB)
            assert refusal.value.errno == errno.EAGAIN
    count = "for n in 1 2 3 4 5; do flock lock sh -c 'n=$(cat f); echo $((n + 1)) > f'; done"
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda directory: shell(count, directory), [place.cached, place.cached, place.other]))
    assert (place.strict / "f").read_text() == "15\n"
