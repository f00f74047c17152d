"""A block device with transactions. Writes stay in memory until `commit`."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from .imagefile import ImageFile
from .layout import BLOCK_BYTES


class BlockDevice:
    """Reads and writes an image's blocks. A transaction's writes reach the disk all together, or not at all.

    Reads see the open transaction's writes. Not for concurrent use: the caller runs one operation at a time.
    """

    def __init__(self, path: Path, *, writable: bool = False) -> None:
        self._file = ImageFile(path, writable=writable)
        self._pending: dict[int, bytes] | None = None
        self.block_count = self._file.block_count

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Close the image. An open transaction is lost."""
        self._file.close()

    def read(self, number: int) -> bytes:
        if self._pending and number in self._pending:
            return self._pending[number]
        return self._file.read(number)

    def write(self, number: int, block: bytes) -> None:
        if self._pending is None:
            raise RuntimeError("write outside a transaction")
        if len(block) != BLOCK_BYTES or not 0 <= number < self.block_count:
            raise ValueError(f"cannot write {len(block)} bytes to block {number}")
        if block != self.read(number):
            self._pending[number] = block

    def begin(self) -> None:
        if self._pending is not None:
            raise RuntimeError("transactions do not nest")
        if not self._file.writable:
            raise OSError(errno.EROFS, "the image is open for reading only")
        self._pending = {}

    def commit(self) -> None:
        """End the transaction. If this raises, it was rolled back."""
        if self._pending is None:
            raise RuntimeError("commit outside a transaction")
        blocks, self._pending = self._pending, None
        if blocks:
            self._file.update(blocks)

    def rollback(self) -> None:
        self._pending = None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.begin()
        try:
            yield
        except BaseException:
            self.rollback()
            raise
        self.commit()
