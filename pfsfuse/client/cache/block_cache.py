"""The block cache: a hash table in LRU order, with a fixed number of slots. No I/O."""

from collections import OrderedDict
from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

from pfsfuse.protocol.ranges import Range, RangeSet
from pfsfuse.rpc.frames import Buffer

FileT = TypeVar("FileT", bound=Hashable)


class Block:
    """Bytes past the end of `data` are zeros. If the block is not `complete`, only dirty bytes count."""

    __slots__ = ("complete", "data", "dirty", "is_new")

    def __init__(self, data: bytes | bytearray = b"", *, complete: bool = True, is_new: bool = False) -> None:
        self.data = data  # bytes while clean, so that a write-back in flight can share them
        self.complete = complete
        self.is_new = is_new  # it was a hole, so whatever a file server has there is replaced
        self.dirty: RangeSet | None = None

    def write(self, offset: int, data: Buffer) -> None:
        if not isinstance(self.data, bytearray):
            self.data = bytearray(self.data)
        if offset > len(self.data):
            self.data += bytes(offset - len(self.data))
        self.data[offset : offset + len(data)] = data
        self.dirty = self.dirty or RangeSet()
        self.dirty.add(offset, offset + len(data))


class BlockCache(Generic[FileT]):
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
