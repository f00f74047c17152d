"""What one row of the log holds: a transaction's changes, and the directories that lead to them.

A batch is complete in itself. It has each directory's name and permissions as they were at the change, so
reading it needs nothing of the tree, which may have been renamed or removed since.
"""

import msgspec

from pfsfuse.protocol.messages.base import Record
from pfsfuse.protocol.messages.watch import EventKind

NOWHERE = -1  # in place of an index into `Batch.directories`


class Directory(Record):
    parent: int  # a lower index, or NOWHERE for the root
    name: bytes
    ino: int
    mode: int
    uid: int
    gid: int
    acl: bytes


class LoggedChange(Record):
    event: EventKind
    client: int  # an index into `Batch.clients`
    is_directory: bool
    directory: int
    name: bytes
    old_directory: int = NOWHERE  # of a rename
    old_name: bytes = b""


class Batch(Record):
    clients: list[str]
    directories: list[Directory]  # one that was renamed or changed meanwhile is here once for each state
    changes: list[LoggedChange]


encode_batch = msgspec.msgpack.Encoder().encode
decode_batch = msgspec.msgpack.Decoder(Batch).decode
EMPTY_BATCH = encode_batch(Batch([], [], []))
