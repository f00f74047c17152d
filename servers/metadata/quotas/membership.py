"""Which quotas an inode counts in: those of every directory that has a name for it."""

from msgspec.structs import replace

from pfsfuse.protocol.attributes import Attributes
from pfsfuse.servers.metadata.db.store import Store


def follow_names(store: Store, inode: Attributes, home: int) -> bool:
    """Bring an inode that has a name into the right quotas. Returns whether they changed. In a transaction.

    `home` is a directory that has a name for it, or 0 if none is known.
    """
    if home and (inode.is_directory or inode.nlink == 1):
        parents = {home}
    else:
        parents = {entry.parent for entry in store.names_of(inode.ino)}
    above = {key for ino in parents if (parent := store.committed(ino)) for key in parent.quotas_below}
    quotas = store.quotas.live(tuple(sorted(above)))
    if quotas == inode.quotas:
        return False
    store.put(replace(inode, quotas=quotas))
    if inode.is_directory:
        recount(store, inode.ino)
    return True


def recount(store: Store, directory: int) -> None:
    """Have the directory's entries follow it, in the background."""
    store.quotas.note_recount(directory, store.new_id())
    store.note_chores()
