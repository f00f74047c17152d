"""Makes the inode that stands for another in a clone: who owns it, and what it keeps."""

import errno
import os
import stat
import time
from dataclasses import dataclass

from msgspec.structs import replace

from pfsfuse.errors import fail
from pfsfuse.protocol import acl
from pfsfuse.protocol.attributes import FIRST_COOKIE, NO_ATIME, NO_DUMP, Attributes
from pfsfuse.protocol.messages.snapshots import Clone
from pfsfuse.protocol.ranges import EVERYTHING
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.tokens.manager import Demand


@dataclass(frozen=True, slots=True)
class Copier:
    """A copy is what `cp -a` would make for this user. Only root's keep their owners and privileges."""

    context: Context
    request: Clone

    def check_access(self, inode: Attributes, wanted: int, what: str) -> None:
        uid, groups = self.request.uid, (self.request.gid, *self.request.groups)
        if uid and not acl.permits(inode, uid, groups.__contains__, wanted):
            raise fail(errno.EACCES, f"no permission to {what}")

    def copy(self, source: Attributes, parent: Attributes, demands: list[Demand]) -> Attributes:
        """Inside a transaction. The copy is stored with one link, for which the caller adds the entry."""
        store, layers, now = self.context.store, self.context.files.layers, time.time_ns()
        if source.is_directory or source.recipe:
            self.check_access(source, os.R_OK | os.X_OK * source.is_directory, "read all of the source")
        xattrs = store.xattrs(source.ino) if source.xattrs else {}
        times = source.accessed, source.modified, now, now
        inode = Attributes(store.new_id(), source.mode, source.uid, source.gid, 1, *times, size=source.size)
        inode.target, inode.device, inode.flags = (
            source.target,
            source.device,
            source.flags & (NO_DUMP | NO_ATIME),
        )
        inode.acl, inode.default_acl, inode.quotas = source.acl, source.default_acl, parent.quotas_below
        if self.request.uid:
            self._take_ownership(inode, parent)
            xattrs = {name: value for name, value in xattrs.items() if name.startswith(b"user.")}
        inode.xattrs = len(xattrs)
        if source.is_directory:
            inode.nlink, inode.parent, inode.last_cookie = 2, parent.ino, FIRST_COOKIE
            inode.stripe_width, inode.replicas = source.stripe_width, source.replicas
        elif recipe := source.recipe:
            placement = self.context.placement
            width = (
                recipe.stripe_width if recipe.stripe_width <= len(self.context.registry.candidates()) else 0
            )
            inode = replace(inode, recipe=placement.new_recipe(None, width, recipe.replicas), closed=now)
            inode = layers.share(inode, layers.shares_for_copy(source, EVERYTHING, demands))
        store.add(inode)
        for name, value in xattrs.items():
            store.put_xattr(inode.ino, name, value)
        return inode

    def _take_ownership(self, inode: Attributes, parent: Attributes) -> None:
        request = self.request
        if stat.S_ISCHR(inode.mode) or stat.S_ISBLK(inode.mode):
            raise fail(errno.EPERM, "only root may clone a device")
        is_member = inode.gid == request.gid or inode.gid in request.groups
        if not (is_member and inode.uid == request.uid):
            inode.mode &= ~(stat.S_ISUID | stat.S_ISGID)
        if not is_member:
            inode.gid = parent.gid if parent.mode & stat.S_ISGID else request.gid
        inode.uid = request.uid
