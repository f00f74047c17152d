"""What an operator asks the metadata server about file servers and their data. These need no session."""

from pfsfuse.protocol.messages.base import Count, Done, Label, Message, Record, Request, Word
from pfsfuse.protocol.messages.metadata import FileServer, Name


class AddServer(Request[Done]):
    """Make the server a member, or tell a member's new address."""

    server: FileServer


class SetDraining(Request[Done]):
    """Start moving the server's data off, or stop. Once it holds nothing it is no longer a member."""

    server: Label
    draining: bool


class DrainProgress(Message):
    finished: bool
    moved_bytes: Count = 0  # since the metadata server started
    left_bytes: Count = 0
    left_files: Count = 0
    error: str = ""  # why some file could not be moved; it is tried again


class GetDrainProgress(Request[DrainProgress]):
    """Fails with ECANCELED if the server is a member that is not draining."""

    server: Label


class SetRebalancing(Request[Done]):
    """Start evening out how full the file servers are, or stop."""

    rebalancing: bool


class RebalanceProgress(Message):
    finished: bool
    moved_bytes: Count = 0  # since the metadata server started
    moved_files: Count = 0
    left_bytes: Count = 0  # what the fuller servers hold above their part
    error: str = ""  # why some file could not be moved


class GetRebalanceProgress(Request[RebalanceProgress]):
    """Fails with ECANCELED if the last rebalance was cancelled."""


class ChangeReplicas(Request[Done]):
    """Raise or lower the copies of a file that holds data. This one comes from a client.

    EINPROGRESS says that copying goes on in the background. Repeat the request to learn how it ended.
    """

    ino: Count
    replicas: Word  # 0 is the cluster's default


class ReportDamage(Message):
    """A client found no good copy of a block of the file."""

    ino: Count


class HeldColumn(Record):
    column: Word
    object: Count
    blocks: Count | None  # None: the server did not answer
    newest: tuple[Count, Count] | None  # the version of its last write


class HeldFile(Record):
    ino: Count
    size: Count
    version: Count
    under_replicated: bool
    columns: list[HeldColumn]


class HeldName(Record):
    parent: Count
    name: Name
    ino: Count
    file: HeldFile | None  # None for a directory


class Holdings(Message):
    names: list[HeldName]
    resume_after: tuple[Count, Name] | None


class ListHoldings(Request[Holdings]):
    """A page of the directories, and of the files that have data on the server."""

    server: Label
    after: tuple[Count, Name] = (0, b"")
