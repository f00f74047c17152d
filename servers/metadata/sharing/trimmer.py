"""Frees the layers, and the blocks of layers, that nothing reads any longer."""

import errno

import trio
from msgspec.structs import replace

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.data import MAX_DESCRIBED, Piece, Write, checksum
from pfsfuse.protocol.ranges import EVERYTHING, RangeSet
from pfsfuse.protocol.recipe import Recipe
from pfsfuse.servers.metadata.db import shares
from pfsfuse.servers.metadata.db.database import BATCH_ROWS
from pfsfuse.servers.metadata.namespace.extents import extents_within, mark
from pfsfuse.servers.metadata.service.chores import work_off
from pfsfuse.servers.metadata.service.context import Context

REST_PER_WORK = 4  # a file that is being overwritten notes its layers again with every commit
MAX_REST_S = 2.0


class Trimmer:
    """Works off the table `trims`, which gets a layer whenever a reference to it goes.

    A new reference is always a copy of one that exists. So a block that has none will never be read again,
    and freeing it needs no token.
    """

    def __init__(self, context: Context) -> None:
        self._store, self._layers = context.store, context.files.layers
        self._registry, self._requests = context.registry, context.requests

    async def run(self) -> None:
        await work_off(self._store, "free blocks that nothing shares", self._trim_all)

    async def _trim_all(self) -> bool:
        store, after, is_done, started_at = self._store, 0, True, trio.current_time()
        while noted := shares.trims_after(store, after, BATCH_ROWS):
            after, freed, partly_used = noted[-1][0], list[int](), list[tuple[int, int]]()
            with store.transaction():
                for ino, when in noted:
                    if self._release(ino, freed):
                        partly_used.append((ino, when))
                    else:
                        shares.forget_trim(store, ino, when)
            self._requests.announce_removed(freed)
            for ino, when in partly_used:
                is_done &= await self._punch_unused(ino, when)
            await trio.lowlevel.checkpoint()
        await trio.sleep(min(REST_PER_WORK * (trio.current_time() - started_at), MAX_REST_S) if after else 0)
        return is_done

    def _release(self, ino: int, freed: list[int]) -> bool:
        """Returns whether the layer stays, with blocks that nothing reads."""
        store, layer = self._store, self._store.committed(ino)
        if not (layer and layer.is_layer and layer.nlink) or self._layers.is_kept(layer):
            return False
        if layer.shared:  # only a snapshot reads a layer's own shares
            store.put(layer := self._layers.unshare(layer, EVERYTHING))
        if shares.is_read(store, ino):
            return bool(self._unused(layer))
        store.put(replace(layer, nlink=0))
        store.set_orphan(ino, True)
        freed.append(ino)
        return False

    def _unused(self, layer: Attributes) -> RangeSet:
        unused = RangeSet(extents_within(self._store, layer, EVERYTHING))
        for span in shares.blocks_in_use(self._store, layer.ino):
            unused.remove(*span)
        return unused

    async def _punch_unused(self, ino: int, noted: int) -> bool:
        """Returns False if it has to be tried again: a server is away, or the layer is being copied."""
        store, registry, layer = self._store, self._registry, self._store.get(ino)
        recipe, unused = layer.recipe, self._unused(layer)
        assert recipe
        if recipe.object in registry.pinned or not all(map(registry.is_up, recipe.servers)):
            return False
        try:
            with registry.pin(recipe):
                await self._punch(recipe, unused)
        except OSError as error:
            # With ESTALE, a repair has raised its generation.
            if error.errno != errno.ESTALE and all(map(registry.is_up, recipe.servers)):
                raise
            return False
        layer = store.get(ino)
        if recipe.object in registry.pinned or not (layer.recipe and layer.recipe.columns == recipe.columns):
            return False
        with store.transaction():
            for span in unused:
                layer = mark(store, layer, span, filled=False)
            store.put(replace(layer, version=layer.version + 1))
            shares.forget_trim(store, ino, noted)
        return True

    async def _punch(self, recipe: Recipe, blocks: RangeSet) -> None:
        store, empty = self._store, checksum(b"")
        # A power cut must not bring back a reference to a block that is gone.
        await trio.to_thread.run_sync(store.database.sync)
        store.database.check_authority()
        store.reserve_ids()
        version = store.new_id(), 0
        for column, servers in enumerate(recipe.columns):
            numbers = [block for span in blocks for block in range(*recipe.column_blocks(column, span))]
            for start in range(0, len(numbers), MAX_DESCRIBED):
                pieces = [
                    Piece(n, 0, 0, empty, version, True) for n in numbers[start : start + MAX_DESCRIBED]
                ]
                for name in servers:
                    await self._registry.member(name).call(Write(recipe.object_ref(column), pieces))
