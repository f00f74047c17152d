"""The inodes that this client holds exclusively, as the POSIX rules read them."""

from pfsfuse.client.cache.inode import Directory, Inode
from pfsfuse.client.delegation.allowance import Allowance
from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.metadata import EXCLUSIVE, DirEntry
from pfsfuse.protocol.ranges import INFINITY
from pfsfuse.protocol.recipe import Recipe
from pfsfuse.protocol.rules.effect import Effect


class Undecidable(Exception):
    """The rule asked for something that only the metadata server knows."""


class HeldTree:
    def __init__(self, inodes: dict[int, Inode], allowance: Allowance) -> None:
        self._inodes, self._allowance = inodes, allowance

    def get(self, ino: int) -> Attributes:
        inode = self._inodes.get(ino)
        if inode is None or not inode.tokens & EXCLUSIVE or inode.server_changes:
            raise Undecidable
        return inode.attributes

    def entry(self, parent: int, name: bytes) -> DirEntry:
        if child := self._directory(parent).children.get(name):
            return DirEntry(parent, name, child[1].ino, child[0])
        if self._inodes[parent].lacks(name):
            return DirEntry(parent, name, 0)
        raise Undecidable

    def is_empty(self, directory: int) -> bool:
        known = self._directory(directory)
        if known.children or known.listed_to == INFINITY:
            return not known.children
        raise Undecidable

    def is_below(self, directory: int, ancestor: int) -> bool:
        """Only the server moves a directory to another parent, since it alone can rule out a cycle."""
        raise Undecidable

    def xattrs(self, ino: int) -> dict[bytes, bytes]:
        if (values := self._inodes[ino].xattrs) is None:
            raise Undecidable
        return values

    def new_ino(self) -> int:
        if ino := self._allowance.take_ids(1):
            return ino
        raise Undecidable

    def new_recipe(self, directory: Attributes, stripe_width: int, replicas: int) -> Recipe:
        layout = self._directory(directory.ino).layout
        if layout and not (stripe_width or replicas) and (recipe := self._allowance.take_recipe(layout)):
            return recipe
        raise Undecidable

    def keeps_quotas(self, effect: Effect) -> bool:
        """Whether every inode that gains or loses a name is known to stay in the same quotas."""
        homes = {entry.ino: entry.parent for entry in effect.entries}
        for ino in {*homes, *effect.renamed} - {0, effect.added}:
            inode = effect.get(ino)
            if ino in homes:
                if inode.quotas != effect.get(homes[ino]).quotas_below:
                    return False
            elif inode.nlink and inode.quotas:
                lost = {(entry.parent, entry.name) for entry in effect.entries}
                left = [parent for parent, name in self._inodes[ino].names if (parent.ino, name) not in lost]
                if not any(each.is_current and each.attributes.quotas_below == inode.quotas for each in left):
                    return False
        return True

    def _directory(self, ino: int) -> Directory:
        directory = self._inodes[ino].directory
        assert directory
        return directory
