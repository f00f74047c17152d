"""POSIX access control lists, in the form of Linux's `system.posix_acl_*` extended attributes."""

import errno
import struct
from collections.abc import Callable, Iterable
from typing import NamedTuple

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import Attributes

ACCESS, DEFAULT = b"system.posix_acl_access", b"system.posix_acl_default"
OWNER, USER, OWNING_GROUP, GROUP, MASK, OTHER = 1, 2, 4, 8, 16, 32
HEADER, ENTRY = struct.pack("<I", 2), struct.Struct("<HHI")
NO_ID = 0xFFFF_FFFF
MAX_ENTRIES = 512  # about what ext4 takes; a list travels with every reply about its inode


class AclEntry(NamedTuple):
    tag: int
    permissions: int
    id: int


def permits(inode: Attributes, uid: int, is_in_group: Callable[[int], bool], wanted: int) -> bool:
    """Whether the mode and the list give a user who is not root all of `wanted` (os.R_OK and so on)."""
    if inode.uid == uid:
        return not wanted & ~(inode.mode >> 6)
    if not (inode.acl and inode.mode & 0o070):  # Linux ignores a list whose mask is empty
        return not wanted & ~(inode.mode >> 3 if is_in_group(inode.gid) else inode.mode)
    mask, in_some_group = inode.mode >> 3, False
    for tag, permissions, owner in _entries(inode.acl):
        if tag == USER and owner == uid:
            return not wanted & ~(permissions & mask)
        if tag in (OWNING_GROUP, GROUP) and is_in_group(owner if tag == GROUP else inode.gid):
            in_some_group = True
            if not wanted & ~permissions:
                return not wanted & ~mask
    return not in_some_group and not wanted & ~inode.mode


def checked(value: bytes) -> bytes:
    """The list as it is stored, which is empty if it has no entries. Raises EINVAL if it is malformed."""
    if value and (not value.startswith(HEADER) or (len(value) - len(HEADER)) % ENTRY.size):
        raise fail(errno.EINVAL, "not an access control list")
    entries = _entries(value)
    if not entries:
        return b""
    if len(entries) > MAX_ENTRIES:
        raise fail(errno.ENOSPC, f"an access control list has {MAX_ENTRIES} entries at most")
    tags = [entry.tag for entry in entries]
    named = [USER] * tags.count(USER), [GROUP] * tags.count(GROUP)
    mask = [MASK] if MASK in tags or any(named) else []
    if tags != [OWNER, *named[0], OWNING_GROUP, *named[1], *mask, OTHER] or any(
        entry.permissions > 7 or (entry.tag in (USER, GROUP) and entry.id == NO_ID) for entry in entries
    ):
        raise fail(errno.EINVAL, "the access control list has a missing, repeated or misplaced entry")
    return _pack(entry if entry.tag in (USER, GROUP) else entry._replace(id=NO_ID) for entry in entries)


def mode_of(acl: bytes) -> int:
    """The nine permission bits that stand for the list."""
    entries = _entries(acl)
    shifts = _shifts(entries)
    return sum(entry.permissions << shifts[entry.tag] for entry in entries if entry.tag in shifts)


def with_mode(acl: bytes, mode: int) -> bytes:
    """The list after a chmod. It is empty if the mode says all that the list would."""
    entries = _entries(acl)
    shifts = _shifts(entries)
    if MASK not in shifts:
        return b""
    return _pack(e._replace(permissions=mode >> shifts[e.tag] & 7) if e.tag in shifts else e for e in entries)


def _shifts(entries: list[AclEntry]) -> dict[int, int]:
    """The three entries that the mode mirrors, and the place of each in it."""
    return {OWNER: 6, MASK if any(entry.tag == MASK for entry in entries) else OWNING_GROUP: 3, OTHER: 0}


def _entries(acl: bytes) -> list[AclEntry]:
    return [AclEntry(*fields) for fields in ENTRY.iter_unpack(acl[len(HEADER) :])]


def _pack(entries: Iterable[AclEntry]) -> bytes:
    return HEADER + b"".join(ENTRY.pack(*entry) for entry in entries)
