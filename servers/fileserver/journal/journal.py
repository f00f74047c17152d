"""The journal: what the index already says and the native files do not yet durably hold.

Its entries are rows of the index. This module keeps them in memory too, by object.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import msgspec

from pfsfuse.config.model import MIB
from pfsfuse.protocol.messages.data import BlockInfo

# The kinds of entry.
PLACED = 0  # new blocks were written in place, and a power cut may tear them
PATCHED = 1  # `data` is a `Patching`, whose `length` bytes are at `position` of the data log, or INLINE
CUT = 2  # the native bytes from `position` on are to be freed
DELETE = 3  # the native file is; it holds about `length` bytes

INLINE = -1
ZEROS = -1
PATCH_OVERHEAD_BYTES = 256  # in memory
LARGE_BYTES = MIB

Span = tuple[int, int, int]  # position in the object; length, within one block; start in the payload or ZEROS
Patch = tuple[int, int, int, memoryview | None]  # sequence, position, length, and the bytes unless zeros


class Entry(NamedTuple):
    sequence: int
    object: int
    kind: int
    position: int = 0
    length: int = 0
    data: bytes = b""


Sequenced = TypeVar("Sequenced", Entry, tuple[int, int, int])


class Patching(msgspec.Struct, array_like=True):
    """One write's patches, and what it takes to undo them."""

    spans: list[Span]
    before: list[tuple[int, BlockInfo | None]]  # each patched block, with the row that it had
    payload: bytes = b""  # if INLINE
    checksum: int = 0  # of the payload, if not


encode_patching = msgspec.msgpack.Encoder().encode
decode_patching = msgspec.msgpack.Decoder(Patching).decode


@dataclass(slots=True)
class Backlog:
    """One object's entries."""

    placed: list[Entry] = field(default_factory=list)
    cuts: list[Entry] = field(default_factory=list)  # and deletions
    patched: list[tuple[int, int, int]] = field(default_factory=list)  # sequence, bytes in memory, position
    patches: dict[int, list[Patch]] = field(default_factory=dict)  # by block; those that still show
    logged: int = 0  # the sequence of the last entry whose payload is in the data log

    def only_frees_little(self) -> bool:
        return bool(self.cuts) and not self.patches and not any(map(_is_urgent, self.cuts))


class Journal:
    """The committed journal entries that no checkpoint pass has cleared yet, by object.

    It changes only after the commit that changed the index's `journal` table in the same way. Reads lay its
    patches over the native bytes, and its totals tell the store when writes must wait.
    """

    def __init__(self, block_bytes: int) -> None:
        self.backlogs: dict[int, Backlog] = {}
        self.entries = 0
        self.patch_bytes = 0
        self.placed_bytes = 0
        self.freeing = 0  # entries that will give space back
        self.urgent = 0  # those of them that should not wait for the next pass
        self.deletions = 0  # ever added
        self._block_bytes = block_bytes

    def add(self, entry: Entry) -> None:
        """Any kind but PATCHED."""
        backlog = self._admit(entry.object)
        if entry.kind == PLACED:
            backlog.placed.append(entry)
            self.placed_bytes += entry.length
            return
        backlog.cuts.append(entry)
        self.freeing += 1
        self.urgent += _is_urgent(entry)
        self.deletions += entry.kind == DELETE
        if backlog.patches:
            end = -(-entry.position // self._block_bytes)
            backlog.patches = {block: kept for block, kept in backlog.patches.items() if block < end}

    def add_patched(self, entry: Entry, spans: list[Span], payload: bytes) -> None:
        backlog, sequence, view = self._admit(entry.object), entry.sequence, memoryview(payload)
        weight = len(payload) + len(spans) * PATCH_OVERHEAD_BYTES
        self.patch_bytes += weight
        backlog.patched.append((sequence, weight, entry.position))
        if entry.position != INLINE:
            backlog.logged = sequence
        by_block, block_bytes = backlog.patches, self._block_bytes
        for position, length, start in spans:
            patch = sequence, position, length, None if start == ZEROS else view[start : start + length]
            block = position // block_bytes
            if block not in by_block:
                by_block[block] = [patch]
            elif position % block_bytes:
                by_block[block].append(patch)
            else:
                end = position + length
                by_block[block] = [*[old for old in by_block[block] if old[1] + old[2] > end], patch]

    def log_positions(self) -> list[int]:
        patched = (one for backlog in self.backlogs.values() for one in backlog.patched)
        return [position for _, _, position in patched if position != INLINE]

    def sequences(self, objects: list[int], up_to: int, placed_only: bool) -> list[int]:
        backlogs = [self.backlogs[one] for one in objects if one in self.backlogs]
        found = [entry.sequence for backlog in backlogs for entry in backlog.placed]
        if not placed_only:
            found += [entry.sequence for backlog in backlogs for entry in backlog.cuts]
            found += [sequence for backlog in backlogs for sequence, _, _ in backlog.patched]
        return [sequence for sequence in found if sequence <= up_to]

    def clear(self, object_id: int, up_to: int, placed_only: bool) -> None:
        """Forget the entries that `sequences` names."""
        backlog = self.backlogs.get(object_id)
        if backlog is None:
            return
        for entry in _take(backlog.placed, up_to):
            self.entries -= 1
            self.placed_bytes -= entry.length
        if backlog.cuts and not placed_only:
            for entry in _take(backlog.cuts, up_to):
                self.entries -= 1
                self.freeing -= 1
                self.urgent -= _is_urgent(entry)
        if backlog.patched and not placed_only:
            for _, weight, _ in _take(backlog.patched, up_to):
                self.entries -= 1
                self.patch_bytes -= weight
            backlog.patches = {
                block: [patch for patch in patches if patch[0] > up_to]
                for block, patches in backlog.patches.items()
                if patches[-1][0] > up_to
            }
        if not (backlog.placed or backlog.cuts or backlog.patched):
            del self.backlogs[object_id]

    def _admit(self, object_id: int) -> Backlog:
        self.entries += 1
        backlog = self.backlogs.get(object_id)
        if backlog is None:
            backlog = self.backlogs[object_id] = Backlog()
        return backlog


def overlay(image: memoryview, at: int, patches: list[Patch]) -> None:
    """Apply a block's patches to its bytes, which start at position `at` of the object."""
    for _, position, length, data in patches:
        start = position - at
        length = min(length, len(image) - start)
        if length > 0:
            image[start : start + length] = data[:length] if data else bytes(length)


def _is_urgent(cut: Entry) -> bool:
    """Writes after a cut are dearer until it is applied. A small deletion frees too little to hurry for."""
    return cut.kind == CUT or cut.length >= LARGE_BYTES


def _take(entries: list[Sequenced], up_to: int) -> list[Sequenced]:
    count = len(entries)
    while count and entries[count - 1][0] > up_to:
        count -= 1
    taken = entries[:count]
    del entries[:count]
    return taken
