"""The block cache: a hash table in LRU order, with a fixed number of slots. No I/O."""

from collections import OrderedDict
from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

from pfsfuse.protocol.ranges import Range, RangeSet
from pfsfuse.rpc.frames import Buffer

FileT = TypeVar("FileT", bound=Hashable)
MAX_PATCHES_OF_COMPLETE = 4


class Block:
    """One block of a file, or some bytes of it.

    A `complete` block has them all, and those past the end of `data` are zeros. Any other has only its
    dirty bytes or, while it is clean, the part that one small read fetched. `data` then begins at `start`.
    """

    __slots__ = ("complete", "data", "dirty", "is_new", "start")

    def __init__(
        self, data: bytes | bytearray = b"", *, complete: bool = True, is_new: bool = False, start: int = 0
    ) -> None:
        self.data = data  # bytes while clean, so that a write-back in flight can share them
        self.start = start
        self.complete = complete
        self.is_new = is_new  # it was a hole, so whatever a file server has there is replaced
        self.dirty: RangeSet | None = None

    def write(self, offset: int, data: Buffer) -> None:
        if not self.data and not (self.complete and offset):
            self.start, self.data = offset, bytes(data)
        else:
            if not isinstance(self.data, bytearray):
                self.data = bytearray(self.data)
            if offset < self.start:
                self.data[:0] = bytes(self.start - offset)
                self.start = offset
            at = offset - self.start
            if at > len(self.data):
                self.data += bytes(at - len(self.data))
            self.data[at : at + len(data)] = data
        self.dirty = self.dirty or RangeSet()
        self.dirty.add(offset, offset + len(data))

    def take_patches(self, *, is_replicated: bool) -> list[tuple[int, bytes]]:
        """Make the block clean. Returns its dirty bytes by offset, or nothing if it had better go whole."""
        assert self.dirty
        dirty, is_new, self.dirty, self.is_new = self.dirty, self.is_new, None, False
        if not self.complete:
            patches = [(start, self.slice(start, end)) for start, end in dirty]
            self.data = b""  # or the zeros between the patches would pass for a clean part
            return patches
        self.data = bytes(self.data)
        if is_new or len(dirty) > MAX_PATCHES_OF_COMPLETE:
            return []
        # A replica may refuse a patch, so one must save enough to be worth that risk.
        if dirty.total() >= (len(self.data) // 2 if is_replicated else len(self.data)):
            return []
        return [(start, self.data[start:end]) for start, end in dirty]

    def fill(self, data: bytes) -> None:
        """Make it complete. `data` already has the dirty bytes."""
        self.data, self.start, self.complete = data, 0, True

    def slice(self, start: int, end: int) -> bytes:
        """A copy, since `data` may change. It ends early where `data` does."""
        return bytes(self.data[start - self.start : end - self.start])


class BlockCache(Generic[FileT]):
    """Blocks by file and number. Each takes one slot, however few bytes it has.

    A block may be here only while the client holds its token; whoever gives a token up drops its blocks.
    Only the harvester puts new blocks in, so the number of slots is a true bound.
    """

    def __init__(self, slots: int) -> None:
        self.slots = slots
        self._order: OrderedDict[tuple[FileT, int], Block] = OrderedDict()
        self._files: dict[FileT, dict[int, Block]] = {}

    @property
    def free(self) -> int:
        return self.slots - len(self._order)

    @property
    def dirty(self) -> int:
        return sum(block.dirty is not None for block in self._order.values())

    @property
    def clean(self) -> int:
        return len(self._order) - self.dirty

    def get(self, file: FileT, number: int) -> Block | None:
        """Counts as a use."""
        block = self._order.get((file, number))
        if block:
            self._order.move_to_end((file, number))
        return block

    def get_or_drop_part(self, file: FileT, number: int) -> Block | None:
        """Like `get`, for a caller that will write or cache the block: a clean part of it is dropped."""
        block = self.get(file, number)
        if block and not (block.complete or block.dirty):
            self.remove(file, number)
            return None
        return block

    def put(self, file: FileT, number: int, block: Block) -> None:
        assert self.free or (file, number) in self._order
        self._order[file, number] = self._files.setdefault(file, {})[number] = block

    def within(self, file: FileT, span: Range) -> list[tuple[int, Block]]:
        """In order of block number. Does not count as a use."""
        blocks = self._files.get(file)
        if not blocks:
            return []
        if span[1] - span[0] < len(blocks):
            return [(number, blocks[number]) for number in range(*span) if number in blocks]
        return [(number, blocks[number]) for number in sorted(blocks) if span[0] <= number < span[1]]

    def remove(self, file: FileT, number: int) -> None:
        del self._order[file, number], self._files[file][number]
        if not self._files[file]:
            del self._files[file]

    def drop(self, file: FileT, span: Range) -> int:
        """Dirty blocks go too. Returns how many blocks went."""
        blocks = self.within(file, span)
        for number, _ in blocks:
            self.remove(file, number)
        return len(blocks)

    def least_recent_first(self) -> Iterator[tuple[FileT, int, Block]]:
        return ((file, number, block) for (file, number), block in self._order.items())
