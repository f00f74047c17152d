"""What an operator's commands ask the metadata server. These need no session."""

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.base import Count, Label, Message, Record, Request, Span, Word
from pfsfuse.protocol.messages.data import Health
from pfsfuse.protocol.messages.metadata import Lock, Name

MAX_LISTED = 25_000  # ranges, locks and waiters in one answer, which must fit a frame


class ServerStatus(Record):
    name: Label
    address: Label
    state: Label  # "active" or "draining"
    up: bool
    health: Health | None  # the last that it reported
    cause: str = ""  # why it is not up


class ClientStatus(Record):
    client: Count
    name: Label
    connected: bool
    inodes: Count
    heard_at_s: float  # the server's uptime when these counters came
    counters: dict[str, int]  # without those that are zero
    recent_failed_changes: Count = 0  # its counter `failed_changes`, for an hour after that rose


class Status(Message):
    server: Label
    uptime_s: float
    in_grace: bool
    inodes: Count
    under_replicated_files: Count
    garbage_objects: Count
    file_servers: list[ServerStatus]
    clients: list[ClientStatus]
    counters: dict[str, int]
    damaged_files: Count = 0  # with a block that has no good copy
    metadata_full: bool = False
    metadata_damage: str = ""  # what the database reported, and what to do
    backup_age_s: float | None = None  # of the newest automatic one
    backup_overdue: bool = False
    rebalancing: bool = False


class GetStatus(Request[Status]):
    pass


class Peeked(Message):
    attributes: Attributes


class Peek(Request[Peeked]):
    """The committed attributes of `name` in `ino`, or of `ino` itself. No client is asked or disturbed."""

    ino: Count
    name: Name = b""


class Holder(Record):
    client: Count
    name: Label
    tokens: Word
    read: list[Span]
    write: list[Span]


class Waiter(Record):
    client: Count
    name: Label
    wants: str


class HeldLock(Record):
    client: Count
    name: Label
    lock: Lock


class Holders(Message):
    holders: list[Holder]
    locks: list[HeldLock]
    waiters: list[Waiter]
    complete: bool  # if not, a list was cut at `MAX_LISTED`


class GetHolders(Request[Holders]):
    ino: Count
