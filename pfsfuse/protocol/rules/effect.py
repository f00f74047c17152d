"""What a rule reads, and what it leaves behind."""

from typing import Protocol

from pfsfuse.protocol.attributes import Attributes, check_changeable
from pfsfuse.protocol.messages.metadata import DirEntry
from pfsfuse.protocol.recipe import Recipe


class Tree(Protocol):
    """The file system before a change: the metadata server's store, or what a client holds of it."""

    def get(self, ino: int) -> Attributes: ...

    def entry(self, parent: int, name: bytes) -> DirEntry: ...

    def is_empty(self, directory: int) -> bool: ...

    def is_below(self, directory: int, ancestor: int) -> bool: ...

    def xattrs(self, ino: int) -> dict[bytes, bytes]: ...

    def new_ino(self) -> int: ...

    def new_recipe(self, directory: Attributes, stripe_width: int, replicas: int) -> Recipe: ...


class Effect:
    """All that one change does. Whoever ran the rule then applies this to its store or its cache."""

    __slots__ = ("added", "entries", "inodes", "now", "renamed", "subject", "tree", "xattr")

    def __init__(self, tree: Tree, now: int) -> None:
        self.tree, self.now = tree, now
        self.subject = 0  # the inode that was made, linked or changed
        self.added = 0  # the inode that is new
        self.inodes: dict[int, Attributes] = {}  # as they are afterwards
        self.entries: list[DirEntry] = []  # as they are afterwards, changed or not
        self.renamed: tuple[int, ...] = ()  # inodes that lose a name
        self.xattr: tuple[bytes, bytes | None] | None = None  # of the subject; None as a value removes it

    def get(self, ino: int) -> Attributes:
        return self.inodes.get(ino) or self.tree.get(ino)

    def put(self, inode: Attributes) -> None:
        check_changeable(inode)
        self.inodes[inode.ino] = inode
