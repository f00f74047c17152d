"""Finds objects that no file names, and hands them to the janitor.

An id enters a recipe in the transaction that draws it, so one below the survey's horizon that no recipe
names is dead for good. Servers are not compared: a copy on its way to another server is no orphan.
"""

import contextlib
from dataclasses import dataclass

import trio

from pfsfuse.protocol.messages.data import MAX_DESCRIBED, ListObjects
from pfsfuse.protocol.ranges import Range
from pfsfuse.servers.metadata.db.counters import counter, set_counter
from pfsfuse.servers.metadata.db.database import BATCH_ROWS
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.maintenance.backup.restored import KEPT_FROM, KEPT_TO, keep_objects
from pfsfuse.servers.metadata.maintenance.fsck.callers import Callers
from pfsfuse.servers.metadata.maintenance.fsck.scratch_database import ScratchDatabase
from pfsfuse.servers.metadata.maintenance.scan import unused_id

ORPHANS = """
    FROM listed l WHERE object < ? AND (object >= ? AND object < ?) = ? AND object NOT IN named
    AND NOT EXISTS (SELECT 1 FROM garbage g WHERE g.server = l.server AND g.object = l.object)
"""


@dataclass(slots=True)
class Orphans:
    """The `kept` ones date from after the backup that was restored, and may be somebody's only copy."""

    _store: Store
    _scratch: ScratchDatabase
    _kept: Range
    highest_id: int = 0
    from_the_future: bool = False  # an object has an id that this database has never given out

    @property
    def are_certain(self) -> bool:
        return not (self.from_the_future or self._scratch.unreadable)

    async def count(self, *, kept: bool) -> dict[str, int]:
        return dict(
            await self._scratch.select(f"SELECT server, count(*) {ORPHANS} GROUP BY 1", *self._of(kept))
        )

    async def discard(self, *, kept: bool) -> int:
        store, count = self._store, 0
        found = await self._scratch.select(f"SELECT server, object {ORPHANS}", *self._of(kept))
        while rows := found.fetchmany(BATCH_ROWS):
            with store.transaction():
                store.note_chores()
                for row in rows:
                    store.add_garbage(*row)
            count += len(rows)
            await trio.lowlevel.checkpoint()
        return count

    def keep_all(self) -> None:
        with self._store.transaction():
            keep_objects(self._store.database, 0, self.highest_id + 1)

    def keep_none(self) -> None:
        if self._kept[1]:
            set_counter(self._store.database, KEPT_TO, 0)

    def _of(self, kept: bool) -> tuple[int, ...]:
        return self._scratch.horizon, *self._kept, kept


async def find_orphans(store: Store, scratch: ScratchDatabase, callers: Callers) -> Orphans:
    """Call it after the survey is taken, or what was deleted in between would show."""
    orphans = Orphans(store, scratch, (counter(store.database, KEPT_FROM), counter(store.database, KEPT_TO)))
    for name in callers.channels:
        after, more = 0, True
        with contextlib.suppress(OSError):  # `callers` knows who is away
            while more and (objects := (await callers.call(name, ListObjects(after))).objects):
                scratch.insert("listed", [(name, found) for found in objects])
                after, more = objects[-1], len(objects) == MAX_DESCRIBED
                orphans.highest_id = max(orphans.highest_id, after)
    orphans.from_the_future = orphans.highest_id >= unused_id(store)
    return orphans
