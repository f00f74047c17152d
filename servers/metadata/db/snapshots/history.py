"""Keeps what a snapshot shows before the live tree changes it."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from msgspec.structs import replace

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.metadata import DirEntry
from pfsfuse.servers.metadata.db.snapshots.catalog import Catalog, Snapshot
from pfsfuse.servers.metadata.db.snapshots.old_rows import OldInode, OldRows, OldState

if TYPE_CHECKING:
    from pfsfuse.servers.metadata.db.store import Store

MAX_REMEMBERED = 50_000  # directories
# No snapshot shows these, or it takes them from wherever the blocks are now.
_UNSEEN = (
    *("closed", "version", "recipe", "blocks", "sparse", "shared"),
    *("epoch", "is_frozen", "snapshots", "quota", "quotas"),
)


class _Place(NamedTuple):
    """Where a directory was for the snapshots with ids above `since` and up to `until`."""

    since: int
    until: float
    parent: int
    last_cookie: int


class History:
    """A snapshot is only an id. An inode whose `epoch` is lower has not changed since it was taken.

    The store calls this before each change. The first change of an inode after a snapshot finds out which
    snapshots show it, and if any does, copies it to `old_inodes`. So what lies outside them all costs no
    space. A new entry needs no record either: its cookie is above the one that the snapshot's directory has.

    What a snapshot shows never changes, so it may be remembered, even from a transaction that is rolled back.
    """

    def __init__(self, store: "Store") -> None:
        self.catalog, self.old = Catalog(store.database), OldRows(store.database)
        self.epoch = 0  # the newest snapshot's id; 0 while there is none
        self.kept: list[Snapshot] = []  # those that some client may still read, newest first
        self._store = store
        self._retired: set[int] = set()
        self._showing: dict[int, dict[int, int]] = {}  # by directory: {snapshot: its last cookie there}
        self._refresh()

    def conclude(self, is_committed: bool) -> None:
        if self.catalog.conclude(is_committed):
            self._refresh()

    def retire(self, snapshot: Snapshot) -> None:
        """It is deleted, and no client has a token in it any longer. So nothing more is kept for it."""
        self._retired.add(snapshot.id)
        self._refresh()

    def before_put(self, old: Attributes, new: Attributes) -> None:
        """Sets the fields of `new` that are ours."""
        if (
            old.epoch < self.epoch
            and replace(new, **{field: getattr(old, field) for field in _UNSEEN}) != old
        ):
            old = self.preserved(old)
        new.epoch, new.is_frozen = max(new.epoch, old.epoch), new.is_frozen or old.is_frozen

    def preserved(self, inode: Attributes) -> Attributes:
        """For an inode older than the newest snapshot, before its names change. The caller stores it."""
        store, is_frozen = self._store, inode.is_frozen
        if inode.nlink and not inode.is_layer:
            names = () if inode.is_directory else store.names_of(inode.ino)
            parents = tuple({entry.parent for entry in names})
            if until := self._newest(inode, parents, self.epoch + 1):
                content = inode.ino if inode.blocks or inode.shared else 0
                xattrs = store.xattrs(inode.ino) if inode.xattrs else {}
                self.old.add_inode(OldInode(until, content, OldState(inode, parents, xattrs)))
                is_frozen |= bool(content)
        return replace(inode, epoch=self.epoch, is_frozen=is_frozen)

    def before_entry(self, new: DirEntry) -> None:
        for until, last_cookie in self.showing(new.parent).items():
            if not new.ino or new.cookie <= last_cookie:
                old = self._store.stored_entry(new.parent, new.name)
                if old.ino not in (0, new.ino) and old.cookie <= last_cookie:
                    self.old.add_entry(old, until)
            return

    def heir_of_inode(self, old: OldInode) -> int:
        """The next older snapshot that shows the row, or 0."""
        return self._newest(old.state.attributes, old.state.parents, old.until)

    def heir_of_entry(self, entry: DirEntry, until: int) -> int:
        showing = self.showing(entry.parent).items()
        return next((key for key, last_cookie in showing if key < until and entry.cookie <= last_cookie), 0)

    def showing(self, directory: int) -> dict[int, int]:
        """The snapshots that show the directory, newest first, each with its last cookie there."""
        if (known := self._showing.get(directory)) is None:
            if len(self._showing) >= MAX_REMEMBERED:
                self._showing.clear()
            places: dict[int, list[_Place]] = {}
            known = self._showing[directory] = {
                snapshot.id: place.last_cookie
                for snapshot in self.kept
                if (place := self._place(places, directory, snapshot))
                and self._is_within(places, directory, snapshot)
            }
        return known

    def _newest(self, inode: Attributes, parents: Iterable[int], below: int) -> int:
        directories = [inode.ino] if inode.is_directory else parents
        return max(
            (key for each in directories for key in self.showing(each) if inode.epoch < key < below),
            default=0,
        )

    def _is_within(self, places: dict[int, list[_Place]], directory: int, snapshot: Snapshot) -> bool:
        passed = set()  # the root is its own parent, and damage can make other cycles
        while directory != snapshot.directory:
            if (known := self._showing.get(directory)) is not None:
                return snapshot.id in known
            if directory in passed or not (place := self._place(places, directory, snapshot)):
                return False
            passed.add(directory)
            directory = place.parent
        return True

    def _place(self, places: dict[int, list[_Place]], directory: int, snapshot: Snapshot) -> _Place | None:
        """None if the directory did not exist then, or has changed since and no snapshot showed it."""
        if directory not in places:
            states = [(old.until, old.state.attributes) for old in self.old.states_of(directory)]
            live = self._store.committed(directory)
            places[directory] = [
                _Place(inode.epoch, until, inode.parent, inode.last_cookie)
                for until, inode in [*states, *([(math.inf, live)] if live and live.nlink else [])]
            ]
        return next((place for place in places[directory] if place.since < snapshot.id <= place.until), None)

    def _refresh(self) -> None:
        by_id = self.catalog.by_id
        self._retired.intersection_update(by_id)
        self.epoch = max(by_id, default=0)
        self.kept = [each for each in reversed(by_id.values()) if each.id not in self._retired]
        self._showing.clear()
