"""Rules for open files that the kernel applies to a local file system, but leaves to a FUSE daemon."""

import errno
import os
import stat

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.metadata.permissions import User, check_access
from pfsfuse.errors import fail
from pfsfuse.mount import callers
from pfsfuse.mount.fuse.requests import Request, groups_of
from pfsfuse.protocol.attributes import APPEND_ONLY, IMMUTABLE, Attributes, check_changeable
from pfsfuse.protocol.messages.metadata import SetAttributes

SET_ID_BITS = stat.S_ISUID | stat.S_ISGID
ACCESS = {os.O_RDONLY: os.R_OK, os.O_WRONLY: os.W_OK}


def check_opening(inode: Inode, flags: int, request: Request) -> None:
    """For a create that found the file there: another mount was first, so the kernel has checked nothing."""
    if inode.file is None:
        raise fail(errno.ESTALE)  # the kernel looks the name up again
    check_open_flags(inode.attributes, flags)
    wanted = ACCESS.get(flags & os.O_ACCMODE, os.R_OK | os.W_OK) | (os.W_OK if flags & os.O_TRUNC else 0)
    check_access(User(request.uid, request.gid, groups_of(request.pid)), inode.attributes, wanted)


def check_open_flags(file: Attributes, flags: int) -> None:
    if flags & (os.O_ACCMODE | os.O_TRUNC):
        check_writable(file, appends=flags & (os.O_APPEND | os.O_TRUNC) == os.O_APPEND)


def check_writable(file: Attributes, *, appends: bool) -> None:
    check_changeable(file)
    if file.flags & IMMUTABLE or (file.flags & APPEND_ONLY and not appends):
        raise fail(errno.EPERM)


def drop_set_id_bits(change: SetAttributes, file: Attributes, request: Request) -> SetAttributes:
    """Make `change` clear them as a write or chown by this caller does.

    A set-group-id bit without the group's execute bit goes only if the caller is not in the file's group.
    """
    change.drop_privileges = True
    if (
        file.mode & (stat.S_ISGID | stat.S_IXGRP) == stat.S_ISGID
        and not (file.is_directory or file.flags & APPEND_ONLY)
        and change.mode is None
        and not User(request.uid, request.gid, groups_of(request.pid)).is_in(file.gid)
        and not callers.keeps_set_id_bits(request.pid, request.uid)
    ):
        change.mode = stat.S_IMODE(file.mode) & ~stat.S_ISGID
    return change
