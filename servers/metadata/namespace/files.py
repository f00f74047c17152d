"""The rules for a file's size, extents and recipe. Every method runs inside a transaction."""

import errno
import time
from collections.abc import Sequence

from msgspec.structs import replace

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import Attributes, check_changeable, stamped
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.ranges import EVERYTHING, INFINITY, Range, units_of
from pfsfuse.protocol.recipe import Recipe, Truncation
from pfsfuse.protocol.rules.names import PROTECTED
from pfsfuse.servers.metadata.db import file_tables, shares
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.fileservers.placement import Placement
from pfsfuse.servers.metadata.namespace.change import Change, attributes_of, content_of, event
from pfsfuse.servers.metadata.namespace.extents import mark
from pfsfuse.servers.metadata.sharing.layers import Layers

MAX_CUTS = 4096


class Files:
    """Changes the record of a file's content. The data itself is between clients and file servers."""

    def __init__(self, store: Store, placement: Placement) -> None:
        self._store, self._placement = store, placement
        self.layers = Layers(store)

    def file(self, ino: int) -> tuple[Attributes, Recipe]:
        file = self._store.get(ino)
        if file.recipe is None:
            raise fail(errno.EISDIR if file.is_directory else errno.EINVAL)
        return file, file.recipe

    def commit(self, request: wire.Commit) -> Attributes:
        file, recipe = self.file(request.ino)
        file = replace(file, size=max(file.size, request.size), closed=max(file.closed, request.closed))
        end = units_of(0, file.size, recipe.block_size)[1]
        for span in (*request.punched, *request.filled) if file.shared else ():
            file = self.layers.unshare(file, span)
        for span in request.punched:
            file = mark(self._store, file, span, filled=False)
        for start, stop in request.filled:
            file = mark(self._store, file, (start, min(stop, end)), filled=True)
        for span in request.missed:
            self.note_missed(file.ino, span)
        if request.failed and recipe.replicas > 1:
            file.recipe = replace(recipe, suspect=True)
            self.note_missed(file.ino, EVERYTHING)
        file = stamped(file, request.modified) if request.modified else file
        self._store.put(file)
        return file

    def resize(self, request: wire.Resize) -> Change:
        file, recipe = self.file(request.ino)
        if file.flags & PROTECTED:
            raise fail(errno.EPERM)
        cuts = 0 < request.size < file.size
        if cuts:
            recipe = self._cut(file.ino, recipe, request.size)
        elif file.size and not request.size:
            # Fresh objects cost less than a cut, and need no file server to be up.
            self._discard(recipe)
            fresh = self._store.new_id(recipe.stripe_width)
            recipe = replace(recipe, object=fresh, generation=0, cuts=(), suspect=False)
        end = units_of(0, request.size, recipe.block_size)[1]
        file = mark(self._store, file, (end, INFINITY), filled=False)
        if request.size < file.size:
            file = self.layers.truncate(file, request.size, recipe.block_size)
        self._store.put(stamped(replace(file, size=request.size, recipe=recipe), request.modified))
        return Change(file.ino, durable=cuts, record=event("attrib", file.ino))

    def fence(self, ino: int) -> Change:
        """After the loss of a writer: refuse its late writes, and cut off what it wrote past the size."""
        file, recipe = self.file(ino)
        recipe = self._cut(ino, recipe, file.size)
        if recipe.replicas > 1:
            recipe.suspect = True
            self.note_missed(ino, EVERYTHING)
        self._store.put(replace(file, recipe=recipe, version=file.version + 1))
        return Change(ino, [content_of(ino)], durable=True)

    def undo_growth(self, ino: int, size: int, filled: list[Range]) -> Change:
        """Take back a provisional commit: its new blocks are holes again, and the size is as before."""
        file, recipe = self.file(ino)
        for span in filled:
            file = mark(self._store, file, span, filled=False)
        self._store.put(
            replace(file, size=size, recipe=self._cut(ino, recipe, size), version=file.version + 1)
        )
        return Change(ino, [content_of(ino)], durable=True, record=event("attrib", ino))

    def publish(self, request: wire.Publish) -> Change:
        (file, _), (staged, recipe) = self.file(request.ino), self.file(request.staged)
        check_changeable(file)
        if staged.nlink or staged.ino == file.ino:
            raise fail(errno.EINVAL, "only a file without a name can be published")
        if file.flags & PROTECTED:
            raise fail(errno.EPERM)
        file = self.layers.unshare(self.layers.writable(file, []), EVERYTHING)
        old_recipe = self.file(file.ino)[1]
        self._discard(old_recipe)
        if staged.shared:
            shares.move(self._store, staged.ino, file.ino)
        file_tables.move_content_rows(self._store, staged.ino, file.ino)
        now = time.time_ns()
        file = replace(file, size=staged.size, blocks=staged.blocks, sparse=staged.sparse, recipe=recipe)
        self._store.put(stamped(replace(file, closed=now, shared=staged.shared), now))
        emptied = replace(old_recipe, object=self._store.new_id(old_recipe.stripe_width), cuts=())
        self._store.put(replace(staged, size=0, blocks=0, shared=0, sparse=False, recipe=emptied))
        return Change(
            file.ino,
            [content_of(file.ino), content_of(staged.ino)],
            is_limited=True,
            record=event("write", file.ino),
        )

    def set_layout(self, request: wire.SetLayout) -> Change:
        inode = self._store.get(request.ino)
        check_changeable(inode)
        width, replicas = request.stripe_width, request.replicas
        self._placement.check(width or 0, replicas or 0)
        if inode.is_directory:
            width = inode.stripe_width if width is None else width
            replicas = inode.replicas if replicas is None else replicas
            self._store.put(replace(inode, stripe_width=width, replicas=replicas, changed=time.time_ns()))
            return Change(
                inode.ino, [attributes_of(inode.ino)], alters_layouts=True, record=event("attrib", inode.ino)
            )
        file, old = self.file(request.ino)
        width = old.stripe_width if width is None else width
        replicas = old.replicas if replicas is None else replicas
        if (width, replicas) == (old.stripe_width, old.replicas):
            return Change(file.ino)
        if file.size:
            raise fail(errno.ENOTEMPTY, "only an empty file's layout can change")
        self._discard(old)
        recipe = self._placement.new_recipe(None, width, replicas)
        self._store.put(replace(file, recipe=recipe, changed=time.time_ns()))
        return Change(file.ino, [content_of(file.ino)], record=event("attrib", file.ino))

    def note_closed(self, ino: int, when: int) -> None:
        if (file := self._store.committed(ino)) and when > file.closed and not file.is_in_snapshot:
            self._store.put(replace(file, closed=when))

    def note_missed(self, ino: int, blocks: Range) -> None:
        file_tables.note_missed(self._store, ino, blocks)

    def destroy(self, inodes: Sequence[Attributes], *, writers_are_done: bool = False) -> None:
        """For inodes that have no name and no holder."""
        kept = {inode.ino: inode for inode in inodes if inode.is_frozen and self.layers.is_kept(inode)}
        for file in kept.values():
            file_tables.delete_name_rows(self._store, file.ino)
            self._store.put(self.layers.from_removed(file))
        inodes = [inode for inode in inodes if inode.ino not in kept]
        file_tables.delete_rows_of(self._store, inodes)
        garbage: list[tuple[str, int]] = []
        for inode in inodes:
            if inode.shared:
                self.layers.unshare(inode, EVERYTHING)
            if recipe := inode.recipe:
                # A file that was closed, and never cut or fenced, has nothing past its size.
                is_exact = writers_are_done and inode.closed and not recipe.generation
                garbage += _objects(recipe, -(-inode.size // recipe.stripe_size) if is_exact else None)
            self._store.delete(inode.ino)
        self._store.add_all_garbage(garbage)

    def _cut(self, ino: int, recipe: Recipe, size: int) -> Recipe:
        earlier = [cut for cut in recipe.cuts if cut.size < size]
        if len(earlier) >= MAX_CUTS:
            raise fail(errno.EIO, "too many truncations wait for a file server that is away")
        generation = self._store.new_id()
        file_tables.note_truncation(self._store, ino)
        return replace(recipe, generation=generation, cuts=(*earlier, Truncation(generation, size)))

    def _discard(self, recipe: Recipe) -> None:
        self._store.add_all_garbage(_objects(recipe, None))


def _objects(recipe: Recipe, columns: int | None) -> list[tuple[str, int]]:
    """Each replica of the first so many columns, as (server, object)."""
    return [
        (server, recipe.object + column)
        for column, servers in enumerate(recipe.columns[:columns])
        for server in servers
    ]
