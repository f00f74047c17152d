"""The inodes and names that a client has cached, kept in step with the metadata server's replies."""

import errno
from collections import OrderedDict
from collections.abc import Callable

from pfsfuse.client.cache.inode import Directory, File, Inode
from pfsfuse.client.cache.invalidation_hooks import InvalidationHooks
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.metadata import (
    ATTRIBUTES,
    EXCLUSIVE,
    NAMES,
    DirEntry,
    Entry,
    Grant,
    MetadataReply,
)
from pfsfuse.protocol.ranges import EVERYTHING, INFINITY
from pfsfuse.protocol.rules.effect import Effect
from pfsfuse.protocol.shares import ShareMap
from pfsfuse.system.condition import Condition

MAX_ABSENT_NAMES = 128  # in one directory
MAX_LAYOUTS = 4096


class InodeTable:
    """Every inode that the client holds, with the names that lead to each.

    Replies are applied as they are read, so in the server's order and before any later revocation. The one
    exception is an inode with decided changes that are not acknowledged yet: a reply that is read meanwhile
    was made before them, so what it says of that inode is ignored. Nothing here waits.

    An inode without references is idle, and is forgotten when it has no name or the table is over its limit.
    """

    def __init__(self, limit: int, on_discard: Callable[[File], None]) -> None:
        """`on_discard` drops a file's cached blocks."""
        self.inodes: dict[int, Inode] = {}
        self.writing: set[File] = set()  # those with a write token
        self.applied = 0  # the last decided change that the server has committed, or that has failed
        self.hooks = InvalidationHooks()
        self.forgotten: list[tuple[int, int]] = []  # to tell the metadata server
        self.has_forgotten = Condition()
        self.limit, self._on_discard = limit, on_discard
        self._exclusive: set[Inode] = set()
        self._idle: OrderedDict[int, Inode] = OrderedDict()
        self._layouts: dict[tuple[tuple[str, ...], ...], tuple[tuple[str, ...], ...]] = {}

    def get(self, ino: int) -> Inode:
        try:
            return self.inodes[ino]
        except KeyError:
            raise fail(errno.ESTALE) from None

    def retain(self, inode: Inode) -> Inode:
        if not inode.references:
            self._idle.pop(inode.ino, None)
        inode.references += 1
        return inode

    def release(self, inode: Inode, count: int = 1) -> None:
        inode.references -= count
        if not inode.references:
            self._rest(inode)

    def apply(self, reply: MetadataReply) -> list[Inode]:
        """Returns the inodes of the reply's entries, retained."""
        inodes = [self.retain(self._update(entry)) for entry in reply.entries]
        for dir_entry in reply.dir_entries:
            if (parent := self.inodes.get(dir_entry.parent)) and parent.decided <= self.applied:
                self._bind(parent, dir_entry)
        if len(self.inodes) > self.limit:
            self._shrink()
        return inodes

    def apply_effect(self, effect: Effect, *, writes: bool) -> list[Inode]:
        """A change that this client has decided. Returns the inodes that it changed, retained."""
        known, changed = self.inodes, []
        for ino, attributes in effect.inodes.items():
            inode = self._adopt(attributes, writes) if ino == effect.added else known[ino]
            inode.attributes = attributes
            changed.append(self.retain(inode))
        for entry in effect.entries:
            self._bind(known[entry.parent], entry)
        if effect.xattr:
            inode, (name, value) = known[effect.subject], effect.xattr
            others = {key: old for key, old in (inode.xattrs or {}).items() if key != name}
            inode.xattrs = others if value is None else others | {name: value}
        if len(known) > self.limit:
            self._shrink()
        return changed

    def drop_exclusive_tokens(self) -> None:
        while self._exclusive:
            self._drop_exclusive(self._exclusive.pop())

    def drop_tokens(self, inode: Inode, tokens: int) -> None:
        if tokens and inode.tokens & EXCLUSIVE:
            self._exclusive.remove(inode)
            self._drop_exclusive(inode)
        inode.tokens &= ~tokens
        if tokens & ATTRIBUTES:
            inode.xattrs = None
            if inode.directory:
                inode.directory.distrust()
            elif inode.file:
                inode.file.are_shares_synced = False
        if tokens & NAMES:
            for parent, name in inode.names:
                assert parent.directory
                del parent.directory.children[name]
                parent.directory.note_uncached(name)
            inode.names = ()

    def unlinked(self, numbers: list[int]) -> None:
        inodes = [inode for ino in numbers if (inode := self.inodes.get(ino))]
        for inode in inodes:
            inode.attributes.nlink = 0
        self.evict(inodes)

    def evict(self, inodes: list[Inode]) -> None:
        self.hooks.forget(inodes)
        for inode in inodes:
            inode.unwanted = True
            if not inode.references and inode.ino in self.inodes:
                self._rest(inode)

    def lose_file(self, file: File, error: OSError | None = None) -> None:
        """Start the file afresh, without tokens. Calls in progress keep the old state, and fail on it."""
        if file.lost:
            return
        inode = file.inode
        if file.is_uncommitted or any(
            range_lock.write and range_lock.pinned for range_lock in file.range_locks
        ):
            inode.note_error(error or fail(errno.EIO, "writes were lost with the lease"))
        file.lost = True
        self._discard(file)
        self.drop_tokens(inode, ATTRIBUTES)
        inode.file = File(inode, file.recipe, inode.attributes.size)
        file.changed.fire()

    def _update(self, entry: Entry) -> Inode:
        attributes = entry.attributes
        if recipe := attributes.recipe:
            if len(self._layouts) > MAX_LAYOUTS:
                self._layouts.clear()
            recipe.columns = self._layouts.setdefault(recipe.columns, recipe.columns)  # saves memory
        inode = self.inodes.get(attributes.ino) or self._add(attributes)
        if inode.decided > self.applied:
            inode.serial = entry.serial
            if inode.file and entry.grant:
                self._take_grant(inode.file, entry.grant)
                inode.file.recipe = recipe or inode.file.recipe
            return inode
        if entry.tokens & EXCLUSIVE:
            self._exclusive.add(inode)
        if attributes.changed != inode.attributes.changed:
            inode.xattrs = None
        inode.attributes, inode.serial = attributes, entry.serial
        inode.tokens |= entry.tokens
        if (file := inode.file) and recipe:
            if entry.grant:
                self._take_grant(file, entry.grant)
            resized = (recipe.object, recipe.generation) != (file.recipe.object, file.recipe.generation)
            if file.writes and recipe.object != file.recipe.object:
                file.writes.unsynced.clear()
                if (
                    not attributes.shared
                ):  # or the writes are in a layer now, and fsync still vouches for them
                    file.writes.receipts.clear()
            elif file.writes and recipe.columns != file.recipe.columns:
                # A migration has put the columns that it changed on disk.
                unmoved = set(file.recipe.columns).intersection(recipe.columns)
                for server in file.writes.receipts.keys() - set().union(*unmoved):
                    del file.writes.receipts[server]
            if resized or inode.is_current or file.write.covers(*EVERYTHING):
                file.size = max(attributes.size, file.writes.size if file.writes else 0)
            else:
                file.size = max(attributes.size, file.size)
            file.recipe = recipe
        return inode

    def _adopt(self, attributes: Attributes, writes: bool) -> Inode:
        """An inode that this client has made comes with every token."""
        inode = self._add(attributes)
        inode.tokens, inode.is_private = ATTRIBUTES | NAMES | EXCLUSIVE, True
        self._exclusive.add(inode)
        if inode.file and writes:
            # Its number is below that of every later grant, so it serves as the first.
            self._take_grant(inode.file, Grant(True, EVERYTHING, inode.ino, []))
        elif inode.directory and (parent := self.inodes[attributes.parent].directory):
            inode.directory.listed_to, inode.directory.layout = INFINITY, parent.layout
        return inode

    def _drop_exclusive(self, inode: Inode) -> None:
        inode.tokens &= ~EXCLUSIVE
        inode.is_private = False
        if inode.directory:
            inode.directory.layout = None

    def _add(self, attributes: Attributes) -> Inode:
        inode = self.inodes[attributes.ino] = Inode(attributes.ino, attributes)
        if attributes.recipe:
            inode.file = File(inode, attributes.recipe, attributes.size)
        elif attributes.is_directory:
            inode.directory = Directory()
        return inode

    def _take_grant(self, file: File, grant: Grant) -> None:
        for extent in grant.extents:
            for gained in file.read.gaps(*extent):  # of blocks that it held already, the client knows best
                file.extents.add(*gained)
        for share in grant.shares:
            for gained in file.read.gaps(share.start, share.stop):
                file.shares = file.shares or ShareMap()
                file.shares.add(share.clipped(*gained))
        for layer in grant.layers:
            self.release(self.retain(self._update(layer)))
        file.read.add(*grant.span)
        if grant.write:
            file.write.add(*grant.span)
            file.grant = grant.number
            self.writing.add(file)

    def _bind(self, parent: Inode, dir_entry: DirEntry) -> None:
        directory, name = parent.directory, dir_entry.name
        if directory is None:
            return
        if old := directory.children.pop(name, None):
            old[1].names = tuple(known for known in old[1].names if known != (parent, name))
        directory.absent.discard(name)
        inode = self.inodes.get(dir_entry.ino)
        if inode and inode.tokens & NAMES:
            directory.children[name] = dir_entry.cookie, inode
            inode.names += ((parent, name),)
            inode.home = parent.ino
        elif dir_entry.ino:
            directory.note_uncached(name)
        elif parent.is_current and directory.listed_to < INFINITY:
            if len(directory.absent) >= MAX_ABSENT_NAMES:
                directory.absent.pop()
            directory.absent.add(name)

    def _rest(self, inode: Inode) -> None:
        if (inode.unwanted or not inode.attributes.nlink) and _can_go(inode):
            self._forget(inode)
        else:
            self._idle[inode.ino] = inode

    def _shrink(self) -> None:
        for _ in range(min(len(self._idle), len(self.inodes) - self.limit)):
            ino, inode = self._idle.popitem(last=False)
            if _can_go(inode):
                self._forget(inode)
            else:
                self._idle[ino] = inode
        # The kernel takes a while, so it is asked before nothing idle is left.
        if len(self._idle) < self.limit // 16:
            self.hooks.shrink(self.limit // 8)

    def _forget(self, inode: Inode) -> None:
        self.drop_tokens(inode, ATTRIBUTES | NAMES)
        if inode.directory:
            for name, (_, child) in inode.directory.children.items():
                child.names = tuple(known for known in child.names if known != (inode, name))
        if inode.file:
            self._discard(inode.file)
            inode.file = None  # they refer to each other
        self._idle.pop(inode.ino, None)
        del self.inodes[inode.ino]
        self.forgotten.append((inode.ino, inode.serial))
        self.has_forgotten.fire()

    def _discard(self, file: File) -> None:
        self.writing.discard(file)
        self._on_discard(file)


def _can_go(inode: Inode) -> bool:
    return inode.file is None or not (inode.file.is_uncommitted or inode.file.range_locks)
