"""Finds objects that no file names, and hands them to the garbage collector.

An id below the scan's horizon that no recipe names is dead for good. Servers are not compared: a copy on
its way to another server is no orphan.
"""

import contextlib
from dataclasses import dataclass

import trio

from pfsfuse.protocol.messages.data import MAX_DESCRIBED, ListObjects
from pfsfuse.protocol.ranges import Range
from pfsfuse.servers.metadata.db.counters import KEPT_FROM, KEPT_TO, counter, keep_objects, set_counter
from pfsfuse.servers.metadata.db.maintenance.scan import unused_id
from pfsfuse.servers.metadata.db.maintenance.scratch import ScratchDatabase
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.maintenance.fsck.channels import CheckChannels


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
        return await self._scratch.count_orphans(self._kept, kept=kept)

    async def discard(self, *, kept: bool) -> int:
        store, count = self._store, 0
        for rows in await self._scratch.orphans(self._kept, kept=kept):
            with store.transaction():
                store.add_all_garbage(rows)
            count += len(rows)
            await trio.lowlevel.checkpoint()
        return count

    def keep_all(self) -> None:
        with self._store.transaction():
            keep_objects(self._store.database, 0, self.highest_id + 1)

    def keep_none(self) -> None:
        if self._kept[1]:
            set_counter(self._store.database, KEPT_TO, 0)


async def find_orphans(store: Store, scratch: ScratchDatabase, channels: CheckChannels) -> Orphans:
    """Call it after the scratch copy is taken, or what was deleted in between would show."""
    orphans = Orphans(store, scratch, (counter(store.database, KEPT_FROM), counter(store.database, KEPT_TO)))
    for name in channels.by_name:
        after, more = 0, True
        with contextlib.suppress(OSError):  # `channels` knows who is away
            while more and (objects := (await channels.call(name, ListObjects(after))).objects):
                scratch.add_listed(name, objects)
                after, more = objects[-1], len(objects) == MAX_DESCRIBED
                orphans.highest_id = max(orphans.highest_id, after)
    orphans.from_the_future = orphans.highest_id >= unused_id(store)
    return orphans
