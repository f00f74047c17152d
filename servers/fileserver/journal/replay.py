"""Reading the journal back at a start, less the writes whose payload a power cut tore."""

from pfsfuse.protocol.messages.data import BlockInfo, checksum
from pfsfuse.servers.fileserver.journal.journal import INLINE, PATCHED, PLACED, Entry, decode_patching
from pfsfuse.servers.fileserver.store.store import BLOCKING, Store


class Replay:
    """Fills the store's journal. From an object's first torn payload on, all of its patches are left out.

    Their native bytes are untouched, since the checkpointer begins by flushing the data log. So the rows that
    they replaced are right again, but for the cuts that followed.
    """

    def __init__(self, store: Store) -> None:
        self.undone: list[int] = []  # sequences
        self.rows: dict[int, dict[int, BlockInfo | None]] = {}  # to put back, by object and block
        self._store = store
        for entry in store.index.entries():
            if entry.kind == PATCHED:
                self._patch(entry)
                continue
            if entry.kind != PLACED and entry.object in self.rows:
                self._cut(entry.object, entry.position)
            store.journal.add(entry)

    def undo(self) -> int:
        """Inside a transaction. Returns by how much the bytes in use grow."""
        index, growth_bytes = self._store.index, 0
        for object_id, rows in self.rows.items():
            kept = [row for row in rows.values() if row]
            growth_bytes -= sum(index.remove_blocks(object_id, block, block + 1) for block in rows)
            growth_bytes += sum(row.length for row in kept)
            index.put_blocks(object_id, kept)
        index.remove_entries(self.undone)
        return growth_bytes

    def _patch(self, entry: Entry) -> None:
        patching, data_log = decode_patching(entry.data), self._store.data_log
        payload, torn = patching.payload, False
        if entry.position != INLINE:
            payload = data_log.recover(entry.position, entry.length)
            # A payload that was synced and differs is damaged, and older bytes must not take its place.
            torn = entry.sequence > data_log.synced and checksum(payload) != patching.checksum
        if torn or entry.object in self.rows:
            self.undone.append(entry.sequence)
            rows = self.rows.setdefault(entry.object, {})
            for block, row in patching.before:
                rows.setdefault(block, row)
        else:
            self._store.journal.add_patched(entry, patching.spans, payload)

    def _cut(self, object_id: int, size: int) -> None:
        rows = self.rows[object_id]
        for block, row in rows.items():
            length = size - block * self._store.block_bytes
            if length <= 0:
                rows[block] = None
            elif row and length < row.length:
                rows[block] = self._store.shortened(object_id, row, length, BLOCKING)
