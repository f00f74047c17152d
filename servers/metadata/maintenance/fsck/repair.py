"""The repairs that fsck makes to the metadata. Each runs inside a transaction, and destroys no content."""

import errno
import stat

from msgspec.structs import replace

from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import ROOT, Attributes
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.ranges import RangeSet, units_of
from pfsfuse.servers.metadata.db.maintenance import live
from pfsfuse.servers.metadata.db.maintenance.scratch import ScratchDatabase
from pfsfuse.servers.metadata.namespace.change import Change, commits_of, content_of, entry_event, names_of
from pfsfuse.servers.metadata.namespace.directories import Directories
from pfsfuse.servers.metadata.quotas.membership import follow_names
from pfsfuse.servers.metadata.service.context import Context
from pfsfuse.servers.metadata.watch.recorder import Recorder

LOST_AND_FOUND = b"lost+found"


class Repair:
    def __init__(self, context: Context, scratch: ScratchDatabase) -> None:
        self._store, self._scratch = context.store, scratch
        self._namespace = Directories(context.store, context.placement)

    def remove_entry(self, parent: int, name: bytes, ino: int) -> Change:
        entry = self._store.entry(parent, name)
        if entry.ino != ino:
            raise _changed()
        if self._store.find(ino):
            self._unchanged(ino)
        self._store.rebind(entry, 0)
        return Change(
            parent, [names_of(parent), names_of(ino)], record=entry_event(wire.DirEntry(parent, name, 0))
        )

    def set_field(self, ino: int, field: str, value: int) -> Change:
        self._store.put(replace(self._unchanged(ino), **{field: value}))
        return Change(ino, [names_of(ino)])

    def recount_blocks(self, ino: int) -> Change:
        file = self._unchanged(ino)
        end = units_of(0, file.size, file.recipe.block_size)[1] if file.recipe else 0
        stored = live.stored_extents(self._store.database, ino)
        extents = RangeSet(stored if file.sparse else [(0, file.blocks)]).within(0, end)
        if file.sparse and file.blocks > sum(stop - start for start, stop in stored):
            raise fail(errno.EIO, "that would turn data into holes")
        live.replace_extents(self._store.database, ino, extents if file.sparse else ())
        blocks = RangeSet(extents).total()
        self._store.put(replace(file, blocks=blocks, sparse=file.sparse and blocks > 0))
        return Change(ino, [content_of(ino)])

    def delete_rows(self, table: live.SideTable, ino: int) -> Change:
        live.delete_rows(self._store.database, table, ino)
        return Change(ino)

    def unlist_orphan(self, ino: int) -> Change:
        inode = self._store.find(ino)
        if inode and not inode.nlink:
            raise _changed()
        return self.delete_rows("orphans", ino)

    def list_orphan(self, ino: int) -> Change:
        self._unchanged(ino)
        self._store.set_orphan(ino, True)
        return Change(ino)

    def give_name(self, ino: int) -> Change:
        store = self._store
        inode, root = self._unchanged(ino), store.get(ROOT)
        request = wire.Create(ROOT, LOST_AND_FOUND, stat.S_IFDIR | 0o700, root.uid, root.gid, exclusive=False)
        change = self._namespace.change(request)
        slot = self._namespace.resolve(change.subject, b"#%d" % ino)
        if slot.ino:
            raise fail(errno.EEXIST)
        store.rebind(slot, ino)
        home = store.get(slot.parent)
        store.put(replace(home, nlink=home.nlink + inode.is_directory))
        store.put(replace(inode, parent=home.ino) if inode.is_directory else replace(inode, nlink=1))
        follow_names(store, store.get(ino), home.ino)

        def record(recorder: Recorder, client: int) -> None:
            for tell in filter(None, (change.record, entry_event(store.entry(home.ino, slot.name)))):
                tell(recorder, client)

        return Change(
            ino, [*change.demands, names_of(home.ino), names_of(ino), commits_of(ino)], record=record
        )

    def _unchanged(self, ino: int) -> Attributes:
        """What the scratch copy says of an inode still holds if its change time does."""
        inode = self._store.find(ino)
        if not inode or inode.changed != self._scratch.change_time(ino):
            raise _changed()
        return inode


def _changed() -> OSError:
    return fail(errno.EAGAIN, "it changed during the check")
