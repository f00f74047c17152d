"""What lies at and below `.snapshots`: inodes and entries that are put together from old and live rows."""

import stat
from collections.abc import Iterator
from typing import TYPE_CHECKING

from msgspec.structs import replace

from pfsfuse.protocol.attributes import FIRST_SNAPSHOT_INO, Attributes
from pfsfuse.protocol.messages.metadata import DirEntry
from pfsfuse.servers.metadata.db.database import BATCH_ROWS
from pfsfuse.servers.metadata.db.snapshots.catalog import FIRST_BASE, Snapshot
from pfsfuse.servers.metadata.db.snapshots.history import History

if TYPE_CHECKING:
    from pfsfuse.servers.metadata.db.store import Store


class Views:
    """The store passes on every read of a number from `FIRST_SNAPSHOT_INO` up, so lookups need know nothing.

    Nothing here recalls a client: taking a snapshot committed all that had been decided before it.
    """

    def __init__(self, store: "Store", history: History) -> None:
        self._store, self._catalog, self._old, self._history = store, history.catalog, history.old, history

    def inode(self, ino: int) -> Attributes | None:
        if ino < FIRST_BASE:
            return self._list_of_snapshots(ino)
        if not (
            (snapshot := self._catalog.showing(ino)) and (found := self._state(snapshot, ino - snapshot.base))
        ):
            return None
        inode, content = found
        inode = replace(inode, ino=ino, closed=0, is_frozen=False, snapshots=0, quota=0, quotas=())
        if inode.is_directory:
            is_top = ino == snapshot.base + snapshot.directory
            inode.parent = FIRST_SNAPSHOT_INO + snapshot.directory if is_top else snapshot.base + inode.parent
        elif content and (kept := self._store.committed(content)):
            inode.recipe, inode.blocks, inode.shared = kept.recipe, kept.blocks, kept.shared
        elif content:
            return None  # damage, which fsck reports
        return inode

    def content(self, file: Attributes) -> Attributes | None:
        """The live file or layer that has the blocks of a file in a snapshot. None if it has no blocks."""
        snapshot = self._catalog.showing(file.ino)
        found = snapshot and self._state(snapshot, file.ino - snapshot.base)
        return self._store.committed(found[1]) if found and found[1] else None

    def aliases(self, ino: int) -> list[int]:
        """The numbers under which snapshots may show the blocks of this file or layer."""
        inode = self._store.committed(ino) if self._history.kept and ino < FIRST_SNAPSHOT_INO else None
        origin = inode.parent if inode and inode.is_layer else ino
        return [each.base + origin for each in self._history.kept if origin < each.id] if inode else []

    def xattrs(self, ino: int) -> dict[bytes, bytes]:
        if not (snapshot := self._catalog.showing(ino)):
            return {}
        old = self._old.inode(ino - snapshot.base, snapshot.id)
        return old.state.xattrs if old else self._store.xattrs(ino - snapshot.base)

    def entry(self, parent: int, name: bytes) -> DirEntry:
        if parent < FIRST_BASE:
            snapshot = self._catalog.of(parent - FIRST_SNAPSHOT_INO).get(name)
            return _entry_of(snapshot) if snapshot else DirEntry(parent, name, 0)
        if (snapshot := self._catalog.showing(parent)) and (directory := self.inode(parent)):
            live = parent - snapshot.base
            entry = self._old.entry(live, name, snapshot.id) or self._store.stored_entry(live, name)
            if entry.ino and entry.cookie <= directory.last_cookie:
                return DirEntry(parent, name, snapshot.base + entry.ino, entry.cookie)
        return DirEntry(parent, name, 0)

    def entries(self, parent: int, after: int, limit: int) -> list[DirEntry]:
        if parent < FIRST_BASE:
            snapshots = self._catalog.of(parent - FIRST_SNAPSHOT_INO).values()
            return [_entry_of(snapshot) for snapshot in snapshots if snapshot.id > after][:limit]
        if not ((snapshot := self._catalog.showing(parent)) and (directory := self.inode(parent))):
            return []
        live, last = parent - snapshot.base, directory.last_cookie
        by_cookie = {
            each.cookie: each for each in self._store.entries(live, after, limit) if each.cookie <= last
        }
        by_cookie |= {
            each.cookie: each for each in self._old.entries(live, snapshot.id, (after, last), limit)
        }
        return [
            DirEntry(parent, entry.name, snapshot.base + entry.ino, cookie)
            for cookie, entry in sorted(by_cookie.items())[:limit]
        ]

    def entries_from(self, parent: int, first: bytes) -> Iterator[DirEntry]:
        """In the order of their names. One of another time has inode 0, so callers can bound their work."""
        if parent < FIRST_BASE:
            named = self._catalog.of(parent - FIRST_SNAPSHOT_INO)
            yield from (_entry_of(named[name]) for name in sorted(named) if name >= first)
        elif snapshot := self._catalog.showing(parent):
            while names := self._old.names_from(parent - snapshot.base, first, BATCH_ROWS):
                yield from (self.entry(parent, name) for name in names)
                first = names[-1] + b"\0"

    def _state(self, snapshot: Snapshot, ino: int) -> tuple[Attributes, int] | None:
        """The inode as it was, and the number of whatever has its blocks now."""
        live = self._store.committed(ino)
        if live and live.epoch < snapshot.id:
            return (live, ino if live.recipe else 0) if live.nlink and not live.is_layer else None
        old = self._old.inode(ino, snapshot.id)
        return (old.state.attributes, old.content) if old else None

    def _list_of_snapshots(self, ino: int) -> Attributes | None:
        """`.snapshots` itself. Whoever may enter its directory may list it."""
        if not (snapshots := list(self._catalog.of(ino - FIRST_SNAPSHOT_INO).values())):
            return None
        newest, mode = snapshots[-1], stat.S_IFDIR | 0o555
        times = newest.created, newest.created, newest.created, snapshots[0].created
        return Attributes(
            ino, mode, 0, 0, 2 + len(snapshots), *times, parent=newest.directory, last_cookie=newest.id
        )


def _entry_of(snapshot: Snapshot) -> DirEntry:
    parent = FIRST_SNAPSHOT_INO + snapshot.directory
    return DirEntry(parent, snapshot.name, snapshot.base + snapshot.directory, snapshot.id)
