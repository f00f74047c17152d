"""The rules for modes, owners, times, inode flags, access control lists and extended attributes."""

import errno
import os
import stat

from msgspec.structs import replace

from pfsfuse.errors import fail
from pfsfuse.protocol import acl
from pfsfuse.protocol.attributes import APPEND_ONLY, IMMUTABLE, MAX_NAME_BYTES, NO_ATIME, NO_DUMP, Attributes
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.rules.effect import Effect

MAX_XATTR_BYTES = 1 << 20
MAX_XATTR_NAME_BYTES = 65_536  # all of an inode's names together: what listxattr can return
KNOWN_FLAGS = IMMUTABLE | APPEND_ONLY | NO_DUMP | NO_ATIME
CAPABILITIES = b"security.capability"


def set_attributes(effect: Effect, request: wire.SetAttributes) -> None:
    inode = replace(effect.get(request.ino))
    effect.subject = inode.ino
    effect.put(inode)
    if request.is_access:
        inode.accessed = inode.accessed if request.accessed is None else request.accessed
        return
    if inode.flags & (IMMUTABLE | APPEND_ONLY) and _is_forbidden(inode, request):
        raise fail(errno.EPERM)
    inode.changed = effect.now
    if request.flags is not None:
        if request.flags & ~KNOWN_FLAGS:
            raise fail(errno.EOPNOTSUPP, "only the flags i, a, d and A are kept")
        inode.flags = request.flags
    if request.mode is not None:
        inode.mode = stat.S_IFMT(inode.mode) | request.mode & 0o7777
        inode.acl = inode.acl and acl.with_mode(inode.acl, inode.mode)
    if request.drop_privileges and not inode.is_directory:
        inode.mode &= ~(stat.S_ISUID | (stat.S_ISGID if inode.mode & stat.S_IXGRP else 0))
        if inode.xattrs and CAPABILITIES in effect.tree.xattrs(inode.ino):
            effect.xattr, inode.xattrs = (CAPABILITIES, None), inode.xattrs - 1
    if request.uid is not None:
        inode.uid = request.uid
    if request.gid is not None:
        inode.gid = request.gid
    if request.accessed is not None:
        inode.accessed = request.accessed
    if request.modified is not None:
        inode.modified = request.modified


def set_xattr(effect: Effect, request: wire.SetXattr) -> None:
    inode, name, value = replace(effect.get(request.ino), changed=effect.now), request.name, request.value
    effect.subject = inode.ino
    effect.put(inode)
    if inode.flags & (IMMUTABLE | APPEND_ONLY):
        raise fail(errno.EPERM)
    if name in (acl.ACCESS, acl.DEFAULT):
        _set_acl(inode, name, acl.checked(value or b""))
        return
    if not 0 < len(name) <= MAX_NAME_BYTES or b"\0" in name:
        raise fail(errno.ERANGE)
    values = dict(effect.tree.xattrs(inode.ino)) if inode.xattrs else {}
    if name in values and request.flags & os.XATTR_CREATE:
        raise fail(errno.EEXIST)
    if name not in values and (value is None or request.flags & os.XATTR_REPLACE):
        raise fail(errno.ENODATA)
    values.pop(name, None)
    if value is not None:
        values[name] = value
        name_bytes = sum(len(key) + 1 for key in values)
        if name_bytes > MAX_XATTR_NAME_BYTES or sum(map(len, values.values())) > MAX_XATTR_BYTES:
            raise fail(errno.ENOSPC, "too many extended attributes")
    effect.xattr, inode.xattrs = (name, value), len(values)


def _is_forbidden(inode: Attributes, request: wire.SetAttributes) -> bool:
    """A flagged inode takes only new flags. An append-only one may also be touched, or lose set-id bits."""
    times = () if request.is_touch else (request.accessed, request.modified)
    given = request.mode, request.uid, request.gid, *times
    return any(value is not None for value in given) or (
        request.flags is None and bool(inode.flags & IMMUTABLE)
    )


def _set_acl(inode: Attributes, name: bytes, value: bytes) -> None:
    if stat.S_ISLNK(inode.mode):
        raise fail(errno.EOPNOTSUPP)
    if name == acl.DEFAULT:
        if value and not inode.is_directory:
            raise fail(errno.EACCES, "only a directory has a default access control list")
        inode.default_acl = value
    else:
        if value:
            inode.mode = inode.mode & ~0o777 | acl.mode_of(value)
        inode.acl = acl.with_mode(value, inode.mode)
