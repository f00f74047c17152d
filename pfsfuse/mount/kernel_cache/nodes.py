"""What the kernel has been told: the inodes that it refers to, and the names that it may have cached."""

import errno
from dataclasses import dataclass, field

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.cache.inode_table import InodeTable
from pfsfuse.errors import fail
from pfsfuse.protocol.ranges import Range, RangeSet
from pfsfuse.system.condition import Condition

Dentry = tuple[int, bytes]  # the parent's inode number, and a name


@dataclass(slots=True, eq=False)
class PageIo:
    """A kernel read or write in progress. Ranges here count pages."""

    span: Range
    write: bool
    fills_pages: bool = False  # a read for the page cache
    maybe_locked: tuple[int, ...] = ()  # pages that the kernel holds locked unless they were cached
    deferred: tuple[int, bytes] | None = None  # offset and bytes of a write that was answered already


@dataclass(slots=True, eq=False)
class PageState:
    cached: RangeSet = field(default_factory=RangeSet)  # at most these
    ios: list[PageIo] = field(default_factory=list)  # in order of arrival
    arrivals: int = 0
    invalidations: int = 0
    truncations: int = 0
    changed: Condition = field(default_factory=Condition)


@dataclass(slots=True, eq=False)
class Node:
    inode: Inode
    lookups: int = 0
    dentries: tuple[Dentry, ...] = ()
    absent: set[bytes] | None = None
    contended_until: float = 0.0
    pages: PageState | None = None

    def page_state(self) -> PageState:
        self.pages = self.pages or PageState()
        return self.pages


class Nodes:
    def __init__(self, table: InodeTable, root: Inode) -> None:
        self.by_ino: dict[int, Node] = {root.ino: Node(root, 1)}  # oldest first
        self.absent_count = 0
        self._table = table
        self._by_dentry: dict[Dentry, Node] = {}

    def __getitem__(self, ino: int) -> Node:
        try:
            return self.by_ino[ino]
        except KeyError:
            raise fail(errno.ESTALE) from None

    def looked_up(self, parent: Node, name: bytes, inode: Inode) -> Node:
        """The one place where lookup counts rise. Takes over the caller's reference to the inode."""
        node = self.by_ino.get(inode.ino)
        if node is None:
            node = self.by_ino[inode.ino] = Node(inode)
        else:
            self._table.release(inode)
        node.lookups += 1
        self.bind(parent, name, node)
        return node

    def forget(self, ino: int, count: int) -> None:
        if node := self.by_ino.get(ino):
            node.lookups -= count
            if node.lookups <= 0:
                self.take_dentries(node)
                self.take_absent(node)
                del self.by_ino[ino]
                self._table.release(node.inode)

    def bind(self, parent: Node, name: bytes, node: Node | None) -> Node | None:
        """Returns what the name led to before."""
        dentry = parent.inode.ino, name
        if parent.absent and name in parent.absent:
            parent.absent.remove(name)
            self.absent_count -= 1
        old = self._by_dentry.get(dentry)
        if old is not node:
            if old:
                old.dentries = tuple(known for known in old.dentries if known != dentry)
                del self._by_dentry[dentry]
            if node:
                node.dentries += (dentry,)
                self._by_dentry[dentry] = node
        return old

    def note_absent(self, parent: Node, name: bytes) -> None:
        parent.absent = parent.absent or set()
        parent.absent.add(name)
        self.absent_count += 1

    def take_dentries(self, node: Node) -> list[Dentry]:
        dentries, node.dentries = node.dentries, ()
        for dentry in dentries:
            del self._by_dentry[dentry]
        return list(dentries)

    def take_absent(self, node: Node) -> list[Dentry]:
        names, node.absent = node.absent or (), None
        self.absent_count -= len(names)
        return [(node.inode.ino, name) for name in names]
