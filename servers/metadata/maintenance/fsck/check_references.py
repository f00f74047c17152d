"""Checks and repairs the counts and references of snapshots, clones and quotas."""

from collections.abc import Awaitable, Callable
from functools import partial

from msgspec.structs import replace

from pfsfuse.protocol.ranges import EVERYTHING
from pfsfuse.servers.metadata.db import shares
from pfsfuse.servers.metadata.db.maintenance import references as queries
from pfsfuse.servers.metadata.db.maintenance.scratch import ScratchDatabase
from pfsfuse.servers.metadata.db.snapshots.catalog import Snapshot
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.namespace.change import Change, commits_of, content_of, names_of
from pfsfuse.servers.metadata.quotas.membership import follow_names

Found = Callable[
    [str, Callable[[], Change] | None], Awaitable[None]
]  # a finding, and its repair if it has one


class ReferenceCheck:
    """Each repair works the right value out afresh, since the live rows may have changed after the copy."""

    def __init__(self, store: Store, scratch: ScratchDatabase, found: Found) -> None:
        self._store, self._scratch, self._found = store, scratch, found

    async def run(self) -> None:
        await self._check_sharing()
        await self._check_quotas()

    async def _check_sharing(self) -> None:
        select, describe, found = self._scratch.select, self._scratch.describe, self._found
        for ino, recorded, counted in await select(queries.WRONG_SHARED_COUNTS):
            text = f"{describe(ino)}: its count of shared blocks is {recorded}, but should be {counted}"
            await found(text, partial(self._count_shared, ino))
        for ino, recorded, counted in await select(queries.WRONG_SNAPSHOT_COUNTS):
            text = f"{describe(ino)}: its count of snapshots is {recorded}, but should be {counted}"
            await found(text, partial(self._count_snapshots, ino))
        for (ino,) in await select(queries.UNPROTECTED_FILES):
            await found(f"{describe(ino)}: a write to it would change a snapshot", partial(self._freeze, ino))
        for ino, layer in await select(queries.BROKEN_SHARES):
            await found(f"{describe(ino)}: shares blocks that inode {layer} does not have", None)
        for ino, content in await select(queries.LOST_CONTENTS):
            await found(
                f"{describe(ino)}: a snapshot has its data in inode {content}, which does not exist", None
            )
        for (key,) in await select(queries.LOST_SNAPSHOTS):
            await found(f"snapshot {key}: does not exist, but still holds files", partial(self._reclaim, key))
        for (ino,) in await select(queries.UNREFERENCED_LAYERS):
            await found(
                f"{describe(ino)}: nothing refers to it, but it was never freed", partial(self._trim, ino)
            )

    async def _check_quotas(self) -> None:
        select, describe, found = self._scratch.select, self._scratch.describe, self._found
        for key, ino in await select(queries.STRAY_QUOTAS):
            await found(
                f"{describe(ino)}: does not have quota {key}, which names it", partial(self._drop_quota, key)
            )
        for key, ino, used_bytes, used_files, size, count in await select(queries.WRONG_QUOTA_TOTALS):
            text = f"its quota counts {used_bytes} bytes and {used_files} files"
            text += f", but should count {size} and {count}"
            await found(
                f"{describe(ino)}: {text}", partial(self._correct, key, size - used_bytes, count - used_files)
            )
        for (ino,) in await select(queries.IN_WRONG_QUOTAS):
            await found(f"{describe(ino)}: counts in the wrong quotas", partial(self._move_to_quotas, ino))

    def _count_shared(self, ino: int) -> Change:
        count = sum(share.stop - share.start for share in shares.overlapping(self._store, ino, EVERYTHING))
        self._store.put(replace(self._store.get(ino), shared=count))
        return Change(ino, [content_of(ino)])

    def _count_snapshots(self, ino: int) -> Change:
        self._store.put(replace(self._store.get(ino), snapshots=len(self._store.history.catalog.of(ino))))
        return Change(ino, [names_of(ino)])

    def _freeze(self, ino: int) -> Change:
        self._store.put(replace(self._store.get(ino), is_frozen=True))
        return Change(ino, [commits_of(ino)])

    def _reclaim(self, key: int) -> Change:
        catalog = self._store.history.catalog
        if key not in catalog.by_id:
            catalog.put(Snapshot(key, 0, b"", 0, catalog.take_numbers(key), is_deleted=True))
            self._store.note_chores()
        return Change()

    def _trim(self, ino: int) -> Change:
        shares.note_trims(self._store, [ino])
        return Change(ino)

    def _drop_quota(self, key: int) -> Change:
        self._store.quotas.delete(key)
        return Change()

    def _correct(self, key: int, added_bytes: int, added_files: int) -> Change:
        """Every change since the copy has kept the error as it was."""
        self._store.quotas.correct(key, added_bytes, added_files)
        return Change()

    def _move_to_quotas(self, ino: int) -> Change:
        if (inode := self._store.get(ino)).nlink:
            follow_names(self._store, inode, 0)
        return Change(ino, [commits_of(ino)])
