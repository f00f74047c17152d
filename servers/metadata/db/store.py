"""Inodes, directory entries, extended attributes and ids in the database, changed in transactions."""

import errno
import stat
import time
from collections import OrderedDict
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager

import msgspec
from msgspec.structs import replace

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import (
    FIRST_COOKIE,
    FIRST_SNAPSHOT_INO,
    ROOT,
    SNAPSHOTS,
    Attributes,
    check_changeable,
)
from pfsfuse.protocol.messages.metadata import DirEntry
from pfsfuse.servers.metadata.db.counters import counter, set_counter
from pfsfuse.servers.metadata.db.database import Database
from pfsfuse.servers.metadata.db.quotas import QuotaTable
from pfsfuse.servers.metadata.db.snapshots.history import History
from pfsfuse.servers.metadata.db.snapshots.views import Views

CACHED_INODES = 50_000
RESERVED_IDS = 1 << 20
encode_attributes = msgspec.msgpack.Encoder().encode
decode_attributes = msgspec.msgpack.Decoder(Attributes).decode


class Store:
    """The namespace as it is committed, behind a cache of inodes.

    Every change happens inside `transaction`, which never spans an await. Inodes that it changes are
    staged in memory and written at its end, so a directory that a group of changes touches is written
    once. A commit survives the death of the process; `must_sync` makes it survive a power cut before
    anybody hears of it.

    Every change passes here, so this is also where snapshots keep what they show, and where quotas count.
    A change stores its inodes before their entries and extended attributes, which are copied with them.
    """

    def __init__(self, database: Database, root_owner: tuple[int, int] = (0, 0)) -> None:
        self.database = database
        self.execute = database.execute
        self.must_sync = False
        self.chore_watchers: list[Callable[[], None]] = []
        self.before_commit: list[Callable[[], None]] = []  # they may still write
        self.after_transaction: list[Callable[[bool], None]] = []  # told whether it was committed
        # Inodes that some client may have changed without our knowing yet, and what reading one calls.
        self.delegated: Container[int] = ()
        self.on_delegated: Callable[[int], None] = lambda ino: None
        self._cache: OrderedDict[int, Attributes] = OrderedDict()
        self._staged: dict[int, Attributes | None] = {}
        self._next_id = self._reserved_to = self._first_id = counter(database, "ids") or ROOT + 1
        self.inode_count: int = self.execute("SELECT count(*) FROM inodes")[0][0]
        self._added = 0
        self.history, self.quotas = History(self), QuotaTable(database)
        self.views = Views(self, self.history)
        self.before_commit.append(self.quotas.write)
        self.after_transaction += self.history.conclude, self.quotas.conclude
        with self.transaction():
            if not self.inode_count:
                now = time.time_ns()
                root = Attributes(ROOT, stat.S_IFDIR | 0o755, *root_owner, 2, now, now, now, now)
                self.add(replace(root, parent=ROOT, last_cookie=FIRST_COOKIE))

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.reserve_ids()
        self.database.begin()
        is_committed = False
        try:
            yield
            for finish in self.before_commit:
                finish()
            self._write_staged()
            self.database.commit()
            is_committed = True
        except BaseException:
            self.database.rollback()
            raise
        else:
            self.inode_count += self._added
            for ino, attributes in self._staged.items():
                if attributes is None:
                    self._cache.pop(ino, None)
                else:
                    self._remember(attributes)
        finally:
            self._staged.clear()
            self._added = 0
            for tell in self.after_transaction:
                tell(is_committed)

    def reserve_ids(self) -> None:
        """Ids reach the disk before they are used, so that none is used twice, even after a power cut."""
        if self._reserved_to - self._next_id < RESERVED_IDS // 2:
            reserved_to = self._next_id + RESERVED_IDS
            set_counter(self.database, "ids", reserved_to)
            self.database.sync()
            self._reserved_to = reserved_to

    def new_id(self, count: int = 1) -> int:
        """The first of `count` unused ids. One sequence serves inodes, objects, grants and the rest."""
        first = self._next_id
        if first + count > self._reserved_to:
            raise fail(errno.EIO, "too many ids for one transaction")
        self._next_id += count
        return first

    def require_space(self) -> None:
        """For a change that adds rows. The last room on a disk is kept for those that free some."""
        if self.database.is_full:
            raise fail(errno.ENOSPC, "the metadata server's disk is full")

    def note_chores(self) -> None:
        """The transaction leaves work for the background."""
        for wake in self.chore_watchers:
            wake()

    def sync_if_needed(self) -> None:
        """Call before telling anyone anything."""
        self.database.check_authority()
        if self.must_sync:
            self.database.sync()
            self.must_sync = False

    # Inodes

    def find(self, ino: int) -> Attributes | None:
        """Inside a request's handler, this blocks the request while another client holds the inode."""
        if ino in self.delegated:
            self.on_delegated(ino)
        return self.committed(ino)

    def committed(self, ino: int) -> Attributes | None:
        """Like `find`, but without what a holder of the inode has yet to send."""
        if ino in self._staged:
            return self._staged[ino]
        if attributes := self._cache.get(ino):
            self._cache.move_to_end(ino)
            return attributes
        if ino >= FIRST_SNAPSHOT_INO:
            return self.views.inode(ino)
        rows = self.execute("SELECT attributes FROM inodes WHERE ino = ?", (ino,))
        return self._load(ino, rows[0][0]) if rows else None

    def get(self, ino: int) -> Attributes:
        if attributes := self.find(ino):
            return attributes
        raise fail(errno.ESTALE)

    def add(self, attributes: Attributes) -> None:
        self._added += 1
        attributes.epoch = self.history.epoch
        if attributes.quotas:
            self.quotas.count(attributes, 1)
        self._staged[attributes.ino] = attributes

    def put(self, attributes: Attributes) -> None:
        if self.history.epoch or self.quotas.by_id:
            check_changeable(attributes)
            if old := self.committed(attributes.ino):
                self.history.before_put(old, attributes)
                if old.size != attributes.size or old.quotas != attributes.quotas or not attributes.nlink:
                    self.quotas.count(old, -1)
                    self.quotas.count(attributes, 1)
        self._staged[attributes.ino] = attributes

    def delete(self, ino: int) -> None:
        self._added -= 1
        if self.quotas.by_id and (old := self.committed(ino)):
            self.quotas.count(old, -1)
            if old.quota:
                self.quotas.delete(old.quota)
        self._staged[ino] = None

    # Directory entries

    def entry(self, parent: int, name: bytes) -> DirEntry:
        if parent >= FIRST_SNAPSHOT_INO:
            return self.views.entry(parent, name)
        if name == SNAPSHOTS and self.history.catalog.of(parent):
            return DirEntry(parent, name, FIRST_SNAPSHOT_INO + parent)  # cookie 0 keeps it out of listings
        return self.stored_entry(parent, name)

    def stored_entry(self, parent: int, name: bytes) -> DirEntry:
        rows = self.execute("SELECT ino, cookie FROM entries WHERE parent = ? AND name = ?", (parent, name))
        return DirEntry(parent, name, *rows[0]) if rows else DirEntry(parent, name, 0)

    def entries(self, parent: int, after: int, limit: int) -> list[DirEntry]:
        """In the order of their cookies. Their inodes are loaded too, since a listing needs those next."""
        if parent >= FIRST_SNAPSHOT_INO:
            return self.views.entries(parent, after, limit)
        rows = self.execute(
            "SELECT name, ino, cookie, attributes FROM entries LEFT JOIN inodes USING (ino)"
            " WHERE parent = ? AND cookie > ? ORDER BY cookie LIMIT ?",
            (parent, after, limit),
        )
        for _, ino, _, encoded in rows:
            if encoded and ino not in self._cache:
                self._load(ino, encoded)
        return [DirEntry(parent, name, ino, cookie) for name, ino, cookie, _ in rows]

    def names_of(self, ino: int) -> list[DirEntry]:
        rows = self.execute("SELECT parent, name, cookie FROM entries WHERE ino = ?", (ino,))
        return [DirEntry(parent, name, ino, cookie) for parent, name, cookie in rows]

    def is_empty(self, directory: int) -> bool:
        if directory >= FIRST_SNAPSHOT_INO:
            return not self.views.entries(directory, 0, 1)
        return not self.execute("SELECT 1 FROM entries WHERE parent = ? LIMIT 1", (directory,))

    def put_entry(self, entry: DirEntry) -> None:
        """An inode of 0 removes the name."""
        if self.history.epoch:
            self.history.before_entry(entry)
        if entry.ino:
            self.execute(
                "INSERT INTO entries VALUES (?, ?, ?, ?)"
                " ON CONFLICT (parent, name) DO UPDATE SET ino = excluded.ino",
                (entry.parent, entry.name, entry.ino, entry.cookie),
            )
        else:
            self.execute("DELETE FROM entries WHERE parent = ? AND name = ?", (entry.parent, entry.name))

    def rebind(self, old: DirEntry, ino: int) -> None:
        """For repairs: point a name at an inode, or at 0, past every rule."""
        cookie = old.cookie
        if ino and not old.ino:
            parent = self.get(old.parent)
            cookie = parent.last_cookie + 1
            self.put(replace(parent, last_cookie=cookie))
        self.put_entry(DirEntry(old.parent, old.name, ino, cookie))

    # Extended attributes, inodes without a name, and objects to delete

    def xattrs(self, ino: int) -> dict[bytes, bytes]:
        if ino >= FIRST_SNAPSHOT_INO:
            return self.views.xattrs(ino)
        return dict(self.execute("SELECT name, value FROM xattrs WHERE ino = ?", (ino,)))

    def put_xattr(self, ino: int, name: bytes, value: bytes | None) -> None:
        self.execute("DELETE FROM xattrs WHERE ino = ? AND name = ?", (ino, name))
        if value is not None:
            self.execute("INSERT INTO xattrs VALUES (?, ?, ?)", (ino, name, value))

    def orphans(self) -> list[int]:
        return [ino for (ino,) in self.execute("SELECT ino FROM orphans")]

    def set_orphan(self, ino: int, is_orphan: bool) -> None:
        if is_orphan:
            self.execute("INSERT INTO orphans VALUES (?) ON CONFLICT DO NOTHING", (ino,))
        else:
            self.execute("DELETE FROM orphans WHERE ino = ?", (ino,))

    def add_garbage(self, server: str, object_id: int) -> None:
        self.execute("INSERT INTO garbage VALUES (?, ?) ON CONFLICT DO NOTHING", (server, object_id))

    def add_all_garbage(self, objects: Sequence[tuple[str, int]]) -> None:
        if objects:
            self.note_chores()
            self.database.execute_many("INSERT INTO garbage VALUES (?, ?) ON CONFLICT DO NOTHING", objects)

    def _write_staged(self) -> None:
        staged = self._staged.items()
        if stored := [(ino, encode_attributes(inode)) for ino, inode in staged if inode is not None]:
            self.database.execute_many(
                "INSERT INTO inodes VALUES (?, ?)"
                " ON CONFLICT (ino) DO UPDATE SET attributes = excluded.attributes",
                stored,
            )
        if len(stored) < len(staged):
            deleted = [(ino,) for ino, inode in staged if inode is None]
            self.database.execute_many("DELETE FROM inodes WHERE ino = ?", deleted)

    def _load(self, ino: int, encoded: bytes) -> Attributes:
        try:
            attributes = decode_attributes(encoded)
        except (msgspec.DecodeError, TypeError):
            raise fail(errno.EIO, f"inode {ino} is damaged in the metadata database; run pfs fsck") from None
        if not attributes.last_cookie and attributes.is_directory:
            attributes.last_cookie = self._first_id  # format 1 took its cookies from the ids
        return self._remember(attributes)

    def _remember(self, attributes: Attributes) -> Attributes:
        self._cache[attributes.ino] = attributes
        if len(self._cache) > CACHED_INODES:
            self._cache.popitem(last=False)
        return attributes
