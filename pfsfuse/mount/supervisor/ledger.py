"""Records in shared memory that outlive the daemon which wrote them.

The memory is an array of slots of eight 64-bit words: a kind, a key and six values. Slot 0 holds the format's
version. The daemon may be killed between any two stores, so a new record's kind is stored last, and a slot of
kind 0 is free. Only the daemon that serves the mount may write.
"""

import mmap
import os
from collections.abc import Iterator
from enum import IntEnum

from pfsfuse.errors import UserError

VERSION = 1
SLOT_WORDS, WORD_BYTES = 8, 8
FIRST_BYTES = 64 << 10
WORD_MASK = (1 << 64) - 1
REQUEST_MASK = (1 << 63) - 1  # the kernel sets the top bit of a request's number when it repeats it


class Kind(IntEnum):
    """Each comment gives the key, then the values."""

    SESSION = 1  # client, until a successor ends its session: its last change that was answered early, or 0
    NODE = 2  # inode: how many lookups the kernel has to forget
    FILE = 3  # handle: node id, open flags, the request that opened it
    UNSAVED = 4  # inode: some write to it is not committed, or a loss is not yet reported
    LOCK = 5  # any number: inode, owner, start, end, handle, and (pid, kind, whole_file) in one word
    CHANGE = 6  # request: subject, ticket, client; once a successor has asked, an `Outcome` for the client
    APPEND = 7  # request: offset, and once a successor has asked, 1 + the file's size
    FACT = 8  # a `Fact`: its value


class Fact(IntEnum):
    LOCK_HOLDER = 1  # the client whose session has the locks
    HANDED_OVER = 2  # present if the last daemon committed every write before it exited
    TOP = 3  # the inode at the top of the mount, whose path may have changed since


class Outcome(IntEnum):
    """Above every client's number."""

    MADE = 1 << 63


def check_version(descriptor: int) -> None:
    version = int.from_bytes(os.pread(descriptor, WORD_BYTES, 0), "little")
    if version not in (0, VERSION):
        raise UserError("this version cannot continue the running mount; unmount it and mount again")


class Ledger:
    def __init__(self, descriptor: int) -> None:
        check_version(descriptor)
        if not os.fstat(descriptor).st_size:
            os.ftruncate(descriptor, FIRST_BYTES)
            os.pwrite(descriptor, VERSION.to_bytes(WORD_BYTES, "little"), 0)
        self._memory = mmap.mmap(descriptor, 0)
        self.words = memoryview(self._memory).cast("Q")
        self.free: list[int] = []  # a slot goes by the index of its first word
        self._sections = {kind: Section(self, kind) for kind in Kind}
        for slot in range(len(self.words) - SLOT_WORDS, 0, -SLOT_WORDS):
            if kind := self.words[slot]:
                self._sections[Kind(kind)].slots[self.words[slot + 1]] = slot
            else:
                self.free.append(slot)

    def __getitem__(self, kind: Kind) -> "Section":
        return self._sections[kind]

    def grow(self) -> None:
        end = len(self.words)
        self.words.release()
        try:
            self._memory.resize(2 * end * WORD_BYTES)
        finally:
            self.words = memoryview(self._memory).cast("Q")
        self.free += range(2 * end - SLOT_WORDS, end - 1, -SLOT_WORDS)


class Section:
    """The records of one kind, as a mapping from a number to up to six numbers."""

    def __init__(self, ledger: Ledger, kind: Kind) -> None:
        self.slots: dict[int, int] = {}
        self._ledger, self._kind = ledger, int(kind)

    def __contains__(self, key: int) -> bool:
        return key in self.slots

    def __iter__(self) -> Iterator[int]:
        """Over a copy of the keys, so the caller may change the section meanwhile."""
        return iter(list(self.slots))

    def __len__(self) -> int:
        return len(self.slots)

    def get(self, key: int, count: int = 1) -> list[int]:
        """The record's first values. Those that `put` was not given are undefined."""
        start = self.slots[key] + 2
        return self._ledger.words[start : start + count].tolist()

    def put(self, key: int, *values: int) -> None:
        """A new record appears whole or not at all. An old one changes value by value, in order."""
        ledger = self._ledger
        slot = self.slots.get(key)
        if slot is None:
            if not ledger.free:
                ledger.grow()
            slot = self.slots[key] = ledger.free.pop()
        words, at = ledger.words, slot + 1
        words[at] = key
        for value in values:
            at += 1
            words[at] = value
        words[slot] = self._kind

    def discard(self, key: int) -> None:
        if slot := self.slots.pop(key, 0):
            self._ledger.words[slot] = 0
            self._ledger.free.append(slot)

    def clear(self) -> None:
        for key in self:
            self.discard(key)
