"""Moves a file's blocks into a layer when a snapshot or clone needs them unchanged. All in a transaction."""

import stat

from msgspec.structs import replace

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.ranges import EVERYTHING, INFINITY, Range
from pfsfuse.protocol.shares import Share, ShareMap
from pfsfuse.servers.metadata.db import file_tables, shares
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.namespace.change import content_of
from pfsfuse.servers.metadata.namespace.extents import extents_within
from pfsfuse.servers.metadata.tokens.manager import Demand


class Layers:
    """A layer is an inode without a name that has taken over a file's objects, which never change again.

    The file gets new objects for what is written afterwards, and shares for the rest. So every object still
    belongs to exactly one inode, and repair, scrub, drain and rebalance treat a layer like any file. It lasts
    while a share or an old inode refers to it.

    A method that may move blocks takes a list, and adds the tokens that must go before the commit.
    """

    def __init__(self, store: Store) -> None:
        self._store, self._history = store, store.history

    def is_kept(self, inode: Attributes) -> bool:
        """Whether a snapshot shows an older state of the file that has the blocks of this file or layer."""
        return (inode.is_frozen or inode.is_layer) and bool(self._history.old.owners_of_content(inode.ino, 1))

    def may_be_in_snapshot(self, file: Attributes) -> bool:
        return bool(self._history.epoch) and (file.epoch < self._history.epoch or self.is_kept(file))

    def writable(self, file: Attributes, demands: list[Demand]) -> Attributes:
        """Call before anything changes the file's content. Returns the file, as it is stored by then."""
        if file.epoch < self._history.epoch:
            self._store.put(file := self._history.preserved(file))
        if self.is_kept(file):
            earlier = shares.overlapping(self._store, file.ino, EVERYTHING) if file.shared else []
            file, layer = self._split(file, demands, shared=file.shared)
            shares.add(self._store, layer, earlier)
            self._history.old.move_content(file.ino, layer)
        return file

    def without_own_blocks(self, file: Attributes, span: Range, demands: list[Demand]) -> Attributes:
        """The same file with the same content, all of whose blocks in the span are shared."""
        return self._split(file, demands, shared=0)[0] if extents_within(self._store, file, span) else file

    def shares_for_copy(self, source: Attributes, span: Range, demands: list[Demand]) -> list[Share]:
        """Where another file can read these blocks of the source, which may lie in a snapshot."""
        content = self._store.views.content(source) if source.is_in_snapshot else source
        if content is None:
            return []
        if not content.is_layer:
            content = self.without_own_blocks(content, span, demands)
        own = [
            Share(start, stop, content.ino, start)
            for start, stop in extents_within(self._store, content, span)
        ]
        return own + self.shares_within(content, span)

    def shares_within(self, file: Attributes, span: Range) -> list[Share]:
        found = shares.overlapping(self._store, file.ino, span) if file.shared and span[0] < span[1] else ()
        return [share.clipped(*span) for share in found]

    def share(self, file: Attributes, new: list[Share]) -> Attributes:
        """For blocks that are holes so far. The caller stores the returned attributes."""
        shares.add(self._store, file.ino, new)
        return replace(file, shared=file.shared + sum(share.stop - share.start for share in new))

    def unshare(self, file: Attributes, span: Range) -> Attributes:
        """These blocks are the file's own now, or holes. The caller stores the returned attributes."""
        old = shares.overlapping(self._store, file.ino, span) if file.shared and span[0] < span[1] else []
        left = ShareMap(old)
        left.remove(*span)
        return self._replace(file, old, left)

    def truncate(self, file: Attributes, size: int, block_size: int) -> Attributes:
        old = shares.overlapping(self._store, file.ino, (size // block_size, INFINITY)) if file.shared else []
        left = ShareMap(old)
        left.truncate(size, block_size)
        return self._replace(file, old, left)

    def from_removed(self, file: Attributes) -> Attributes:
        """A file that is gone but for its snapshots becomes their layer, under its own number."""
        return _layer_of(file, file.ino, file.shared)

    def _replace(self, file: Attributes, old: list[Share], left: ShareMap) -> Attributes:
        if not old:
            return file
        shares.remove(self._store, file.ino, old)
        file = replace(file, shared=file.shared - sum(share.stop - share.start for share in old))
        return self.share(file, left.within(*EVERYTHING))

    def _split(self, file: Attributes, demands: list[Demand], *, shared: int) -> tuple[Attributes, int]:
        store, recipe = self._store, file.recipe
        assert recipe
        layer = _layer_of(file, store.new_id(), shared)
        own = [
            Share(start, stop, layer.ino, start) for start, stop in extents_within(store, file, EVERYTHING)
        ]
        store.add(layer)
        file_tables.move_content_rows(store, file.ino, layer.ino)
        fresh = replace(
            recipe, object=store.new_id(recipe.stripe_width), generation=0, cuts=(), suspect=False
        )
        file = self.share(replace(file, blocks=0, sparse=False, recipe=fresh), own)
        store.put(file)
        demands.append(content_of(file.ino))
        return file, layer.ino


def _layer_of(file: Attributes, ino: int, shared: int) -> Attributes:
    """Its `parent` is the file that it came from."""
    layer = Attributes(
        ino, stat.S_IFREG, 0, 0, 1, 0, 0, 0, 0, 0, file.size, file.version, file.blocks, file.sparse
    )
    return replace(layer, recipe=file.recipe, parent=file.ino, shared=shared, is_layer=True)
