"""Linux's permission checks, for calls that no kernel has checked: modes, ACLs and inode flags."""

import contextlib
import errno
import os
import re
import stat
from dataclasses import dataclass
from pathlib import Path

from pfsfuse.errors import fail
from pfsfuse.protocol import acl
from pfsfuse.protocol.attributes import APPEND_ONLY, IMMUTABLE, Attributes


@dataclass(frozen=True, slots=True)
class User:
    uid: int
    gid: int
    groups: frozenset[int] = frozenset()

    @classmethod
    def current(cls) -> "User":
        return cls(os.geteuid(), os.getegid(), frozenset(os.getgroups()))

    def is_in(self, gid: int) -> bool:
        return gid == self.gid or gid in self.groups

    def may_set_gid(self, gid: int) -> bool:
        """Whether a file of this group keeps the setgid bit when this user sets its mode."""
        return self.uid == 0 or self.is_in(gid)


def check_access(user: User, inode: Attributes, wanted: int) -> None:
    """`wanted` is a sum of os.R_OK, os.W_OK and, for a directory, os.X_OK."""
    if wanted & os.W_OK and inode.flags & IMMUTABLE:
        raise fail(errno.EPERM)
    if user.uid != 0 and not acl.permits(inode, user.uid, user.is_in, wanted):
        raise fail(errno.EACCES)


def check_flags(inode: Attributes, *, only_appends: bool = False) -> None:
    """That no inode flag forbids a change. The flags bind root too."""
    if inode.flags & (IMMUTABLE if only_appends else IMMUTABLE | APPEND_ONLY):
        raise fail(errno.EPERM)


def check_owner(user: User, inode: Attributes) -> None:
    if user.uid not in (0, inode.uid):
        raise fail(errno.EPERM)


def check_removal(user: User, directory: Attributes, inode: Attributes) -> None:
    """For taking a name away from `inode`. In a sticky directory only the owner of either may."""
    check_access(user, directory, os.W_OK | os.X_OK)
    check_flags(directory)
    check_flags(inode)
    if directory.mode & stat.S_ISVTX and user.uid != directory.uid:
        check_owner(user, inode)


def current_umask() -> int:
    """`os.umask` can only tell it by changing it, which other threads would notice."""
    with contextlib.suppress(OSError):
        if found := re.search(rb"^Umask:\s*(\d+)", Path("/proc/self/status").read_bytes(), re.MULTILINE):
            return int(found[1], 8)
    return 0o022
