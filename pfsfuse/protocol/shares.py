"""Blocks that a file reads from a layer, where snapshots and clones keep what they have in common."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from operator import attrgetter

from pfsfuse.protocol.messages.base import Count, Record, Word
from pfsfuse.protocol.ranges import INFINITY, Range, RangeSet

_START, _STOP = attrgetter("start"), attrgetter("stop")


class Share(Record):
    """The file's blocks from `start` up to `stop` are the layer's from `first` on.

    They are always blocks of the layer's own objects, so a read never follows a chain.
    """

    start: Count
    stop: Count
    layer: Count
    first: Count
    tail: Word = 0  # if not 0, the last block ends after so many bytes, since the file was cut there

    @property
    def in_layer(self) -> Range:
        return self.first, self.first + self.stop - self.start

    def clipped(self, start: int, stop: int) -> "Share":
        start, stop = max(start, self.start), min(stop, self.stop)
        return Share(
            start, stop, self.layer, self.first + start - self.start, self.tail * (stop == self.stop)
        )

    def moved(self, by: int) -> "Share":
        return Share(self.start + by, self.stop + by, self.layer, self.first, self.tail)


class ShareMap:
    """Shares that do not overlap, in order. `blocks` has all that they cover."""

    __slots__ = ("_shares", "blocks")

    def __init__(self, shares: Iterable[Share] = ()) -> None:
        self._shares: list[Share] = []
        self.blocks = RangeSet()
        for share in shares:
            self.add(share)

    def __bool__(self) -> bool:
        return bool(self._shares)

    def within(self, start: int, stop: int) -> list[Share]:
        low, high = self._overlapping(start, stop)
        return [share.clipped(start, stop) for share in self._shares[low:high]]

    def add(self, share: Share) -> None:
        self._replace(share.start, share.stop, [share])
        self.blocks.add(share.start, share.stop)

    def remove(self, start: int, stop: int) -> None:
        if start < stop:
            self._replace(start, stop, [])
            self.blocks.remove(start, stop)

    def truncate(self, size: int, block_size: int) -> None:
        last, tail = divmod(size, block_size)
        self.remove(last + bool(tail), INFINITY)
        if tail and last in self.blocks:
            share = self._shares[-1]
            self._shares[-1] = Share(
                share.start, share.stop, share.layer, share.first, min(tail, share.tail or tail)
            )

    def _overlapping(self, start: int, stop: int) -> tuple[int, int]:
        low = bisect_right(self._shares, start, key=_STOP)
        return low, bisect_left(self._shares, stop, key=_START) if start < stop else low

    def _replace(self, start: int, stop: int, new: list[Share]) -> None:
        low, high = self._overlapping(start, stop)
        old = self._shares[low:high]
        before = [share.clipped(0, start) for share in old[:1] if share.start < start]
        after = [share.clipped(stop, INFINITY) for share in old[-1:] if share.stop > stop]
        self._shares[low:high] = before + new + after
