"""The disk cache of the open-to-close mode: its bound, remounts, crashes and damage; and `pfs warm`."""

import errno
import json
import os
import pty
import re
import signal
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.harness import Cluster, Mount, pfs, refusal, wait_until

MIB = 1 << 20


class Rig:
    """A new directory and a new cache, which is mounted again and again."""

    def __init__(self, cluster: Cluster, strict: Path, cache: Path) -> None:
        self.cluster, self.strict, self.cache = cluster, strict, cache
        self.options = f"consistency=open-close,cache_dir={cache}"
        self.mounts: list[Mount] = []

    def mount(self, options: str = "") -> Path:
        """Unmounts the last one first."""
        self.unmount()
        self.mounts.append(self.cluster.mount(f"{self.options},{options}"))
        return self.mounts[-1] / self.strict.name

    def unmount(self) -> None:
        if self.mounts:
            self.mounts[-1].unmount()

    def count(self, name: str) -> int:
        return int(json.loads(os.getxattr(self.mounts[-1], "user.pfs.stats"))[name])

    def put(self, name: str, size: int) -> bytes:
        (self.strict / name).write_bytes(data := os.urandom(size))
        return data

    def copy_of(self, name: str) -> Path | None:
        return next(self.cache.glob(f"copy-{(self.strict / name).stat().st_ino}-*"), None)

    def kept(self) -> bytes:
        """The content of the file that the log names."""
        return Path(re.findall(r"kept in (\S+)", self.mounts[-1].log.read_text())[-1]).read_bytes()


@pytest.fixture(scope="module")
def directories(shared_cluster: Cluster) -> list[Path]:
    """Made in advance: a change to the root would wait for the lease of a mount that a test has killed."""
    strict = shared_cluster.mount()
    directories = [strict / name for name in globals() if name.startswith("test_")]
    for directory in directories:
        directory.mkdir()
    return directories


@pytest.fixture
def rig(shared_cluster: Cluster, directories: list[Path], tmp_path: Path) -> Iterator[Rig]:
    rig = Rig(shared_cluster, directories.pop(), tmp_path / "cache")
    yield rig
    rig.unmount()
    shared_cluster.check_logs()


def flip(path: Path | None, offset: int) -> None:
    assert path
    with path.open("r+b") as file:
        os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, offset)[0] ^ 1]), offset)


def test_the_least_recently_used_closed_copy_goes(rig: Rig) -> None:
    data, cached = {name: rig.put(name, MIB) for name in "abcde"}, rig.mount("disk_cache_size=3200KiB")
    with (cached / "a").open("rb") as oldest:
        for name in "bcbd":
            assert (cached / name).read_bytes() == data[name]
        assert [name for name in data if rig.copy_of(name)] == ["a", "b", "d"]
        with (cached / "b").open("rb"), (cached / "d").open("rb"):
            rig.cluster.expect_log("open files alone would exceed disk_cache_size")
            with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
                (cached / "e").open("rb")
            with (cached / "new").open("wb", buffering=0) as new, pytest.raises(OSError) as error:
                os.pwrite(new.fileno(), b"x", MIB)
            assert error.value.errno == errno.ENOSPC
        assert oldest.read() == data["a"]
    assert "open files alone would exceed" in rig.mounts[-1].log.read_text()
    assert sum(path.stat().st_size for path in rig.cache.iterdir()) <= 3200 << 10
    shown = json.loads(pfs("stats", cached, "--json").stdout)
    assert (shown["disk_cache_hits"], shown["disk_cache_evictions"]) == (3, 1)
    assert 3 * MIB <= shown["disk_cache_bytes"] <= 3200 << 10
    rig.mount("disk_cache_size=1100KiB")
    assert [name for name in data if rig.copy_of(name)] == ["a"]


def test_warm_copies_outlive_a_crash_and_damaged_ones_are_never_served(rig: Rig) -> None:
    data = {name: rig.put(name, 2 * MIB + 1) for name in ("sound", "flipped", "cut", "sums", "gone")}
    assert pfs("warm", rig.mount()).stdout == "5 files, 10.0 MiB; fetched 10.0 MiB\n"
    rig.cluster.crash(rig.mounts[-1])
    flip(rig.copy_of("flipped"), MIB + 5)
    flip(rig.copy_of("sums"), 2 * MIB + 3)
    os.truncate(str(rig.copy_of("cut")), MIB)
    cached = rig.mount()
    os.unlink(str(rig.copy_of("gone")))
    assert (cached / "sound").read_bytes() == data["sound"]
    assert rig.count("data_requests") == 0
    rig.cluster.expect_log("the cached copy of .* is damaged")
    for name in "flipped", "cut", "sums", "gone":
        assert (cached / name).read_bytes() == data[name]
    assert rig.count("disk_cache_damaged") == 3


def test_damage_is_never_published_and_is_an_error_once_the_version_is_gone(rig: Rig) -> None:
    rig.put("f", MIB)
    cached = rig.mount()
    with (cached / "f").open("rb") as file:
        flip(rig.copy_of("f"), 5)
        data = rig.put("f", MIB)
        rig.cluster.expect_log("the cached copy of .* is damaged")
        with pytest.raises(OSError, match=os.strerror(errno.EIO)):
            file.read()
    assert (cached / "f").read_bytes() == data
    flip(rig.copy_of("f"), 5)
    with (cached / "f").open("ab") as file:
        file.write(b"more")
    assert (rig.strict / "f").read_bytes() == data + b"more"


def test_the_cache_is_private_and_refuses_other_users_of_it(rig: Rig, tmp_path: Path) -> None:
    def refused(options: str) -> str:
        return refusal("mount", rig.cluster.config_path, point, "-o", f"{options},log_file={tmp_path}/log")

    point = rig.cluster.mount_point()
    rig.cache.mkdir(0o777)
    (rig.mount() / "f").write_bytes(b"secret")
    assert [path.stat().st_mode & 0o77 for path in (rig.cache, *rig.cache.iterdir())] == [0, 0, 0]
    assert "in use by another mount" in refused(rig.options)
    rig.unmount()
    identity = rig.cache / "cache.json"
    identity.write_text(identity.read_text().replace(rig.cluster.config.cluster, "another"))
    assert "belongs to another cluster" in refused(rig.options)
    identity.write_text('{"format_version": 2}')
    assert "format version 2" in refused(rig.options)
    identity.unlink()
    assert "is not a pfsfuse cache" in refused(rig.options)
    assert "needs a cache_dir" in refused("consistency=open-close")
    assert "under the mount point" in refused(f"consistency=open-close,cache_dir={point}/cache")


def test_a_failed_close_says_so_and_keeps_the_copy(rig: Rig) -> None:
    old, new = rig.put("f", 100), os.urandom(4 * MIB)
    rig.put("cold", 4 * MIB)
    cached = rig.mount("io_timeout=1s")
    rig.cluster.expect_log("cannot publish", "lost a write", "could not sync", "fileserver-1")
    rig.cluster.freeze("fileserver-1")
    try:
        with pytest.raises(OSError, match=os.strerror(errno.EIO)):
            (cached / "f").write_bytes(new)
        with pytest.raises(OSError, match=os.strerror(errno.EIO)):
            (cached / "cold").open("rb")
    finally:
        rig.cluster.thaw("fileserver-1")
    rig.unmount()
    assert (rig.kept(), (rig.strict / "f").read_bytes()) == (new, old)
    assert len(list(rig.cache.iterdir())) == 2


def test_a_killed_upload_or_fetch_leaves_no_mixture(rig: Rig) -> None:
    old, new, cold = rig.put("f", 4 * MIB), os.urandom(8 * MIB), rig.put("cold", 4 * MIB)
    cached = rig.mount()
    rig.cluster.expect_log("may not have been published", "fileserver-1")
    rig.cluster.freeze("fileserver-1")
    with ThreadPoolExecutor() as pool:
        try:
            calls = pool.submit((cached / "f").write_bytes, new), pool.submit((cached / "cold").read_bytes)
            wait_until(
                lambda: rig.count("stored_bytes") and rig.count("fetched_bytes"), "both to be under way"
            )
        finally:
            rig.cluster.crash(rig.mounts[-1])
            rig.cluster.thaw("fileserver-1")
        assert all(isinstance(call.exception(), OSError) for call in calls)
    cached = rig.mount()
    assert not list(rig.cache.glob("private-*"))
    assert (rig.strict / "f").read_bytes() == (cached / "f").read_bytes() == old
    assert ((cached / "cold").read_bytes(), rig.kept()) == (cold, new)


def test_a_signal_keeps_what_is_still_being_written(rig: Rig) -> None:
    old = rig.put("f", 10)
    descriptor = os.open(rig.mount() / "f", os.O_WRONLY | os.O_TRUNC)
    os.write(descriptor, b"half")
    rig.cluster.expect_log("was not published")
    rig.mounts[-1].daemon.kill(signal.SIGTERM)
    with pytest.raises(OSError):
        os.close(descriptor)
    assert (rig.kept(), (rig.strict / "f").read_bytes()) == (b"half", old)


def test_memory_does_not_grow_with_the_file(rig: Rig) -> None:
    def peak_bytes() -> int:
        status = Path(f"/proc/{rig.mounts[-1].pid}/status").read_text()
        return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) << 10

    with (rig.strict / "f").open("wb") as file:
        file.writelines([os.urandom(MIB)] * 160)
    cached = rig.mount()
    before = peak_bytes()
    with (cached / "f").open("ab") as file:
        file.write(b"end")
    assert rig.count("fetched_bytes") == rig.count("stored_bytes") - 3 == 160 * MIB
    assert peak_bytes() - before < 80 * MIB
    (cached / "f").unlink()


def test_warm_shows_progress_and_names_what_it_cannot_do(rig: Rig) -> None:
    (rig.strict / "deep").mkdir()
    (rig.strict / "deep" / "loop").symlink_to("..")
    os.mkfifo(rig.strict / "deep" / "pipe")
    rig.put(os.fsdecode(b"deep/\xff"), MIB)
    rig.put("large", 3 * MIB)
    cached = rig.mount("disk_cache_size=2MiB")
    terminal, line = pty.openpty()
    with open(terminal, "rb", buffering=0) as screen, open(line, "wb") as output:
        command = [sys.executable, "-m", "pfsfuse", "warm", str(cached / "deep")]
        subprocess.run(command, stderr=output, env=os.environ | {"TERM": "xterm"}, check=True, timeout=60)
        assert b"1.0/1.0 MiB" in screen.read(1 << 16)
    assert pfs("warm", cached / "deep").stdout == "1 file, 1.0 MiB; fetched 0 B\n"
    assert "disk_cache_size is 2.0 MiB" in refusal("warm", cached)
    assert "not in a mount with consistency=open-close" in refusal("warm", rig.strict)
    assert "No such file" in refusal("warm", cached / "absent")
