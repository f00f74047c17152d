"""A digest of the metadata at one moment, in a temporary database where it can be indexed and joined."""

import sqlite3
from collections.abc import Iterable, Sequence

import msgspec
import trio

from pfsfuse.protocol.attributes import ROOT, Attributes
from pfsfuse.protocol.ranges import units_of
from pfsfuse.servers.metadata.db.database import Row
from pfsfuse.servers.metadata.db.store import Store, decode_attributes
from pfsfuse.servers.metadata.maintenance.scan import scanning

MAX_PATH_PARTS = 128
SCHEMA = """
    PRAGMA journal_mode = OFF;
    BEGIN;
    CREATE TABLE nodes (ino INTEGER PRIMARY KEY, directory, nlink, parent INTEGER, changed, xattrs,
                        blocks, sparse, end_block, has_data);
    CREATE TABLE named (object INTEGER PRIMARY KEY);
    CREATE TABLE garbage (server TEXT, object INTEGER, PRIMARY KEY (server, object));
    CREATE TABLE listed (server TEXT, object INTEGER);
    CREATE TABLE entries (parent INTEGER, name BLOB, ino INTEGER);
    CREATE TABLE extents (ino INTEGER, stop INTEGER, start INTEGER, PRIMARY KEY (ino, stop));
    CREATE TABLE xattrs (ino INTEGER);
    CREATE TABLE orphans (ino INTEGER PRIMARY KEY);
"""
COPIED = {"entries": "parent, name, ino", "extents": "ino, stop, start", "xattrs": "ino", "orphans": "ino"}
INDEXED = ("entries", "ino"), ("entries", "parent"), ("xattrs", "ino")


class ScratchDatabase:
    """An inode whose record cannot be read is a node with nulls, so that it matches no comparison."""

    def __init__(self) -> None:
        self.horizon = self.inodes = self.unreadable = self.stored_bytes = 0
        self._scratch = sqlite3.connect("", isolation_level=None, check_same_thread=False)
        self._scratch.executescript(SCHEMA)
        self._results = 0

    async def take(self, store: Store, *, objects_only: bool = False) -> None:
        with scanning(store) as scan:
            self.horizon = scan.horizon
            async for rows in scan.batches("SELECT ino, attributes FROM inodes"):
                self._add_inodes(rows, objects_only)
            copied = {"garbage": "server, object"} | ({} if objects_only else COPIED)
            for table, columns in copied.items():
                async for rows in scan.batches(f"SELECT {columns} FROM {table}"):
                    self.insert(table, rows)
        for table, column in () if objects_only else INDEXED:
            await self.run(f"CREATE INDEX {table}_by_{column} ON {table} ({column})")

    def insert(self, table: str, rows: Sequence[Row]) -> None:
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
        context = [] if name is None else [name]
        seen: set[int] = set()
        while ino != ROOT and ino not in seen and len(context) < MAX_PATH_PARTS:
            seen.add(ino)
            if not (row := self.quick("SELECT parent, name FROM entries WHERE ino = ?", ino).fetchone()):
                break
            ino = row[0]
            context.append(row[1])
        path = b"".join(b"/" + part for part in reversed(context)).decode(errors="backslashreplace")
        return (path or "/") if ino == ROOT else f"inode {ino}{path}"

    def close(self) -> None:
        self._scratch.close()

    def _add_inodes(self, rows: Iterable[Row], objects_only: bool) -> None:
        nodes: list[Row] = []
        objects: list[Row] = []
        for ino, encoded in rows:
            self.inodes += 1
            try:
                inode = decode_attributes(encoded)
            except (msgspec.DecodeError, TypeError):
                self.unreadable += 1
                nodes.append((ino, *[None] * 9))
                continue
            if recipe := inode.recipe:
                objects += [(recipe.object + column,) for column in range(recipe.stripe_width)]
            if not objects_only:
                nodes.append(self._node(inode))
        self.insert("nodes", nodes)
        self.insert("named", objects)

    def _node(self, inode: Attributes) -> Row:
        end_block = stored_bytes = 0
        if recipe := inode.recipe:
            end_block = units_of(0, inode.size, recipe.block_size)[1]
            stored_bytes = min(inode.blocks, end_block) * recipe.block_size * recipe.replicas
        self.stored_bytes += stored_bytes
        links = inode.is_directory, inode.nlink, inode.parent, inode.changed
        return inode.ino, *links, inode.xattrs, inode.blocks, inode.sparse, end_block, stored_bytes > 0
