"""What fsck reads from the live database, and the rows that it repairs there."""

from collections.abc import Iterable
from typing import Literal

from pfsfuse.protocol.ranges import Range
from pfsfuse.servers.metadata.db.database import Database

SideTable = Literal["extents", "xattrs", "orphans", "shares"]


def encoded_inodes(database: Database, after: int, last: int, limit: int) -> list[tuple[int, bytes]]:
    """Past the store's cache, which a pass over all inodes would only empty of what clients use."""
    query = "SELECT ino, attributes FROM inodes WHERE ino > ? AND ino <= ? ORDER BY ino LIMIT ?"
    return database.execute(query, (after, last, limit))


def unnamed_inodes(database: Database, after: int, limit: int) -> list[int]:
    query = "SELECT ino FROM orphans WHERE ino > ? ORDER BY ino LIMIT ?"
    return [row[0] for row in database.execute(query, (after, limit))]


def next_extent_start(database: Database, ino: int, block: int) -> int | None:
    """Of the first extent that ends past the block."""
    query = "SELECT start FROM extents WHERE ino = ? AND stop > ? ORDER BY stop LIMIT 1"
    return next((row[0] for row in database.execute(query, (ino, block))), None)


def is_listed(database: Database, table: Literal["repairs", "writers"], ino: int) -> bool:
    return bool(database.execute(f"SELECT 1 FROM {table} WHERE ino = ? LIMIT 1", (ino,)))


def provisional_writer_is_alive(database: Database, ino: int) -> bool | None:
    """Whether the writer of the provisional commit has a session; None if the file has no such commit."""
    query = "SELECT clients.client FROM provisional LEFT JOIN clients USING (client) WHERE ino = ?"
    return next((row[0] is not None for row in database.execute(query, (ino,))), None)


def stored_extents(database: Database, ino: int) -> list[Range]:
    return database.execute("SELECT start, stop FROM extents WHERE ino = ?", (ino,))


def replace_extents(database: Database, ino: int, extents: Iterable[Range]) -> None:
    delete_rows(database, "extents", ino)
    database.execute_many("INSERT INTO extents VALUES (?, ?, ?)", [(ino, b, a) for a, b in extents])


def delete_rows(database: Database, table: SideTable, ino: int) -> None:
    database.execute(f"DELETE FROM {table} WHERE ino = ?", (ino,))
