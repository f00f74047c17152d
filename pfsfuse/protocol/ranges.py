"""Half-open ranges of integers, and sets of them."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

INFINITY = (1 << 63) - 1
Range = tuple[int, int]
EVERYTHING: Range = (0, INFINITY)
_NO_EDGES: list[int] = []  # never changed: a client has several empty sets for each file, and they share it


def overlap(one: Range, other: Range) -> bool:
    return one[0] < other[1] and other[0] < one[1]


def units_of(offset: int, length: int, unit: int) -> Range:
    """The blocks, pages or stripes of size `unit` that these bytes touch."""
    return offset // unit, -(-(offset + length) // unit)


class RangeSet:
    """Disjoint ranges, kept as one sorted list of their edges so that every query is a bisection.

    {[0, 3), [5, 9)} is stored as [0, 3, 5, 9]. So a point is in the set if an odd number of edges lie at or
    before it. Ranges that touch are merged. Tokens, extents and locks all use this.
    """

    __slots__ = ("_edges",)

    def __init__(self, ranges: Iterable[Range] = ()) -> None:
        self._edges = _NO_EDGES
        for start, end in ranges:
            self.add(start, end)

    def __bool__(self) -> bool:
        return bool(self._edges)

    def __len__(self) -> int:
        return len(self._edges) // 2

    def __iter__(self) -> Iterator[Range]:
        return zip(self._edges[::2], self._edges[1::2], strict=True)

    def __contains__(self, point: int) -> bool:
        return bisect_right(self._edges, point) % 2 == 1

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RangeSet) and self._edges == other._edges

    def __repr__(self) -> str:
        return f"RangeSet({list(self)})"

    def add(self, start: int, end: int) -> None:
        self._replace(start, end, 0)

    def remove(self, start: int, end: int) -> None:
        self._replace(start, end, 1)

    def clear(self) -> None:
        self._edges = _NO_EDGES

    def total(self) -> int:
        return sum(self._edges[1::2]) - sum(self._edges[::2])

    def covers(self, start: int, end: int) -> bool:
        index = bisect_right(self._edges, start)
        return index % 2 == 1 and self._edges[index] >= end

    def overlaps(self, start: int, end: int) -> bool:
        index = bisect_right(self._edges, start)
        return index % 2 == 1 or (index < len(self._edges) and self._edges[index] < end)

    def around(self, point: int) -> Range:
        """The range that holds `point` or, if none does, the gap that does."""
        edges = self._edges
        index = bisect_right(edges, point)
        return edges[index - 1] if index else 0, edges[index] if index < len(edges) else INFINITY

    def within(self, start: int, end: int) -> list[Range]:
        return self._clip(start, end, 1)

    def gaps(self, start: int, end: int) -> list[Range]:
        return self._clip(start, end, 0)

    def _clip(self, start: int, end: int, inside: int) -> list[Range]:
        """The parts of the range that are in the set (`inside` is 1), or that are not (0)."""
        if start >= end:
            return []
        low, high = bisect_right(self._edges, start), bisect_left(self._edges, end)
        edges = [start, *self._edges[low:high], end]
        skip = 0 if low % 2 == inside else 1
        return list(zip(edges[skip::2], edges[skip + 1 :: 2], strict=False))

    def _replace(self, start: int, end: int, parity: int) -> None:
        """Add the range (parity 0) or remove it (1). An end becomes an edge where it changes the set."""
        if start >= end:
            return
        if not (edges := self._edges):
            self._edges = _NO_EDGES if parity else [start, end]
            return
        low, high = bisect_left(edges, start), bisect_right(edges, end)
        if low % 2 == parity:
            edges[low:high] = (start, end) if high % 2 == parity else (start,)
        else:
            edges[low:high] = (end,) if high % 2 == parity else ()
        if not edges:
            self._edges = _NO_EDGES
