"""An allocation bitmap on a block device."""

import errno
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from .device import BlockDevice
from .layout import BITS_PER_BLOCK


@dataclass(frozen=True)
class Bitmap:
    """Bit n stands for the inode or block numbered `units[n]`. Bits past the last unit mean nothing."""

    device: BlockDevice
    address: int
    units: range
    unit_name: str

    def __contains__(self, unit: int) -> bool:
        if unit not in self.units:
            return False
        block, byte, mask = self._locate(unit)
        return bool(self.device.read(block)[byte] & mask)

    def used(self) -> Iterator[int]:
        return self._scan(used=True)

    def lowest_free(self, count: int) -> list[int]:
        """Choose units without marking them."""
        free = list(islice(self._scan(used=False), count))
        if len(free) < count:
            raise OSError(errno.ENOSPC, f"the image has too few free {self.unit_name}s")
        return free

    def mark(self, units: Iterable[int], *, used: bool) -> None:
        for unit in units:
            block, byte, mask = self._locate(unit)
            data = bytearray(self.device.read(block))
            data[byte] = data[byte] | mask if used else data[byte] & ~mask
            self.device.write(block, bytes(data))

    def _locate(self, unit: int) -> tuple[int, int, int]:
        block, bit = divmod(unit - self.units.start, BITS_PER_BLOCK)
        return self.address + block, bit // 8, 1 << bit % 8

    def _scan(self, *, used: bool) -> Iterator[int]:
        for block, first in enumerate(self.units[::BITS_PER_BLOCK], self.address):
            bits = int.from_bytes(self.device.read(block), "little")
            bits = (bits if used else ~bits) & ((1 << min(BITS_PER_BLOCK, self.units.stop - first)) - 1)
            while bits:
                yield first + (bits & -bits).bit_length() - 1
                bits &= bits - 1
