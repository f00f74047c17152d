"""Inodes, directory entries and ids in the database, changed in transactions."""

import errno
import stat
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import msgspec

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import ROOT, Attributes
from pfsfuse.protocol.messages.metadata import DirEntry
from pfsfuse.servers.metadata.db.counters import counter, set_counter
from pfsfuse.servers.metadata.db.database import Database

CACHED_INODES = 50_000
RESERVED_IDS = 1 << 20
encode_attributes = msgspec.msgpack.Encoder().encode
decode_attributes = msgspec.msgpack.Decoder(Attributes).decode


class Store:
    def __init__(self, database: Database, root_owner: tuple[int, int] = (0, 0)) -> None:
        self.database = database
        self.execute = database.execute
        self.must_sync = False  # something is committed that nobody may hear of before it is on disk
        self.chore_watchers: list[Callable[[], None]] = []
        self._cache: OrderedDict[int, Attributes] = OrderedDict()
        self._staged: dict[int, Attributes | None] = {}
        self._next_id = self._reserved_to = counter(database, "ids") or ROOT + 1
        self.inode_count: int = self.execute("SELECT count(*) FROM inodes")[0][0]
        self._added = 0
        with self.transaction():
            if not self.inode_count:
                now = time.time_ns()
                mode = stat.S_IFDIR | 0o755
                self.add(Attributes(ROOT, mode, *root_owner, 2, now, now, now, now, parent=ROOT))

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.reserve_ids()
        self.database.begin()
        try:
            yield
            self._write_staged()
            self.database.commit()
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

    def note_chores(self) -> None:
        """The transaction leaves work for the background."""
        for wake in self.chore_watchers:
            wake()

    def add_garbage(self, server: str, object_id: int) -> None:
        self.execute("INSERT INTO garbage VALUES (?, ?) ON CONFLICT DO NOTHING", (server, object_id))

    def sync_if_needed(self) -> None:
        """Call before telling anyone anything."""
        self.database.check_authority()
        if self.must_sync:
            self.database.sync()
            self.must_sync = False

    def find(self, ino: int) -> Attributes | None:
        if ino in self._staged:
            return self._staged[ino]
        if attributes := self._cache.get(ino):
            self._cache.move_to_end(ino)
            return attributes
        rows = self.execute("SELECT attributes FROM inodes WHERE ino = ?", (ino,))
        return self._remember(decode_attributes(rows[0][0])) if rows else None

    def get(self, ino: int) -> Attributes:
        if attributes := self.find(ino):
            return attributes
        raise fail(errno.ESTALE)

    def add(self, attributes: Attributes) -> None:
        self._added += 1
        self.put(attributes)

    def put(self, attributes: Attributes) -> None:
        self._staged[attributes.ino] = attributes

    def delete(self, ino: int) -> None:
        self._added -= 1
        self._staged[ino] = None

    def binding(self, parent: int, name: bytes) -> DirEntry:
        rows = self.execute("SELECT ino, cookie FROM entries WHERE parent = ? AND name = ?", (parent, name))
        return DirEntry(parent, name, *rows[0]) if rows else DirEntry(parent, name, 0)

    def bindings(self, parent: int, after: int, limit: int) -> list[DirEntry]:
        """Their inodes come with them, since a listing needs those next."""
        rows = self.execute(
            "SELECT name, ino, cookie, attributes FROM entries LEFT JOIN inodes USING (ino)"
            " WHERE parent = ? AND cookie > ? ORDER BY cookie LIMIT ?",
            (parent, after, limit),
        )
        for _, ino, _, encoded in rows:
            if encoded and ino not in self._cache:
                self._remember(decode_attributes(encoded))
        return [DirEntry(parent, name, ino, cookie) for name, ino, cookie, _ in rows]

    def rebind(self, old: DirEntry, ino: int) -> DirEntry:
        """Point a name at an inode, or at 0 to remove it. A replaced name keeps its place in listings."""
        key = old.parent, old.name
        if not ino:
            self.execute("DELETE FROM entries WHERE parent = ? AND name = ?", key)
            return DirEntry(*key, 0)
        if old.ino:
            self.execute("UPDATE entries SET ino = ? WHERE parent = ? AND name = ?", (ino, *key))
            return DirEntry(*key, ino, old.cookie)
        new = DirEntry(*key, ino, self.new_id())
        self.execute("INSERT INTO entries VALUES (?, ?, ?, ?)", (*key, ino, new.cookie))
        return new

    def _write_staged(self) -> None:
        for ino, attributes in self._staged.items():
            if attributes is None:
                self.execute("DELETE FROM inodes WHERE ino = ?", (ino,))
            else:
                self.execute(
                    "INSERT INTO inodes VALUES (?, ?)"
                    " ON CONFLICT (ino) DO UPDATE SET attributes = excluded.attributes",
                    (ino, encode_attributes(attributes)),
                )

    def _remember(self, attributes: Attributes) -> Attributes:
        self._cache[attributes.ino] = attributes
        if len(self._cache) > CACHED_INODES:
            self._cache.popitem(last=False)
        return attributes
