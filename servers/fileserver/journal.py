"""The journal: what the index already says and the native files do not yet durably hold.

Its entries are rows of the index. This module keeps them in memory, by object, for reads and the settler.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple


class Kind(IntEnum):
    PLACED = 0  # new blocks were written in place, and a power cut may tear them
    PATCH = 1  # `data` belongs at `position`, within one block
    ZEROS = 2  # `length` zeros do
    CUT = 3  # the native bytes from `position` on are to be freed
    DELETE = 4  # the native file is


class Entry(NamedTuple):
    sequence: int
    object: int
    kind: int
    position: int = 0
    length: int = 0
    data: bytes = b""


@dataclass(slots=True)
class Backlog:
    """One object's entries."""

    placed: list[Entry] = field(default_factory=list)
    cuts: list[Entry] = field(default_factory=list)  # and deletions
    patches: dict[int, list[Entry]] = field(default_factory=dict)  # by block; those that still show
    deferred: list[tuple[int, int]] = field(default_factory=list)  # (sequence, bytes) of all but `placed`


class Journal:
    def __init__(self, block_bytes: int) -> None:
        self.backlogs: dict[int, Backlog] = {}
        self.entries = 0
        self.patch_bytes = 0
        self.placed_bytes = 0
        self.freeing = 0  # entries that will give space back
        self._block_bytes = block_bytes

    def add(self, entry: Entry) -> None:
        backlog = self.backlogs.get(entry.object)
        if backlog is None:
            backlog = self.backlogs[entry.object] = Backlog()
        self.entries += 1
        if entry.kind == Kind.PLACED:
            backlog.placed.append(entry)
            self.placed_bytes += entry.length
            return
        backlog.deferred.append((entry.sequence, len(entry.data)))
        self.patch_bytes += len(entry.data)
        block, offset = divmod(entry.position, self._block_bytes)
        if entry.kind in (Kind.CUT, Kind.DELETE):
            backlog.cuts.append(entry)
            self.freeing += 1
            end = block + bool(offset)
            backlog.patches = {number: kept for number, kept in backlog.patches.items() if number < end}
            return
        patches = backlog.patches.setdefault(block, [])
        if not offset:
            end = entry.position + entry.length
            patches[:] = [patch for patch in patches if patch.position + patch.length > end]
        patches.append(entry)

    def sequences(self, object_id: int, up_to: int, placed_only: bool) -> list[int]:
        backlog = self.backlogs.get(object_id)
        if backlog is None:
            return []
        found = [entry.sequence for entry in backlog.placed if entry.sequence <= up_to]
        if not placed_only:
            found += [sequence for sequence, _ in backlog.deferred if sequence <= up_to]
        return found

    def clear(self, object_id: int, up_to: int, placed_only: bool) -> None:
        """Forget the entries that `sequences` names."""
        backlog = self.backlogs.get(object_id)
        if backlog is None:
            return
        self._count(backlog, -1)
        backlog.placed = _after(backlog.placed, up_to)
        if backlog.deferred and not placed_only:
            backlog.deferred = [pair for pair in backlog.deferred if pair[0] > up_to]
            backlog.cuts = _after(backlog.cuts, up_to)
            backlog.patches = {
                block: left for block, patches in backlog.patches.items() if (left := _after(patches, up_to))
            }
        if backlog.placed or backlog.deferred:
            self._count(backlog, 1)
        else:
            del self.backlogs[object_id]

    def _count(self, backlog: Backlog, sign: int) -> None:
        self.entries += sign * (len(backlog.placed) + len(backlog.deferred))
        self.placed_bytes += sign * sum(entry.length for entry in backlog.placed)
        self.patch_bytes += sign * sum(size for _, size in backlog.deferred)
        self.freeing += sign * len(backlog.cuts)


def overlay(image: memoryview, position: int, patches: list[Entry]) -> None:
    """Apply a block's patches to its bytes, which start at `position` of the object."""
    for patch in patches:
        start = patch.position - position
        length = min(patch.length, len(image) - start)
        if length > 0:
            image[start : start + length] = patch.data[:length] if patch.data else bytes(length)


def _after(entries: list[Entry], sequence: int) -> list[Entry]:
    return [entry for entry in entries if entry.sequence > sequence]
