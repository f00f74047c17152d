"""The on-disk records and their sizes. Bytes in, records out: nothing here does I/O."""

import errno
import struct
from collections.abc import Iterable
from dataclasses import astuple, dataclass
from typing import Self

BLOCK_BYTES = 4096
BITS_PER_BLOCK = 8 * BLOCK_BYTES
INODE_BYTES = 128
ENTRY_BYTES = 32
MAX_FILE_BLOCKS = 30
MAX_FILE_BYTES = MAX_FILE_BLOCKS * BLOCK_BYTES
MAX_NAME_BYTES = 27
ROOT = 0
DOTS = (b".", b"..")

_SUPERBLOCK = struct.Struct("<10i")
_INODE = struct.Struct(f"<2i{MAX_FILE_BLOCKS}I")
_ENTRY = struct.Struct(f"<{MAX_NAME_BYTES + 1}si")
_DIRECTORY, _REGULAR_FILE = 0, 1
_UNUSED_ENTRY = -1


class DamagedImageError(OSError):
    """The image breaks the format."""

    def __init__(self, reason: str) -> None:
        super().__init__(errno.EUCLEAN, reason)


def blocks_for(size_bytes: int) -> int:
    return -(-size_bytes // BLOCK_BYTES)


def is_valid_name(name: bytes) -> bool:
    return bool(name) and b"/" not in name and b"\0" not in name


def show_name(name: bytes) -> str:
    """Quote a name so that it cannot break a one-line message."""
    return repr(name.decode(errors="replace"))


@dataclass(frozen=True)
class Superblock:
    """Addresses and lengths are in blocks. The fields are in their on-disk order."""

    inode_bitmap_address: int
    inode_bitmap_blocks: int
    data_bitmap_address: int
    data_bitmap_blocks: int
    inode_region_address: int
    inode_region_blocks: int
    data_region_address: int
    data_region_blocks: int
    inode_count: int
    data_block_count: int

    @classmethod
    def smallest(cls, inode_count: int, data_block_count: int) -> Self:
        fields: list[int] = []
        address = 1
        for blocks in _min_region_blocks(inode_count, data_block_count):
            fields += address, blocks
            address += blocks
        return cls(*[*fields, inode_count, data_block_count])

    @classmethod
    def unpack(cls, block: bytes) -> Self:
        """The format has no magic number, so regions that fit together are the only sign of an image."""
        fields = _SUPERBLOCK.unpack_from(block)
        counts = fields[8:]
        end = 1
        for address, blocks, needed in zip(
            fields[:8:2], fields[1:8:2], _min_region_blocks(*counts), strict=True
        ):
            if address < end or not 0 < needed <= blocks:
                raise DamagedImageError("not a ds3 image: the superblock's regions do not fit together")
            end = address + blocks
        return cls(*fields)

    def pack(self) -> bytes:
        return _SUPERBLOCK.pack(*astuple(self)).ljust(BLOCK_BYTES, b"\0")

    @property
    def total_blocks(self) -> int:
        return self.data_region_address + self.data_region_blocks

    def locate_inode(self, number: int) -> tuple[int, int]:
        """The block that holds an inode, and its offset in that block."""
        block, offset = divmod(number * INODE_BYTES, BLOCK_BYTES)
        return self.inode_region_address + block, offset


def _min_region_blocks(inode_count: int, data_block_count: int) -> tuple[int, int, int, int]:
    return (
        -(-inode_count // BITS_PER_BLOCK),
        -(-data_block_count // BITS_PER_BLOCK),
        blocks_for(inode_count * INODE_BYTES),
        data_block_count,
    )


@dataclass(frozen=True)
class Inode:
    number: int
    is_directory: bool
    size: int = 0
    blocks: tuple[int, ...] = ()  # Only those that the size makes live.

    @classmethod
    def unpack(cls, number: int, record: bytes, superblock: Superblock) -> Self:
        kind, size, *pointers = _INODE.unpack(record)
        if kind not in (_DIRECTORY, _REGULAR_FILE):
            raise DamagedImageError(f"inode {number} has unknown type {kind}")
        if not 0 <= size <= MAX_FILE_BYTES or (kind == _DIRECTORY and size % ENTRY_BYTES):
            raise DamagedImageError(f"inode {number} has impossible size {size}")
        blocks = tuple(pointers[: blocks_for(size)])
        for block in blocks:
            if not 0 <= block - superblock.data_region_address < superblock.data_block_count:
                raise DamagedImageError(f"inode {number} names block {block}, outside the data region")
        return cls(number, kind == _DIRECTORY, size, blocks)

    def pack(self) -> bytes:
        unused = [0] * (MAX_FILE_BLOCKS - len(self.blocks))
        kind = _DIRECTORY if self.is_directory else _REGULAR_FILE
        return _INODE.pack(kind, self.size, *self.blocks, *unused)


def unpack_entries(directory: int, data: bytes) -> dict[bytes, int]:
    """Map a directory's live names to inode numbers, in their on-disk order."""
    entries: dict[bytes, int] = {}
    for field, number in _ENTRY.iter_unpack(data):
        if number == _UNUSED_ENTRY:
            continue
        name, terminator, _ = field.partition(b"\0")
        if not terminator or not is_valid_name(name):
            raise DamagedImageError(f"directory {directory} holds the bad name {show_name(name)}")
        if name in entries:
            raise DamagedImageError(f"directory {directory} holds {show_name(name)} twice")
        entries[name] = number
    if tuple(entries)[:2] != DOTS:
        raise DamagedImageError(f"directory {directory} does not start with '.' and '..'")
    return entries


def pack_entries(entries: Iterable[tuple[bytes, int]]) -> bytes:
    return b"".join(_ENTRY.pack(name, number) for name, number in entries)
