"""What the kernel is told about views, and how it is made to let go of them."""

import itertools

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.client.open_close import Files
from pfsfuse.mount.fuse.structs import attributes_reply, entry_header, pack_attributes
from pfsfuse.mount.kernel_cache.dentry_cache import KernelCache
from pfsfuse.mount.kernel_cache.invalidation_threads import Invalidation, InvalidationThreads
from pfsfuse.mount.kernel_cache.nodes import Node
from pfsfuse.mount.kernel_cache.page_cache import PageCache
from pfsfuse.mount.open_close.views import View, Views
from pfsfuse.protocol.attributes import Attributes

# Only `fstat` and reads rely on this: each use of a path refreshes the attributes with its look-up.
READERS_ATTRIBUTES_S = 1.0


class ViewCache(KernelCache):
    """Describes a regular file to the kernel by its view, and everything else as the strict mode does."""

    def __init__(self, core: Core, views: Views, files: Files, threads: InvalidationThreads) -> None:
        super().__init__(core, views, PageCache(core, threads), threads)
        self._views, self._files = views, files
        self._shedding_views: Invalidation | None = None

    def attributes(self, node: Node) -> bytes:
        if not isinstance(node, View):
            return super().attributes(node)
        return attributes_reply(_attributes_of(node), READERS_ATTRIBUTES_S if node.version else 0)

    def entry(self, parent: Node, name: bytes, node: Node) -> bytes:
        if not isinstance(node, View):
            return super().entry(parent, name, node)
        header = entry_header(node.id, 0, READERS_ATTRIBUTES_S if node.version else 0, self._views.generation)
        return header + pack_attributes(_attributes_of(node))

    def forget(self, inodes: list[Inode]) -> None:
        super().forget(inodes)
        for inode in inodes:
            self._files.drop_if_superseded(inode)
        self._evict({view.id: view for inode in inodes for view in self._views.of(inode)})

    def shrink(self, count: int) -> None:
        super().shrink(count)
        if self._shedding_views and not self._shedding_views.done:
            return
        by_id = self._views.by_id
        oldest = list(itertools.islice(by_id.values(), count))
        for view in oldest:
            by_id[view.id] = by_id.pop(view.id)
        self._shedding_views = self._evict({view.id: view for view in oldest if not view.file})


def _attributes_of(view: View) -> Attributes:
    return view.file.attributes() if view.file else view.inode.attributes
