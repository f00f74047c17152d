"""Snapshots of all that the other workloads do, and clones made from them. Neither may ever change."""

import contextlib
import os
import stat
import threading
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from random import Random

from pfsfuse.mount.commands import wire
from pfsfuse.mount.commands.caller_side import MountedDirectory
from tests.faults.model import UNIT, FileModel, Violation, stamp_of, unit_bytes
from tests.faults.workloads import quotas
from tests.faults.workloads.base import WRITERS, if_free, opened, read_file, stamps, write_all

CLONES = "clones"
MAX_CLONES = 2  # of one writer
Look = tuple[object, ...]


@dataclass
class _Frozen:
    """A snapshot or a clone. Whatever any mount first sees at a path below it, all must see from then on."""

    root: str
    seen: dict[str, Look] = field(default_factory=dict)  # by what follows `root` in the path
    is_doomed: bool = False  # its writer has begun to remove it
    lock: threading.Lock = field(default_factory=threading.Lock)

    def compare(self, home: int, path: str) -> list[str]:
        """Returns the paths of a directory's entries."""
        status, names = os.lstat(full := self.root + path, dir_fd=home), []
        if stat.S_ISDIR(status.st_mode):
            content = names = _list(home, full)
        elif stat.S_ISREG(status.st_mode):
            content = _digest(read_file(home, full))
        else:
            content = os.readlink(full, dir_fd=home)
        look = status.st_mode, status.st_nlink, status.st_size, status.st_mtime_ns, content
        if self.seen.setdefault(path, look) != look:
            raise Violation(f"{full} was {self.seen[path]}, and is now {look}")
        return [f"{path}/{name}" for name in names]

    def walk(self, home: int, random: Random | None, top: str = "") -> None:
        """Down one branch, or with no `random` down all."""
        below = self.compare(home, top)
        for path in [random.choice(below)] if random and below else below:
            self.walk(home, random, path)


class Snapshots:
    """Each writer keeps one snapshot of the whole run, and a few clones of parts of it.

    A snapshot must have every write that was acknowledged before it was asked for, and none that began
    after it was there. A clone is the same as its source, and a write to it changes nothing else.
    """

    def __init__(self, home: int, models: Sequence[FileModel]) -> None:
        os.mkdir(CLONES, dir_fd=home)
        self._models = models
        self._snapshots: dict[int, _Frozen] = {}  # by writer
        self._clones: list[list[_Frozen]] = [[] for _ in range(WRITERS)]

    def write(self, home: int, writer: int, random: Random) -> None:
        if not (snapshot := self._snapshots.get(writer)):
            self._take(home, writer, random)
            return
        with if_free(snapshot.lock) as is_free:
            if is_free and random.random() < 0.25:
                for path in list(snapshot.seen):
                    snapshot.compare(home, path)
                snapshot.is_doomed = True
                del self._snapshots[writer]
                self._delete_snapshots(home, writer)
            elif is_free and len(self._clones[writer]) < MAX_CLONES:
                self._clone(home, writer, snapshot, random)
            elif is_free:
                self._remove_clone(home, writer)

    def check(self, home: int, mount: int, random: Random | None) -> None:
        frozen = [*self._snapshots.copy().values(), *(clone for own in self._clones for clone in own.copy())]
        for each in [random.choice(frozen)] if random and frozen else frozen:
            with if_free(each.lock) as is_free:
                if is_free and not each.is_doomed:
                    if random and each.seen:
                        each.compare(home, random.choice(list(each.seen)))
                    each.walk(home, random)

    def _take(self, home: int, writer: int, random: Random) -> None:
        self._delete_snapshots(home, writer)
        model, name = random.choice(self._models), f"{writer}-{next(stamps)}"
        floors = model.floors(units := range(model.units))
        with opened(home, ".", os.O_RDONLY) as directory:
            MountedDirectory(directory).change(wire.CreateSnapshot(name.encode()))
        first_late_stamp, snapshot = next(stamps), _Frozen(f".snapshots/{name}")
        for path in model.name, "mapped", "counter":
            snapshot.compare(home, f"/{path}")
        data = read_file(home, f"{snapshot.root}/{model.name}")
        model.check(units, floors, data, [False] * len(units))
        if max(stamp_of(data[unit * UNIT :][:UNIT], unit) for unit in units) > first_late_stamp:
            raise Violation(f"{snapshot.root}/{model.name} has a write that began later")
        quotas.check_frozen_copy(home, snapshot.root)
        self._snapshots[writer] = snapshot

    def _delete_snapshots(self, home: int, writer: int) -> None:
        """Also those that a call which failed has made, or left."""
        names = []
        with contextlib.suppress(FileNotFoundError):
            names = _list(home, ".snapshots")
        with opened(home, ".", os.O_RDONLY) as directory:
            for name in names:
                if name.startswith(f"{writer}-"):
                    MountedDirectory(directory).change(wire.DeleteSnapshot(name.encode()))

    def _clone(self, home: int, writer: int, snapshot: _Frozen, random: Random) -> None:
        source = random.choice(("trees", "names", *(model.name for model in self._models)))
        clone = _Frozen(f"{CLONES}/{writer}-{next(stamps)}")
        with opened(home, CLONES, os.O_RDONLY) as directory:
            path = Path(f"/proc/self/fd/{home}/{snapshot.root}/{source}")
            MountedDirectory(directory).clone(path, os.path.basename(clone.root).encode())
        snapshot.walk(home, None, top := f"/{source}")
        clone.seen = {
            path.removeprefix(top): look for path, look in snapshot.seen.items() if _is_below(path, top)
        }
        clone.walk(home, None)
        if source not in ("trees", "names") and (data := read_file(home, clone.root)):
            unit = random.randrange(len(data) // UNIT)
            with opened(home, clone.root, os.O_WRONLY) as descriptor:
                write_all(descriptor, patch := unit_bytes(unit, next(stamps)), unit * UNIT)
            if read_file(home, clone.root) != data[: unit * UNIT] + patch + data[(unit + 1) * UNIT :]:
                raise Violation(f"{clone.root} is wrong after a write to unit {unit}")
            clone.seen.clear()
            clone.compare(home, "")
        self._clones[writer].append(clone)

    def _remove_clone(self, home: int, writer: int) -> None:
        """And what failed calls have left, or a death has brought back."""
        own = self._clones[writer]
        with if_free(own[0].lock) as is_free:
            if is_free:
                own.pop(0).is_doomed = True
                for name in _list(home, CLONES):
                    if name.startswith(f"{writer}-") and f"{CLONES}/{name}" not in (
                        each.root for each in own
                    ):
                        _remove(home, f"{CLONES}/{name}")


def _list(home: int, path: str) -> list[str]:
    with opened(home, path, os.O_RDONLY) as directory:
        return sorted(os.listdir(directory))


def _remove(home: int, path: str) -> None:
    if stat.S_ISDIR(os.lstat(path, dir_fd=home).st_mode):
        for name in _list(home, path):
            _remove(home, f"{path}/{name}")
        os.rmdir(path, dir_fd=home)
    else:
        os.unlink(path, dir_fd=home)


def _digest(data: bytes) -> list[int]:
    """In parts, so that a difference shows where it is."""
    return [zlib.crc32(data[start : start + 64 * UNIT]) for start in range(0, len(data), 64 * UNIT)]


def _is_below(path: str, top: str) -> bool:
    return f"{path}/".startswith(f"{top}/")
