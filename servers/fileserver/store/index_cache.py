"""What the index says of the objects in use, kept in memory so that most requests ask it nothing."""

from collections import OrderedDict
from dataclasses import dataclass

from pfsfuse.protocol.messages.data import BlockInfo
from pfsfuse.servers.fileserver.store.index import Index, Summary

MAX_RECORDS = 16_384
MAX_ROWS = 65_536


@dataclass(slots=True)
class ObjectRecord:
    generation: int
    end_block: int  # no block from here on has a row
    indexed: bool  # the index has some row of it
    rows: dict[int, BlockInfo]  # some of them
    packed: bool = False  # the bytes of block 0 are in the index, not in the native file


class IndexCache:
    """An LRU cache of objects and their block rows. The store updates a record after each commit."""

    def __init__(self, index: Index, highest_uncommitted: int) -> None:
        self._index = index
        self._records: OrderedDict[int, ObjectRecord] = OrderedDict()
        # Ids grow, so most new objects need no look-up.
        self._highest = max(index.highest_object(), highest_uncommitted)
        self._rows = 0  # or fewer

    def get(self, object_id: int) -> ObjectRecord:
        record = self._records.get(object_id)
        if record is not None:
            self._records.move_to_end(object_id)
            return record
        record = ObjectRecord(0, 0, False, {})
        if summary := self._look_up(object_id):
            record.generation, record.indexed, record.packed = summary.generation, True, summary.packed
            if summary.last:
                record.end_block = summary.last.block + 1
                self.remember(record, {summary.last.block: summary.last})
        if len(self._records) >= MAX_RECORDS:
            self._records.popitem(last=False)
        self._records[object_id] = record
        return record

    def is_new(self, object_id: int) -> bool:
        """Whether the index has no row of the object. If so, nothing stays cached of it."""
        record = self._records.get(object_id)
        if record is None:
            return self._look_up(object_id) is None
        if not record.indexed:
            del self._records[object_id]
        return not record.indexed

    def _look_up(self, object_id: int) -> Summary | None:
        if object_id > self._highest:
            self._highest = object_id
            return None
        return self._index.look_up(object_id)

    def forget(self, object_id: int) -> None:
        self._records.pop(object_id, None)

    def remember(self, record: ObjectRecord, rows: dict[int, BlockInfo]) -> None:
        if self._rows >= MAX_ROWS:
            self._rows = 0
            for other in self._records.values():
                other.rows.clear()
        known = len(record.rows)
        record.rows |= rows
        self._rows += len(record.rows) - known

    def span(self, object_id: int, record: ObjectRecord, first: int, end: int) -> list[BlockInfo]:
        try:
            return list(map(record.rows.__getitem__, range(first, end)))
        except KeyError:
            found = self._index.blocks(object_id, first, end)
        self.remember(record, {info.block: info for info in found})
        return found

    def scattered(self, object_id: int, record: ObjectRecord, blocks: list[int]) -> dict[int, BlockInfo]:
        known = record.rows
        found = {block: known[block] for block in blocks if block in known}
        if len(found) < len(blocks):
            missing = [block for block in blocks if block not in known]
            found |= {info.block: info for info in self._index.scattered_blocks(object_id, missing)}
        return found
