"""The counters in which a restore says what it left behind."""

from servers.metadata.database import Database
from servers.metadata.store import Store

RESTORED_GENERATION = "restored_generation"  # what it gave every file
# Objects in this range of ids may belong to files that the metadata does not know.
KEPT_FROM, KEPT_TO = "kept_from", "kept_to"


def counter(source: Store | Database, name: str) -> int:
    rows = source.execute("SELECT value FROM counters WHERE name = ?", (name,))
    return rows[0][0] if rows else 0


def set_counter(target: Store | Database, name: str, value: int) -> None:
    target.execute(
        "INSERT INTO counters VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET value = excluded.value",
        (name, value),
    )


def keep_objects(target: Store | Database, first: int, end: int) -> None:
    """Widen the range of objects that only an operator may have deleted."""
    if old_end := counter(target, KEPT_TO):
        first, end = min(first, counter(target, KEPT_FROM)), max(end, old_end)
    set_counter(target, KEPT_FROM, first)
    set_counter(target, KEPT_TO, end)
