"""Versioned blocks of objects. Every change is one commit of the index, and nothing here waits.

No native byte that a durable row may name is changed here: that is left to `settling`.
"""

import contextlib
import errno
import logging
import os
import secrets
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pfsfuse.config.model import MIB
from pfsfuse.errors import fail
from pfsfuse.protocol.data_messages import MOST_DESCRIBED, BlockInfo, Piece, Written, checksum
from pfsfuse.protocol.ranges import INFINITY
from pfsfuse.protocol.recipe import Share
from servers.fileserver.edits import Edit, Located, check_pieces
from servers.fileserver.flushes import Flushes
from servers.fileserver.index import Index
from servers.fileserver.journal import Entry, Journal, Kind, overlay
from servers.fileserver.objects import ObjectFiles
from servers.fileserver.space import NO_ROOM, Space
from servers.fileserver.waits import Cold, Crowded, Held

log = logging.getLogger(__name__)
MOST_RECORDS = 16_384
MOST_ENTRIES = 32_768
MOST_PATCH_BYTES = 64 * MIB
MOST_LOG_BYTES = 256 * MIB
MOST_PLACED_BYTES = 2048 * MIB  # what a start may have to verify


@dataclass(slots=True)
class ObjectRecord:
    generation: int = 0
    end_block: int = 0  # no block from here on has a row
    indexed: bool = False


@dataclass(frozen=True, slots=True)
class Waited:
    """What the caller has already waited for, so that it is not asked to again."""

    disk: bool = False
    settler: bool = False


NOT_YET = Waited()
BLOCKING = Waited(disk=True, settler=True)


def random_id() -> int:
    return 1 + secrets.randbelow(INFINITY)


class Store:
    """`recovery.open_store` makes one."""

    def __init__(self, directory: Path, block_bytes: int, capacity_bytes: int | None) -> None:
        self.block_bytes = block_bytes
        self.flushes = Flushes()
        self.space = Space(directory, capacity_bytes)
        self.files = ObjectFiles(directory, self.flushes)
        self.index = Index(directory, self.flushes)
        self.journal = Journal(block_bytes)
        for entry in self.index.entries():
            self.journal.add(entry)
        self.sequence, self.space.used_bytes, self.rebuilding, _, _ = self.index.state()
        self.run = random_id()
        self.on_change: Callable[[], None] = lambda: None
        self._records: OrderedDict[int, ObjectRecord] = OrderedDict()
        self._most_blocks = self.files.largest_bytes // block_bytes
        self._most_patch_bytes = min(MOST_PATCH_BYTES, self.space.disk_bytes // 16)
        self.most_log_bytes = min(MOST_LOG_BYTES, self.space.disk_bytes // 8)

    def close(self) -> None:
        self.files.close()
        self.index.close()

    def load(self) -> float:
        """How near the nearest of the bounds on unsettled work is. Writes wait from 1 on."""
        journal = self.journal
        return max(
            journal.entries / MOST_ENTRIES,
            journal.patch_bytes / self._most_patch_bytes,
            journal.placed_bytes / MOST_PLACED_BYTES,
            self.index.log_bytes / self.most_log_bytes,
        )

    def adopt(self, share: Share, waited: Waited = NOT_YET) -> ObjectRecord:
        """Refuse an older generation; take up a newer one, with its cuts."""
        record = self._record(share.object)
        if share.generation < record.generation:
            raise fail(errno.ESTALE, f"object {share.object} is at generation {record.generation}")
        if share.generation > record.generation:
            self._advance(share, record, waited)
        return record

    def describe(self, share: Share, first: int, count: int, waited: Waited = NOT_YET) -> list[BlockInfo]:
        end = min(first + count, self.adopt(share, waited).end_block)
        return self.index.blocks(share.object, first, end) if first < end else []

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
        data, start = memoryview(bytearray(total)), 0
        for position, length in extents:
            into = data[start : start + length]
            if length and not self.files.read_into(object_id, position, into, waited.disk):
                raise Cold(object_id, [info.block for info in blocks])
            start += length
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

    def damaged(self, object_id: int, blocks: Sequence[BlockInfo], waited: Waited = NOT_YET) -> list[int]:
        try:
            return [info.block for info in blocks if self.verified(object_id, info, waited) is None]
        except Cold:
            raise Cold(object_id, [info.block for info in blocks]) from None

    def expect(self, object_id: int, first: int, count: int) -> None:
        """Have the kernel fetch blocks whose read is waiting its turn."""
        if first + count <= self._most_blocks:
            extent = first * self.block_bytes, count * self.block_bytes
            self.files.advise(object_id, *extent, os.POSIX_FADV_WILLNEED)

    def write(
        self, share: Share, pieces: Sequence[Piece], bulk: memoryview, waited: Waited = NOT_YET
    ) -> Written:
        """Apply all of the pieces, or none."""
        self.flushes.check()
        if self.index.held:
            raise Held
        if self.load() >= 1:
            raise Crowded
        by_block = check_pieces(pieces, bulk, self.block_bytes, self._most_blocks)
        record = self.adopt(share, waited)
        edit = self._plan(share.object, record, by_block, bulk, waited)
        if edit.rows:
            if not self.space.fits(edit.growth_bytes):
                raise fail(errno.ENOSPC)
            try:
                self._apply(share.object, record, edit, bulk)
            except OSError as error:
                if error.errno not in NO_ROOM:
                    raise
                if self.journal.freeing and not waited.settler:
                    raise Crowded from None
                raise fail(errno.ENOSPC) from None
        return Written(self.run, self.sequence)

    def delete(self, objects: Iterable[int]) -> None:
        known = [object_id for object_id in set(objects) if self._record(object_id).indexed]
        if not known:
            return

        def remove() -> int:
            for object_id in known:
                self.index.remove_object(object_id)
            return -sum(self.index.remove_blocks(object_id, 0, INFINITY) for object_id in known)

        entries = [Entry(self.sequence + n, gone, Kind.DELETE) for n, gone in enumerate(known, start=1)]
        self.commit_even_if_full(remove, entries)
        for object_id in known:
            self._records.pop(object_id, None)
            self.files.forget(object_id)  # or the last close, here on the loop, would do the freeing

    def list_objects(self, after: int) -> list[int]:
        return self.index.objects_after(after, MOST_DESCRIBED)

    def check_survived(self, writes: Iterable[tuple[int, int]]) -> None:
        self.flushes.check()
        for run, sequence in writes:
            if sequence > (self.sequence if run == self.run else self.index.survived(run)):
                raise fail(errno.EIO, "the file server restarted and lost a write")

    def rebuilt(self, loss: int) -> None:
        if loss and loss == self.rebuilding:
            self.commit_even_if_full(lambda: self.index.set_state(self.index.state()._replace(rebuilding=0)))
            self.rebuilding = 0
            log.info("the server has caught up")

    def commit_even_if_full(self, change: Callable[[], int | None], entries: Sequence[Entry] = ()) -> None:
        try:
            self._commit(change, entries)
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise
            self.space.release_reserve()
            self._commit(change, entries)

    def _commit(self, change: Callable[[], int | None], entries: Sequence[Entry]) -> None:
        """The commit point. `change` edits the index and returns by how much the bytes in use grow."""
        with self.index:
            used_bytes = self.space.used_bytes + (change() or 0)
            self.index.append(entries, used_bytes)
        self.space.used_bytes = used_bytes
        self.sequence += len(entries)
        for entry in entries:
            self.journal.add(entry)
        self.on_change()

    def _record(self, object_id: int) -> ObjectRecord:
        record = self._records.get(object_id)
        if record is not None:
            self._records.move_to_end(object_id)
            return record
        generation = self.index.generation(object_id)
        if generation is None:
            record = ObjectRecord()
        else:
            record = ObjectRecord(generation, self.index.end_block(object_id), indexed=True)
        if len(self._records) >= MOST_RECORDS:
            self._records.popitem(last=False)
        self._records[object_id] = record
        return record

    def _advance(self, share: Share, record: ObjectRecord, waited: Waited) -> None:
        sizes = [cut.size for cut in share.cuts if record.generation < cut.generation <= share.generation]
        size = min(sizes, default=INFINITY)
        cuts = size < record.end_block * self.block_bytes
        end_block = -(-size // self.block_bytes)
        tail, shed_bytes = self._shortened_tail(share.object, size, waited) if cuts else ([], 0)

        def advance() -> int:
            self.index.set_generation(share.object, share.generation)
            if not cuts:
                return 0
            self.index.put_blocks(share.object, tail)
            return -shed_bytes - self.index.remove_blocks(share.object, end_block, INFINITY)

        self.commit_even_if_full(advance, [Entry(self.sequence + 1, share.object, Kind.CUT, size)] * cuts)
        record.generation, record.indexed = share.generation, True
        record.end_block = min(record.end_block, end_block)

    def _shortened_tail(self, object_id: int, size: int, waited: Waited) -> tuple[list[BlockInfo], int]:
        """The new row of the block that a cut runs through, if any, and the bytes that it loses."""
        block, length = divmod(size, self.block_bytes)
        for info in self.index.blocks(object_id, block, block + 1):
            if 0 < length < info.length:
                data = self.verified(object_id, info, waited)
                # Damaged bytes must not earn a matching checksum; the old one fits no shorter block.
                digest = info.checksum ^ 1 if data is None else checksum(data[:length])
                return [BlockInfo(block, length, digest, info.version)], info.length - length
        return [], 0

    def _plan(
        self,
        object_id: int,
        record: ObjectRecord,
        by_block: dict[int, list[Located]],
        bulk: memoryview,
        waited: Waited,
    ) -> Edit:
        stored = self._rows(object_id, [block for block in by_block if block < record.end_block])
        backlog = self.journal.backlogs.get(object_id)
        edit = Edit(
            object_id,
            self.block_bytes,
            bulk,
            self.sequence,
            backlog,
            lambda info: self.verified(object_id, info, waited),
        )
        try:
            for block, pieces in by_block.items():
                edit.add(block, stored.get(block), pieces)
        except Cold:
            raise Cold(object_id, sorted(stored)) from None
        return edit

    def _rows(self, object_id: int, blocks: list[int]) -> dict[int, BlockInfo]:
        if not blocks:
            return {}
        first, end = min(blocks), max(blocks) + 1
        spans = [(first, end)] if end - first == len(blocks) else [(block, block + 1) for block in blocks]
        return {info.block: info for span in spans for info in self.index.blocks(object_id, *span)}

    def _apply(self, object_id: int, record: ObjectRecord, edit: Edit, bulk: memoryview) -> None:
        def put() -> int:
            if not record.indexed:
                self.index.set_generation(object_id, record.generation)
            self.index.put_blocks(object_id, edit.rows)
            return edit.growth_bytes

        self.space.require_reserve()
        try:
            for position, start, length in edit.placements:
                self.files.write(object_id, position, bulk[start : start + length])
            self._commit(put, edit.finish())
        except OSError:
            self._unplace(object_id, record, edit)
            raise
        record.indexed = True
        record.end_block = max(record.end_block, max([row.block for row in edit.rows]) + 1)

    def _unplace(self, object_id: int, record: ObjectRecord, edit: Edit) -> None:
        for position, _, length in edit.placements:
            self.files.discard(object_id, position, length + -length % self.block_bytes)
        if edit.placements and not record.indexed:
            self.files.forget(object_id)
            with contextlib.suppress(OSError):
                self.files.remove(object_id)
