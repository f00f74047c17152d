"""Workloads that write through shared mappings. The checkers read with system calls."""

import os
import sys
from random import Random

from tests.faults.model import NOTHING, UNIT, FileModel, Violation, unit_bytes
from tests.faults.workloads.base import WRITERS, opened, read_file, stamps, write_all
from tests.faults.workloads.mapper import WORD_BYTES, Mapper

PAGE = os.sysconf("SC_PAGE_SIZE")
PAGES = 96


def _word(data: bytes, offset: int) -> int:
    return int.from_bytes(data[offset : offset + WORD_BYTES], sys.byteorder)


class MappedFile:
    """The writers own every third page of one file, and so share blocks. A store marks a page with a word."""

    def __init__(self, home: int) -> None:
        self._mappers = [Mapper() for _ in range(WRITERS)]
        self._model = FileModel("mapped", PAGES)
        with opened(home, "mapped", os.O_WRONLY | os.O_CREAT) as descriptor:
            write_all(descriptor, bytes(PAGES * PAGE), 0)

    def write(self, home: int, writer: int, random: Random) -> None:
        pages, stamp = random.sample(range(writer, PAGES, WRITERS), random.randint(1, 4)), next(stamps)
        for page in pages:
            self._model.attempt(range(page, page + 1), stamp)
        self._mappers[writer].store(home, "mapped", {page * PAGE: stamp * PAGES + page for page in pages})
        for page in pages:
            self._model.acknowledge(range(page, page + 1))

    def check(self, home: int, mount: int, random: Random | None) -> None:
        pages = range(PAGES)
        floors, data, units = self._model.floors(pages), read_file(home, "mapped"), []
        for page in pages:
            content = data[page * PAGE :][:PAGE]
            stamp, place = divmod(_word(content, 0), PAGES)
            is_sound = content[WORD_BYTES:] == bytes(PAGE - WORD_BYTES) and place == (stamp != NOTHING) * page
            units.append(unit_bytes(page, stamp) if is_sound else content[:UNIT].ljust(UNIT - 1, b"?") + b"?")
        self._model.check(
            pages, floors, b"".join(u[:UNIT] for u in units), [n % WRITERS != mount for n in pages]
        )


class MappedCounter:
    """Writers add one through a mapping, under a lock. A store made under a lost lease would undo counts."""

    def __init__(self, home: int) -> None:
        self._mappers = [Mapper() for _ in range(WRITERS)]
        self._acknowledged = [0]
        with opened(home, "mapped-counter", os.O_WRONLY | os.O_CREAT) as descriptor:
            write_all(descriptor, bytes(PAGE), 0)

    def write(self, home: int, writer: int, random: Random) -> None:
        least = max(self._acknowledged)
        count = self._mappers[writer].increment(home, "mapped-counter")
        if count <= least or count in self._acknowledged:
            raise Violation(f"a writer counted to {count} in a mapping, which another had reached before")
        self._acknowledged.append(count)

    def check(self, home: int, mount: int, random: Random | None) -> None:
        least = max(self._acknowledged)
        if (count := _word(read_file(home, "mapped-counter"), 0)) < least:
            raise Violation(f"the mapped counter is at {count}, after {least} was acknowledged")
