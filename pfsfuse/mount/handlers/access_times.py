"""Recording the time of a read, for the mount options relatime and strictatime."""

import contextlib
import time

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.mount.fuse import device
from pfsfuse.mount.options import AccessTimes
from pfsfuse.protocol.attributes import NO_ATIME
from pfsfuse.protocol.messages.metadata import SetAttributes

DAY_NS = 86_400 * 10**9
TICK_NS = 4_000_000  # a local file system's clock is no finer


class AccessRecorder:
    """The kernel keeps no access times for FUSE, and reads from its page cache never reach the daemon.

    So an open after which a read is due to be recorded bypasses or empties that cache.
    """

    def __init__(self, core: Core, policy: AccessTimes) -> None:
        options = policy.value.split(",")
        self.is_strict, self._skips_directories = "strictatime" in options, "nodiratime" in options
        self._core = core
        if self.is_strict:
            device.state.declined |= device.Feature.CACHE_SYMLINKS

    def is_due(self, inode: Inode) -> bool:
        known = inode.view()
        age_ns = time.time_ns() - known.accessed
        if known.flags & NO_ATIME or known.is_in_snapshot or (self._skips_directories and known.is_directory):
            return False
        if self.is_strict:
            return not 0 <= age_ns < TICK_NS or known.accessed <= known.changed
        return known.accessed <= max(known.modified, known.changed) or age_ns >= DAY_NS

    async def record(self, inode: Inode, node_id: int) -> None:
        """A read does not fail because its time cannot be recorded."""
        if self.is_due(inode):
            change = SetAttributes(inode.ino, accessed=time.time_ns(), is_access=True)
            with contextlib.suppress(OSError):
                await self._core.names.perform(change)
                device.invalidate_attributes(node_id)
