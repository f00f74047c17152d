"""What a file may hold, given which writes were acknowledged and which are in doubt."""

import struct
import threading
import zlib

UNIT = 1024  # it divides a page and a block, so no fault tears one
NOTHING = 0  # a hole, or past the end
_LABEL = struct.Struct("<QII")


class Violation(Exception):
    """The file system broke its promise."""


class Undone(Exception):
    """Changes of names that had returned are gone, and no close or fsync had covered them.

    That is allowed only if their mount died or lost its lease between `made_at` and `covered_at`. A mount
    that died leaves a prefix of its changes; one that lost its lease may have gone on afterwards.
    """

    def __init__(
        self, what: str, mount: int, made_at: float, covered_at: float, went_on: bool = False
    ) -> None:
        super().__init__(what)
        self.mount, self.made_at, self.covered_at, self.went_on = mount, made_at, covered_at, went_on


def unit_bytes(place: int, stamp: int) -> bytes:
    """Bytes that say which write put them where."""
    if stamp == NOTHING:
        return bytes(UNIT)
    return _LABEL.pack(stamp, place, zlib.crc32(b"%d %d" % (place, stamp))) * (UNIT // _LABEL.size)


def stamp_of(data: bytes, place: int) -> int | None:
    """None for bytes that nobody wrote there."""
    stamp = _LABEL.unpack_from(data)[0] if len(data) == UNIT else NOTHING
    return stamp if data in (b"", unit_bytes(place, stamp)) else None


class FileModel:
    """Each unit has one writer, and so one history. Its floor is the oldest entry that a read may return."""

    def __init__(self, name: str, units: int) -> None:
        self.name, self.units = name, units
        self._histories = [[NOTHING] for _ in range(units)]
        self._floors = [0] * units
        self._lock = threading.Lock()

    def attempt(self, units: range, stamp: int) -> None:
        with self._lock:
            for unit in units:
                self._histories[unit].append(stamp)

    def acknowledge(self, units: range) -> None:
        with self._lock:
            for unit in units:
                self._floors[unit] = len(self._histories[unit]) - 1

    def floors(self, units: range) -> list[int]:
        """Take them before the read begins."""
        with self._lock:
            return self._floors[units.start : units.stop]

    def check(self, units: range, floors: list[int], data: bytes, is_stored: list[bool]) -> None:
        """What was read from the servers, and not from its writer's cache, must not go away again."""
        with self._lock:
            for index, unit in enumerate(units):
                part, allowed = data[index * UNIT :][:UNIT], self._histories[unit][floors[index] :]
                if (stamp := stamp_of(part, unit)) not in allowed:
                    found = f"wrong bytes {part[:32].hex()}" if stamp is None else f"write {stamp}"
                    found += "" if part else " (past the end)"
                    raise Violation(f"{self.name} has {found} at {unit * UNIT}, not one of {allowed}")
                if is_stored[index]:
                    self._floors[unit] = max(self._floors[unit], floors[index] + allowed.index(stamp))
