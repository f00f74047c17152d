"""An inode's attributes, as the metadata server stores them and clients cache them."""

import stat

from msgspec.structs import replace

from pfsfuse.protocol.messages.base import Count, Record, Time, Word
from pfsfuse.protocol.recipe import Recipe

ROOT = 1
MAX_NAME_BYTES = 255
FIRST_COOKIE = 1  # `last_cookie` of a new directory. It is 0 in one that was stored in format 1.
MAX_FILE_BYTES = 1 << 60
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

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)


def stamped(file: Attributes, modified: int) -> Attributes:
    """The file after a write at this time. Writers report in any order, so the latest one wins."""
    set_ahead = file.modified > file.changed
    return replace(
        file,
        modified=modified if set_ahead else max(modified, file.modified),
        changed=max(modified, file.changed),
        version=file.version + 1,
    )
