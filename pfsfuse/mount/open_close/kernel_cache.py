"""What the kernel is told about views, and how it is made to let go of them."""

import ctypes
import itertools
import sys

from pyfuse3 import EntryAttributes

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.client.open_close import Files
from pfsfuse.mount.kernel_cache.dentry_cache import KernelCache
from pfsfuse.mount.kernel_cache.invalidation_threads import Invalidation, InvalidationThreads
from pfsfuse.mount.kernel_cache.nodes import Node
from pfsfuse.mount.kernel_cache.page_cache import PageCache
from pfsfuse.mount.open_close.views import View, Views
from pfsfuse.system.condition import Condition

# Only `fstat` and reads rely on this: each use of a path refreshes the attributes with its look-up.
READERS_ATTRIBUTES_S = 1.0


def _find_node_id() -> int:
    """pyfuse3 sets an entry's node id and its `st_ino` together. The node id comes first in memory."""
    probe, mark = EntryAttributes(), b"pfsfuse!"
    probe.st_ino = int.from_bytes(mark, sys.byteorder)
    memory = ctypes.string_at(id(probe), EntryAttributes.__basicsize__)
    ctypes.c_uint64.from_address(id(probe) + memory.index(mark)).value = 1
    assert probe.st_ino == 1 and memory.count(mark) == 2, "pyfuse3 lays out its entries in an unknown way"
    return memory.index(mark)


NODE_ID_OFFSET = _find_node_id()


class ViewCache(KernelCache):
    def __init__(self, core: Core, views: Views, files: Files, threads: InvalidationThreads) -> None:
        super().__init__(core, views, PageCache(core, threads), threads)
        self._views, self._files = views, files
        self._shedding_views: Invalidation | None = None

    def describe(self, view: View) -> EntryAttributes:
        known = view.file.attributes() if view.file else view.inode.attributes
        reply = self.attributes(Inode(known.ino, known))
        reply.attr_timeout = READERS_ATTRIBUTES_S if view.version else 0
        reply.generation = self._views.generation
        ctypes.c_uint64.from_address(id(reply) + NODE_ID_OFFSET).value = view.id
        return reply

    def entry(self, parent: Node, name: bytes, inode: Inode, *, keep: bool = True) -> EntryAttributes:
        if inode.file is None:
            return super().entry(parent, name, inode, keep=keep)
        # A listing describes an entry first, and counts the look-up only if the entry fits.
        return self.describe(self._views.shared(inode) or View(inode, id=self._views.next_id))

    def forget(self, inodes: list[Inode]) -> None:
        super().forget(inodes)
        for inode in inodes:
            self._files.drop_if_superseded(inode)
        views = (view for inode in inodes for view in self._views.of(inode))
        if dentries := [dentry for view in views for dentry in view.dentries]:
            self._invalidate(dentries, Condition())

    def shrink(self, count: int) -> None:
        super().shrink(count)
        if self._shedding_views and not self._shedding_views.done:
            return
        by_id = self._views.by_id
        oldest = list(itertools.islice(by_id.values(), count))
        for view in oldest:
            by_id[view.id] = by_id.pop(view.id)
        dentries = [dentry for view in oldest if not view.file for dentry in view.dentries]
        self._shedding_views = self._invalidate(dentries, Condition())
