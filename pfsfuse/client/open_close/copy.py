"""One file of the cache: a file's content and, once it is sealed, the checksums that guard it.

A sealed copy is the content, a checksum for each chunk of it, and a last one over the copy's name and
those checksums. Every read is verified, so nothing needs to be synced: what a crash tore shows as damage.
"""

import os
import re
from dataclasses import dataclass
from typing import NamedTuple

import trio
from xxhash import xxh3_64_digest

from pfsfuse.client.open_close import disk
from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.ranges import RangeSet, units_of
from pfsfuse.rpc.frames import Buffer

CHUNK_BYTES = 64 << 10
SUM_BYTES = 8
DISK_BLOCK_BYTES = 4096
SUMMED_AT_ONCE_BYTES = 16 << 20
_ZEROS = bytes(CHUNK_BYTES)
_NAME = re.compile(r"copy-(\d+)-(\d+)-(\d+)-(\d+)", re.ASCII)


class Damaged(Exception):
    """A sealed copy does not hold what was put there."""


class Version(NamedTuple):
    """Names one content for good. The object tells apart two that a restored server numbered alike."""

    ino: int
    number: int
    object: int
    size: int

    @classmethod
    def of(cls, file: Attributes) -> "Version":
        assert file.recipe
        return cls(file.ino, file.version, file.recipe.object, file.size)

    @classmethod
    def named(cls, name: str) -> "Version | None":
        match = _NAME.fullmatch(name)
        return cls(*map(int, match.groups())) if match else None

    @property
    def name(self) -> str:
        return "copy-" + "-".join(map(str, self))


def footprint(size: int) -> int:
    """What a copy of this size takes on disk at most."""
    sealed = size + _sums_bytes(size) + SUM_BYTES
    return sealed + -sealed % DISK_BLOCK_BYTES


@dataclass(slots=True, eq=False)
class Copy:
    """A file's content on the local disk: private while it changes, then sealed with checksums."""

    name: str
    size: int
    version: Version | None = None  # None while it is private
    users: int = 0
    descriptor: int = -1  # while it has users
    sums: bytes = b""  # likewise, if it is sealed
    repairs: int = 0

    async def read(self, offset: int, length: int) -> Buffer:
        length = min(length, self.size - offset)
        if length <= 0:
            return b""
        if self.version is None:
            return await disk.read(self.descriptor, offset, length)
        first, end = units_of(offset, length, CHUNK_BYTES)
        start = first * CHUNK_BYTES
        try:
            data = await disk.read(self.descriptor, start, min(end * CHUNK_BYTES, self.size) - start)
        except OSError as error:
            raise Damaged from error
        if _sums_of(data) != self.sums[first * SUM_BYTES : end * SUM_BYTES]:
            raise Damaged
        return memoryview(data)[offset - start : offset - start + length]

    async def copy_to(self, target: "Copy") -> None:
        """As much as fits in the target, which is all holes."""
        for offset in range(0, min(self.size, target.size), disk.PIECE_BYTES):
            data = bytes(await self.read(offset, min(disk.PIECE_BYTES, target.size - offset)))
            for start, end in _without_zeros(data):
                await disk.write(target.descriptor, offset + start, memoryview(data)[start:end])

    async def seal(self, version: Version) -> None:
        sums = bytearray()
        for start in range(0, self.size, SUMMED_AT_ONCE_BYTES):
            end = min(start + SUMMED_AT_ONCE_BYTES, self.size)
            if self.size <= disk.SMALL_BYTES:
                sums += self._sum(start, end)
            else:
                sums += await trio.to_thread.run_sync(self._sum, start, end)
        await disk.write(self.descriptor, self.size, sums + _last_sum(version, sums))
        self.sums = bytes(sums)

    async def load_sums(self) -> None:
        assert self.version
        try:
            trailer = bytes(await disk.read(self.descriptor, self.size, _sums_bytes(self.size) + SUM_BYTES))
        except OSError as error:
            raise Damaged from error
        if trailer[-SUM_BYTES:] != _last_sum(self.version, trailer[:-SUM_BYTES]):
            raise Damaged
        self.sums = trailer[:-SUM_BYTES]

    def _sum(self, start: int, end: int) -> bytes:
        return b"".join(
            _sums_of(os.pread(self.descriptor, min(disk.PIECE_BYTES, end - offset), offset))
            for offset in range(start, end, disk.PIECE_BYTES)
        )


def _without_zeros(data: bytes) -> RangeSet:
    """The chunks that must be written; the others stay holes."""
    starts = range(0, len(data), CHUNK_BYTES)
    return RangeSet((at, at + CHUNK_BYTES) for at in starts if not data.startswith(_ZEROS, at))


def _sums_bytes(size: int) -> int:
    return units_of(0, size, CHUNK_BYTES)[1] * SUM_BYTES


def _sums_of(data: Buffer) -> bytes:
    view = memoryview(data)
    return b"".join([xxh3_64_digest(view[at : at + CHUNK_BYTES]) for at in range(0, len(view), CHUNK_BYTES)])


def _last_sum(version: Version, sums: bytes | bytearray) -> bytes:
    return xxh3_64_digest(version.name.encode() + sums)
