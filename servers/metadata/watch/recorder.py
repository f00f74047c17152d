"""Records each change in the transaction that makes it."""

from typing import Literal

from pfsfuse.config import Config
from pfsfuse.protocol.attributes import ROOT, Attributes
from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.base import Message
from pfsfuse.protocol.messages.metadata import DirEntry
from pfsfuse.protocol.messages.watch import EventKind
from pfsfuse.protocol.rules.effect import Effect
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.db.watch.change_log import ChangeLog
from pfsfuse.servers.metadata.watch.batch import (
    EMPTY_BATCH,
    NOWHERE,
    Batch,
    Directory,
    LoggedChange,
    encode_batch,
)

MAX_BATCH_CHANGES = 1024
MAX_LINKS_REPORTED = 1000  # or one chmod could stop the server for a second
CACHED_NAMES = 32_768
CACHED_CLIENTS = 4096


class Recorder:
    """Every method is called inside a transaction, after the store has the change. Client 0 is the server.

    A transaction's changes share one row of the log. Their paths come from a cache of names, which stays
    right because every change of a name passes here.
    """

    def __init__(self, config: Config, store: Store) -> None:
        self.log = ChangeLog(store)
        self.is_on = bool(config.change_log_bytes)
        self._store = store
        self._names: dict[int, tuple[int, bytes]] = {}  # by inode: the directory and name of one of its links
        self._client_names: dict[int, str] = {}
        self._is_used = False  # by this transaction
        self._start_batch()
        if self.is_on:
            self.log.open(EMPTY_BATCH)
            store.before_commit.append(self._write_batch)
            store.after_transaction.append(self._conclude)
        else:
            self.log.erase()  # or a cursor could lead across the changes that go unrecorded now

    def rule_applied(self, client: int, request: Message, effect: Effect) -> None:
        """A create, link, remove, rename, or change of attributes. The effect may be empty."""
        if not (self.is_on and effect.inodes):
            return
        if not effect.entries:
            if not (effect.added or (isinstance(request, wire.SetAttributes) and request.is_access)):
                self.inode_changed(client, "attrib", effect.subject)
            return
        self._is_used = True
        for ino in effect.renamed:
            self._names.pop(ino, None)
            self._outdate(ino)
        for entry in effect.entries:
            if entry.ino:
                self._remember(entry.ino, entry.parent, entry.name)
        entry = effect.entries[-1]
        if isinstance(request, wire.Remove):
            self._add("delete", client, request.directory, entry.parent, entry.name)
            return
        inode = effect.inodes[entry.ino]
        if isinstance(request, wire.Rename):
            source = effect.entries[0]
            self._add("rename", client, inode.is_directory, entry.parent, entry.name, source)
            if source.ino:  # a whiteout, or the other half of an exchange
                self._add(
                    "create", client, effect.inodes[source.ino].is_directory, source.parent, source.name
                )
            return
        self._add("create", client, inode.is_directory, entry.parent, entry.name)
        if isinstance(request, wire.Link) and inode.nlink == 1 and inode.size:
            self._add("write", client, False, entry.parent, entry.name)  # it was written without a name

    def inode_changed(self, client: int, event: Literal["write", "attrib"], ino: int) -> None:
        """A close after writes, a publish, or a change of size or layout."""
        if not (self.is_on and (inode := self._store.committed(ino)) and inode.nlink):
            return
        self._is_used = True
        is_directory = inode.is_directory
        if is_directory:
            self._outdate(ino)
        for parent, name in self._links(inode):
            self._add(event, client, is_directory, parent, name)

    def entry_changed(self, client: int, entry: DirEntry) -> None:
        """A clone or a repair has pointed a name at a file or a whole tree, or at 0 to remove it."""
        if not self.is_on:
            return
        self._is_used = True
        self._names.clear()  # what the name led to before is not known
        self._indexes.clear()
        inode = self._store.committed(entry.ino) if entry.ino else None
        is_directory = bool(inode and inode.is_directory)
        self._add("create" if entry.ino else "delete", client, is_directory, entry.parent, entry.name)

    def _add(
        self,
        event: EventKind,
        client: int,
        is_directory: bool,
        parent: int,
        name: bytes,
        source: DirEntry | None = None,
    ) -> None:
        if len(self._batch.changes) >= MAX_BATCH_CHANGES:
            self._write_batch()
        change = LoggedChange(event, self._client_index(client), is_directory, self._index(parent), name)
        if source:
            change.old_directory, change.old_name = self._index(source.parent), source.name
        self._batch.changes.append(change)

    def _index(self, ino: int) -> int:
        """A directory's place in the batch. It is added if need be, after those above it."""
        indexes, directories = self._indexes, self._batch.directories
        missing: dict[int, tuple[Attributes, bytes]] = {}
        while ino not in indexes and ino not in missing and (inode := self._store.committed(ino)):
            # The root has no name. Nor has the top of an unfinished clone, or of a damaged tree.
            links = self._links(inode)
            parent, name = links[0] if links else (ino, b"")
            missing[ino], ino = (inode, name), parent
        index = indexes.get(ino, NOWHERE)
        for inode, name in reversed(missing.values()):
            directories.append(Directory(index, name, inode.ino, inode.mode, inode.uid, inode.gid, inode.acl))
            index = indexes[inode.ino] = len(directories) - 1
        return index

    def _outdate(self, ino: int) -> None:
        """Have a directory of the batch added anew when it is next needed. Those below it came after it."""
        while ino in self._indexes:
            self._indexes.popitem()

    def _links(self, inode: Attributes) -> list[tuple[int, bytes]]:
        if inode.ino == ROOT:
            return []
        if (link := self._names.get(inode.ino)) and (inode.nlink == 1 or inode.is_directory):
            return [link]
        if links := self.log.names_of(inode.ino, MAX_LINKS_REPORTED):
            self._remember(inode.ino, *links[0])
        return links

    def _remember(self, ino: int, parent: int, name: bytes) -> None:
        if len(self._names) >= CACHED_NAMES:
            self._names.clear()
        self._names[ino] = parent, name

    def _client_index(self, client: int) -> int:
        if (index := self._client_indexes.get(client)) is None:
            if (name := self._client_names.get(client)) is None:
                if len(self._client_names) >= CACHED_CLIENTS:
                    self._client_names.clear()
                name = self._client_names[client] = self.log.client_name(client)
            index = self._client_indexes[client] = len(self._batch.clients)
            self._batch.clients.append(name)
        return index

    def _start_batch(self) -> None:
        self._batch = Batch([], [], [])
        self._indexes: dict[int, int] = {}  # by inode, in ascending order of the index
        self._client_indexes: dict[int, int] = {}

    def _write_batch(self) -> None:
        if self._batch.changes:
            self.log.append(encode_batch(self._batch))
            self._start_batch()

    def _conclude(self, is_committed: bool) -> None:
        if self._is_used and not is_committed:
            self._names.clear()
            self._start_batch()
        self._is_used = False
