"""The usual permission checks, for calls that no kernel has checked."""

import contextlib
import errno
import os
import re
import stat
from dataclasses import dataclass
from pathlib import Path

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

    def is_in(self, gid: int) -> bool:
        return gid == self.gid or gid in self.groups


def check_access(user: User, inode: Attributes, wanted: int) -> None:
    """`wanted` is a sum of os.R_OK, os.W_OK and, for a directory, os.X_OK."""
    shift = 6 if inode.uid == user.uid else 3 if user.is_in(inode.gid) else 0
    if user.uid != 0 and wanted & ~(stat.S_IMODE(inode.mode) >> shift):
        raise fail(errno.EACCES)


def check_owner(user: User, inode: Attributes) -> None:
    if user.uid not in (0, inode.uid):
        raise fail(errno.EPERM)


def check_removal(user: User, directory: Attributes, inode: Attributes) -> None:
    """For taking a name away from `inode`. In a sticky directory only the owner of either may."""
    check_access(user, directory, os.W_OK | os.X_OK)
    if directory.mode & stat.S_ISVTX and user.uid != directory.uid:
        check_owner(user, inode)


def current_umask() -> int:
    """`os.umask` can only tell it by changing it, which other threads would notice."""
    with contextlib.suppress(OSError):
        if found := re.search(rb"^Umask:\s*(\d+)", Path("/proc/self/status").read_bytes(), re.MULTILINE):
            return int(found[1], 8)
    return 0o022
