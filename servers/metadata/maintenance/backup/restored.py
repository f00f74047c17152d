"""The counters in which a restore says what it left behind."""

from pfsfuse.servers.metadata.db.counters import counter, set_counter
from pfsfuse.servers.metadata.db.database import Database

RESTORED_GENERATION = "restored_generation"  # what it gave every file
# Objects in this range of ids may belong to files that the metadata does not know.
KEPT_FROM, KEPT_TO = "kept_from", "kept_to"


def keep_objects(database: Database, first: int, end: int) -> None:
    """Widen the range of objects that only an operator may have deleted."""
    if old_end := counter(database, KEPT_TO):
        first, end = min(first, counter(database, KEPT_FROM)), max(end, old_end)
    set_counter(database, KEPT_FROM, first)
    set_counter(database, KEPT_TO, end)
