"""Which blocks of a file hold data. A file without holes needs no rows: its block count says it all."""

from msgspec.structs import replace

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.ranges import Range, RangeSet
from pfsfuse.servers.metadata.db.file_tables import extents_touching, replace_extents
from pfsfuse.servers.metadata.db.store import Store


def extents_within(store: Store, file: Attributes, span: Range) -> list[Range]:
    known = extents_touching(store, file.ino, span) if file.sparse else [(0, file.blocks)]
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
            replace_extents(store, file.ino, (), [(0, file.blocks)])
    old = RangeSet(extents_touching(store, file.ino, span))
    new = RangeSet(old)
    (new.add if filled else new.remove)(start, end)
    if new != old:
        replace_extents(store, file.ino, old, new)
    blocks = file.blocks + new.total() - old.total()
    return replace(file, blocks=blocks, sparse=blocks > 0)
