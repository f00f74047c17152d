"""A directory's entries in the byte order of their names, each with its inode and one extended attribute."""

from collections.abc import Iterator
from typing import NamedTuple

from pfsfuse.protocol.attributes import FIRST_SNAPSHOT_INO, Attributes
from pfsfuse.protocol.messages.metadata import DirEntry
from pfsfuse.servers.metadata.db.database import BATCH_ROWS, Row
from pfsfuse.servers.metadata.db.store import Store, decode_attributes

_SELECT = (
    "SELECT entries.name, (SELECT attributes FROM inodes WHERE inodes.ino = entries.ino),"
    " (SELECT value FROM xattrs WHERE xattrs.ino = entries.ino AND xattrs.name = ?)"
    " FROM entries WHERE parent = ? AND entries.name "
)

_ABSENT = Attributes(0, 0, 0, 0, 0, 0, 0, 0, 0)


class NamedInode(NamedTuple):
    name: bytes
    inode: Attributes
    xattr: bytes | None


def entry_named(store: Store, parent: int, name: bytes, xattr: bytes) -> NamedInode | None:
    """Never `.snapshots`, which is in no listing."""
    if parent >= FIRST_SNAPSHOT_INO:
        return _in_snapshot(store, store.views.entry(parent, name), xattr)
    rows = store.execute(_SELECT + "= ?", (xattr, parent, name))
    return _decoded(rows[0]) if rows else None


def entries_from(store: Store, parent: int, first: bytes, xattr: bytes) -> Iterator[NamedInode]:
    """Those from the name `first` on. Each query is one range of the primary key, wherever it starts.

    In a snapshot, the names that the directory had only at other times come too, with the inode number 0.
    """
    if parent >= FIRST_SNAPSHOT_INO:
        for entry in store.views.entries_from(parent, first):
            yield _in_snapshot(store, entry, xattr) or NamedInode(entry.name, _ABSENT, None)
        return
    query = _SELECT + ">= ? ORDER BY entries.name LIMIT ?"
    while True:
        rows = store.execute(query, (xattr, parent, first, BATCH_ROWS))
        yield from map(_decoded, rows)
        if len(rows) < BATCH_ROWS:
            return
        first = rows[-1][0] + b"\0"


def one_xattr(store: Store, ino: int, name: bytes) -> bytes | None:
    if ino >= FIRST_SNAPSHOT_INO:
        return store.views.xattrs(ino).get(name)
    rows = store.execute("SELECT value FROM xattrs WHERE ino = ? AND name = ?", (ino, name))
    return rows[0][0] if rows else None


def _in_snapshot(store: Store, entry: DirEntry, xattr: bytes) -> NamedInode | None:
    if not (entry.ino and (inode := store.views.inode(entry.ino))):
        return None
    return NamedInode(entry.name, inode, one_xattr(store, inode.ino, xattr) if inode.xattrs else None)


def _decoded(row: Row) -> NamedInode:
    return NamedInode(row[0], decode_attributes(row[1]), row[2])
