"""Making changes durable. Create a job on the loop, call `run` in a thread, then `finish` on the loop.

The order of the steps in each `run` is what makes a power cut safe.
"""

import contextlib
import os
from collections.abc import Iterable
from dataclasses import dataclass

from pfsfuse.servers.fileserver.journal.journal import DELETE, Backlog, Patch
from pfsfuse.servers.fileserver.store.objects import MAX_BUFFERS, write_run, write_zeros
from pfsfuse.servers.fileserver.store.space import NO_ROOM
from pfsfuse.servers.fileserver.store.store import Store


class Flush:
    """Puts placed blocks and logged payloads on disk. Flushing the index then completes a Sync."""

    def __init__(self, store: Store, objects: Iterable[int]) -> None:
        self._store, self._up_to = store, store.sequence
        backlogs = store.journal.backlogs
        pending = {one: backlogs[one] for one in objects if one in backlogs}
        self._placed = [one for one, backlog in pending.items() if backlog.placed]
        self._logged = _need_data_log(store, pending.values())
        self.needed = self._logged or bool(self._placed)

    def run(self) -> None:
        if self._logged:
            self._store.data_log.flush()
        self._store.files.flush(self._placed)

    def finish(self) -> None:
        _clear(self._store, self._placed, self._up_to, self._logged, placed_only=True)


@dataclass(slots=True)
class _Work:
    """What one native file needs: first the freeing, then every patch that still shows."""

    object: int
    delete: bool
    size: int | None
    patches: list[Patch]

    @classmethod
    def of(cls, object_id: int, backlog: Backlog) -> "_Work":
        work = cls(object_id, False, None, [])
        for cut in backlog.cuts:
            work.delete |= cut.kind == DELETE
            work.size = cut.position if work.size is None else min(work.size, cut.position)
        for block in sorted(backlog.patches):
            work.patches += backlog.patches[block]
        return work


class CheckpointPass:
    """Applies the journal to the native files, and clears it. One runs at a time.

    With `freeing_only` it attends only to objects that were cut or deleted. With `spare_deleted` it leaves
    small deleted ones for later.
    """

    def __init__(self, store: Store, freeing_only: bool = False, spare_deleted: bool = False) -> None:
        self.error: OSError | None = None  # why the intake, or some object's entries, had to stay
        try:
            store.commit_intake()
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise
            self.error = error  # go on, since this pass may be what makes room
        self._store, self._up_to, self._commits = store, store.sequence, store.index.commits
        due = {
            object_id: backlog
            for object_id, backlog in store.journal.backlogs.items()
            if (backlog.cuts or not freeing_only) and not (spare_deleted and backlog.only_frees_little())
        }
        self._logged = _need_data_log(store, due.values())
        self._retired = store.data_log.retire(store.journal.log_positions())
        self._work = [_Work.of(object_id, backlog) for object_id, backlog in due.items()]
        self._work.sort(key=lambda work: work.size is None)  # on a full disk, patches need the freed room

    def run(self) -> None:
        if self._logged:
            self._store.data_log.flush()
        self._store.index.flush(self._commits)
        self._work = [work for work in self._work if self._attempt(work)]
        self._store.files.flush(
            [work.object for work in self._work if work.patches or not work.delete],
            removed=[work.object for work in self._work if work.delete],
        )

    def finish(self) -> None:
        self._store.data_log.release(self._retired)
        for work in self._work:
            if work.delete:
                self._store.files.forget(work.object)
        _clear(
            self._store, [work.object for work in self._work], self._up_to, self._logged, placed_only=False
        )

    def _attempt(self, work: _Work) -> bool:
        """A file that cannot be changed keeps its entries, where its data is safe, and stops no other."""
        try:
            self._change(work)
        except OSError as error:
            self.error = error
            return False
        return True

    def _change(self, work: _Work) -> None:
        files = self._store.files
        if work.delete:
            files.remove(work.object)
        elif work.size is not None:
            with contextlib.suppress(FileNotFoundError), files.opened(work.object) as descriptor:
                if os.fstat(descriptor).st_size > work.size:
                    os.ftruncate(descriptor, work.size)
        if work.patches:
            with files.opened(work.object, os.O_CREAT) as descriptor:
                _write_patches(descriptor, work.patches)


def checkpoint_now(store: Store) -> None:
    """A whole pass at once, for a store that is not serving."""
    job = CheckpointPass(store)
    job.run()
    job.finish()
    store.index.flush(store.index.commits)
    store.data_log.release(store.data_log.retire(store.journal.log_positions()))
    store.data_log.shrink()
    if job.error:
        raise job.error


def _need_data_log(store: Store, backlogs: Iterable[Backlog]) -> bool:
    return max([backlog.logged for backlog in backlogs], default=0) > store.data_log.synced


def _write_patches(descriptor: int, patches: list[Patch]) -> None:
    """In order, and neighbours in one call."""
    run: list[memoryview] = []
    start = end = 0
    for _, position, length, data in patches:
        if run and (position != end or not data or len(run) == MAX_BUFFERS):
            write_run(descriptor, run, start, end - start)
            run = []
        if not data:
            write_zeros(descriptor, position, length)
            continue
        if not run:
            start = position
        run.append(data)
        end = position + length
    if run:
        write_run(descriptor, run, start, end - start)


def _clear(store: Store, objects: list[int], up_to: int, flushed_data_log: bool, placed_only: bool) -> None:
    store.fsync_errors.check()
    sequences = store.journal.sequences(objects, up_to, placed_only)
    synced = max(store.data_log.synced, up_to if flushed_data_log else 0)
    if sequences or synced > store.data_log.synced:
        store.commit_even_if_full(
            lambda: store.index.clear(sequences, store.sequence, store.space.used_bytes, synced)
        )
        store.data_log.synced = synced
        for object_id in objects:
            store.journal.clear(object_id, up_to, placed_only)
