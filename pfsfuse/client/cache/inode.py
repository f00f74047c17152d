"""What a client knows of an inode, and of a file's content."""

import errno
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from msgspec.structs import replace

from pfsfuse.client.cache.name_filter import NameFilter
from pfsfuse.protocol.attributes import SNAPSHOTS, Attributes, stamped
from pfsfuse.protocol.messages.metadata import ATTRIBUTES, Layout
from pfsfuse.protocol.ranges import INFINITY, Range, RangeSet
from pfsfuse.protocol.recipe import Recipe
from pfsfuse.protocol.shares import ShareMap
from pfsfuse.system.condition import Condition

if TYPE_CHECKING:
    from pfsfuse.client.data.quorum_write import Transfer


@dataclass(slots=True, eq=False)
class RangeLock:
    """A read or write in progress. Once it is pinned, a revocation of its blocks waits for it."""

    span: Range
    write: bool
    pinned: bool = False
    asked: bool = False  # the metadata server, for the token
    has_room: bool = False  # it has drawn on a quota, for bytes that it is about to add


@dataclass(slots=True, eq=False)
class Writes:
    """What this client wrote to a file that the metadata server, or a disk, does not have yet."""

    size: int = 0
    modified: int = 0  # 0 once everything is committed
    is_unannounced: bool = False  # watchers are yet to hear of it, at the next close or fsync
    new_blocks: int = 0
    filled: RangeSet = field(default_factory=RangeSet)
    punched: RangeSet = field(default_factory=RangeSet)
    missed: RangeSet = field(default_factory=RangeSet)
    failed: bool = False
    committing: bool = False
    provisional: bool = False  # the last commit is yet to be confirmed
    ahead_of: Sequence["Transfer"] = ()  # the writes that were in flight when it was sent
    sequence: int = 0  # its number in the stream of changes, if it went that way
    syncing: bool = False
    # By column and the servers that acknowledged them, the blocks of the file written since the last sync.
    unsynced: dict[tuple[int, frozenset[str]], RangeSet] = field(default_factory=dict)
    receipts: dict[str, dict[int, int]] = field(default_factory=dict)  # server: {run: last sequence}


@dataclass(slots=True, eq=False)
class File:
    """A file's content under this client's tokens. Block ranges throughout."""

    inode: "Inode"
    recipe: Recipe
    size: int  # at least this; exactly this while `Inode.is_current`
    read: RangeSet = field(default_factory=RangeSet)  # includes `write`
    write: RangeSet = field(default_factory=RangeSet)
    extents: RangeSet = field(default_factory=RangeSet)  # which of `read` the file's own objects hold
    shares: ShareMap | None = None  # which of `read` lie in layers, unless `extents` has them too
    are_shares_synced: bool = False
    grant: int = 0
    position: int = 0  # the block last used
    range_locks: list[RangeLock] = field(default_factory=list)  # in order of arrival
    revoking: tuple[tuple[Range, bool], ...] = ()  # spans, and whether their read token goes too
    writes: Writes | None = None
    changed: Condition = field(default_factory=Condition)
    lost: bool = False  # its tokens were lost; the inode has a new File

    @property
    def is_uncommitted(self) -> bool:
        return self.writes is not None and (bool(self.writes.modified) or self.writes.provisional)

    def written(self) -> Writes:
        self.writes = self.writes or Writes()
        return self.writes

    def has_data(self, block: int) -> bool:
        return block in self.extents or (self.shares is not None and block in self.shares.blocks)

    def data_within(self, span: Range) -> RangeSet:
        own = self.extents.within(*span)
        return RangeSet(sorted(own + self.shares.blocks.within(*span)) if self.shares else own)

    def end_of_run(self, block: int) -> int:
        """The first block after this one at which data turns into a hole, or a hole into data."""
        kinds = (self.extents, self.shares.blocks) if self.shares else (self.extents,)
        if not self.has_data(block):
            return min(blocks.around(block)[1] for blocks in kinds)
        while holding := [blocks for blocks in kinds if block in blocks]:
            block = max(blocks.around(block)[1] for blocks in holding)
        return block

    def forget_data(self, span: Range) -> None:
        self.extents.remove(*span)
        if self.shares:
            self.shares.remove(*span)


@dataclass(slots=True, eq=False)
class Directory:
    """The cached entries of a directory. Each is there under its inode's NAMES token."""

    children: dict[bytes, tuple[int, "Inode"]] = field(default_factory=dict)  # name: (cookie, inode)
    absent: set[bytes] = field(default_factory=set)
    listed_to: int = 0  # `children` has every entry up to this cookie
    uncached: NameFilter | None = None  # if set, it has every entry that `children` lacks
    misses: int = 0  # lookups that the cache could not answer
    layout: Layout | None = None  # of new files; known only under the EXCLUSIVE token

    def lacks(self, name: bytes) -> bool:
        """Whether the name is known to be absent."""
        if name in self.children:
            return False
        if self.listed_to == INFINITY or name in self.absent:
            return True
        return self.uncached is not None and not self.uncached.may_hold(name)

    def note_uncached(self, name: bytes) -> None:
        """A directory that outgrows the cache can still tell most new names without asking."""
        if self.listed_to == INFINITY:
            self.uncached = NameFilter(len(self.children))
        if self.uncached is not None:
            self.uncached.add(name)
        self.listed_to = 0

    def distrust(self) -> None:
        """Others may add names from now on."""
        self.absent.clear()
        self.listed_to, self.uncached, self.misses = 0, None, 0


@dataclass(slots=True, eq=False)
class Inode:
    """One inode that the client holds. It stays in the table while anything refers to it."""

    ino: int
    attributes: Attributes  # as the metadata server last told them, with the changes decided here since
    serial: int = 0
    tokens: int = 0
    references: int = 0
    names: tuple[tuple["Inode", bytes], ...] = ()  # the cached ones
    xattrs: dict[bytes, bytes] | None = None
    directory: Directory | None = None
    file: File | None = None
    home: int = 0  # the directory in which it was last seen; unlike `names`, no revocation clears it
    named: int = 0  # the number of the last decided change that made, linked or renamed it
    decided: int = 0  # and of the last that changed it
    server_changes: int = 0  # how many unanswered requests may change it
    is_private: bool = False  # made here and held exclusively ever since, so no other client knows it
    unwanted: bool = False  # it is forgotten once nothing refers to it
    handles: int = 0
    write_handles: int = 0
    errors: int = 0  # how many writes were lost
    error: OSError | None = None

    @property
    def is_current(self) -> bool:
        return bool(self.tokens & ATTRIBUTES)

    def lacks(self, name: bytes) -> bool:
        """Whether this is a directory that is known not to have the name. No listing has `.snapshots`."""
        if self.directory is None or (self.attributes.snapshots and name == SNAPSHOTS):
            return False
        return self.directory.lacks(name)

    def view(self) -> Attributes:
        """The attributes with this client's own writes."""
        attributes, file = self.attributes, self.file
        if file is None:
            return attributes
        if file.writes and file.writes.modified:
            grown = replace(attributes, size=file.size, blocks=attributes.blocks + file.writes.new_blocks)
            return stamped(grown, file.writes.modified)
        return attributes if attributes.size == file.size else replace(attributes, size=file.size)

    def note_error(self, error: OSError) -> None:
        self.errors += 1
        self.error = error

    def describe(self) -> str:
        """For logs: as much of a path as is cached, quoted so that no name can forge a line."""
        parts, inode = list[str](), self
        while inode.names and len(parts) < 64:
            inode, name = inode.names[0]
            parts.append(name.decode(errors="backslashreplace"))
        return f"inode {self.ino} ({'/'.join(reversed(parts))!r})"


@dataclass(slots=True, eq=False)
class Handle:
    inode: Inode
    writable: bool
    errors_seen: int
    full_seen: int = 0  # the count of errors when a write last failed with ENOSPC
    next_offset: int = 0
    streak_bytes: int = 0  # how much was read or written in sequence

    def advance(self, offset: int, length: int) -> None:
        self.streak_bytes = length + (self.streak_bytes if offset == self.next_offset else 0)
        self.next_offset = offset + length

    def raise_new_error(self) -> None:
        """Only fsync clears it: the kernel may hide a write's failure, or give a close's to a child."""
        inode = self.inode
        if self.writable and self.errors_seen != inode.errors and inode.error:
            raise OSError(inode.error.errno, inode.error.strerror)

    def raise_before_write(self) -> None:
        """A full disk stops one write only, so that writing goes on once there is room."""
        if self.errors_seen != self.inode.errors != self.full_seen:
            if self.inode.error and self.inode.error.errno == errno.ENOSPC:
                self.full_seen = self.inode.errors
            self.raise_new_error()
