"""Named numbers in the database."""

from pfsfuse.servers.metadata.db.database import Database


def counter(database: Database, name: str) -> int:
    """0 if it was never set."""
    rows = database.execute("SELECT value FROM counters WHERE name = ?", (name,))
    return rows[0][0] if rows else 0


def set_counter(database: Database, name: str, value: int) -> None:
    query = "INSERT INTO counters VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET value = excluded.value"
    database.execute(query, (name, value))
