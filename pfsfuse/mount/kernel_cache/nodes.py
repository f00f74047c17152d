"""What the kernel has been told: the inodes that it refers to, and the names that it may have cached."""

import errno
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.cache.inode_table import InodeTable
from pfsfuse.errors import fail
from pfsfuse.mount.kernel_cache.page_state import PageState

Dentry = tuple[int, bytes]  # the parent's inode number, and a name


class Miss(NamedTuple):
    until: float  # when its timeout ends
    is_cached: bool  # by the kernel; if not, it had no timeout


@dataclass(slots=True, eq=False)
class Node:
    """An inode that the kernel refers to. Times are on the monotonic clock."""

    inode: Inode
    lookups: int = 0
    dentries: tuple[Dentry, ...] = ()  # its names in the kernel, timed out or not
    names_until: float = 0.0  # the kernel may use them without asking until then
    is_inherited: bool = False  # from an earlier daemon, so it may have names that `dentries` lacks
    is_linkable: bool = False  # made by O_TMPFILE, and not yet given a name
    has_unguarded_acl: bool = False  # the kernel cached its access control list while no token covered it
    pages: PageState | None = None
    # Of a directory:
    absent: dict[bytes, Miss] | None = None  # names that were looked up lately, and did not exist
    changed_at: float = -math.inf  # by a program on this mount
    shared_until: float = 0.0  # its names get no timeout until then

    def page_state(self) -> PageState:
        self.pages = self.pages or PageState()
        return self.pages


class Nodes:
    """A record of what the kernel may have cached, so that a revocation knows what to take back.

    Each node holds one reference to its inode for as long as the kernel's lookup count is above zero. A
    handler calls `looked_up` or `hold` exactly once for each entry that it replies with, and does not suspend
    between that and its return. A node's id is its inode number.
    """

    def __init__(self, table: InodeTable, root: Inode) -> None:
        self.by_ino: dict[int, Node] = {root.ino: Node(root, 1)}  # oldest first
        self.on_count: Callable[[int, int], None] | None = None  # told each new count, for a successor daemon
        self._table = table
        self._by_dentry: dict[Dentry, Node] = {}

    def __getitem__(self, ino: int) -> Node:
        try:
            return self.by_ino[ino]
        except KeyError:
            raise fail(errno.ESTALE) from None

    def hold(self, inode: Inode) -> Node:
        """The one place where lookup counts rise. Takes over the caller's reference to the inode."""
        node = self.by_ino.get(inode.ino)
        if node is None:
            node = self.by_ino[inode.ino] = Node(inode)
        else:
            self._table.release(inode)
        node.lookups += 1
        if self.on_count:
            self.on_count(inode.ino, node.lookups)
        return node

    def ino_of(self, node_id: int) -> int:
        """For the node id in a file handle, which the kernel may have forgotten."""
        return node_id

    def hold_as(self, node_id: int, inode: Inode) -> Node:
        """`hold`, under the node id in a file handle."""
        return self.hold(inode)

    def looked_up(self, parent: Node, name: bytes, inode: Inode) -> Node:
        """`hold`, under a name."""
        node = self.hold(inode)
        self.bind(parent, name, node)
        return node

    def forget(self, ino: int, count: int) -> None:
        if node := self.by_ino.get(ino):
            node.lookups -= count
            if self.on_count:
                self.on_count(ino, node.lookups)
            if node.lookups <= 0:
                self.take_dentries(node)
                del self.by_ino[ino]
                self._table.release(node.inode)

    def bind(self, parent: Node, name: bytes, node: Node | None) -> Node | None:
        """Returns what the name led to before. The empty name, of O_TMPFILE, is not recorded."""
        dentry = parent.inode.ino, name
        if parent.absent:
            parent.absent.pop(name, None)
        old = self._by_dentry.get(dentry)
        if old is not node and name:
            if old:
                old.dentries = tuple([known for known in old.dentries if known != dentry])
                del self._by_dentry[dentry]
            if node:
                node.dentries += (dentry,)
                self._by_dentry[dentry] = node
        return old

    def take_dentries(self, node: Node) -> None:
        for dentry in node.dentries:
            del self._by_dentry[dentry]
        node.dentries = ()
