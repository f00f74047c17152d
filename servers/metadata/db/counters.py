"""Named numbers in the database."""

from pfsfuse.servers.metadata.db.database import Database

IDS = "ids"  # no id from here on has been used
FILE_SYSTEM = "file_system"
LAST_BACKUP = "last_backup"  # when the newest automatic backup was taken, in nanoseconds since 1970
REBALANCING = "rebalancing"  # whether to resume a rebalance after a restart
RESTORED_GENERATION = "restored_generation"  # what the last restore gave every file
# Objects in this range of ids may belong to files that the metadata does not know.
KEPT_FROM, KEPT_TO = "kept_from", "kept_to"


def counter(database: Database, name: str, default: int = 0) -> int:
    rows = database.execute("SELECT value FROM counters WHERE name = ?", (name,))
    return rows[0][0] if rows else default


def set_counter(database: Database, name: str, value: int) -> None:
    query = "INSERT INTO counters VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET value = excluded.value"
    database.execute(query, (name, value))


def keep_objects(database: Database, first: int, end: int) -> None:
    """Widen the range of objects that only an operator may have deleted."""
    if old_end := counter(database, KEPT_TO):
        first, end = min(first, counter(database, KEPT_FROM)), max(end, old_end)
    set_counter(database, KEPT_FROM, first)
    set_counter(database, KEPT_TO, end)
