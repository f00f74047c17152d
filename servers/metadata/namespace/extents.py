"""Which blocks of a file hold data. A file without holes needs no rows: its block count says it all."""

from msgspec.structs import replace

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.ranges import INFINITY, Range, RangeSet
from pfsfuse.servers.metadata.db.store import Store


def extents_within(store: Store, file: Attributes, span: Range) -> list[Range]:
    known = _touching(store, file.ino, span) if file.sparse else [(0, file.blocks)]
    return [
        (max(start, span[0]), min(end, span[1])) for start, end in known if start < span[1] and span[0] < end
    ]


def mark(store: Store, file: Attributes, span: Range, *, filled: bool) -> Attributes:
    """Record that the blocks hold data, or none. The caller stores the returned attributes."""
    start, end = span
    if start >= end:
        return file
    if not file.sparse:
        if filled and start <= file.blocks:
            return replace(file, blocks=max(file.blocks, end))
        if not filled and (end >= file.blocks):
            return replace(file, blocks=min(file.blocks, start))
        if file.blocks:
            store.execute("INSERT INTO extents VALUES (?, ?, 0)", (file.ino, file.blocks))
    old = RangeSet(_touching(store, file.ino, span))
    new = RangeSet(old)
    (new.add if filled else new.remove)(start, end)
    if new != old:
        for _, stop in old:
            store.execute("DELETE FROM extents WHERE ino = ? AND stop = ?", (file.ino, stop))
        for first, stop in new:
            store.execute("INSERT INTO extents VALUES (?, ?, ?)", (file.ino, stop, first))
    blocks = file.blocks + new.total() - old.total()
    return replace(file, blocks=blocks, sparse=blocks > 0)


def _touching(store: Store, ino: int, span: Range) -> list[Range]:
    """The stored extents that overlap or adjoin the span, through two bounded scans of the index."""
    query = "SELECT start, stop FROM extents WHERE ino = ? AND "
    rows = store.execute(query + "stop >= ? AND stop <= ?", (ino, *span))
    if span[1] < INFINITY:
        rows += store.execute(query + "stop > ? ORDER BY stop LIMIT 1", (ino, span[1]))
    return [(start, stop) for start, stop in rows if start <= span[1]]
