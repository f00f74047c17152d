"""Named numbers in the database."""

from servers.metadata.database import Database
from servers.metadata.store import Store


def counter(source: Store | Database, name: str) -> int:
    """0 if it was never set."""
    rows = source.execute("SELECT value FROM counters WHERE name = ?", (name,))
    return rows[0][0] if rows else 0


def set_counter(target: Store | Database, name: str, value: int) -> None:
    query = "INSERT INTO counters VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET value = excluded.value"
    target.execute(query, (name, value))
