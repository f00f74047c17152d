"""An inode's attributes, as the metadata server stores them and clients cache them."""

import errno
import stat

from msgspec.structs import replace

from pfsfuse.errors import fail
from pfsfuse.protocol.messages.base import Count, Record, Time, Word
from pfsfuse.protocol.recipe import Recipe

ROOT = 1
MAX_NAME_BYTES = 255
FIRST_COOKIE = 1  # `last_cookie` of a new directory. It is 0 in one that was stored in format 1.
MAX_FILE_BYTES = 1 << 60
SNAPSHOTS = b".snapshots"
FIRST_SNAPSHOT_INO = 1 << 62  # from here on, numbers stand for `.snapshots` and for what lies below it
# Inode flags, with the values of FS_IOC_GETFLAGS.
IMMUTABLE, APPEND_ONLY, NO_DUMP, NO_ATIME = 0x10, 0x20, 0x40, 0x80


class Attributes(Record):
    """Never changed in place once shared: use `msgspec.structs.replace`. Times are in nanoseconds."""

    ino: Count
    mode: Word
    uid: Word
    gid: Word
    nlink: Word
    accessed: Time
    modified: Time
    changed: Time
    created: Time
    closed: Time = 0
    size: Count = 0
    version: Count = 0  # every change of a file's content raises it
    blocks: Count = 0  # how many hold data
    sparse: bool = False  # if not, they are the file's first
    recipe: Recipe | None = None
    parent: Count = 0  # of a directory
    stripe_width: Word = 0  # what a directory prescribes for files below it; 0 leaves it to its parent
    replicas: Word = 0
    target: bytes = b""  # of a symbolic link
    device: Count = 0
    xattrs: Word = 0  # how many it has, without the two access control lists
    flags: Word = 0  # IMMUTABLE and the like
    acl: bytes = b""  # in the form of `system.posix_acl_access`; empty if the mode says it all
    default_acl: bytes = b""  # of a directory
    last_cookie: Count = 0  # of a directory: no entry has a higher one, and each new entry gets the next
    shared: Count = 0  # how many blocks it reads from layers; `blocks` leaves them out
    is_layer: bool = False  # it has no name and never changes: it keeps blocks for snapshots and clones
    epoch: Count = 0  # snapshots with a higher id show it as it is now
    is_frozen: bool = False  # an older state in some snapshot may have the same content
    snapshots: Word = 0  # how many the directory has
    quota: Count = 0  # the id of the directory's own
    quotas: tuple[Count, ...] = ()  # those in which it counts, in ascending order

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def is_in_snapshot(self) -> bool:
        return self.ino >= FIRST_SNAPSHOT_INO

    @property
    def quotas_below(self) -> tuple[int, ...]:
        """Those in which a directory's entries count."""
        return tuple(sorted((*self.quotas, self.quota))) if self.quota else self.quotas


def check_changeable(inode: Attributes) -> None:
    if inode.ino >= FIRST_SNAPSHOT_INO:
        raise fail(errno.EROFS, "a snapshot cannot be changed")


def stamped(file: Attributes, modified: int) -> Attributes:
    """The file after a write at this time. Writers report in any order, so the latest one wins."""
    set_ahead = file.modified > file.changed
    return replace(
        file,
        modified=modified if set_ahead else max(modified, file.modified),
        changed=max(modified, file.changed),
        version=file.version + 1,
    )
