"""Versioned blocks of objects: reading, writing, truncating and deleting them, without ever waiting."""

import contextlib
import errno
import logging
import os
import secrets
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from pfsfuse.config.model import MIB
from pfsfuse.errors import fail
from pfsfuse.protocol.messages.data import MAX_DESCRIBED, BlockInfo, Piece, Written, checksum
from pfsfuse.protocol.ranges import INFINITY
from pfsfuse.protocol.recipe import ObjectRef
from pfsfuse.rpc.file_span import FileSpan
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
from pfsfuse.servers.fileserver.store.intake import Intake
from pfsfuse.servers.fileserver.store.objects import ObjectFiles
from pfsfuse.servers.fileserver.store.space import NO_ROOM, Space
from pfsfuse.servers.fileserver.store.would_block import IndexBusy, JournalFull, NotCached, Unfinished
from pfsfuse.servers.fileserver.store.write_plan import Located, WritePlan, check_pieces

log = logging.getLogger(__name__)
MAX_INLINE_BYTES = 16 << 10  # in the index, where a Sync finds them with one fsync and not two
MAX_PACKED_BYTES = 32 << 10  # an object whose first write is larger gets a native file
MIN_VACUUM_BYTES = 256 << 10  # less unused room in the index is not worth giving back
MIN_SPAN_BYTES = 128 << 10  # fewer are cheaper to copy
MAX_ROWS_DELETED = 4096  # in one turn of the loop
MIN_ROWS_DELETED = 64  # likewise, on a full disk
DELETION_BYTES = 16 << 10  # of write-ahead log that removing a packed row may take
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
    """One file server's data. `recovery.open_store` makes it, and only the event loop calls it.

    Every change is atomic: it is one commit of the index, or one record of the intake log, and takes the
    next sequence number. No method waits. One that would raises a `Wait` and can be called again, which
    `Checkpointer.retry_until_done` does. Native bytes that a durable row may name are never changed here:
    a change to them becomes a journal entry, which a `CheckpointPass` applies later.
    """

    def __init__(self, directory: Path, block_bytes: int, capacity_bytes: int | None) -> None:
        self.block_bytes = block_bytes
        self.fsync_errors = FsyncErrors()
        self.space = Space(directory, capacity_bytes)
        self.write_error = ""  # why the disk refused the last write, if not for lack of room
        with contextlib.ExitStack() as opened:
            self.files = opened.enter_context(closing(ObjectFiles(directory, self.fsync_errors)))
            # Before the index, which syncs the directory.
            self.data_log = opened.enter_context(closing(DataLog(directory, self.fsync_errors)))
            # The reserve must be able to take it, with room to spare for deletions.
            self.intake = opened.enter_context(closing(Intake(directory, self.space.reserve_bytes // 8)))
            self.index = opened.enter_context(closing(Index(directory, self.fsync_errors)))
            state = self.index.state()
            self.intake.recover(self.index.last_run(), state.sequence)
            self._opened = opened.pop_all()
        self.journal = Journal(block_bytes)
        self.rebuilding, self.data_log.synced = state.rebuilding, state.synced
        self.sequence = state.sequence + len(self.intake.objects)
        self.space.used_bytes = state.used_bytes + sum(
            info.length for info, _ in self.intake.objects.values()
        )
        self.run = random_id()
        self.on_change: Callable[[], None] = lambda: None
        self._records = IndexCache(self.index, max(self.intake.objects, default=-1))
        # After a full block, more tend to come.
        self._max_packed_bytes = min(MAX_PACKED_BYTES, block_bytes - 1)
        self._max_blocks = self.files.largest_bytes // block_bytes
        self._max_patch_bytes = min(MAX_PATCH_BYTES, self.space.disk_bytes // 16)
        self.max_log_bytes = min(MAX_LOG_BYTES, self.space.disk_bytes // 8)

    def close(self) -> None:
        self._opened.close()

    def forget_cached_rows(self) -> None:
        """For recovery, which edits the index directly."""
        self._records = IndexCache(self.index, max(self.intake.objects, default=-1))

    def load(self) -> float:
        """How near the nearest of the bounds on work in the journal is. Writes wait from 1 on."""
        journal = self.journal
        return max(
            journal.entries / MAX_ENTRIES,
            journal.patch_bytes / self._max_patch_bytes,
            journal.placed_bytes / MAX_PLACED_BYTES,
            self.index.log_bytes / self.max_log_bytes,
        )

    def adopt(self, ref: ObjectRef, waited: Waited = NOT_YET) -> ObjectRecord:
        """Refuse an older generation; take up a newer one, with its cuts."""
        if ref.object in self.intake.objects:
            self.commit_intake()
        record = self._records.get(ref.object)
        if ref.generation != record.generation:
            if ref.generation < record.generation:
                raise fail(errno.ESTALE, f"object {ref.object} is at generation {record.generation}")
            self._advance(ref, record, waited)
        return record

    def describe(self, ref: ObjectRef, first: int, count: int, waited: Waited = NOT_YET) -> list[BlockInfo]:
        if not ref.generation and (uncommitted := self.intake.objects.get(ref.object)):
            return [] if first else [uncommitted[0]]
        record = self.adopt(ref, waited)
        return self._records.span(ref.object, record, first, min(first + count, record.end_block))

    def read(self, object_id: int, blocks: Sequence[BlockInfo], waited: Waited = NOT_YET) -> memoryview:
        """The bytes, end to end and unverified, of blocks that were described with no wait since."""
        if blocks and not blocks[0].block and (packed := self._packed_bytes(object_id)) is not None:
            length = blocks[0].length
            head = packed[:length].ljust(length, b"\0")
            return memoryview(head + self.read(object_id, blocks[1:], waited) if len(blocks) > 1 else head)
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

    def span(self, object_id: int, blocks: Sequence[BlockInfo]) -> FileSpan | None:
        """Like `read`, without a copy. None unless the native file has the bytes end to end, in memory."""
        first, length = blocks[0].block, sum([info.length for info in blocks])
        if (
            length < MIN_SPAN_BYTES
            or length != (blocks[-1].block - first) * self.block_bytes + blocks[-1].length
        ):
            return None
        backlog = self.journal.backlogs.get(object_id)
        if (backlog and backlog.patches) or (not first and self._records.get(object_id).packed):
            return None
        return self.files.span(object_id, first * self.block_bytes, length)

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
        self.fsync_errors.check()
        if self.index.held:
            raise IndexBusy
        if self.load() >= 1:
            raise JournalFull
        by_block = check_pieces(pieces, bulk, self.block_bytes, self._max_blocks)
        try:
            if self._is_small(pieces) and not ref.generation and self._is_new(ref.object):
                self._take_in(ref.object, pieces[0], bulk)
            else:
                record = self.adopt(ref, waited)
                packs = record.packed or (
                    not record.end_block
                    and self._is_small(pieces)
                    and ref.object not in self.journal.backlogs
                )
                plan = self._plan(ref.object, record, by_block, packs, waited)
                if plan.rows:
                    self._apply(ref.object, record, plan, bulk)
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise
            if not waited.checkpointer and self.space.fits(len(bulk)) and self._is_freeing():
                raise JournalFull from None
            raise fail(errno.ENOSPC) from None
        return Written(self.run, self.sequence)

    def commit_intake(self) -> None:
        """Every commit does this on its way."""
        if self.intake.objects:
            self.commit_even_if_full(lambda: 0)

    def delete(self, objects: Iterable[int]) -> None:
        """Raises `Unfinished` after a part of the work, if there are many rows to remove."""
        if self.index.held:
            raise IndexBusy
        wanted = list(objects)
        if not self.intake.objects.keys().isdisjoint(wanted):
            self.commit_intake()
        max_rows = min(
            MAX_ROWS_DELETED, max(self.space.native_free_bytes() // DELETION_BYTES, MIN_ROWS_DELETED)
        )
        while wanted:
            batch = wanted
            while (held := self.index.holdings(batch, max_rows)) is None:
                if len(batch) == 1:
                    self._shrink(batch[0], max_rows)
                    raise Unfinished
                batch = batch[: len(batch) // 2]
            wanted = wanted[len(batch) :]
            if held:
                try:
                    self._remove(held)
                except OSError as error:
                    if error.errno in NO_ROOM and self.index.log_bytes:
                        raise JournalFull from None  # a pass empties the write-ahead log
                    raise
                if wanted:
                    raise Unfinished

    def list_objects(self, after: int) -> list[int]:
        self.commit_intake()
        return self.index.objects_after(after, MAX_DESCRIBED)

    def check_survived(self, writes: Iterable[tuple[int, int]]) -> None:
        self.fsync_errors.check()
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

    def commit_even_if_full(
        self, change: Callable[[], int | None], entries: Sequence[Entry] = (), numbered: bool = False
    ) -> None:
        """Like `_commit`, but it gives up the reserve if it must."""
        try:
            self._commit(change, entries, numbered)
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise
            self.space.release_reserve()
            self._commit(change, entries, numbered)
        self.on_change()

    def _commit(self, change: Callable[[], int | None], entries: Sequence[Entry], numbered: bool) -> None:
        """The commit point. `change` edits the index and returns by how much the bytes in use grow.

        Each entry takes a sequence number; a `numbered` change takes one even if it has no entry. A PATCHED
        entry is left for the caller to add to the journal in memory.
        """
        index, taken_in = self.index, self.intake.objects
        sequence = self.sequence + (len(entries) or numbered)
        with index:
            if taken_in:
                index.put_packed(taken_in)
                index.set_totals(self.sequence, self.space.used_bytes)
            used_bytes = self.space.used_bytes + (change() or 0)
            if entries:
                index.append(entries, used_bytes)
            elif numbered:
                index.set_totals(sequence, used_bytes)
        self.space.used_bytes, self.sequence = used_bytes, sequence
        for entry in entries:
            if entry.kind != PATCHED:
                self.journal.add(entry)
        if taken_in:
            self.intake.clear()
            self._preallocate_index()

    def _preallocate_index(self) -> None:
        """The commit is made, so a failure here must not fail it."""
        try:
            self.index.preallocate()
        except OSError as error:
            if error.errno in NO_ROOM:
                with contextlib.suppress(OSError):
                    self.space.release_reserve()
                    self.index.preallocate()

    def _is_small(self, pieces: Sequence[Piece]) -> bool:
        if len(pieces) != 1:
            return False
        (piece,) = pieces
        return piece.whole and not piece.block and 0 < piece.length <= self._max_packed_bytes

    def _is_new(self, object_id: int) -> bool:
        if object_id in self.intake.objects or object_id in self.journal.backlogs:
            return False
        return self._records.is_new(object_id)

    def _is_freeing(self) -> bool:
        """Whether the next checkpoint pass will give room back to the disk."""
        return bool(self.journal.freeing) or self.index.unused_bytes() >= MIN_VACUUM_BYTES

    def _packed_bytes(self, object_id: int) -> bytes | None:
        if uncommitted := self.intake.objects.get(object_id):
            return uncommitted[1]
        return self.index.packed_bytes(object_id) if self._records.get(object_id).packed else None

    def _take_in(self, object_id: int, piece: Piece, bulk: memoryview) -> None:
        """Write a new small object."""
        if self.intake.is_full:
            self.commit_intake()
        self.space.require(piece.length)
        info = BlockInfo(0, piece.length, piece.checksum, piece.version)
        try:
            self.intake.append(self.run, self.sequence + 1, object_id, info, bytes(bulk))
        except OSError as error:
            self._note_refusal(error)
            raise
        self.sequence += 1
        self.space.used_bytes += piece.length
        self.write_error = ""
        self.on_change()

    def _note_refusal(self, error: OSError) -> None:
        if error.errno not in (*NO_ROOM, errno.EFBIG):
            self.write_error = f"the file server's last write to its disk failed: {error.strerror}"

    def _remove(self, held: dict[int, int]) -> None:
        """An object that was only ever packed leaves nothing for a checkpoint pass to do."""

        def remove() -> int:
            self.index.remove_objects(list(held))
            return -sum(held.values())

        native = [one for one in held if one in self.journal.backlogs or self.files.exists(one)]
        entries = [Entry(n, one, DELETE, 0, held[one]) for n, one in enumerate(native, self.sequence + 1)]
        self.commit_even_if_full(remove, entries, numbered=True)
        for object_id in held:
            self._records.forget(object_id)
            self.files.forget(object_id)  # or the last close, here on the loop, would do the freeing

    def _shrink(self, object_id: int, rows: int) -> None:
        """Cut the last rows off an object that is being deleted."""
        first = self.index.block_from_end(object_id, rows)
        cut = Entry(self.sequence + 1, object_id, CUT, first * self.block_bytes)
        self.commit_even_if_full(lambda: -self.index.remove_blocks(object_id, first, INFINITY), [cut])
        self._records.forget(object_id)

    def _advance(self, ref: ObjectRef, record: ObjectRecord, waited: Waited) -> None:
        sizes = [cut.size for cut in ref.cuts if record.generation < cut.generation <= ref.generation]
        size = min(sizes, default=INFINITY)
        cuts = size < record.end_block * self.block_bytes
        end_block = -(-size // self.block_bytes)
        tail, lost_bytes = self._shortened_tail(ref.object, size, waited) if cuts else ([], 0)

        def advance() -> int:
            self.index.set_generation(ref.object, ref.generation)
            if not cuts:
                return 0
            self.index.put_blocks(ref.object, tail)
            if record.packed and size < self.block_bytes:
                self.index.truncate_packed(ref.object, size)
            return -lost_bytes - self.index.remove_blocks(ref.object, end_block, INFINITY)

        self.commit_even_if_full(advance, [Entry(self.sequence + 1, ref.object, CUT, size)] * cuts)
        record.generation, record.indexed = ref.generation, True
        if cuts:
            record.end_block, record.packed = end_block, record.packed and size > 0
            record.rows.clear()

    def _shortened_tail(self, object_id: int, size: int, waited: Waited) -> tuple[list[BlockInfo], int]:
        """The new row of the block that a cut runs through, if any, and the bytes that it loses."""
        block, length = divmod(size, self.block_bytes)
        for info in self.index.blocks(object_id, block, block + 1):
            if 0 < length < info.length:
                return [self.shortened(object_id, info, length, waited)], info.length - length
        return [], 0

    def _plan(
        self,
        object_id: int,
        record: ObjectRecord,
        by_block: dict[int, list[Located]],
        packs: bool,
        waited: Waited,
    ) -> WritePlan:
        within = [block for block in by_block if block < record.end_block]
        stored = self._records.scattered(object_id, record, within) if within else {}
        backlog = self.journal.backlogs.get(object_id)
        plan = WritePlan(
            object_id, self.block_bytes, backlog, lambda info: self.verified(object_id, info, waited), packs
        )
        try:
            for block, pieces in by_block.items():
                plan.add(block, stored.get(block), pieces)
        except NotCached:
            raise NotCached(object_id, sorted(stored)) from None
        return plan

    def _apply(self, object_id: int, record: ObjectRecord, plan: WritePlan, bulk: memoryview) -> None:
        def put() -> int:
            self.index.put_blocks(object_id, plan.rows.values())
            if plan.packed is not None:
                self.index.put_packed({object_id: (plan.rows[0], plan.packed)})
            return plan.growth_bytes

        self.space.require(plan.growth_bytes)
        entries: list[Entry] = []
        sequence, payload = self.sequence, b"".join(plan.parts)
        try:
            for position, start, length in plan.placements:
                self.files.write(object_id, position, bulk[start : start + length])
                sequence += 1
                entries.append(Entry(sequence, object_id, PLACED, position, length))
            if plan.before:
                entries.append(self._patched(sequence + 1, object_id, plan, payload))
            self._commit(put, entries, numbered=True)
        except OSError as error:
            self._note_refusal(error)
            self._unplace(object_id, record, plan)
            raise
        if plan.before:
            self.journal.add_patched(entries[-1], plan.spans, payload)
        if plan.packed is not None:
            record.packed = True
            self._preallocate_index()
        record.indexed, self.write_error = True, ""
        record.end_block = max(record.end_block, max(plan.rows) + 1)
        self._records.remember(record, plan.rows)
        self.on_change()

    def _patched(self, sequence: int, object_id: int, plan: WritePlan, payload: bytes) -> Entry:
        if len(payload) <= MAX_INLINE_BYTES:
            position, patching = INLINE, Patching(plan.spans, plan.before, payload)
        else:
            position = self.data_log.append(payload)
            patching = Patching(plan.spans, plan.before, checksum=checksum(payload))
        return Entry(sequence, object_id, PATCHED, position, len(payload), encode_patching(patching))

    def _unplace(self, object_id: int, record: ObjectRecord, plan: WritePlan) -> None:
        for position, _, length in plan.placements:
            self.files.discard(object_id, position, length + -length % self.block_bytes)
        if plan.placements and not record.indexed:
            self.files.forget(object_id)
            with contextlib.suppress(OSError):
                self.files.remove(object_id)
