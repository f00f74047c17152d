"""`-o subdir`: the directory at the top of a mount, which need not be the cluster's root.

The kernel calls the top node 1. The request loop and `device.node_id_of` translate between that and its inode
number, so the rest of the mount knows it like any other directory.
"""

import errno
import os

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.errors import UserError, fail
from pfsfuse.monitoring.text import printable
from pfsfuse.protocol.attributes import ROOT

MAX_DEPTH = 65_536


async def descend(core: Core, path: str) -> None:
    """Make `path` the client's root. It follows no symbolic link, which any user might have put there."""
    names = [name for name in path.split("/") if name]
    for depth, name in enumerate(names, 1):
        try:
            found = await core.names.lookup(core.root, os.fsencode(name))
            if found is None:
                raise fail(errno.ENOENT, "it does not exist in the cluster")
            if found.attributes.target:
                raise fail(errno.ELOOP, "it is a symbolic link; give the path that it leads to")
            if not found.directory:
                raise fail(errno.ENOTDIR, "it is not a directory")
        except OSError as error:
            where = "" if depth == len(names) else f" /{'/'.join(names[:depth])}:"
            raise UserError(printable(f"cannot mount subdir={path}:{where} {error.strerror}")) from None
        core.table.release(core.root)
        core.root = found


async def is_below_top(core: Core, directory: Inode) -> bool:
    """Whether it is the mount's top, or lies below. A file handle can name any directory of the cluster."""
    top, known = core.root.ino, directory.attributes
    for _ in range(0 if top == ROOT else MAX_DEPTH):
        if known.ino in (top, ROOT):
            return known.ino == top
        parent = await core.names.by_number(known.parent)
        known = parent.attributes
        core.table.release(parent)
    return top == ROOT
