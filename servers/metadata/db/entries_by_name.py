"""A directory's entries in the byte order of their names, each with its inode and one extended attribute."""

from collections.abc import Iterator
from typing import NamedTuple

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.servers.metadata.db.database import BATCH_ROWS, Database, Row
from pfsfuse.servers.metadata.db.store import decode_attributes

_SELECT = (
    "SELECT entries.name, (SELECT attributes FROM inodes WHERE inodes.ino = entries.ino),"
    " (SELECT value FROM xattrs WHERE xattrs.ino = entries.ino AND xattrs.name = ?)"
    " FROM entries WHERE parent = ? AND entries.name "
)


class NamedInode(NamedTuple):
    name: bytes
    inode: Attributes
    xattr: bytes | None


def entry_named(database: Database, parent: int, name: bytes, xattr: bytes) -> NamedInode | None:
    rows = database.execute(_SELECT + "= ?", (xattr, parent, name))
    return _decoded(rows[0]) if rows else None


def entries_from(database: Database, parent: int, first: bytes, xattr: bytes) -> Iterator[NamedInode]:
    """Those from the name `first` on. Each query is one range of the primary key, wherever it starts."""
    query = _SELECT + ">= ? ORDER BY entries.name LIMIT ?"
    while True:
        rows = database.execute(query, (xattr, parent, first, BATCH_ROWS))
        yield from map(_decoded, rows)
        if len(rows) < BATCH_ROWS:
            return
        first = rows[-1][0] + b"\0"


def one_xattr(database: Database, ino: int, name: bytes) -> bytes | None:
    rows = database.execute("SELECT value FROM xattrs WHERE ino = ? AND name = ?", (ino, name))
    return rows[0][0] if rows else None


def _decoded(row: Row) -> NamedInode:
    return NamedInode(row[0], decode_attributes(row[1]), row[2])
