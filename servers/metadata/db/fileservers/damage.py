"""The `damaged` table: files with a block that has no good copy, and the version at which that was seen."""

from pfsfuse.servers.metadata.db.database import Database
from pfsfuse.servers.metadata.db.store import Store

UNCONFIRMED = -1  # in place of a version: the background check has yet to look


def note_damage(store: Store, ino: int, version: int = UNCONFIRMED) -> None:
    """Call outside a transaction."""
    with store.transaction():
        store.execute(
            "INSERT INTO damaged VALUES (?, ?) ON CONFLICT (ino) DO UPDATE SET version = excluded.version",
            (ino, version),
        )
    if version == UNCONFIRMED:
        store.note_chores()


def clear_damage(store: Store, ino: int) -> None:
    """Call outside a transaction."""
    with store.transaction():
        store.execute("DELETE FROM damaged WHERE ino = ?", (ino,))


def is_damaged(database: Database, ino: int) -> bool:
    return bool(database.execute("SELECT 1 FROM damaged WHERE ino = ?", (ino,)))


def count_damaged(database: Database) -> int:
    count: int = database.execute("SELECT count(*) FROM damaged")[0][0]
    return count


def damaged_after(database: Database, ino: int, limit: int) -> list[tuple[int, int]]:
    """Inode numbers and versions, in order."""
    return database.execute(
        "SELECT ino, version FROM damaged WHERE ino > ? ORDER BY ino LIMIT ?", (ino, limit)
    )
