"""The rows that belong to one file beside its inode: extents, pending truncations and missed writes."""

from collections.abc import Iterable, Sequence

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.ranges import INFINITY, Range
from pfsfuse.servers.metadata.db.store import Store


def extents_touching(store: Store, ino: int, span: Range) -> list[Range]:
    """The stored extents that overlap or adjoin the span, through two bounded scans of the index."""
    query = "SELECT start, stop FROM extents WHERE ino = ? AND "
    rows = store.execute(query + "stop >= ? AND stop <= ?", (ino, *span))
    if span[1] < INFINITY:
        rows += store.execute(query + "stop > ? ORDER BY stop LIMIT 1", (ino, span[1]))
    return [(start, stop) for start, stop in rows if start <= span[1]]


def replace_extents(store: Store, ino: int, old: Iterable[Range], new: Iterable[Range]) -> None:
    for _, stop in old:
        store.execute("DELETE FROM extents WHERE ino = ? AND stop = ?", (ino, stop))
    for start, stop in new:
        store.execute("INSERT INTO extents VALUES (?, ?, ?)", (ino, stop, start))


def note_truncation(store: Store, ino: int) -> None:
    store.note_chores()
    store.execute("INSERT INTO cuts VALUES (?) ON CONFLICT DO NOTHING", (ino,))


def note_missed(store: Store, ino: int, blocks: Range) -> None:
    store.note_chores()
    store.execute(
        "INSERT INTO repairs VALUES (?, ?, ?, ?)"
        " ON CONFLICT (ino, start, stop) DO UPDATE SET noted = excluded.noted",
        (ino, *blocks, store.new_id()),
    )


def move_content_rows(store: Store, source: int, target: int) -> None:
    """The target's own rows go."""
    store.note_chores()
    for table in "extents", "cuts", "repairs":
        store.execute(f"DELETE FROM {table} WHERE ino = ?", (target,))
        store.execute(f"UPDATE {table} SET ino = ? WHERE ino = ?", (target, source))
    store.execute("UPDATE repairs SET noted = ? WHERE ino = ?", (store.new_id(), target))


def delete_name_rows(store: Store, ino: int) -> None:
    """For a removed file whose content stays."""
    for table in "orphans", "xattrs":
        store.execute(f"DELETE FROM {table} WHERE ino = ?", (ino,))


def delete_rows_of(store: Store, inodes: Sequence[Attributes]) -> None:
    """For inodes that are being destroyed. An inode's attributes tell which tables can have rows of it."""
    for table, owners in (
        ("orphans", inodes),
        ("xattrs", [inode for inode in inodes if inode.xattrs]),
        ("extents", [inode for inode in inodes if inode.sparse]),
        ("cuts", [inode for inode in inodes if inode.recipe and inode.recipe.cuts]),
        ("repairs", [inode for inode in inodes if inode.recipe and inode.recipe.replicas > 1]),
    ):
        if owners:
            store.database.execute_many(f"DELETE FROM {table} WHERE ino = ?", [(i.ino,) for i in owners])
