"""Extended attributes: the stored ones, and those under `user.pfs.` that stand for the layout.

The latter are not listed, so that copying a file with its attributes does not copy them. Access control lists
are stored with the inode. Nothing here checks permissions: on a mount the kernel has done that.
"""

import errno
import json

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.errors import fail
from pfsfuse.protocol.acl import ACCESS as ACCESS_ACL
from pfsfuse.protocol.acl import DEFAULT as DEFAULT_ACL
from pfsfuse.protocol.attributes import ROOT
from pfsfuse.protocol.messages.membership import ChangeReplicas
from pfsfuse.protocol.messages.metadata import SetLayout, SetXattr

OURS = b"user.pfs."
STRIPE_WIDTH, REPLICAS, LAYOUT, STATS = (
    OURS + key for key in (b"stripe_width", b"replicas", b"layout", b"stats")
)
STORED = (b"user.", b"trusted.", b"security.")
CAPABILITIES = b"security.capability"


async def get(core: Core, inode: Inode, name: bytes) -> bytes:
    if name in (ACCESS_ACL, DEFAULT_ACL):
        known = await core.names.attributes(inode)
        if acl := known.acl if name == ACCESS_ACL else known.default_acl:
            return acl
    elif name == STATS:
        return json.dumps(core.metrics()).encode()
    elif name == LAYOUT:
        return json.dumps(await layout(core, inode)).encode()
    elif name in (STRIPE_WIDTH, REPLICAS):
        return str((await layout(core, inode))[name.removeprefix(OURS).decode()]).encode()
    elif name.startswith(b"system."):
        raise fail(errno.EOPNOTSUPP)
    elif name.startswith(STORED) and (value := (await core.names.xattrs(inode)).get(name)) is not None:
        return value
    raise fail(errno.ENODATA)


async def names(core: Core, inode: Inode) -> list[bytes]:
    stored, known = await core.names.xattrs(inode), inode.attributes
    return [
        *stored,
        *(name for name, acl in ((ACCESS_ACL, known.acl), (DEFAULT_ACL, known.default_acl)) if acl),
    ]


async def drop_capabilities(core: Core, inode: Inode) -> None:
    """A file loses its capabilities when it is written."""
    if CAPABILITIES in await core.names.xattrs(inode):
        try:
            await core.names.perform(SetXattr(inode.ino, CAPABILITIES, None))
        except OSError as error:
            if error.errno != errno.ENODATA:  # another writer was first
                raise


async def put(core: Core, inode: Inode, name: bytes, value: bytes | None, flags: int = 0) -> None:
    """A value of None removes the attribute."""
    if name in (STRIPE_WIDTH, REPLICAS):
        text = b"0" if value is None else value.strip(b" \t\r\n\0")
        if not (text.isdigit() and len(text) < 6) or (value is not None and not int(text)):
            raise fail(errno.EINVAL, "expected a number from 1 up")
        width, replicas = (int(text), None) if name == STRIPE_WIDTH else (None, int(text))
        try:
            await core.names.perform(SetLayout(inode.ino, width, replicas))
        except OSError as error:
            if error.errno != errno.ENOTEMPTY or replicas is None:
                raise
            await core.session.ask(ChangeReplicas(inode.ino, replicas))  # EINPROGRESS while data is copied
    elif name.startswith(OURS):
        raise fail(errno.EPERM)
    elif name.startswith(STORED) or name in (ACCESS_ACL, DEFAULT_ACL):
        await core.names.perform(SetXattr(inode.ino, name, value, flags))
    else:
        raise fail(errno.EOPNOTSUPP)


async def layout(core: Core, inode: Inode) -> dict[str, object]:
    """A file's recipe, or what a file created in a directory would get."""
    known, config = await core.names.attributes(inode), core.config
    if recipe := known.recipe:
        return {
            "stripe_width": recipe.stripe_width,
            "replicas": recipe.replicas,
            "block_size": recipe.block_size,
            "stripe_size": recipe.stripe_size,
            "write_quorum": recipe.write_quorum,
            "read_quorum": recipe.read_quorum,
            "servers": recipe.servers,
            "columns": recipe.columns,
            "object": recipe.object,
        }
    if not known.is_directory:
        raise fail(errno.ENODATA)
    width, replicas = known.stripe_width, known.replicas
    while known.ino != ROOT and not (width and replicas):
        parent = await core.names.by_number(known.parent)
        known = parent.attributes
        core.table.release(parent)
        width, replicas = width or known.stripe_width, replicas or known.replicas
    return {
        "stripe_width": width or config.stripe_width or len(core.session.addresses),
        "replicas": replicas or config.replicas,
        "block_size": config.block_bytes,
        "stripe_size": config.stripe_bytes,
    }
