"""What a command and a mount's daemon tell each other, in an ioctl on a directory.

The buffer holds a length and a msgpack command. The daemon overwrites it with its answer, whose length is the
ioctl's result; 0 stands for `Done`. Nothing here says who the user is: the kernel tells the daemon that.

The kernel checks nothing for an ioctl. Where its verdict is needed, the same thread first makes a call that
the kernel does check, and which reaches the daemon only if it is allowed:

| Before | The thread | Which shows that |
| a change | removes the attribute `WRITABLE` of the directory | its mount or bind mount is not read-only |
| a clone | reads the attribute `READABLE` of the source | the user can reach the source |

Command and daemon may be of different releases. Only add to these messages, and give each field a default.
"""

from struct import Struct

import msgspec

from pfsfuse.protocol.messages.base import Count, Done, Failure, Message
from pfsfuse.protocol.messages.quotas import QuotaList
from pfsfuse.protocol.messages.snapshots import SnapshotList
from pfsfuse.protocol.messages.watch import EventPage

BUFFER_BYTES = 0x3FFF  # the most that an ioctl's number can state
COMMAND_IOCTL = 0xFFFF_50F2  # _IOWR('P', 0xF2, char[BUFFER_BYTES])
WAITING_IOCTL = 0xFFFF_50F3  # the same, for a command that waits: any signal ends it
LENGTH = Struct("=I")
WRITABLE = b"system.pfs.writable"  # never exists. In this name space the kernel checks no permissions
READABLE = b"user.pfs.inode"  # the inode's number


class Change(Message):
    pass


class CreateSnapshot(Change):
    name: bytes


class DeleteSnapshot(Change):
    name: bytes


class ScheduleSnapshots(Change):
    every_s: float | None
    keep: int | None


class Clone(Change):
    source: Count
    name: bytes


class SetQuota(Change):
    max_bytes: int | None
    max_files: int | None


class RemoveQuota(Change):
    pass


class ListSnapshots(Message):
    pass


class ListQuotas(Message):
    pass


class ReadEvents(Message):
    cursor: bytes | None
    wait_s: float


class NextPiece(Message):
    id: Count


class Piece(Message):
    """Of an answer that is too long for the buffer."""

    data: bytes
    id: Count  # for the next piece; 0 if this is the last


class Again(Message):
    """Nothing was done: the daemon has forgotten an earlier call, or is a new one. Start from the first."""


Command = (
    CreateSnapshot
    | DeleteSnapshot
    | ScheduleSnapshots
    | Clone
    | SetQuota
    | RemoveQuota
    | ListSnapshots
    | ListQuotas
    | ReadEvents
    | NextPiece
)
Answer = Done | Failure | Again | Piece | SnapshotList | QuotaList | EventPage
COMMANDS: msgspec.msgpack.Decoder[Command] = msgspec.msgpack.Decoder(Command)
ANSWERS: msgspec.msgpack.Decoder[Answer] = msgspec.msgpack.Decoder(Answer)
