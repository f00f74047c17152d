"""The tables `quotas` and `recounts`: each quota's limits and use, and the directories left to count."""

import msgspec
from msgspec.structs import replace

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.base import Record
from pfsfuse.servers.metadata.db.database import Database


class Quota(Record):
    id: int
    directory: int
    max_bytes: int | None = None
    max_files: int | None = None
    used_bytes: int = 0
    used_files: int = 0
    is_counted: bool = False  # every inode that was there before it lists it by now


_encode = msgspec.msgpack.Encoder().encode
decode_quota = msgspec.msgpack.Decoder(Quota).decode


def counted_bytes(inode: Attributes) -> int:
    return inode.size if inode.recipe else 0


def is_counted(inode: Attributes) -> bool:
    """A removed directory holds nothing, and a kernel may keep it for as long as it likes."""
    return bool(inode.nlink) or not inode.is_directory


class QuotaTable:
    """All quotas, in memory. A quota's use is always the sum over the inodes whose `quotas` list it.

    The store keeps it so, by calling `count` for every inode that it adds, changes or deletes. An inode may
    list a quota that has been removed, which means nothing.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        rows = database.execute("SELECT record FROM quotas")
        self.by_id = {quota.id: quota for quota in (decode_quota(record) for (record,) in rows)}
        self.growth: dict[int, list[int]] = {}  # by quota: the transaction's bytes and files so far
        self._staged: dict[int, Quota | None] = {}

    def live(self, ids: tuple[int, ...]) -> tuple[int, ...]:
        return ids and tuple([key for key in ids if key in self.by_id])

    def count(self, inode: Attributes, sign: int) -> None:
        for key in inode.quotas if is_counted(inode) else ():
            self.correct(key, sign * counted_bytes(inode), sign)

    def correct(self, key: int, added_bytes: int, added_files: int) -> None:
        if key in self.by_id:
            growth = self.growth.setdefault(key, [0, 0])
            growth[0] += added_bytes
            growth[1] += added_files

    def put(self, quota: Quota) -> None:
        self._staged[quota.id] = quota

    def delete(self, key: int) -> None:
        self._staged[key] = None

    def write(self) -> None:
        """Just before the commit."""
        for key, (added_bytes, added_files) in self.growth.items():
            if (added_bytes or added_files) and (quota := self._staged.get(key, self.by_id[key])):
                used_bytes, used_files = quota.used_bytes + added_bytes, quota.used_files + added_files
                self._staged[key] = replace(quota, used_bytes=used_bytes, used_files=used_files)
        for key, quota in self._staged.items():
            if quota:
                self._database.execute(
                    "INSERT INTO quotas VALUES (?, ?)"
                    " ON CONFLICT (id) DO UPDATE SET record = excluded.record",
                    (key, _encode(quota)),
                )
            else:
                self._database.execute("DELETE FROM quotas WHERE id = ?", (key,))

    def conclude(self, is_committed: bool) -> None:
        for key, quota in self._staged.items() if is_committed else ():
            if quota:
                self.by_id[key] = quota
            else:
                self.by_id.pop(key, None)
        self._staged.clear()
        self.growth.clear()

    def note_recount(self, directory: int, noted: int) -> None:
        self._database.execute(
            "INSERT INTO recounts VALUES (?, ?) ON CONFLICT (ino) DO UPDATE SET noted = excluded.noted",
            (directory, noted),
        )

    def recounts(self, limit: int) -> list[tuple[int, int]]:
        """As (directory, when it was last noted)."""
        return self._database.execute("SELECT ino, noted FROM recounts ORDER BY ino LIMIT ?", (limit,))

    def forget_recount(self, directory: int, noted: int) -> None:
        self._database.execute("DELETE FROM recounts WHERE ino = ? AND noted = ?", (directory, noted))
