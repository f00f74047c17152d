"""A set of names in a fixed space, which may also hold some that were never added."""

BYTES_PER_NAME = 8


class NameFilter:
    __slots__ = ("_bits",)

    def __init__(self, expected: int) -> None:
        self._bits = bytearray(BYTES_PER_NAME * (expected + 1))

    def add(self, name: bytes) -> None:
        index, bit = divmod(hash(name) % (8 * len(self._bits)), 8)
        self._bits[index] |= 1 << bit

    def may_hold(self, name: bytes) -> bool:
        index, bit = divmod(hash(name) % (8 * len(self._bits)), 8)
        return bool(self._bits[index] >> bit & 1)
