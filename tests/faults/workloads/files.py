"""Workloads that write with system calls. A write counts as acknowledged at the next fsync or close."""

import contextlib
import errno
import fcntl
import itertools
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from random import Random

from tests.faults.model import NOTHING, UNIT, FileModel, Violation, stamp_of, unit_bytes
from tests.faults.workloads.base import FILE_UNITS, WRITERS, opened, read_file, stamps, write_all

PART_UNITS = 23  # writers take turns of this length in the shared file, so they share blocks too
LOG_UNITS = 1024
HELD_UNITS = 200


class _ModelledFile:
    def __init__(self, home: int, name: str, writer_of: Callable[[int], int]) -> None:
        self.model, self._writer_of = FileModel(name, FILE_UNITS), writer_of
        os.mknod(name, 0o644, dir_fd=home)

    def overwrite(self, descriptor: int, units: range) -> None:
        self.model.attempt(units, stamp := next(stamps))
        write_all(descriptor, b"".join(unit_bytes(unit, stamp) for unit in units), units.start * UNIT)

    def check(self, home: int, mount: int, random: Random | None) -> None:
        first = random.randrange(FILE_UNITS) if random else 0
        units = range(first, min(first + random.choice((3, 70, 600)), FILE_UNITS) if random else FILE_UNITS)
        floors = self.model.floors(units)
        data = read_file(home, self.model.name, first * UNIT, len(units) * UNIT)
        self.model.check(units, floors, data, [self._writer_of(unit) != mount for unit in units])


class SharedFile(_ModelledFile):
    """All writers overwrite their own parts of one file."""

    def __init__(self, home: int) -> None:
        super().__init__(home, "shared", lambda unit: unit // PART_UNITS % WRITERS)

    def write(self, home: int, writer: int, random: Random) -> None:
        written = []
        with opened(home, "shared", random.choice((os.O_WRONLY, os.O_RDWR))) as descriptor:
            for _ in range(random.randint(1, 4)):
                part = random.randrange(writer, FILE_UNITS // PART_UNITS, WRITERS) * PART_UNITS
                start, stop = sorted(random.sample(range(PART_UNITS + 1), 2))
                written.append(range(part + start, part + stop))
                self.overwrite(descriptor, written[-1])
                if random.random() < 0.15:
                    os.fsync(descriptor)
                    while written:
                        self.model.acknowledge(written.pop())
        for units in written:
            self.model.acknowledge(units)


class OwnFiles:
    """Each writer streams into a file of its own, cuts it and extends it."""

    def __init__(self, home: int) -> None:
        self.files = [_ModelledFile(home, f"own-{n}", lambda _, n=n: n) for n in range(WRITERS)]

    def write(self, home: int, writer: int, random: Random) -> None:
        file = self.files[writer]
        with opened(home, file.model.name, random.choice((os.O_WRONLY, os.O_RDWR))) as descriptor:
            cut = range(0)
            if random.random() < 0.4:
                cut = range(random.choice((0, *random.sample(range(FILE_UNITS), 3))), FILE_UNITS)
                file.model.attempt(cut, NOTHING)
                os.ftruncate(descriptor, cut.start * UNIT)
            first = random.randrange(FILE_UNITS)
            units = range(first, min(first + random.choice((1, 40, 700)), FILE_UNITS))
            file.overwrite(descriptor, units)
            if random.random() < 0.2:
                os.fsync(descriptor)
                file.model.acknowledge(cut)
                file.model.acknowledge(units)
        file.model.acknowledge(cut)
        file.model.acknowledge(units)

    def check(self, home: int, mount: int, random: Random | None) -> None:
        for file in [random.choice(self.files)] if random else self.files:
            file.check(home, mount, random)


class Logs:
    """All writers append to one log. Each acknowledged record is there once, and no other twice.

    An append that a full disk refuses after the write call has returned may leave a hole in its place.
    """

    def __init__(self, home: int) -> None:
        self._attempts = itertools.count()
        self._acknowledged: dict[str, list[int]] = {}
        self._refusable: dict[int, str] = {}  # by stamp, the log of each append that is under way or refused

    def write(self, home: int, writer: int, random: Random) -> None:
        name, stamp = f"log-{next(self._attempts) // LOG_UNITS}", next(stamps)
        self._refusable[stamp] = name
        try:
            with opened(home, name, os.O_WRONLY | os.O_APPEND | os.O_CREAT) as descriptor:
                os.write(descriptor, unit_bytes(0, stamp))
        except OSError as error:
            if error.errno != errno.ENOSPC:
                del self._refusable[stamp]
            raise
        del self._refusable[stamp]
        self._acknowledged.setdefault(name, []).append(stamp)

    def check(self, home: int, mount: int, random: Random | None) -> None:
        for name in list(self._acknowledged)[-1 if random else 0 :]:
            expected, data = set(self._acknowledged[name]), read_file(home, name)
            found = Counter(stamp_of(data[at : at + UNIT], 0) for at in range(0, len(data), UNIT))
            if found[NOTHING] <= list(self._refusable.values()).count(name):
                del found[NOTHING]
            wrong = [stamp for stamp, count in found.items() if not stamp or count > 1]
            if wrong or not expected <= found.keys():
                raise Violation(f"{name} lacks {expected - found.keys()}, and has wrong or twice {wrong}")


class LockedCounter:
    """Writers add one under a lock. No acknowledged count is reached twice, or undone."""

    def __init__(self, home: int) -> None:
        with opened(home, "counter", os.O_WRONLY | os.O_CREAT) as descriptor:
            write_all(descriptor, unit_bytes(0, 1), 0)
        self._acknowledged = [1]

    def write(self, home: int, writer: int, random: Random) -> None:
        with opened(home, "counter", os.O_RDWR) as descriptor:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            count = self._verified(lambda: os.pread(descriptor, UNIT, 0)) + 1
            write_all(descriptor, unit_bytes(0, count), 0)
        if count in self._acknowledged:
            raise Violation(f"two writers counted to {count} under the lock")
        self._acknowledged.append(count)

    def check(self, home: int, mount: int, random: Random | None) -> None:
        self._verified(lambda: read_file(home, "counter"))

    def _verified(self, read: Callable[[], bytes]) -> int:
        least = max(self._acknowledged)
        count = stamp_of(read(), 0)
        if count is None or count < least:
            raise Violation(f"the counter is at {count}, after {least} was acknowledged")
        return count


@dataclass
class _Held:
    descriptor: int
    model: FileModel
    synced_at: float
    unsynced: list[range] = field(default_factory=list)


class HeldFiles:
    """Each writer keeps an unlinked file open from step to step, with writes that it syncs a step later.

    So every fault meets an open descriptor, and often unsynced data: fsync must store that, or fail.
    """

    def __init__(self, home: int) -> None:
        self._held: dict[int, _Held] = {}

    def write(self, home: int, writer: int, random: Random) -> None:
        if writer not in self._held:
            name, now = f"held-{next(stamps)}", time.monotonic()
            descriptor = os.open(name, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o644, dir_fd=home)
            self._held[writer] = _Held(descriptor, FileModel(name, HELD_UNITS), now)
            with self._using(writer):
                os.unlink(name, dir_fd=home)
        with self._using(writer) as held:
            now, unsynced, held.unsynced = time.monotonic(), held.unsynced, []
            os.fsync(held.descriptor)
            for units in unsynced:
                held.model.acknowledge(units)
            held.synced_at = now
            units = range(*sorted(random.sample(range(HELD_UNITS + 1), 2)))
            held.model.attempt(units, stamp := next(stamps))
            write_all(held.descriptor, b"".join(unit_bytes(n, stamp) for n in units), units.start * UNIT)
            held.unsynced.append(units)

    def check(self, home: int, mount: int, random: Random | None) -> None:
        if mount in self._held:
            with self._using(mount) as held:
                units = range(HELD_UNITS)
                floors, data = held.model.floors(units), os.pread(held.descriptor, HELD_UNITS * UNIT, 0)
                held.model.check(units, floors, data, [False] * HELD_UNITS)

    def close(self) -> None:
        while self._held:
            with contextlib.suppress(OSError):
                os.close(self._held.popitem()[1].descriptor)

    @contextlib.contextmanager
    def _using(self, writer: int) -> Iterator[_Held]:
        """An error may tell of a fault since the last fsync. The writer then starts a new file."""
        held = self._held[writer]
        try:
            yield held
        except OSError as error:
            error.exposed_since = held.synced_at
            del self._held[writer]
            with contextlib.suppress(OSError):
                os.close(held.descriptor)
            raise
