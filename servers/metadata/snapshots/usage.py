"""How much data only one snapshot holds."""

import trio

from pfsfuse.protocol.ranges import EVERYTHING, RangeSet
from pfsfuse.servers.metadata.db import shares
from pfsfuse.servers.metadata.db.database import BATCH_ROWS
from pfsfuse.servers.metadata.db.snapshots.catalog import Snapshot
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.namespace.extents import extents_within


async def exclusive_bytes(store: Store, snapshot: Snapshot) -> int:
    """What deleting it would free. This reads the rows of what has changed since, and no others."""
    history, own, after = store.history, set[int](), 0
    while rows := history.old.inodes_of(snapshot.id, after, BATCH_ROWS):
        for old in rows:
            is_sole_owner = old.content and len(history.old.owners_of_content(old.content, 2)) == 1
            if is_sole_owner and not history.heir_of_inode(old):
                content = store.committed(old.content)
                if content and (content.is_layer or not content.nlink):
                    own.add(content.ino)
        after = rows[-1].state.attributes.ino
        await trio.lowlevel.checkpoint()
    total, seen = 0, set[int]()
    for count, ino in enumerate(own, 1):
        for layer in {ino, *shares.layers_of(store, ino)} - seen:
            seen.add(layer)
            if layer in own or not history.old.owners_of_content(layer, 1):
                total += _bytes_read_only_by(store, layer, own)
        if not count % BATCH_ROWS:
            await trio.lowlevel.checkpoint()
    return total


def _bytes_read_only_by(store: Store, ino: int, readers: set[int]) -> int:
    if not ((layer := store.committed(ino)) and layer.recipe):
        return 0
    blocks, block_size = RangeSet(extents_within(store, layer, EVERYTHING)), layer.recipe.block_size
    for reader, first, end in shares.readers_of(store, ino):
        if reader not in readers:
            blocks.remove(first, end)
    return sum(max(0, min(end * block_size, layer.size) - first * block_size) for first, end in blocks)
