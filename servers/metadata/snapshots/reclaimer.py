"""Frees what only deleted snapshots held."""

from functools import partial

import trio
from msgspec.structs import replace

from pfsfuse.protocol.messages.metadata import ATTRIBUTES, NAMES
from pfsfuse.servers.metadata.db import shares
from pfsfuse.servers.metadata.db.database import BATCH_ROWS
from pfsfuse.servers.metadata.db.snapshots.catalog import Snapshot
from pfsfuse.servers.metadata.namespace.change import Change, content_of
from pfsfuse.servers.metadata.service.chores import work_off
from pfsfuse.servers.metadata.service.context import Context


class SnapshotReclaimer:
    """Each old row of a deleted snapshot passes to the next older snapshot that shows it, or goes.

    First every client gives up its tokens in the snapshot, or it could read blocks that have been freed or
    overwritten. The snapshot's own row goes last, so a restart takes the work up again.
    """

    def __init__(self, context: Context) -> None:
        self._store, self._history = context.store, context.store.history
        self._requests, self._tokens = context.requests, context.tokens
        # The clones that these served were lost with the last run.
        self._abandoned = {key for key, each in self._history.catalog.by_id.items() if not each.name}

    async def run(self) -> None:
        await work_off(self._store, "free a deleted snapshot", self._reclaim_all)

    async def _reclaim_all(self) -> bool:
        for snapshot in list(self._history.catalog.by_id.values()):
            if snapshot.is_deleted or snapshot.id in self._abandoned:
                await self._reclaim(snapshot)
        return True

    async def _reclaim(self, snapshot: Snapshot) -> None:
        store, catalog = self._store, self._history.catalog
        await self._requests.change_as_server(
            partial(self._mark_deleted, snapshot)
        )  # waits out a grace period
        held = self._tokens.held_within((snapshot.base, snapshot.base + snapshot.id))
        for start in range(0, len(held), BATCH_ROWS):
            batch = held[start : start + BATCH_ROWS]
            demands = [content_of(ino)._replace(tokens=ATTRIBUTES | NAMES) for ino in batch]
            await self._requests.change_as_server(partial(Change, 0, demands))
            self._requests.announce_removed(batch)
        self._history.retire(snapshot)
        has_more = True
        while has_more:
            with store.transaction():
                if not (has_more := self._pass_entries_on(snapshot) or self._pass_inodes_on(snapshot)):
                    catalog.delete(snapshot)
            await trio.lowlevel.checkpoint()

    def _mark_deleted(self, snapshot: Snapshot) -> Change:
        if not snapshot.is_deleted:
            self._history.catalog.put(replace(snapshot, is_deleted=True))
        return Change()

    def _pass_entries_on(self, snapshot: Snapshot) -> bool:
        history = self._history
        entries = history.old.entries_of(snapshot.id, BATCH_ROWS)
        for entry in entries:
            history.old.pass_entry_on(entry, snapshot.id, history.heir_of_entry(entry, snapshot.id))
        return bool(entries)

    def _pass_inodes_on(self, snapshot: Snapshot) -> bool:
        store, history, unheld = self._store, self._history, set[int]()
        rows = history.old.inodes_of(snapshot.id, 0, BATCH_ROWS)
        for old in rows:
            heir = history.heir_of_inode(old)
            history.old.pass_inode_on(old, heir)
            if old.content and not heir and (content := store.committed(old.content)) and content.is_layer:
                unheld.add(content.ino)
        shares.note_trims(store, unheld)
        return bool(rows)
