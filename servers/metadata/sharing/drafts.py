"""Discards the trees of clones that were never finished."""

from collections.abc import Container
from functools import partial

from msgspec.structs import replace

from pfsfuse.protocol.messages.metadata import DirEntry
from pfsfuse.servers.metadata.db import shares
from pfsfuse.servers.metadata.db.database import BATCH_ROWS
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.namespace.change import Change
from pfsfuse.servers.metadata.service.context import Context


async def discard_drafts(context: Context, in_use: Container[int]) -> None:
    """Each subdirectory becomes a draft of its own, so the table is all that a restart needs."""
    while drafts := [ino for ino in shares.drafts(context.store) if ino not in in_use]:
        for ino in drafts:
            removed: list[int] = []
            await context.requests.change_as_server(partial(_discard_page, context.store, ino, removed))
            context.requests.announce_removed(removed)


def _discard_page(store: Store, ino: int, removed: list[int]) -> Change:
    removed.clear()
    page, subdirectories = store.entries(ino, 0, BATCH_ROWS), 0
    for inode in filter(None, (store.committed(entry.ino) for entry in page)):
        if inode.is_directory:
            subdirectories += 1
            shares.set_draft(store, inode.ino, True)
        else:
            store.put(replace(inode, nlink=inode.nlink - 1))
            removed += [inode.ino] * (inode.nlink == 1)
    if directory := store.committed(ino):
        store.put(replace(directory, nlink=directory.nlink - subdirectories if page else 0))
        removed += [ino] * (not page)
    for entry in page:
        store.put_entry(DirEntry(ino, entry.name, 0))
    for orphan in removed:
        store.set_orphan(orphan, True)
    if not page:
        shares.set_draft(store, ino, False)
    return Change(ino)
