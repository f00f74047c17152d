"""The tables `shares`, `trims` and `drafts`. The rows of `shares` are also a layer's references."""

from collections.abc import Iterable, Sequence

from pfsfuse.protocol.ranges import INFINITY, Range
from pfsfuse.protocol.shares import Share
from pfsfuse.servers.metadata.db.store import Store


def overlapping(store: Store, ino: int, span: Range) -> list[Share]:
    """Whole and in order, through two bounded scans of the index."""
    query = "SELECT start, stop, layer, first, tail FROM shares WHERE ino = ? AND stop > ? "
    rows = store.execute(query + "AND stop <= ? ORDER BY stop", (ino, *span))
    if span[1] < INFINITY:
        rows += store.execute(query + "ORDER BY stop LIMIT 1", (ino, span[1]))
    return [Share(*row) for row in rows if row[0] < span[1]]


def add(store: Store, ino: int, shares: Sequence[Share]) -> None:
    rows = [(ino, share.stop, share.start, share.layer, share.first, share.tail) for share in shares]
    store.database.execute_many("INSERT INTO shares VALUES (?, ?, ?, ?, ?, ?)", rows)


def remove(store: Store, ino: int, shares: Sequence[Share]) -> None:
    """Their layers may now have blocks that nobody reads."""
    rows = [(ino, share.stop) for share in shares]
    store.database.execute_many("DELETE FROM shares WHERE ino = ? AND stop = ?", rows)
    note_trims(store, {share.layer for share in shares})


def move(store: Store, source: int, target: int) -> None:
    store.execute("UPDATE shares SET ino = ? WHERE ino = ?", (target, source))


def layers_of(store: Store, ino: int) -> list[int]:
    return [layer for (layer,) in store.execute("SELECT DISTINCT layer FROM shares WHERE ino = ?", (ino,))]


def is_read(store: Store, layer: int) -> bool:
    return bool(store.execute("SELECT 1 FROM shares WHERE layer = ? LIMIT 1", (layer,)))


def blocks_in_use(store: Store, layer: int) -> list[Range]:
    query = "SELECT DISTINCT first, first + stop - start FROM shares WHERE layer = ? ORDER BY 1"
    return store.execute(query, (layer,))


def readers_of(store: Store, layer: int) -> list[tuple[int, int, int]]:
    """As (file or layer, first block, end)."""
    return store.execute("SELECT ino, first, first + stop - start FROM shares WHERE layer = ?", (layer,))


def note_trims(store: Store, layers: Iterable[int]) -> None:
    if rows := [(layer, store.new_id()) for layer in layers]:
        store.note_chores()
        store.database.execute_many(
            "INSERT INTO trims VALUES (?, ?) ON CONFLICT (layer) DO UPDATE SET noted = excluded.noted", rows
        )


def trims_after(store: Store, after: int, limit: int) -> list[tuple[int, int]]:
    """As (layer, when it was last noted)."""
    return store.execute(
        "SELECT layer, noted FROM trims WHERE layer > ? ORDER BY layer LIMIT ?", (after, limit)
    )


def forget_trim(store: Store, layer: int, noted: int) -> None:
    store.execute("DELETE FROM trims WHERE layer = ? AND noted = ?", (layer, noted))


def drafts(store: Store) -> list[int]:
    return [ino for (ino,) in store.execute("SELECT ino FROM drafts")]


def set_draft(store: Store, ino: int, is_draft: bool) -> None:
    store.execute("INSERT INTO drafts VALUES (?)" if is_draft else "DELETE FROM drafts WHERE ino = ?", (ino,))
