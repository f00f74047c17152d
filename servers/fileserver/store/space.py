"""Room on the disk: the configured capacity, and a reserve that lets a full server still delete."""

import errno
import logging
import os
from pathlib import Path

from pfsfuse.config.model import MIB
from pfsfuse.errors import fail

log = logging.getLogger(__name__)
RESERVE_BYTES = 4 * MIB
NO_ROOM = (errno.ENOSPC, errno.EDQUOT)


class Space:
    def __init__(self, directory: Path, capacity_bytes: int | None) -> None:
        self.used_bytes = 0  # the lengths of all blocks
        self.reserved = False
        self._directory, self._capacity_bytes = directory, capacity_bytes
        self._reserve = directory / "reserve"
        self.disk_bytes, free_bytes = self._native()
        self.reserve_bytes = min(RESERVE_BYTES, self.disk_bytes // 8)
        if free_bytes < self.reserve_bytes:  # even opening the index takes room
            self.release_reserve()

    def figures(self) -> tuple[int, int]:
        """The capacity, and how much of it is free."""
        disk_bytes, free_bytes = self._native()
        if not self.reserved:
            free_bytes = max(free_bytes - 2 * self.reserve_bytes, 0)
        if self._capacity_bytes is None:
            return disk_bytes, free_bytes
        return self._capacity_bytes, min(free_bytes, max(self._capacity_bytes - self.used_bytes, 0))

    def native_free_bytes(self) -> int:
        return self._native()[1]

    def fits(self, growth_bytes: int) -> bool:
        capacity_bytes = self._capacity_bytes
        return capacity_bytes is None or growth_bytes <= 0 or self.used_bytes + growth_bytes <= capacity_bytes

    def has_reserve(self) -> bool:
        """Takes the reserve again if there is room for it by now."""
        try:
            return self.reserved or self.restore_reserve()
        except OSError:
            return False

    def require(self, growth_bytes: int) -> None:
        """Refuse a write that passes the capacity, or would use room that the reserve gave to the index."""
        if not (self.fits(growth_bytes) and (self.reserved or self.restore_reserve())):
            raise fail(errno.ENOSPC)

    def restore_reserve(self) -> bool:
        held_bytes = self._reserve.stat().st_size if self._reserve.exists() else 0
        if self._native()[1] + held_bytes < 2 * self.reserve_bytes:
            return False
        try:
            with self._reserve.open("ab") as file:
                os.posix_fallocate(file.fileno(), 0, self.reserve_bytes)
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise
            self.release_reserve()
        else:
            self.reserved = True
        return self.reserved

    def release_reserve(self) -> None:
        if self.reserved:
            log.warning("the disk is full; writes fail until there is room again")
        self.reserved = False
        self._reserve.unlink(missing_ok=True)

    def _native(self) -> tuple[int, int]:
        native = os.statvfs(self._directory)
        return native.f_blocks * native.f_frsize, native.f_bavail * native.f_frsize
