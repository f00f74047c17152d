"""The tables `snapshots` and `schedules`, and the inode numbers that each snapshot shows its tree under."""

import errno
from bisect import bisect_right
from operator import attrgetter
from typing import NamedTuple

import msgspec

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import FIRST_SNAPSHOT_INO
from pfsfuse.protocol.messages.base import Record
from pfsfuse.protocol.ranges import INFINITY
from pfsfuse.servers.metadata.db.counters import counter, set_counter
from pfsfuse.servers.metadata.db.database import Database

# The `.snapshots` of directory n has the number FIRST_SNAPSHOT_INO + n. The snapshots' own come after those.
FIRST_BASE = FIRST_SNAPSHOT_INO + (1 << 56)
NEXT_BASE = "next_snapshot_base"
_BASE = attrgetter("base")


class Snapshot(Record):
    id: int  # from the one sequence of ids, so every inode that it shows has a lower number
    directory: int
    name: bytes  # empty if it serves a clone that is being made
    created: int
    base: int  # it shows inode n under the number `base` + n
    is_scheduled: bool = False
    is_deleted: bool = False  # its old rows are still being freed


class Schedule(NamedTuple):
    ino: int
    every_s: int
    keep: int
    due_s: int  # since 1970


_encode = msgspec.msgpack.Encoder().encode
decode_snapshot = msgspec.msgpack.Decoder(Snapshot).decode


class Catalog:
    """All snapshots, in memory. A change is written inside a transaction, and shows here after `conclude`."""

    def __init__(self, database: Database) -> None:
        self._database = database
        rows = database.execute("SELECT record FROM snapshots ORDER BY id")
        self.by_id = {
            each.id: each for each in (decode_snapshot(record) for (record,) in rows)
        }  # oldest first
        self._by_base: list[Snapshot] = []
        self._named: dict[int, dict[bytes, Snapshot]] = {}
        self._staged: dict[int, Snapshot | None] = {}
        self._index()

    def of(self, directory: int) -> dict[bytes, Snapshot]:
        """Those that users see, by name and oldest first."""
        return self._named.get(directory, {})

    def showing(self, ino: int) -> Snapshot | None:
        """The snapshot to which an inode number belongs, unless it is deleted."""
        if index := bisect_right(self._by_base, ino, key=_BASE):
            snapshot = self._by_base[index - 1]
            if ino - snapshot.base < snapshot.id and not snapshot.is_deleted:
                return snapshot
        return None

    def take_numbers(self, count: int) -> int:
        """The first of a free range. They are used in turn, so a deleted snapshot's stays stale for long."""
        for base in counter(self._database, NEXT_BASE, FIRST_BASE), FIRST_BASE:
            for other in self._by_base:
                if other.base < base + count and base < other.base + other.id:
                    base = other.base + other.id
            if base + count < INFINITY:
                set_counter(self._database, NEXT_BASE, base + count)
                return base
        raise fail(errno.ENOSPC, "the cluster has too many snapshots")

    def put(self, snapshot: Snapshot) -> None:
        self._database.execute(
            "INSERT INTO snapshots VALUES (?, ?) ON CONFLICT (id) DO UPDATE SET record = excluded.record",
            (snapshot.id, _encode(snapshot)),
        )
        self._staged[snapshot.id] = snapshot

    def delete(self, snapshot: Snapshot) -> None:
        self._database.execute("DELETE FROM snapshots WHERE id = ?", (snapshot.id,))
        self._staged[snapshot.id] = None

    def conclude(self, is_committed: bool) -> bool:
        """At the end of a transaction. Returns whether anything has changed."""
        if not self._staged:
            return False
        staged, self._staged = self._staged, {}
        if is_committed:
            self.by_id = {key: each for key, each in sorted((self.by_id | staged).items()) if each}
            self._index()
        return is_committed

    def schedules(self) -> list[Schedule]:
        return [Schedule(*row) for row in self._database.execute("SELECT * FROM schedules ORDER BY due")]

    def schedule(self, ino: int) -> Schedule | None:
        rows = self._database.execute("SELECT * FROM schedules WHERE ino = ?", (ino,))
        return Schedule(*rows[0]) if rows else None

    def put_schedule(self, schedule: Schedule) -> None:
        """An interval of 0 removes it."""
        self._database.execute("DELETE FROM schedules WHERE ino = ?", (schedule.ino,))
        if schedule.every_s:
            self._database.execute("INSERT INTO schedules VALUES (?, ?, ?, ?)", tuple(schedule))

    def _index(self) -> None:
        self._by_base, self._named = sorted(self.by_id.values(), key=_BASE), {}
        for snapshot in self.by_id.values():
            if snapshot.name and not snapshot.is_deleted:
                self._named.setdefault(snapshot.directory, {})[snapshot.name] = snapshot
