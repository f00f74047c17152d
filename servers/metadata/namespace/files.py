"""The rules for a file's size, extents and recipe. Every method runs inside a transaction."""

import errno
import time

from msgspec.structs import replace

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import Attributes, stamped
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.ranges import EVERYTHING, INFINITY, Range, units_of
from pfsfuse.protocol.recipe import Recipe, Truncation
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.fileservers.placement import Placement
from pfsfuse.servers.metadata.namespace.change import Change, attributes_of, content_of
from pfsfuse.servers.metadata.namespace.extents import mark

MAX_CUTS = 4096


class Files:
    def __init__(self, store: Store, placement: Placement) -> None:
        self._store, self._placement = store, placement

    def file(self, ino: int) -> tuple[Attributes, Recipe]:
        file = self._store.get(ino)
        if file.recipe is None:
            raise fail(errno.EISDIR if file.is_directory else errno.EINVAL)
        return file, file.recipe

    def commit(self, request: wire.Commit) -> Change:
        file, recipe = self.file(request.ino)
        file = replace(file, size=max(file.size, request.size), closed=max(file.closed, request.closed))
        end = units_of(0, file.size, recipe.block_size)[1]
        for span in request.punched:
            file = mark(self._store, file, span, filled=False)
        for start, stop in request.filled:
            file = mark(self._store, file, (start, min(stop, end)), filled=True)
        for span in request.missed:
            self.note_missed(file.ino, span)
        if request.failed and recipe.replicas > 1:
            file.recipe = replace(recipe, suspect=True)
            self.note_missed(file.ino, EVERYTHING)
        self._store.put(stamped(file, request.modified) if request.modified else file)
        return Change(file.ino)

    def resize(self, request: wire.Resize) -> Change:
        file, recipe = self.file(request.ino)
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
        self._store.put(stamped(replace(file, size=request.size, recipe=recipe), request.modified))
        return Change(file.ino, durable=cuts)

    def fence(self, ino: int) -> Change:
        """After the loss of a writer: refuse its late writes, and cut off what it wrote past the size."""
        file, recipe = self.file(ino)
        recipe = self._cut(ino, recipe, file.size)
        if recipe.replicas > 1:
            recipe.suspect = True
            self.note_missed(ino, EVERYTHING)
        self._store.put(replace(file, recipe=recipe, version=file.version + 1))
        return Change(ino, [content_of(ino)], durable=True)

    def publish(self, request: wire.Publish) -> Change:
        (file, old_recipe), (staged, recipe) = self.file(request.ino), self.file(request.staged)
        if staged.nlink or staged.ino == file.ino:
            raise fail(errno.EINVAL, "only a file without a name can be published")
        self._discard(old_recipe)
        for table in "extents", "cuts", "repairs":
            self._store.execute(f"DELETE FROM {table} WHERE ino = ?", (file.ino,))
            self._store.execute(f"UPDATE {table} SET ino = ? WHERE ino = ?", (file.ino, staged.ino))
        self._store.execute("UPDATE repairs SET noted = ? WHERE ino = ?", (self._store.new_id(), file.ino))
        now = time.time_ns()
        file = replace(file, size=staged.size, blocks=staged.blocks, sparse=staged.sparse, recipe=recipe)
        self._store.put(stamped(replace(file, closed=now), now))
        emptied = replace(old_recipe, object=self._store.new_id(old_recipe.stripe_width), cuts=())
        self._store.put(replace(staged, size=0, blocks=0, sparse=False, recipe=emptied))
        return Change(file.ino, [content_of(file.ino), content_of(staged.ino)])

    def set_layout(self, request: wire.SetLayout) -> Change:
        inode = self._store.get(request.ino)
        width, replicas = request.stripe_width, request.replicas
        self._placement.check(width or 0, replicas or 0)
        if inode.is_directory:
            width = inode.stripe_width if width is None else width
            replicas = inode.replicas if replicas is None else replicas
            self._store.put(replace(inode, stripe_width=width, replicas=replicas, changed=time.time_ns()))
            return Change(inode.ino, [attributes_of(inode.ino)])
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
        return Change(file.ino, [content_of(file.ino)])

    def note_closed(self, ino: int, when: int) -> None:
        if (file := self._store.find(ino)) and when > file.closed:
            self._store.put(replace(file, closed=when))

    def note_missed(self, ino: int, blocks: Range) -> None:
        self._store.note_chores()
        self._store.execute(
            "INSERT INTO repairs VALUES (?, ?, ?, ?)"
            " ON CONFLICT (ino, start, stop) DO UPDATE SET noted = excluded.noted",
            (ino, *blocks, self._store.new_id()),
        )

    def destroy(self, inode: Attributes) -> None:
        """For an inode that has no name and no holder."""
        recipe = inode.recipe
        in_use = {
            "orphans": True,
            "xattrs": inode.xattrs,
            "extents": inode.sparse,
            "cuts": recipe and recipe.cuts,
            "repairs": recipe and recipe.replicas > 1,
        }
        for table in filter(in_use.get, in_use):
            self._store.execute(f"DELETE FROM {table} WHERE ino = ?", (inode.ino,))
        if recipe:
            self._discard(recipe)
        self._store.delete(inode.ino)

    def _cut(self, ino: int, recipe: Recipe, size: int) -> Recipe:
        earlier = [cut for cut in recipe.cuts if cut.size < size]
        if len(earlier) >= MAX_CUTS:
            raise fail(errno.EIO, "too many truncations wait for a file server that is away")
        generation = self._store.new_id()
        self._store.note_chores()
        self._store.execute("INSERT INTO cuts VALUES (?) ON CONFLICT DO NOTHING", (ino,))
        return replace(recipe, generation=generation, cuts=(*earlier, Truncation(generation, size)))

    def _discard(self, recipe: Recipe) -> None:
        self._store.note_chores()
        for column, servers in enumerate(recipe.columns):
            for server in servers:
                self._store.add_garbage(server, recipe.object + column)
