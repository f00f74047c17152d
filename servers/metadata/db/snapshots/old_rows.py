"""The tables `old_inodes` and `old_entries`: what has changed since some snapshot showed it.

A row belongs to the newest snapshot that shows it, whose id is its `until`. So a snapshot sees the first row
whose `until` is at least its own id, and the live table if there is none.
"""

from typing import NamedTuple

import msgspec

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.base import Record
from pfsfuse.protocol.messages.metadata import DirEntry
from pfsfuse.servers.metadata.db.database import Database


class OldState(Record):
    attributes: Attributes  # snapshots with an id above their `epoch` saw them
    parents: tuple[int, ...]  # the directories that had a name for it
    xattrs: dict[bytes, bytes]


class OldInode(NamedTuple):
    until: int
    content: int  # the live file or layer that has its blocks; 0 if it had none
    state: OldState


_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(OldState).decode


class OldRows:
    def __init__(self, database: Database) -> None:
        self._execute = database.execute

    def add_inode(self, old: OldInode) -> None:
        row = old.state.attributes.ino, old.until, old.content, _encode(old.state)
        self._execute("INSERT INTO old_inodes VALUES (?, ?, ?, ?)", row)

    def inode(self, ino: int, snapshot: int) -> OldInode | None:
        found = self._inodes("ino = ? AND until >= ? ORDER BY until LIMIT 1", ino, snapshot)
        return found[0] if found and found[0].state.attributes.epoch < snapshot else None

    def states_of(self, ino: int) -> list[OldInode]:
        return self._inodes("ino = ? ORDER BY until", ino)

    def inodes_of(self, snapshot: int, after: int, limit: int) -> list[OldInode]:
        return self._inodes("until = ? AND ino > ? ORDER BY ino LIMIT ?", snapshot, after, limit)

    def pass_inode_on(self, old: OldInode, heir: int) -> None:
        """To an older snapshot that shows it. With 0, it is deleted."""
        key = old.state.attributes.ino, old.until
        if heir:
            self._execute("UPDATE old_inodes SET until = ? WHERE ino = ? AND until = ?", (heir, *key))
        else:
            self._execute("DELETE FROM old_inodes WHERE ino = ? AND until = ?", key)

    def owners_of_content(self, content: int, limit: int) -> list[int]:
        """The `until` of rows that have their blocks in this file or layer."""
        query = "SELECT until FROM old_inodes WHERE content = ? LIMIT ?"
        return [until for (until,) in self._execute(query, (content, limit))]

    def move_content(self, source: int, target: int) -> None:
        self._execute("UPDATE old_inodes SET content = ? WHERE content = ?", (target, source))

    def add_entry(self, entry: DirEntry, until: int) -> None:
        """Only the first change of a name after a snapshot leaves a row."""
        self._execute(
            "INSERT INTO old_entries VALUES (?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
            (entry.parent, entry.cookie, until, entry.name, entry.ino),
        )

    def entry(self, parent: int, name: bytes, snapshot: int) -> DirEntry | None:
        """It may have been made after the snapshot, which its cookie tells."""
        rows = self._execute(
            "SELECT ino, cookie FROM old_entries WHERE parent = ? AND name = ? AND until >= ?"
            " ORDER BY until, cookie LIMIT 1",
            (parent, name, snapshot),
        )
        return DirEntry(parent, name, *rows[0]) if rows else None

    def entries(self, parent: int, snapshot: int, cookies: tuple[int, int], limit: int) -> list[DirEntry]:
        """Those with a cookie above the first and up to the second, in order."""
        rows = self._execute(
            "SELECT name, ino, cookie FROM (SELECT parent, cookie, min(until) AS until FROM old_entries"
            " WHERE parent = ? AND cookie > ? AND cookie <= ? AND until >= ? GROUP BY parent, cookie"
            " ORDER BY cookie LIMIT ?) AS seen JOIN old_entries USING (parent, cookie, until)",
            (parent, *cookies, snapshot, limit),
        )
        return [DirEntry(parent, *row) for row in rows]

    def names_from(self, parent: int, first: bytes, limit: int) -> list[bytes]:
        """In order, every name that the directory has now or had in some snapshot."""
        names: set[bytes] = set()
        for table in "entries", "old_entries":
            query = f"SELECT DISTINCT name FROM {table} WHERE parent = ? AND name >= ? ORDER BY name LIMIT ?"
            names.update(name for (name,) in self._execute(query, (parent, first, limit)))
        return sorted(names)[:limit]

    def entries_of(self, snapshot: int, limit: int) -> list[DirEntry]:
        query = "SELECT parent, name, ino, cookie FROM old_entries WHERE until = ? LIMIT ?"
        return [DirEntry(*row) for row in self._execute(query, (snapshot, limit))]

    def pass_entry_on(self, entry: DirEntry, until: int, heir: int) -> None:
        """Like `pass_inode_on`. If the heir sees an earlier row of the entry, this one is deleted too."""
        where, key = "FROM old_entries WHERE parent = ? AND cookie = ?", (entry.parent, entry.cookie)
        self._execute(f"DELETE {where} AND until = ?", (*key, until))
        if heir and not self._execute(f"SELECT 1 {where} AND until >= ? AND until < ?", (*key, heir, until)):
            self.add_entry(entry, heir)

    def _inodes(self, condition: str, *parameters: int) -> list[OldInode]:
        rows = self._execute(f"SELECT until, content, record FROM old_inodes WHERE {condition}", parameters)
        return [OldInode(until, content, _decode(record)) for until, content, record in rows]
