"""Threads on two mounts change one small tree at once. PFS_RACE_STEPS=3000 makes it longer."""

import contextlib
import errno
import os
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from random import Random

from pfsfuse.system import syscalls
from tests.snapshots import describe, use_of

STEPS = int(os.environ.get("PFS_RACE_STEPS", 100))
BLOCK = 64 << 10
LIMITS = {"outer": (20 * BLOCK, 9), "outer/inner": (8 * BLOCK, 4)}
FOLDERS = *LIMITS, "free", "changing"
# What a lost race for a name or for room gives.
EXPECTED = errno.ENOENT, errno.EEXIST, errno.ESTALE, errno.EDQUOT


def walked_use(top: Path) -> tuple[int, int]:
    inodes = {status.st_ino: status for status in map(Path.lstat, top.rglob("*"))}.values()
    return sum(status.st_size for status in inodes if stat.S_ISREG(status.st_mode)), len(inodes)


class Racer:
    """It alone takes and deletes the snapshot and the cloned tree that have its name."""

    def __init__(self, home: Path, client, here: str, name: str) -> None:
        self._home, self._client, self._here, self._name = home, client, here, name
        self._random, self._frozen = Random(name), None
        self.refusals = 0

    def run(self) -> None:
        steps = [self.write] * 4 + [
            self.copy,
            self.truncate,
            self.rename,
            self.link,
            self.remove,
            self.remove,
        ]
        steps += self.clone_file, self.clone_tree, self.renew_snapshot, self.change_quota
        for step in self._random.choices(steps, k=STEPS):
            try:
                step()
            except OSError as error:
                self.refusals += error.errno == errno.EDQUOT
                if error.errno not in EXPECTED:
                    raise

    def write(self) -> None:
        with self._opened() as file:
            for _ in range(4):
                os.pwrite(file, self._random.randbytes(5000), self._random.randrange(5 * BLOCK))

    def copy(self) -> None:
        with self._opened() as source, self._opened() as target:
            syscalls.copy_file_range(source, target, 2 * BLOCK, 0, 2 * BLOCK)

    def truncate(self) -> None:
        os.truncate(self._home / self._file(), self._random.randrange(4 * BLOCK))

    def rename(self) -> None:
        os.rename(self._home / self._file(), self._home / self._file())

    def link(self) -> None:
        os.link(self._home / self._file(), self._home / self._file())

    def remove(self) -> None:
        os.unlink(self._home / self._file())

    def clone_file(self) -> None:
        self._client.clone(f"{self._here}/{self._file()}", f"{self._here}/{self._file()}")

    def clone_tree(self) -> None:
        self._client.clone(f"{self._here}/outer", f"{self._here}/{self._name}")
        with self._never_failing():
            self._check_limits(self._home / self._name, "outer")
            shutil.rmtree(self._home / self._name)

    def renew_snapshot(self) -> None:
        top = self._home / "outer/.snapshots" / self._name
        with self._never_failing():
            if self._frozen:
                assert describe(top) == self._frozen
                self._client.delete_snapshot(f"{self._here}/outer", self._name)
            self._client.create_snapshot(f"{self._here}/outer", self._name)
            self._frozen = describe(top)
            self._check_limits(top, "outer")

    def change_quota(self) -> None:
        if self._random.random() < 0.5:
            self._client.remove_quota(f"{self._here}/changing")
        else:
            self._client.set_quota(f"{self._here}/changing", max_bytes=self._random.randrange(1, 20) * BLOCK)

    def _check_limits(self, copy: Path, original: str) -> None:
        for folder, (max_bytes, max_files) in LIMITS.items():
            used_bytes, used_files = walked_use(copy / Path(folder).relative_to(original))
            assert used_bytes <= max_bytes and used_files <= max_files, folder

    def _file(self) -> str:
        return f"{self._random.choice(FOLDERS)}/{self._random.randrange(5)}"

    @contextlib.contextmanager
    def _opened(self):
        descriptor = os.open(self._home / self._file(), os.O_RDWR | os.O_CREAT)
        try:
            yield descriptor
        finally:
            with self._never_failing():
                os.close(descriptor)

    @contextlib.contextmanager
    def _never_failing(self):
        try:
            yield
        except OSError as error:
            raise AssertionError(error) from error


def test_racing_changes_pass_no_limit_and_change_no_snapshot(pair, client, here):
    for folder in FOLDERS:
        (pair[0] / folder).mkdir()
    for folder, (max_bytes, max_files) in LIMITS.items():
        client.set_quota(f"{here}/{folder}", max_bytes=max_bytes, max_files=max_files)
    racers = [Racer(pair[number % 2], client, here, f"racer-{number}") for number in range(4)]
    with ThreadPoolExecutor(len(racers)) as pool:
        list(pool.map(Racer.run, racers))
    assert sum(racer.refusals for racer in racers)
    for folder in LIMITS:
        assert use_of(client, f"{here}/{folder}") == walked_use(pair[1] / folder)
