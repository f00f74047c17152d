"""Making changes durable. Both jobs are made on the loop, `run` in a thread, and `finish` on the loop.

The order of the steps in each `run` is what makes a power cut safe.
"""

import contextlib
import os
from collections.abc import Iterable
from dataclasses import dataclass

from servers.fileserver.journal import Backlog, Entry, Kind
from servers.fileserver.objects import write_fully, write_zeros
from servers.fileserver.store import Store


class Flush:
    """Puts the blocks that were written in place on disk. Flushing the index then completes a Sync."""

    def __init__(self, store: Store, objects: Iterable[int]) -> None:
        self._store, self._up_to = store, store.sequence
        backlogs = store.journal.backlogs
        self.objects = [one for one in set(objects) if one in backlogs and backlogs[one].placed]

    def run(self) -> None:
        self._store.files.flush(self.objects)

    def finish(self) -> None:
        _clear(self._store, self.objects, self._up_to, placed_only=True)


@dataclass(slots=True)
class _Work:
    """What one native file needs: first the freeing, then every patch that still shows."""

    object: int
    delete: bool
    size: int | None
    patches: list[Entry]

    @classmethod
    def of(cls, object_id: int, backlog: Backlog) -> "_Work":
        return cls(
            object_id,
            delete=any(cut.kind == Kind.DELETE for cut in backlog.cuts),
            size=min((cut.position for cut in backlog.cuts), default=None),
            patches=[patch for block in sorted(backlog.patches) for patch in backlog.patches[block]],
        )


class Round:
    """Brings the native files level with the journal, and clears it. One runs at a time.

    With `freeing_only` it attends only to objects that were cut or deleted.
    """

    def __init__(self, store: Store, freeing_only: bool = False) -> None:
        self.error: OSError | None = None  # why some object's entries had to stay
        self._store, self._up_to, self._commits = store, store.sequence, store.index.commits
        self._work = [
            _Work.of(object_id, backlog)
            for object_id, backlog in store.journal.backlogs.items()
            if backlog.cuts or not freeing_only
        ]
        self._work.sort(key=lambda work: work.size is None)  # on a full disk, patches need the freed room

    def run(self) -> None:
        self._store.index.flush(self._commits)
        self._work = [work for work in self._work if self._attempt(work)]
        self._store.files.flush(
            [work.object for work in self._work if work.patches or not work.delete],
            removed=[work.object for work in self._work if work.delete],
        )

    def finish(self) -> None:
        for work in self._work:
            if work.delete:
                self._store.files.forget(work.object)
        _clear(self._store, [work.object for work in self._work], self._up_to, placed_only=False)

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
                for patch in work.patches:
                    if patch.data:
                        write_fully(descriptor, patch.data, patch.position)
                    else:
                        write_zeros(descriptor, patch.position, patch.length)


def settle(store: Store) -> None:
    """A whole round at once, for a store that is not serving."""
    job = Round(store)
    job.run()
    job.finish()
    store.index.flush(store.index.commits)
    if job.error:
        raise job.error


def _clear(store: Store, objects: list[int], up_to: int, placed_only: bool) -> None:
    store.flushes.check()
    sequences = [number for one in objects for number in store.journal.sequences(one, up_to, placed_only)]
    if sequences:
        store.commit_even_if_full(
            lambda: store.index.clear(sequences, store.sequence, store.space.used_bytes)
        )
        for object_id in objects:
            store.journal.clear(object_id, up_to, placed_only)
