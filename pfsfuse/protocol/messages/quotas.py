"""Quotas on trees, and the room within them that the metadata server lends to clients."""

from pfsfuse.protocol.messages.base import Count, Done, Message, Record, Request, Word
from pfsfuse.protocol.messages.metadata import Size


class SetQuota(Request[Done]):
    """Only for root. None leaves a limit as it is; in a new quota, that is no limit.

    The reply comes when the tree has been counted, and the quota holds.
    """

    ino: Count
    max_bytes: Count | None
    max_files: Count | None
    uid: Word


class RemoveQuota(Request[Done]):
    ino: Count
    uid: Word


class QuotaUse(Record):
    ino: Count  # of the directory that has the quota
    max_bytes: Count | None
    max_files: Count | None
    used_bytes: Count
    used_files: Count


class QuotaList(Message):
    quotas: list[QuotaUse]  # the directory's own and those above it, innermost first; or those of a file


class GetQuotas(Request[QuotaList]):
    ino: Count
    exact: bool = True  # have writers commit first. `df` does without, and so disturbs nobody


class Room(Message):
    """What was asked for is granted. Beyond that, the client may use so much of each quota."""

    amounts: list[tuple[Count, Count]]  # (quota, bytes or files)


class Grow(Request[Room]):
    """May the file grow to `end`? The client knows it to have `size`. Lends bytes; fails with EDQUOT."""

    ino: Count
    size: Size
    end: Size


class BorrowFiles(Request[Room]):
    """Room for new files in a directory. It disturbs no other client, and so may bring none."""

    ino: Count


class RecallRoom(Message):
    """The client stops using its room in the quota, commits what it has used, and answers."""

    id: Count
    quota: Count


class RoomReturned(Message):
    id: Count
