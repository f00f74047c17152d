"""A backup: msgpack values end to end, the last of which is a digest of the others.

"pfsfuse backup", version, header, [table, rows]..., nil, SHA-256
"""

import hashlib
import os
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import msgpack
import msgspec

from pfsfuse.errors import UserError

MAGIC: bytes = msgpack.packb("pfsfuse backup")
VERSION = 2  # version 1 has the same framing, and is read too
TRAILER_BYTES = len(msgpack.packb(hashlib.sha256().digest()))
CHUNK_BYTES = 1 << 20
MAX_VALUE_BYTES = 512 << 20


class Header(msgspec.Struct):
    cluster: str
    block_size: int
    database_format: int
    taken: int  # nanoseconds since 1970
    next_id: int  # every id below this one was in use or spent


class BackupWriter:
    """Each method returns the next bytes of the file."""

    def __init__(self) -> None:
        self._packer = msgpack.Packer()
        self._digest = hashlib.sha256(MAGIC)

    def begin(self, header: Header) -> bytes:
        return MAGIC + self._pack(VERSION) + self._pack(msgspec.structs.asdict(header))

    def rows(self, table: str, rows: Sequence[Sequence[object]]) -> bytes:
        return self._pack([table, rows])

    def end(self) -> bytes:
        return self._pack(None) + self._pack(self._digest.digest())

    def _pack(self, value: object) -> bytes:
        packed: bytes = self._packer.pack(value)
        self._digest.update(packed)
        return packed


class BackupReader:
    """Verifies the whole file before it gives out anything."""

    def __init__(self, file: BinaryIO, name: object) -> None:
        self._name = name
        file.seek(0)
        if file.read(len(MAGIC)) != MAGIC:
            raise UserError(f"{name} is not a pfsfuse backup")
        if not _matches_digest(file):
            raise UserError(f"{name} is damaged or incomplete: its checksum does not match")
        file.seek(len(MAGIC))
        self._unpacker = msgpack.Unpacker(file, max_buffer_size=MAX_VALUE_BYTES)
        if not 1 <= (version := self._next(int)) <= VERSION:
            raise UserError(f"{name} has backup format {version}, not {VERSION}; upgrade pfsfuse")
        self.header: Header = self._next(Header)

    def batches(self) -> Iterator[tuple[str, list[list[Any]]]]:
        while batch := self._next(tuple[str, list[list[Any]]] | None):
            yield batch

    def _next(self, kind: Any) -> Any:
        try:
            return msgspec.convert(self._unpacker.unpack(), kind)
        except (ValueError, msgpack.UnpackException, msgspec.ValidationError) as error:
            raise UserError(f"{self._name} is malformed: {error!s:.200}") from None


def _matches_digest(file: BinaryIO) -> bool:
    left, digest = file.seek(0, os.SEEK_END) - TRAILER_BYTES, hashlib.sha256()
    file.seek(0)
    while left > 0 and (chunk := file.read(min(left, CHUNK_BYTES))):
        digest.update(chunk)
        left -= len(chunk)
    return file.read(TRAILER_BYTES) == msgpack.packb(digest.digest())
