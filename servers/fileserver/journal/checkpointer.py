"""Runs the store's blocking work: applies the journal, serves fsync, and retries calls that would block."""

import contextlib
import errno
import logging
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import trio
from trio import to_thread

from pfsfuse.config.model import MIB
from pfsfuse.errors import fail
from pfsfuse.servers.fileserver.journal.checkpoint import CheckpointPass, Flush
from pfsfuse.servers.fileserver.journal.recovery import record_failure
from pfsfuse.servers.fileserver.store.space import NO_ROOM
from pfsfuse.servers.fileserver.store.store import MIN_VACUUM_BYTES, NOT_YET, Store, Waited
from pfsfuse.servers.fileserver.store.would_block import IndexBusy, JournalFull, NotCached, Unfinished, Wait

log = logging.getLogger(__name__)
PASS_EVERY_S = 3.0
FREE_AFTER_S = 0.1  # lets cuts and large deletions share their fsyncs
DELETIONS_PAUSED_S = 1.0  # until then an `rm -r` may be running, and unlinking would compete with it
MAX_PASSES_SPARED = 10
HURRY_AT_LOAD = 0.5
RESTART_LOG_AT = 0.25  # of the log's bound
SHRINK_LOG_ABOVE_BYTES = MIB
VACUUM_STEP_BYTES = MIB  # writes wait while this much is moved
MAX_VACUUM_BYTES = 128 * MIB  # in one pass
WRITE_BACK_BYTES = 4 * MIB
LOG_WRITE_BACK_BYTES = MIB // 2
FLUSH_STREAM_BYTES = 16 * MIB
EARLY_WRITE_BYTES = MIB // 4
READ_THREADS = 8
SYNC_THREADS = 8
T = TypeVar("T")


class _Streams:
    """The objects that got large writes, handed over each time those add up to `batch_bytes`."""

    def __init__(self, batch_bytes: int) -> None:
        self._batch_bytes = batch_bytes
        self._objects: set[int] = set()
        self._bytes = 0
        self._due = trio.Event()

    def add(self, object_id: int, count: int) -> None:
        self._objects.add(object_id)
        self._bytes += count
        if self._bytes >= self._batch_bytes:
            self.hand_over()

    def hand_over(self) -> None:
        self._due.set()

    async def take(self) -> set[int]:
        await self._due.wait()
        objects, self._objects, self._bytes, self._due = self._objects, set(), 0, trio.Event()
        return objects


class Checkpointer:
    """The one task that runs checkpoint passes, and the threads that wait for the disk on the store's behalf.

    A pass runs `PASS_EVERY_S` after a change, and sooner when the journal is half full or space is to be
    freed. After it, the index's write-ahead log and unused pages are given back if that is worth it. An
    idle server runs no timer. Handlers call `retry_until_done`, `sync` and `flush_index`, on the loop.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._changed = trio.Event()
        self._alarm = trio.CancelScope()
        self._hurried = False
        self._pass_over = trio.Event()
        self._released = trio.Event()
        self._pass_error: OSError | None = None  # of the last pass
        self._log_grew = False
        self._passed_sequence = store.sequence  # when the last pass began
        self._deletions = self._passes_spared = 0
        self._deleting_until = 0.0
        self._to_write_back, self._to_flush = _Streams(WRITE_BACK_BYTES), _Streams(FLUSH_STREAM_BYTES)
        self._readers = trio.CapacityLimiter(READ_THREADS)
        self._syncers = trio.CapacityLimiter(SYNC_THREADS)
        store.on_change = self._note_change

    @property
    def stalled_by(self) -> str:
        """Why writes fail, if the journal is full and cannot be applied for another reason than room."""
        error = self._pass_error
        if error and error.errno not in NO_ROOM and self._store.load() >= 1:
            return f"the file server cannot apply its journal: {error.strerror}"
        return ""

    async def run(self) -> None:
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._write_back)
                nursery.start_soon(self._flush_streams)
                await self._run_passes()
        finally:
            self._store.on_change = lambda: None

    async def retry_until_done(self, call: Callable[[Waited], T], wait: Wait | None = None) -> T:
        """Call the store, waiting for whatever it asks, beginning with `wait`."""
        waited = NOT_YET
        while True:
            if isinstance(wait, NotCached):
                size = self._store.block_bytes
                extents = [(block * size, size) for block in wait.blocks]
                await to_thread.run_sync(self._store.files.warm, wait.object, extents, limiter=self._readers)
                waited = replace(waited, disk=True)
            elif isinstance(wait, IndexBusy):
                await self._await_index()
            elif isinstance(wait, Unfinished):
                await trio.lowlevel.checkpoint()
            elif isinstance(wait, JournalFull):
                if waited.checkpointer and (failure := self._pass_error):  # waiting longer would not help
                    raise fail(errno.ENOSPC if failure.errno in NO_ROOM else errno.EIO)
                await self._await_pass()
                waited = replace(waited, checkpointer=True)
            try:
                return call(waited)
            except Wait as again:
                wait = again

    async def sync(self, flush: Flush) -> None:
        try:
            await self._flush(flush)
            await self.flush_index()
        except OSError:
            self._hurry()
            raise

    async def _flush(self, flush: Flush) -> None:
        if flush.needed:
            await to_thread.run_sync(flush.run, limiter=self._syncers)
            await self._await_index()
            flush.finish()

    async def flush_index(self) -> None:
        index = self._store.index
        if self._store.intake.objects:
            await self._await_index()
            self._store.commit_intake()
        if index.durable_commits < index.commits:
            await to_thread.run_sync(index.flush, index.commits, limiter=self._syncers)
        self._store.fsync_errors.check()

    def wrote(self, object_id: int, count: int) -> None:
        """Send a stream's bytes to the disk as they come, so that its Sync has little left to do."""
        if count >= EARLY_WRITE_BYTES:
            self._to_write_back.add(object_id, count)
            self._to_flush.add(object_id, count)
        elif self._store.data_log.unstarted_bytes >= LOG_WRITE_BACK_BYTES:  # many small overwrites
            self._to_write_back.hand_over()

    async def _write_back(self) -> None:
        while True:
            await to_thread.run_sync(self._start_write_back, await self._to_write_back.take())

    def _start_write_back(self, objects: set[int]) -> None:
        self._store.data_log.start_write_back()
        self._store.files.start_write_back(objects)

    async def _flush_streams(self) -> None:
        """Write-back reaches only the disk's cache, and emptying a large one can take as long again."""
        while True:
            flush = Flush(self._store, await self._to_flush.take())
            with contextlib.suppress(OSError):  # a failed fsync is remembered; anything else is tried again
                await self._flush(flush)

    def _note_change(self) -> None:
        self._changed.set()
        journal = self._store.journal
        if journal.deletions != self._deletions:
            self._deletions, self._deleting_until = (
                journal.deletions,
                trio.current_time() + DELETIONS_PAUSED_S,
            )
        if self._store.load() >= HURRY_AT_LOAD and not self._pass_error:
            self._hurry()
        elif journal.urgent:
            self._alarm.deadline = min(self._alarm.deadline, trio.current_time() + FREE_AFTER_S)

    def _hurry(self) -> None:
        self._hurried = True
        self._changed.set()
        self._alarm.cancel()

    async def _await_pass(self) -> None:
        self._hurry()
        await self._pass_over.wait()
        if self._store.journal.freeing:  # the pass that ended may have begun before the deletion
            self._hurry()
            await self._pass_over.wait()

    async def _await_index(self) -> None:
        while self._store.index.held:
            await self._released.wait()

    async def _run_passes(self) -> None:
        store = self._store
        if store.journal.entries or store.index.unused_bytes() >= MIN_VACUUM_BYTES:
            self._changed.set()
        while not store.fsync_errors.failure:
            await self._changed.wait()
            due_at = trio.current_time() + PASS_EVERY_S
            while await self._sleep_until(due_at):
                await self._pass(freeing_only=True, spare_deleted=True)
            spare = self._may_spare_deleted()
            self._passes_spared = self._passes_spared + 1 if spare else 0
            self._changed, self._hurried = trio.Event(), False
            await self._pass(freeing_only=False, spare_deleted=spare)
            is_unflushed = store.index.durable_commits < store.index.commits
            if store.journal.entries or store.intake.objects or is_unflushed:
                self._changed.set()
            if not self._pass_error and store.load() >= HURRY_AT_LOAD:
                self._hurry()
        record_failure(store)
        self._pass_over.set()

    def _may_spare_deleted(self) -> bool:
        pressed = self._hurried or not self._store.space.reserved or self._passes_spared >= MAX_PASSES_SPARED
        return not pressed and trio.current_time() < self._deleting_until

    async def _sleep_until(self, due_at: float) -> bool:
        """Returns whether it woke early only to free space."""
        self._alarm = trio.CancelScope(deadline=due_at)
        if self._store.journal.urgent and not self._pass_error:
            self._alarm.deadline = min(due_at, trio.current_time() + FREE_AFTER_S)
        if not self._hurried:
            with self._alarm:
                await trio.sleep_forever()
        return not self._hurried and trio.current_time() < due_at

    async def _pass(self, freeing_only: bool, spare_deleted: bool) -> None:
        store = self._store
        idle = not store.journal.entries and store.sequence == self._passed_sequence
        self._passed_sequence = store.sequence
        if not idle:
            self._changed.set()  # a later pass, which finds the server idle, gives space back
        try:
            job = CheckpointPass(store, freeing_only, spare_deleted)
            await to_thread.run_sync(job.run)
            job.finish()
            await self._trim_logs(idle)
            await self._vacuum(idle)
            failure = job.error
        except OSError as error:
            failure = error
            if error.errno in NO_ROOM and store.index.log_bytes:
                with contextlib.suppress(OSError):  # so that commits use the room which the log already has
                    await self._restart_log(shrink=False)
        if failure and not self._pass_error and not store.fsync_errors.failure:
            log.warning("cannot apply the journal, and will try again: %s", failure.strerror)
        if not freeing_only or failure:
            self._pass_error = failure
        if not freeing_only:
            self._pass_over.set()
            self._pass_over = trio.Event()

    async def _trim_logs(self, idle: bool) -> None:
        """A busy server reuses its logs' files; an idle one gives their space back."""
        store, index = self._store, self._store.index
        self._log_grew |= index.log_bytes > SHRINK_LOG_ABOVE_BYTES
        shrink = idle and self._log_grew and store.space.reserved
        short = not store.space.reserved and index.log_bytes
        if (idle or not store.space.reserved) and store.data_log.can_shrink():
            await self._holding_index(store.data_log.shrink)
        if not (shrink or short or index.log_bytes > RESTART_LOG_AT * store.max_log_bytes):
            return
        await self._restart_log(shrink)

    async def _vacuum(self, idle: bool) -> None:
        """Give back the index's unused pages. A busy server keeps some, since it will fill them again."""
        store, index = self._store, self._store.index
        unused_bytes = index.unused_bytes()
        if unused_bytes < MIN_VACUUM_BYTES:
            return
        is_short = unused_bytes > store.space.figures()[1]
        if not (idle or is_short or unused_bytes > max(MAX_VACUUM_BYTES, index.total_bytes() // 4)):
            return
        for _ in range(0, min(unused_bytes, MAX_VACUUM_BYTES), VACUUM_STEP_BYTES):
            await self._holding_index(lambda: index.vacuum(VACUUM_STEP_BYTES))
            if is_short:  # the log has no room to grow
                await self._restart_log(shrink=False)
        await self._restart_log(shrink=store.space.reserved)
        if index.unused_bytes() >= MIN_VACUUM_BYTES:
            self._changed.set()

    async def _restart_log(self, shrink: bool) -> None:
        store, index = self._store, self._store.index
        await to_thread.run_sync(index.copy_log)
        await self._holding_index(lambda: index.restart_log(shrink))
        self._log_grew &= not shrink
        if not store.space.reserved:
            with contextlib.suppress(OSError):
                store.space.restore_reserve()

    async def _holding_index(self, job: Callable[[], None]) -> None:
        index = self._store.index
        index.held, self._released = True, trio.Event()
        try:
            await to_thread.run_sync(job)
        finally:
            index.held = False
            self._released.set()
