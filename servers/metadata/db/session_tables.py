"""What must be known of each client after a restart: that it exists, what it writes, and what it has done."""

from collections.abc import Sequence

import msgspec

from pfsfuse.protocol.messages.base import Record
from pfsfuse.protocol.messages.metadata import Unconfirmed
from pfsfuse.protocol.ranges import Range
from pfsfuse.servers.metadata.db.database import Database

Writer = tuple[int, int]  # a client, and a file that it may be writing


class ProvisionalCommit(Record):
    """What it takes to check a commit against the file servers, and to undo it."""

    ino: int
    client: int
    outcome: tuple[int, int, int]  # the file's first object, size and block count after the commit
    old_size: int
    filled: list[Range]  # the blocks that were holes before
    unconfirmed: tuple[Unconfirmed, ...]


_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(ProvisionalCommit).decode


class SessionTables:
    def __init__(self, database: Database) -> None:
        self._execute, self._execute_many = database.execute, database.execute_many

    def clients(self) -> dict[int, str]:
        return dict(self._execute("SELECT client, name FROM clients"))

    def add_client(self, client: int, name: str) -> None:
        self._execute("INSERT INTO clients VALUES (?, ?)", (client, name))

    def delete_client(self, client: int) -> None:
        """Its rows as a writer stay until those files are fenced."""
        for table in "clients", "replies", "streams":
            self._execute(f"DELETE FROM {table} WHERE client = ?", (client,))

    def add_reply(self, client: int, call: int, subject: int) -> None:
        self._execute("INSERT INTO replies VALUES (?, ?, ?) ON CONFLICT DO NOTHING", (client, call, subject))

    def subject_of_reply(self, client: int, call: int) -> int | None:
        rows = self._execute("SELECT subject FROM replies WHERE client = ? AND call = ?", (client, call))
        return rows[0][0] if rows else None

    def prune_replies(self, client: int, before_call: int) -> None:
        self._execute("DELETE FROM replies WHERE client = ? AND call < ?", (client, before_call))

    def applied_sequences(self) -> dict[int, int]:
        return dict(self._execute("SELECT client, applied FROM streams"))

    def set_applied(self, client: int, sequence: int) -> None:
        self._execute(
            "INSERT INTO streams VALUES (?, ?) ON CONFLICT (client) DO UPDATE SET applied = excluded.applied",
            (client, sequence),
        )

    def writers(self) -> list[Writer]:
        return [(client, ino) for client, ino in self._execute("SELECT client, ino FROM writers")]

    def add_writers(self, writers: Sequence[Writer]) -> None:
        self._execute_many("INSERT INTO writers VALUES (?, ?) ON CONFLICT DO NOTHING", writers)

    def delete_writers(self, writers: Sequence[Writer]) -> None:
        self._execute_many("DELETE FROM writers WHERE client = ? AND ino = ?", writers)

    def provisional_writers(self) -> list[Writer]:
        return [(client, ino) for client, ino in self._execute("SELECT client, ino FROM provisional")]

    def provisional(self, writer: Writer) -> ProvisionalCommit | None:
        rows = self._execute("SELECT record FROM provisional WHERE client = ? AND ino = ?", writer)
        return _decode(rows[0][0]) if rows else None

    def put_provisional(self, commit: ProvisionalCommit) -> None:
        self._execute(
            "INSERT INTO provisional VALUES (?, ?, ?)"
            " ON CONFLICT (ino) DO UPDATE SET client = excluded.client, record = excluded.record",
            (commit.ino, commit.client, _encode(commit)),
        )

    def delete_provisional(self, writers: Sequence[Writer]) -> None:
        self._execute_many("DELETE FROM provisional WHERE client = ? AND ino = ?", writers)
