"""What the metadata server needs of a database, and the tables that it keeps there (format 2)."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

from pfsfuse.servers.metadata.db.watch import change_log_tables

FORMAT_VERSION = 2
Row = tuple[Any, ...]

# name: (columns, primary key). BLOB and BIGINT are the only types besides TEXT.
TABLES = {
    "counters": ("name TEXT, value BIGINT", "name"),
    "inodes": ("ino BIGINT, attributes BLOB", "ino"),
    "entries": ("parent BIGINT, name BLOB, ino BIGINT, cookie BIGINT", "parent, name"),
    "xattrs": ("ino BIGINT, name BLOB, value BLOB", "ino, name"),
    "extents": ("ino BIGINT, stop BIGINT, start BIGINT", "ino, stop"),  # of sparse files only
    "orphans": ("ino BIGINT", "ino"),  # inodes without a name that some client may hold
    "servers": ("name TEXT, host TEXT, port BIGINT, state TEXT", "name"),
    "garbage": ("server TEXT, object BIGINT", "server, object"),  # objects to delete
    "cuts": ("ino BIGINT", "ino"),  # files whose recipe lists cuts
    "repairs": ("ino BIGINT, start BIGINT, stop BIGINT, noted BIGINT", "ino, start, stop"),
    "damaged": ("ino BIGINT, version BIGINT", "ino"),  # files with a block that has no good copy
    "clients": ("client BIGINT, name TEXT", "client"),
    "writers": ("client BIGINT, ino BIGINT", "client, ino"),  # files to fence if the client is lost
    "replies": ("client BIGINT, call BIGINT, subject BIGINT", "client, call"),  # changes already made
    "streams": ("client BIGINT, applied BIGINT", "client"),  # how far each client's changes are applied
    "provisional": ("ino BIGINT, client BIGINT, record BLOB", "ino"),  # commits whose data is unconfirmed
    # Blocks that a file reads from a layer; and layers that may have blocks which nobody reads.
    "shares": ("ino BIGINT, stop BIGINT, start BIGINT, layer BIGINT, first BIGINT, tail BIGINT", "ino, stop"),
    "trims": ("layer BIGINT, noted BIGINT", "layer"),
    "snapshots": ("id BIGINT, record BLOB", "id"),
    "schedules": ("ino BIGINT, every BIGINT, keep BIGINT, due BIGINT", "ino"),
    # What has changed since a snapshot. `until` is the newest snapshot that shows the row.
    "old_inodes": ("ino BIGINT, until BIGINT, content BIGINT, record BLOB", "ino, until"),
    "old_entries": (
        "parent BIGINT, cookie BIGINT, until BIGINT, name BLOB, ino BIGINT",
        "parent, cookie, until",
    ),
    "drafts": ("ino BIGINT", "ino"),  # the tops of clones that have no name yet
    "quotas": ("id BIGINT, record BLOB", "id"),
    "recounts": (
        "ino BIGINT, noted BIGINT",
        "ino",
    ),  # directories whose entries may be in the wrong quotas
    **change_log_tables.TABLES,
}
INDEXES = {
    "listing": "entries (parent, cookie)",
    "names": "entries (ino)",
    "sharers": "shares (layer)",
    "old_inodes_by_snapshot": "old_inodes (until, ino)",
    "old_inodes_by_content": "old_inodes (content)",
    "old_entries_by_snapshot": "old_entries (until)",
    "old_names": "old_entries (parent, name, until)",
    **change_log_tables.INDEXES,
}

# A backup leaves these out.
SESSION_TABLES = ("clients", "writers", "replies", "streams", "provisional", *change_log_tables.TABLES)
BATCH_ROWS = 256


class Snapshot(Protocol):
    """The tables as they were at its first query. It blocks, and one thread at a time may use it."""

    def batches(self, sql: str) -> Iterator[list[Row]]:
        """The rows of a query, `BATCH_ROWS` at a time."""

    def close(self) -> None: ...


class Database(Protocol):
    """SQL with `?` for parameters. Failures are OSError: ENOSPC for a full disk, otherwise EIO.

    One thread, the server's event loop, makes every call but `sync`. A statement outside `begin` and
    `commit` is a transaction of its own. After a failure inside a transaction, call `rollback`.
    """

    damage: str  # empty, or what was found to be corrupt and what the operator should do

    @property
    def is_full(self) -> bool:
        """Whether only what frees space should be allowed."""

    def execute(self, sql: str, parameters: Sequence[object] = ()) -> list[Row]: ...

    def execute_many(self, sql: str, rows: Sequence[Sequence[object]]) -> None:
        """Run a statement once for each row, inside a transaction. `rows` must not change until it ends."""

    def begin(self) -> None: ...

    def commit(self) -> None:
        """What is committed survives the death of the process."""

    def rollback(self) -> None: ...

    def sync(self) -> None:
        """What is committed now survives a power cut. Blocks; may be called from any thread."""

    def check_authority(self) -> None:
        """Returns only if no other metadata server can have taken over. Call it before telling anyone."""

    def snapshot(self) -> Snapshot: ...

    async def run(self) -> None:
        """Background work, for the life of the server."""

    def close(self) -> None: ...
