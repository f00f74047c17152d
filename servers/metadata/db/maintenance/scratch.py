"""A digest of the metadata at one moment, in a temporary database where it can be indexed and joined."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence

import msgspec
import trio

from pfsfuse.protocol.attributes import ROOT, Attributes
from pfsfuse.protocol.ranges import Range, units_of
from pfsfuse.servers.metadata.db.database import BATCH_ROWS, Row
from pfsfuse.servers.metadata.db.maintenance.scan import Barrier, Scan, scanning
from pfsfuse.servers.metadata.db.quotas import counted_bytes, decode_quota, is_counted
from pfsfuse.servers.metadata.db.snapshots.catalog import decode_snapshot
from pfsfuse.servers.metadata.db.store import Store, decode_attributes

MAX_PATH_PARTS = 128
SCHEMA = """
    PRAGMA journal_mode = OFF;
    BEGIN;
    CREATE TABLE nodes (ino INTEGER PRIMARY KEY, directory, nlink, parent INTEGER, changed, xattrs,
                        blocks, sparse, end_block, layer, shared, frozen, snapshots, bytes, quota INTEGER);
    CREATE TABLE named (first INTEGER, width INTEGER, PRIMARY KEY (first, width)) WITHOUT ROWID;
    CREATE TABLE garbage (server TEXT, object INTEGER, PRIMARY KEY (server, object));
    CREATE TABLE listed (server TEXT, object INTEGER);
    CREATE TABLE entries (parent INTEGER, name BLOB, ino INTEGER, cookie);
    CREATE TABLE extents (ino INTEGER, stop INTEGER, start INTEGER, PRIMARY KEY (ino, stop));
    CREATE TABLE xattrs (ino INTEGER);
    CREATE TABLE orphans (ino INTEGER PRIMARY KEY);
    CREATE TABLE drafts (ino INTEGER PRIMARY KEY);
    CREATE TABLE shares (ino INTEGER, layer INTEGER, first INTEGER, blocks INTEGER);
    CREATE TABLE trims (layer INTEGER PRIMARY KEY);
    CREATE TABLE snapshots (id INTEGER PRIMARY KEY, directory INTEGER, listed);
    CREATE TABLE old_inodes (ino INTEGER, until INTEGER, content INTEGER);
    CREATE TABLE old_entries (until INTEGER PRIMARY KEY);
    CREATE TABLE quotas (id INTEGER PRIMARY KEY, directory INTEGER, used_bytes, used_files);
    CREATE TABLE members (ino INTEGER, quota INTEGER, PRIMARY KEY (ino, quota)) WITHOUT ROWID;
    CREATE TABLE recounts (ino INTEGER PRIMARY KEY);
"""
NODE_COLUMNS = 15
COPIED = {
    "entries": "parent, name, ino, cookie",  # no index has all four, so damage to the table itself shows
    "extents": "ino, stop, start",
    "shares": "ino, layer, first, stop - start",
    "trims": "layer",
    "old_inodes": "ino, until, content",
    "old_entries": "until",
    **dict.fromkeys(("xattrs", "orphans", "drafts", "recounts"), "ino"),
}
INDEXED = (
    *(("entries", "ino"), ("entries", "parent"), ("xattrs", "ino")),
    *(("shares", "ino"), ("shares", "layer"), ("old_inodes", "content"), ("snapshots", "directory")),
)
ORPHANS = """
    FROM listed l WHERE object < ? AND (object >= ? AND object < ?) = ?
    AND NOT EXISTS (SELECT 1 FROM named WHERE first BETWEEN object - ? AND object AND first + width > object)
    AND NOT EXISTS (SELECT 1 FROM garbage g WHERE g.server = l.server AND g.object = l.object)
"""


class ScratchDatabase:
    """One check's private copy of the metadata, and of the file servers' lists of objects.

    Long statements run in a thread, and one task at a time may call them. An inode whose record cannot be
    read is a node with nulls, so that it matches no comparison.
    """

    def __init__(self) -> None:
        self.horizon = self.last_ino = self.inodes = self.unreadable = self.stored_bytes = 0
        self._scratch = sqlite3.connect("", isolation_level=None, check_same_thread=False)
        self._scratch.executescript(SCHEMA)
        self._results = self._max_width = 0

    async def take(self, store: Store, recall_all: Barrier, *, objects_only: bool = False) -> None:
        async with scanning(store, recall_all) as scan:
            self.horizon = scan.horizon
            async for rows in scan.rows_of("inodes", "ino, attributes"):
                self._add_inodes(rows, objects_only)
            copied = {"garbage": "server, object"} | ({} if objects_only else COPIED)
            for table, columns in copied.items():
                async for rows in scan.rows_of(table, columns):
                    self._insert(table, rows)
            if not objects_only:
                await self._add_records(scan)
        for table, column in () if objects_only else INDEXED:
            await self.run(f"CREATE INDEX {table}_by_{column} ON {table} ({column})")

    def add_listed(self, server: str, objects: Iterable[int]) -> None:
        self._insert("listed", [(server, one) for one in objects])

    async def count_orphans(self, kept_range: Range, *, kept: bool) -> dict[str, int]:
        """By server: the listed objects that no file names, inside the range or outside it."""
        query = f"SELECT server, count(*) {ORPHANS} GROUP BY 1"
        return dict(await self.select(query, self.horizon, *kept_range, kept, self._max_width))

    async def orphans(self, kept_range: Range, *, kept: bool) -> Iterator[list[tuple[str, int]]]:
        """The same, as batches of (server, object)."""
        query = f"SELECT server, object {ORPHANS}"
        found = await self.select(query, self.horizon, *kept_range, kept, self._max_width)
        return iter(lambda: found.fetchmany(BATCH_ROWS), [])

    def change_time(self, ino: int) -> int | None:
        changed: int | None = self.quick("SELECT changed FROM nodes WHERE ino = ?", ino).fetchone()[0]
        return changed

    def _insert(self, table: str, rows: Sequence[Row]) -> None:
        if rows:
            marks = ", ".join("?" * len(rows[0]))
            self._scratch.executemany(f"INSERT OR IGNORE INTO {table} VALUES ({marks})", rows)

    def quick(self, sql: str, *parameters: object) -> sqlite3.Cursor:
        """For a statement whose every row is a step in an index."""
        return self._scratch.execute(sql, parameters)

    async def run(self, sql: str, *parameters: object) -> None:
        await trio.to_thread.run_sync(self._scratch.execute, sql, parameters)

    async def select(self, sql: str, *parameters: object) -> sqlite3.Cursor:
        """The rows are fixed before the first is read, so the caller may change the tables meanwhile."""
        self._results += 1
        await self.run(f"CREATE TABLE result_{self._results} AS {sql}", *parameters)
        return self.quick(f"SELECT * FROM result_{self._results}")

    def describe(self, ino: int, name: bytes | None = None) -> str:
        """A path of the inode, or of a name in it."""
        if name is None and (
            row := self.quick("SELECT parent FROM nodes WHERE ino = ? AND layer", ino).fetchone()
        ):
            return (
                f"inode {ino}, which has blocks of {self.describe(row[0], b'')[:-1]} for snapshots or clones"
            )
        parts = [] if name is None else [name]
        seen: set[int] = set()
        while ino != ROOT and ino not in seen and len(parts) < MAX_PATH_PARTS:
            seen.add(ino)
            if not (row := self.quick("SELECT parent, name FROM entries WHERE ino = ?", ino).fetchone()):
                break
            ino = row[0]
            parts.append(row[1])
        path = b"".join(b"/" + part for part in reversed(parts)).decode(errors="backslashreplace")
        return (path or "/") if ino == ROOT else f"inode {ino}{path}"

    def close(self) -> None:
        self._scratch.close()

    async def _add_records(self, scan: Scan) -> None:
        async for rows in scan.rows_of("snapshots", "record"):
            snapshots = (decode_snapshot(record) for (record,) in rows)
            self._insert(
                "snapshots", [(s.id, s.directory, bool(s.name) and not s.is_deleted) for s in snapshots]
            )
        async for rows in scan.rows_of("quotas", "record"):
            quotas = (decode_quota(record) for (record,) in rows)
            self._insert("quotas", [(q.id, q.directory, q.used_bytes, q.used_files) for q in quotas])

    def _add_inodes(self, rows: Sequence[Row], objects_only: bool) -> None:
        nodes: list[Row] = []
        objects: list[Row] = []
        members: list[Row] = []
        for ino, encoded in rows:
            try:
                inode = decode_attributes(encoded)
            except (msgspec.DecodeError, TypeError):
                self.unreadable += 1
                nodes.append((ino, *[None] * (NODE_COLUMNS - 1)))
                continue
            if recipe := inode.recipe:
                objects.append((recipe.object, len(recipe.columns)))
                self._max_width = max(self._max_width, len(recipe.columns))
            if not objects_only:
                nodes.append(self._node(inode))
                members += [(ino, quota) for quota in inode.quotas if is_counted(inode)]
        self.inodes += len(rows)
        self.last_ino = max(self.last_ino, *(row[0] for row in rows))
        self._insert("nodes", nodes)
        self._insert("named", objects)
        self._insert("members", members)

    def _node(self, inode: Attributes) -> Row:
        end_block = stored_bytes = 0
        if recipe := inode.recipe:
            end_block = units_of(0, inode.size, recipe.block_size)[1]
            stored_bytes = min(inode.blocks, end_block) * recipe.block_size * recipe.replicas
        self.stored_bytes += stored_bytes
        links = inode.is_directory, inode.nlink, inode.parent, inode.changed
        content = inode.blocks, inode.sparse, end_block, inode.is_layer, inode.shared, inode.is_frozen
        return inode.ino, *links, inode.xattrs, *content, inode.snapshots, counted_bytes(inode), inode.quota
