"""What an operator's commands ask the metadata server. These need no session."""

from pfsfuse.protocol.data_messages import Health
from pfsfuse.protocol.message import Count, Label, Message, Record, Request, Span, Word
from pfsfuse.protocol.metadata_messages import Lock


class ServerStatus(Record):
    name: Label
    address: Label
    state: Label  # "active" or "draining"
    up: bool
    health: Health | None  # the last that it reported


class ClientStatus(Record):
    client: Count
    name: Label
    connected: bool
    inodes: Count
    counters: dict[str, int]


class Status(Message):
    server: Label
    in_grace: bool
    inodes: Count
    under_replicated_files: Count
    garbage_objects: Count
    file_servers: list[ServerStatus]
    clients: list[ClientStatus]
    counters: dict[str, int]


class GetStatus(Request[Status]):
    pass


class Holder(Record):
    client: Count
    name: Label
    tokens: Word
    read: list[Span]
    write: list[Span]


class Waiter(Record):
    client: Count
    name: Label
    request: str


class Holders(Message):
    holders: list[Holder]
    locks: list[tuple[Count, Lock]]  # (client, lock)
    waiters: list[Waiter]


class GetHolders(Request[Holders]):
    ino: Count
