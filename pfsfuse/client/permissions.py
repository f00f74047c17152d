"""The usual permission checks, for calls that no kernel has checked."""

import errno
import os
import stat
from dataclasses import dataclass

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import Attributes


@dataclass(frozen=True, slots=True)
class User:
    uid: int
    gid: int
    groups: frozenset[int] = frozenset()

    @classmethod
    def current(cls) -> "User":
        return cls(os.geteuid(), os.getegid(), frozenset(os.getgroups()))


def check_access(user: User, inode: Attributes, wanted: int) -> None:
    """`wanted` is a sum of os.R_OK, os.W_OK and, for a directory, os.X_OK."""
    in_group = inode.gid == user.gid or inode.gid in user.groups
    shift = 6 if inode.uid == user.uid else 3 if in_group else 0
    if user.uid != 0 and wanted & ~(stat.S_IMODE(inode.mode) >> shift):
        raise fail(errno.EACCES)
