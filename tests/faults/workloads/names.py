"""Names that all mounts change in one directory."""

import math
import os
import time
from dataclasses import dataclass
from random import Random

from tests.faults.model import Undone, Violation, unit_bytes
from tests.faults.workloads.base import WRITERS, opened, read_file, stamps, write_all

MAX_NAMES = 8
MAX_ABSENT = 2000


@dataclass
class _Change:
    writer: int
    made_at: float
    covered_at: float = math.inf  # by its writer's next close

    def undone(self, what: str) -> Undone:
        return Undone(what, self.writer, self.made_at, min(self.covered_at, time.monotonic()))


class Names:
    """Writers create files, rename them into place and remove them. A step that ran twice would fail."""

    def __init__(self, home: int) -> None:
        os.mkdir("names", dir_fd=home)
        self._present: dict[str, _Change] = {}  # each name, and the change that made it so
        self._absent: dict[str, _Change] = {}
        self._uncovered: list[list[_Change]] = [[] for _ in range(WRITERS)]

    def write(self, home: int, writer: int, random: Random) -> None:
        name = str(next(stamps))
        with opened(home, f"names/{name}.new", os.O_WRONLY | os.O_CREAT | os.O_EXCL) as descriptor:
            write_all(descriptor, unit_bytes(0, int(name)), 0)
        while self._uncovered[writer]:
            self._uncovered[writer].pop().covered_at = time.monotonic()
        change = self._begin(writer)
        os.rename(f"names/{name}.new", f"names/{name}", src_dir_fd=home, dst_dir_fd=home)
        self._present[name] = self._absent[f"{name}.new"] = change
        own = [(old, made) for old, made in self._present.copy().items() if made.writer == writer]
        if len(own) > MAX_NAMES:
            (oldest, made), change = own[0], self._begin(writer)
            self._present.pop(oldest, None)
            try:
                os.unlink(f"names/{oldest}", dir_fd=home)
            except FileNotFoundError:
                self._absent.pop(f"{oldest}.new", None)
                raise made.undone(f"names/{oldest} cannot be removed") from None
            self._absent[oldest] = change
        for old in list(self._absent)[:-MAX_ABSENT]:
            self._absent.pop(old, None)

    def check(self, home: int, mount: int, random: Random | None) -> None:
        absent, present = self._absent.copy(), self._present.copy()
        with opened(home, "names", os.O_RDONLY) as directory:
            listed = set(os.listdir(directory))
        for name in present.keys() - listed:
            if change := self._present.pop(name, None):
                self._absent.pop(f"{name}.new", None)
                raise change.undone(f"the listing lacks {name}")
        for name in listed & absent.keys():
            if change := self._absent.pop(name, None):
                raise change.undone(f"the listing has the removed {name}")
        for name in random.sample(sorted(present), min(2, len(present))) if random else present:
            try:
                data = read_file(home, f"names/{name}")
            except FileNotFoundError:
                if change := self._present.pop(name, None):
                    self._absent.pop(f"{name}.new", None)
                    raise change.undone(f"names/{name} cannot be opened") from None
            else:
                if data != unit_bytes(0, int(name)):
                    raise Violation(f"names/{name} holds {data!r:.80}")

    def _begin(self, writer: int) -> _Change:
        self._uncovered[writer].append(change := _Change(writer, time.monotonic()))
        return change
