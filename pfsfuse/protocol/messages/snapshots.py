"""Snapshots and clones. `uid` is the user on whose behalf the client asks; the server checks its rights."""

from typing import Annotated

from msgspec import Meta

from pfsfuse.protocol.messages.base import Count, Done, Message, Record, Request, Time, Word
from pfsfuse.protocol.messages.metadata import Name, Size

MAX_SNAPSHOTS = 1024  # of one directory
MIN_INTERVAL_S = 1


class CreateSnapshot(Request[Done]):
    ino: Count
    name: Name
    uid: Word


class DeleteSnapshot(Request[Done]):
    ino: Count
    name: Name
    uid: Word


class ScheduleSnapshots(Request[Done]):
    """An interval of 0 ends the schedule, and leaves its snapshots."""

    ino: Count
    every_s: Word
    keep: Word
    uid: Word


class ListedSnapshot(Record):
    name: bytes
    created: Time
    is_scheduled: bool
    exclusive_bytes: Count  # of file data that deleting it would free, not counting replicas


class SnapshotList(Message):
    snapshots: list[ListedSnapshot]  # oldest first
    every_s: Word  # 0 without a schedule
    keep: Word


class ListSnapshots(Request[SnapshotList]):
    ino: Count


class Clone(Request[Done]):
    """Make `name` in `parent` a copy of a file or tree, which may lie in a snapshot.

    The server checks that the user may read all of `source` and write to `parent`.
    """

    source: Count
    parent: Count
    name: Name
    uid: Word
    gid: Word
    groups: Annotated[tuple[Word, ...], Meta(max_length=65_536)] = ()


class SharedBytes(Message):
    length: Count


class ShareBlocks(Request[SharedBytes]):
    """Let `target` have the source's blocks, without copying them. Both offsets are on edges of blocks.

    It shares whole blocks, and the source's last one if that becomes the target's last. So the reply may
    name fewer bytes. It names none if the two files differ in their number of replicas.
    """

    source: Count
    source_offset: Size
    target: Count
    target_offset: Size
    length: Size


class SyncShared(Request[Done]):
    """For fsync: put the blocks that the file shares on the file servers' disks."""

    ino: Count
