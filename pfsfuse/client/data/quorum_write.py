"""One write request, and how far it has got towards a quorum of its replicas. No I/O."""

import errno
import functools
import logging
from dataclasses import dataclass, field

from pfsfuse.client.cache.inode import File
from pfsfuse.errors import fail
from pfsfuse.protocol.messages.data import Piece, Write, Written
from pfsfuse.protocol.ranges import Range, RangeSet
from pfsfuse.rpc.channel import Call
from pfsfuse.rpc.frames import Buffer

log = logging.getLogger(__name__)


@functools.lru_cache(maxsize=4096)
def _interned(holders: tuple[int, frozenset[str]]) -> tuple[int, frozenset[str]]:
    """Every file that was written and not synced keeps one, and few differ."""
    return holders


@dataclass(slots=True, eq=False)
class Transfer:
    """Blocks of one column that go to its replicas in one `Write`. `WriteBehind` fills and sends it.

    It is `decided` once a write quorum has acknowledged it, or never will. Slower replicas may still have
    `calls` then. The outcome goes into the file's `Writes`, from which the committer reports it.
    """

    file: File
    column: int
    request: Write
    fills: bool  # if not, it punches its blocks
    unasked: list[str]
    blocks: RangeSet = field(default_factory=RangeSet)  # of the file
    new: list[Range] = field(default_factory=list)  # those that were holes
    bulk: list[Buffer] = field(default_factory=list)
    # By block of the object: what to send in place of its patches to a replica that refuses them.
    whole: dict[int, tuple[Piece, Buffer]] = field(default_factory=dict)
    size: int = 0  # of the bulk, with those blocks counted whole
    calls: dict[str, Call[Written]] = field(default_factory=dict)
    acknowledged: set[str] = field(default_factory=set)
    error: OSError | None = None
    decided: bool = False

    def without_patches(self) -> tuple[Write, list[Buffer]]:
        """The same write, for a replica that lacks the blocks which the patches were made for."""
        bulk, start, parts = memoryview(b"".join(self.bulk)), 0, list(self.whole.values())
        for piece in self.request.pieces:
            if piece.block not in self.whole:
                parts.append((piece, bulk[start : start + piece.length]))
            start += piece.length
        return Write(self.request.ref, [piece for piece, _ in parts]), [data for _, data in parts]

    def acknowledge(self, server: str, reply: Written) -> None:
        self.acknowledged.add(server)
        self.file.written().receipts.setdefault(server, {})[reply.run] = reply.sequence

    def succeed(self) -> None:
        self.decided = True
        filled = self.file.written().filled
        for span in self.blocks if self.fills else ():
            filled.add(*span)

    def fail(self) -> None:
        """The error reaches the program at its next write, close or fsync."""
        self.decided = True
        file, error = self.file, self.error or fail(errno.EIO, "too few replicas answer")
        if error.errno not in (errno.ENOSPC, errno.EFBIG):
            error = fail(errno.EIO, error.strerror or "")
        if not (file.written().failed or file.lost):
            log.warning("lost a write to %s: %s", file.inode.describe(), error.strerror)
        file.written().failed = True
        file.recipe.suspect = file.recipe.replicas > 1
        for span in self.new:
            file.extents.remove(*span)
        file.inode.note_error(error)

    def record_replicas(self) -> None:
        """Note which servers an fsync must reach, and whether some replica has to catch up."""
        recipe, writes = self.file.recipe, self.file.written()
        if self.request.ref.object != recipe.object + self.column:
            return  # the file was emptied meanwhile
        if len(self.acknowledged) >= recipe.write_quorum and self.fills:
            unsynced = writes.unsynced.setdefault(
                _interned((self.column, frozenset(self.acknowledged))), RangeSet()
            )
            for span in self.blocks:
                unsynced.add(*span)
        if recipe.replicas > max(1, len(self.acknowledged)):
            for span in self.blocks:
                writes.missed.add(*span)
