"""What the writers do, and how the checkers tell right from wrong.

A step that raises OSError leaves its change in doubt: later reads may find it or not. Writer *n* uses
mount *n*; `home` is the descriptor of the run's directory there.
"""

import contextlib
import fcntl
import itertools
import os
from collections import Counter
from collections.abc import Callable, Iterator
from random import Random
from typing import Protocol

from tests.faults.model import NOTHING, UNIT, FileModel, Violation, stamp_of, unit_bytes

WRITERS = 3
FILE_UNITS = 1024
SHARE_UNITS = 23  # writers take turns of this length in the shared file, so they share blocks too
LOG_UNITS = 1024
MAX_NAMES = 8
_stamps = itertools.count(1)


class Workload(Protocol):
    def write(self, home: int, writer: int, random: Random) -> None: ...

    def check(self, home: int, mount: int, random: Random | None) -> None:
        """Check a part, or with no `random` everything."""


@contextlib.contextmanager
def opened(home: int | None, name: str, flags: int) -> Iterator[int]:
    descriptor = os.open(name, flags, 0o644, dir_fd=home)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _read(home: int, name: str, offset: int = 0, length: int = 2 * FILE_UNITS * UNIT) -> bytes:
    with opened(home, name, os.O_RDONLY) as descriptor:
        data = b""
        while len(data) < length and (more := os.pread(descriptor, length - len(data), offset + len(data))):
            data += more
        return data


def _put(descriptor: int, data: bytes, offset: int) -> None:
    while data:
        count = os.pwrite(descriptor, data, offset)
        data, offset = data[count:], offset + count


class _ModelledFile:
    def __init__(self, home: int, name: str, writer_of: Callable[[int], int]) -> None:
        self.model, self._writer_of = FileModel(name, FILE_UNITS), writer_of
        os.mknod(name, 0o644, dir_fd=home)

    def overwrite(self, descriptor: int, units: range) -> None:
        self.model.attempt(units, stamp := next(_stamps))
        _put(descriptor, b"".join(unit_bytes(unit, stamp) for unit in units), units.start * UNIT)

    def check(self, home: int, mount: int, random: Random | None) -> None:
        first = random.randrange(FILE_UNITS) if random else 0
        units = range(first, min(first + random.choice((3, 70, 600)), FILE_UNITS) if random else FILE_UNITS)
        floors = self.model.floors(units)
        data = _read(home, self.model.name, first * UNIT, len(units) * UNIT)
        self.model.check(units, floors, data, [self._writer_of(unit) != mount for unit in units])


class SharedFile(_ModelledFile):
    """All writers overwrite their own parts of one file."""

    def __init__(self, home: int) -> None:
        super().__init__(home, "shared", lambda unit: unit // SHARE_UNITS % WRITERS)

    def write(self, home: int, writer: int, random: Random) -> None:
        written = []
        with opened(home, "shared", random.choice((os.O_WRONLY, os.O_RDWR))) as descriptor:
            for _ in range(random.randint(1, 4)):
                share = random.randrange(writer, FILE_UNITS // SHARE_UNITS, WRITERS) * SHARE_UNITS
                start, stop = sorted(random.sample(range(SHARE_UNITS + 1), 2))
                written.append(range(share + start, share + stop))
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
        self._files = [_ModelledFile(home, f"own-{n}", lambda _, n=n: n) for n in range(WRITERS)]

    def write(self, home: int, writer: int, random: Random) -> None:
        file = self._files[writer]
        with opened(home, file.model.name, random.choice((os.O_WRONLY, os.O_RDWR))) as descriptor:
            if random.random() < 0.4:
                cut = range(random.choice((0, *random.sample(range(FILE_UNITS), 3))), FILE_UNITS)
                file.model.attempt(cut, NOTHING)
                os.ftruncate(descriptor, cut.start * UNIT)
                file.model.acknowledge(cut)
            first = random.randrange(FILE_UNITS)
            units = range(first, min(first + random.choice((1, 40, 700)), FILE_UNITS))
            file.overwrite(descriptor, units)
            if random.random() < 0.2:
                os.fsync(descriptor)
                file.model.acknowledge(units)
        file.model.acknowledge(units)

    def check(self, home: int, mount: int, random: Random | None) -> None:
        for file in [random.choice(self._files)] if random else self._files:
            file.check(home, mount, random)


class Logs:
    """All writers append to one log. Each acknowledged record is there once, and no other twice."""

    def __init__(self, home: int) -> None:
        self._attempts = itertools.count()
        self._acknowledged: dict[str, list[int]] = {}

    def write(self, home: int, writer: int, random: Random) -> None:
        name, stamp = f"log-{next(self._attempts) // LOG_UNITS}", next(_stamps)
        with opened(home, name, os.O_WRONLY | os.O_APPEND | os.O_CREAT) as descriptor:
            os.write(descriptor, unit_bytes(0, stamp))
        self._acknowledged.setdefault(name, []).append(stamp)

    def check(self, home: int, mount: int, random: Random | None) -> None:
        for name in list(self._acknowledged)[-1 if random else 0 :]:
            expected, data = set(self._acknowledged[name]), _read(home, name)
            found = Counter(stamp_of(data[at : at + UNIT], 0) for at in range(0, len(data), UNIT))
            wrong = [stamp for stamp, count in found.items() if not stamp or count > 1]
            if wrong or not expected <= found.keys():
                raise Violation(f"{name} lacks {expected - found.keys()}, and has wrong or twice {wrong}")


class Names:
    """Writers create files, rename them into place and remove them. A step that ran twice would fail."""

    def __init__(self, home: int) -> None:
        os.mkdir("names", dir_fd=home)
        self._present: list[list[int]] = [[] for _ in range(WRITERS)]
        self._absent: set[str] = set()

    def write(self, home: int, writer: int, random: Random) -> None:
        stamp, present = next(_stamps), self._present[writer]
        with opened(home, f"names/{stamp}.new", os.O_WRONLY | os.O_CREAT | os.O_EXCL) as descriptor:
            _put(descriptor, unit_bytes(0, stamp), 0)
        os.rename(f"names/{stamp}.new", f"names/{stamp}", src_dir_fd=home, dst_dir_fd=home)
        self._absent.add(f"{stamp}.new")
        present.append(stamp)
        if len(present) > MAX_NAMES:
            oldest = present.pop(0)
            os.unlink(f"names/{oldest}", dir_fd=home)
            self._absent.add(str(oldest))

    def check(self, home: int, mount: int, random: Random | None) -> None:
        absent, present = self._absent.copy(), self._all_present()
        with opened(home, "names", os.O_RDONLY) as directory:
            listed = set(os.listdir(directory))
        lost = {str(stamp) for stamp in present & self._all_present()} - listed
        if lost or listed & absent:
            raise Violation(f"the listing lacks {lost}, and has the removed {listed & absent}")
        for stamp in random.sample(sorted(present), min(2, len(present))) if random else present:
            try:
                data = _read(home, f"names/{stamp}")
            except FileNotFoundError:
                data = None
            if data != unit_bytes(0, stamp) and (data is not None or stamp in self._all_present()):
                raise Violation(f"names/{stamp} holds {data!r:.80}")

    def _all_present(self) -> set[int]:
        return {stamp for stamps in self._present for stamp in stamps.copy()}


class LockedCounter:
    """Writers add one under a lock. No acknowledged count is reached twice, or undone."""

    def __init__(self, home: int) -> None:
        with opened(home, "counter", os.O_WRONLY | os.O_CREAT) as descriptor:
            _put(descriptor, unit_bytes(0, 1), 0)
        self._acknowledged = [1]

    def write(self, home: int, writer: int, random: Random) -> None:
        with opened(home, "counter", os.O_RDWR) as descriptor:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            count = self._verified(lambda: os.pread(descriptor, UNIT, 0)) + 1
            _put(descriptor, unit_bytes(0, count), 0)
        if count in self._acknowledged:
            raise Violation(f"two writers counted to {count} under the lock")
        self._acknowledged.append(count)

    def check(self, home: int, mount: int, random: Random | None) -> None:
        self._verified(lambda: _read(home, "counter"))

    def _verified(self, read: Callable[[], bytes]) -> int:
        least = max(self._acknowledged)
        count = stamp_of(read(), 0)
        if count is None or count < least:
            raise Violation(f"the counter is at {count}, after {least} was acknowledged")
        return count


WORKLOADS: tuple[Callable[[int], Workload], ...] = SharedFile, OwnFiles, Logs, Names, LockedCounter
