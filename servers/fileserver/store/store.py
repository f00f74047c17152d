"""Versioned blocks of objects. Every change is one commit of the index, and nothing here waits.

No native byte that a durable row may name is changed here: that is left to `settling`.
"""

import contextlib
import errno
import logging
import os
import secrets
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pfsfuse.config.model import MIB
from pfsfuse.errors import fail
from pfsfuse.protocol.messages.data import MAX_DESCRIBED, BlockInfo, Piece, Written, checksum
from pfsfuse.protocol.ranges import INFINITY
from pfsfuse.protocol.recipe import ObjectRef
from pfsfuse.servers.fileserver.journal.data_log import DataLog
from pfsfuse.servers.fileserver.journal.journal import (
    CUT,
    DELETE,
    INLINE,
    PATCHED,
    PLACED,
    Entry,
    Journal,
    Patching,
    encode_patching,
    overlay,
)
from pfsfuse.servers.fileserver.store.fsync_errors import FsyncErrors
from pfsfuse.servers.fileserver.store.index import Index
from pfsfuse.servers.fileserver.store.index_cache import IndexCache, ObjectRecord
from pfsfuse.servers.fileserver.store.objects import ObjectFiles
from pfsfuse.servers.fileserver.store.space import NO_ROOM, Space
from pfsfuse.servers.fileserver.store.would_block import IndexBusy, JournalFull, NotCached, Unfinished
from pfsfuse.servers.fileserver.store.write_plan import Located, WritePlan, check_pieces

log = logging.getLogger(__name__)
MAX_INLINE_BYTES = 16 << 10  # in the index, where a Sync finds them with one fsync and not two
MAX_ROWS_DELETED = 4096  # in one turn of the loop
MAX_ENTRIES = 32_768
MAX_PATCH_BYTES = 64 * MIB
MAX_LOG_BYTES = 256 * MIB
MAX_PLACED_BYTES = 2048 * MIB  # what a start may have to verify


@dataclass(frozen=True, slots=True)
class Waited:
    """What the caller has already waited for, so that it is not asked to again."""

    disk: bool = False
    checkpointer: bool = False


NOT_YET = Waited()
BLOCKING = Waited(disk=True, checkpointer=True)


def random_id() -> int:
    return 1 + secrets.randbelow(INFINITY)


class Store:
    """`recovery.open_store` makes one."""

    def __init__(self, directory: Path, block_bytes: int, capacity_bytes: int | None) -> None:
        self.block_bytes = block_bytes
        self.flushes = FsyncErrors()
        self.space = Space(directory, capacity_bytes)
        self.files = ObjectFiles(directory, self.flushes)
        self.data_log = DataLog(directory, self.flushes)  # before the index, which syncs the directory
        self.index = Index(directory, self.flushes)
        self.journal = Journal(block_bytes)
        self.sequence, self.space.used_bytes, self.rebuilding, _, _, self.data_log.synced = self.index.state()
        self.run = random_id()
        self.on_change: Callable[[], None] = lambda: None
        self._records = IndexCache(self.index)
        self._max_blocks = self.files.largest_bytes // block_bytes
        self._max_patch_bytes = min(MAX_PATCH_BYTES, self.space.disk_bytes // 16)
        self.max_log_bytes = min(MAX_LOG_BYTES, self.space.disk_bytes // 8)

    def close(self) -> None:
        self.files.close()
        self.data_log.close()
        self.index.close()

    def load(self) -> float:
        """How near the nearest of the bounds on unsettled work is. Writes wait from 1 on."""
        journal = self.journal
        return max(
            journal.entries / MAX_ENTRIES,
            journal.patch_bytes / self._max_patch_bytes,
            journal.placed_bytes / MAX_PLACED_BYTES,
            self.index.log_bytes / self.max_log_bytes,
        )

    def adopt(self, ref: ObjectRef, waited: Waited = NOT_YET) -> ObjectRecord:
        """Refuse an older generation; take up a newer one, with its cuts."""
        record = self._records.get(ref.object)
        if ref.generation != record.generation:
            if ref.generation < record.generation:
                raise fail(errno.ESTALE, f"object {ref.object} is at generation {record.generation}")
            self._advance(ref, record, waited)
        return record

    def describe(self, ref: ObjectRef, first: int, count: int, waited: Waited = NOT_YET) -> list[BlockInfo]:
        record = self.adopt(ref, waited)
        return self._records.span(ref.object, record, first, min(first + count, record.end_block))

    def read(self, object_id: int, blocks: Sequence[BlockInfo], waited: Waited = NOT_YET) -> memoryview:
        """The bytes, end to end and unverified, of blocks that were described with no wait since."""
        block_bytes = self.block_bytes
        extents: list[list[int]] = []
        total = end = 0
        for info in blocks:
            position = info.block * block_bytes
            if extents and position == end:
                extents[-1][1] += info.length
            else:
                extents.append([position, info.length])
            end = position + info.length
            total += info.length
        data = self.files.read(object_id, extents, total, waited.disk)
        if data is None:
            raise NotCached(object_id, [info.block for info in blocks])
        backlog = self.journal.backlogs.get(object_id)
        if backlog and backlog.patches:
            start = 0
            for info in blocks:
                if patches := backlog.patches.get(info.block):
                    overlay(data[start : start + info.length], info.block * block_bytes, patches)
                start += info.length
        return data

    def verified(self, object_id: int, info: BlockInfo, waited: Waited = NOT_YET) -> memoryview | None:
        """A block's bytes, or None if they are damaged."""
        try:
            data = self.read(object_id, (info,), waited)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            return None
        return data if checksum(data) == info.checksum else None

    def shortened(self, object_id: int, info: BlockInfo, length: int, waited: Waited) -> BlockInfo:
        data = self.verified(object_id, info, waited)
        # Damaged bytes must not earn a matching checksum; the old one fits no shorter block.
        digest = info.checksum ^ 1 if data is None else checksum(data[:length])
        return BlockInfo(info.block, length, digest, info.version)

    def damaged(self, object_id: int, blocks: Sequence[BlockInfo], waited: Waited = NOT_YET) -> list[int]:
        try:
            return [info.block for info in blocks if self.verified(object_id, info, waited) is None]
        except NotCached:
            raise NotCached(object_id, [info.block for info in blocks]) from None

    def expect(self, object_id: int, first: int, count: int) -> None:
        """Have the kernel fetch blocks whose read is waiting its turn."""
        if first + count <= self._max_blocks:
            extent = first * self.block_bytes, count * self.block_bytes
            self.files.advise(object_id, *extent, os.POSIX_FADV_WILLNEED)

    def write(
        self, ref: ObjectRef, pieces: Sequence[Piece], bulk: memoryview, waited: Waited = NOT_YET
    ) -> Written:
        """Apply all of the pieces, or none."""
        self.flushes.check()
        if self.index.held:
            raise IndexBusy
        if self.load() >= 1:
            raise JournalFull
        by_block = check_pieces(pieces, bulk, self.block_bytes, self._max_blocks)
        record = self.adopt(ref, waited)
        edit = self._plan(ref.object, record, by_block, waited)
        if edit.rows:
            if not self.space.fits(edit.growth_bytes):
                raise fail(errno.ENOSPC)
            try:
                self._apply(ref.object, record, edit, bulk)
            except OSError as error:
                if error.errno not in NO_ROOM:
                    raise
                if self.journal.freeing and not waited.checkpointer:
                    raise JournalFull from None
                raise fail(errno.ENOSPC) from None
        return Written(self.run, self.sequence)

    def delete(self, objects: Iterable[int]) -> None:
        """Raises `Unfinished` after a share of the work, if there are many rows to remove."""
        if self.index.held:
            raise IndexBusy
        wanted = list(objects)
        while wanted:
            batch = wanted
            while (held := self.index.holdings(batch, MAX_ROWS_DELETED)) is None:
                if len(batch) == 1:
                    self._shed(batch[0])
                    raise Unfinished
                batch = batch[: len(batch) // 2]
            wanted = wanted[len(batch) :]
            if held:
                self._remove(held)
                if wanted:
                    raise Unfinished

    def list_objects(self, after: int) -> list[int]:
        return self.index.objects_after(after, MAX_DESCRIBED)

    def check_survived(self, writes: Iterable[tuple[int, int]]) -> None:
        self.flushes.check()
        for run, sequence in writes:
            if sequence > (self.sequence if run == self.run else self.index.survived(run)):
                raise fail(errno.EIO, "the file server restarted and lost a write")

    def set_rebuilding(self, loss: int) -> None:
        self.commit_even_if_full(lambda: self.index.set_state(self.index.state()._replace(rebuilding=loss)))
        self.rebuilding = loss

    def rebuilt(self, loss: int) -> None:
        if loss and loss == self.rebuilding:
            self.set_rebuilding(0)
            log.info("the server has caught up")

    def commit_even_if_full(self, change: Callable[[], int | None], entries: Sequence[Entry] = ()) -> None:
        """`change` edits the index and returns by how much the bytes in use grow."""
        try:
            self._commit(change, entries)
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise
            self.space.release_reserve()
            self._commit(change, entries)
        self.on_change()

    def _commit(self, change: Callable[[], int | None], entries: Sequence[Entry]) -> None:
        """The commit point. A PATCHED entry is left for the caller to add to the journal in memory."""
        with self.index:
            used_bytes = self.space.used_bytes + (change() or 0)
            self.index.append(entries, used_bytes)
        self.space.used_bytes = used_bytes
        self.sequence += len(entries)
        for entry in entries:
            if entry.kind != PATCHED:
                self.journal.add(entry)

    def _remove(self, held: dict[int, int]) -> None:
        def remove() -> int:
            self.index.remove_objects(list(held))
            return -sum(held.values())

        numbered = enumerate(held.items(), start=self.sequence + 1)
        self.commit_even_if_full(remove, [Entry(n, gone, DELETE, 0, size) for n, (gone, size) in numbered])
        for object_id in held:
            self._records.forget(object_id)
            self.files.forget(object_id)  # or the last close, here on the loop, would do the freeing

    def _shed(self, object_id: int) -> None:
        """Cut the last rows off an object that is being deleted."""
        first = self.index.block_from_end(object_id, MAX_ROWS_DELETED)
        cut = Entry(self.sequence + 1, object_id, CUT, first * self.block_bytes)
        self.commit_even_if_full(lambda: -self.index.remove_blocks(object_id, first, INFINITY), [cut])
        self._records.forget(object_id)

    def _advance(self, ref: ObjectRef, record: ObjectRecord, waited: Waited) -> None:
        sizes = [cut.size for cut in ref.cuts if record.generation < cut.generation <= ref.generation]
        size = min(sizes, default=INFINITY)
        cuts = size < record.end_block * self.block_bytes
        end_block = -(-size // self.block_bytes)
        tail, shed_bytes = self._shortened_tail(ref.object, size, waited) if cuts else ([], 0)

        def advance() -> int:
            self.index.set_generation(ref.object, ref.generation)
            if not cuts:
                return 0
            self.index.put_blocks(ref.object, tail)
            return -shed_bytes - self.index.remove_blocks(ref.object, end_block, INFINITY)

        self.commit_even_if_full(advance, [Entry(self.sequence + 1, ref.object, CUT, size)] * cuts)
        record.generation, record.indexed = ref.generation, True
        if cuts:
            record.end_block = end_block
            record.rows.clear()

    def _shortened_tail(self, object_id: int, size: int, waited: Waited) -> tuple[list[BlockInfo], int]:
        """The new row of the block that a cut runs through, if any, and the bytes that it loses."""
        block, length = divmod(size, self.block_bytes)
        for info in self.index.blocks(object_id, block, block + 1):
            if 0 < length < info.length:
                return [self.shortened(object_id, info, length, waited)], info.length - length
        return [], 0

    def _plan(
        self, object_id: int, record: ObjectRecord, by_block: dict[int, list[Located]], waited: Waited
    ) -> WritePlan:
        within = [block for block in by_block if block < record.end_block]
        stored = self._records.scattered(object_id, record, within) if within else {}
        backlog = self.journal.backlogs.get(object_id)
        edit = WritePlan(
            object_id, self.block_bytes, backlog, lambda info: self.verified(object_id, info, waited)
        )
        try:
            for block, pieces in by_block.items():
                edit.add(block, stored.get(block), pieces)
        except NotCached:
            raise NotCached(object_id, sorted(stored)) from None
        return edit

    def _apply(self, object_id: int, record: ObjectRecord, edit: WritePlan, bulk: memoryview) -> None:
        def put() -> int:
            self.index.put_blocks(object_id, edit.rows.values())
            return edit.growth_bytes

        self.space.require_reserve()
        entries: list[Entry] = []
        sequence, payload = self.sequence, b"".join(edit.parts)
        try:
            for position, start, length in edit.placements:
                self.files.write(object_id, position, bulk[start : start + length])
                sequence += 1
                entries.append(Entry(sequence, object_id, PLACED, position, length))
            if edit.before:
                entries.append(self._patched(sequence + 1, object_id, edit, payload))
            self._commit(put, entries)
        except OSError:
            self._unplace(object_id, record, edit)
            raise
        if edit.before:
            self.journal.add_patched(entries[-1], edit.spans, payload)
        record.indexed = True
        record.end_block = max(record.end_block, max(edit.rows) + 1)
        self._records.remember(record, edit.rows)
        self.on_change()

    def _patched(self, sequence: int, object_id: int, edit: WritePlan, payload: bytes) -> Entry:
        if len(payload) <= MAX_INLINE_BYTES:
            position, patching = INLINE, Patching(edit.spans, edit.before, payload)
        else:
            position = self.data_log.append(payload)
            patching = Patching(edit.spans, edit.before, checksum=checksum(payload))
        return Entry(sequence, object_id, PATCHED, position, len(payload), encode_patching(patching))

    def _unplace(self, object_id: int, record: ObjectRecord, edit: WritePlan) -> None:
        for position, _, length in edit.placements:
            self.files.discard(object_id, position, length + -length % self.block_bytes)
        if edit.placements and not record.indexed:
            self.files.forget(object_id)
            with contextlib.suppress(OSError):
                self.files.remove(object_id)
