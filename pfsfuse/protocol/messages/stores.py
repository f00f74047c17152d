"""What the metadata server asks of a file server's store as a whole: to join, and to keep backups."""

from typing import Annotated

from msgspec import Meta

from pfsfuse.protocol.messages.base import Count, Done, Message, Request

BACKUP_PART_BYTES = 1 << 20


class Enrol(Request[Done]):
    """From now on the store belongs to this file system. Fails with EEXIST if it belongs to another."""

    file_system: Count
    rebuild: bool  # it takes the place of another store, so it lacks what that one acknowledged


class WriteBackup(Request[Done]):
    """One part of a metadata backup. Parts come in order, and the last makes it durable and visible."""

    taken: Count  # nanoseconds since 1970, which also names the backup
    offset: Count
    data: Annotated[bytes, Meta(max_length=BACKUP_PART_BYTES)]
    last: bool


class Backups(Message):
    taken: list[Count]


class ListBackups(Request[Backups]):
    pass


class BackupPart(Message):
    data: bytes  # empty at the end


class ReadBackup(Request[BackupPart]):
    taken: Count
    offset: Count


class DeleteBackups(Request[Done]):
    taken: Annotated[list[Count], Meta(max_length=4096)]
