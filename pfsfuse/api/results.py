"""What the API's calls return."""

import os
import stat
from dataclasses import dataclass

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages import watch

NS_PER_S = 10**9


@dataclass(frozen=True, slots=True)
class ReadResult:
    data: bytes
    cache_hit: bool


@dataclass(frozen=True, slots=True)
class WriteResult:
    count: int
    cache_hit: bool
    offset: int  # where the bytes went


@dataclass(frozen=True, slots=True)
class Recipe:
    """Stripe *s* of a file lies on the servers of `columns[s % stripe_width]`."""

    stripe_width: int
    replicas: int
    block_size: int
    stripe_size: int
    servers: tuple[str, ...]
    columns: tuple[tuple[str, ...], ...]


@dataclass(frozen=True, slots=True)
class Stat:
    name: str
    ino: int
    mode: int
    uid: int
    gid: int
    nlink: int
    size: int
    created_ns: int
    modified_ns: int
    changed_ns: int
    accessed_ns: int
    closed_ns: int  # 0 until the first close
    recipe: Recipe | None  # of a regular file

    @property
    def created(self) -> float:
        return self.created_ns / NS_PER_S

    @property
    def modified(self) -> float:
        return self.modified_ns / NS_PER_S

    @property
    def changed(self) -> float:
        return self.changed_ns / NS_PER_S

    @property
    def accessed(self) -> float:
        return self.accessed_ns / NS_PER_S

    @property
    def closed(self) -> float:
        return self.closed_ns / NS_PER_S

    @property
    def is_file(self) -> bool:
        return stat.S_ISREG(self.mode)

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def is_symlink(self) -> bool:
        return stat.S_ISLNK(self.mode)


@dataclass(frozen=True, slots=True)
class Snapshot:
    name: str
    created_ns: int
    is_scheduled: bool
    exclusive_bytes: int  # of file data that deleting it would free, not counting replicas

    @property
    def created(self) -> float:
        return self.created_ns / NS_PER_S


@dataclass(frozen=True, slots=True)
class Schedule:
    every: int  # seconds
    keep: int


@dataclass(frozen=True, slots=True)
class Quota:
    path: str  # of the directory that has it
    max_bytes: int | None  # None for no limit
    max_files: int | None
    used_bytes: int
    used_files: int


@dataclass(frozen=True, slots=True)
class Event:
    """One change. Its paths are relative to the watched directory."""

    cursor: str
    time_ns: int
    event: watch.EventKind
    path: str
    old_path: str | None  # of a rename
    client: str
    is_directory: bool

    @property
    def time(self) -> float:
        return self.time_ns / NS_PER_S


def event_of(sent: watch.Event) -> Event:
    old_path = None if sent.old_path is None else os.fsdecode(sent.old_path)
    path = os.fsdecode(sent.path)
    return Event(sent.cursor, sent.time, sent.event, path, old_path, sent.client, sent.is_directory)


def stat_of(name: bytes, inode: Attributes) -> Stat:
    recipe = None
    if known := inode.recipe:
        sizes = known.block_size, known.stripe_size
        recipe = Recipe(known.stripe_width, known.replicas, *sizes, tuple(known.servers), known.columns)
    return Stat(
        name=os.fsdecode(name),
        ino=inode.ino,
        mode=inode.mode,
        uid=inode.uid,
        gid=inode.gid,
        nlink=inode.nlink,
        size=inode.size,
        created_ns=inode.created,
        modified_ns=inode.modified,
        changed_ns=inode.changed,
        accessed_ns=inode.accessed,
        closed_ns=inode.closed,
        recipe=recipe,
    )
