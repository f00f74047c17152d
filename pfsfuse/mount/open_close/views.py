"""Several kernel inodes for one file.

The kernel has one size and one page cache for an inode, and neither `fstat` nor a page fault says which
descriptor it serves. So each version that is being read, and each writer, gets a node id of its own: a
view. All views of a file show the same `st_ino`.

The kernel keeps no name of a regular file, so every path leads through a look-up, which chooses the view.
An open that still meets an unfit one answers ESTALE. The kernel then looks the name up again, once, and
that thread gets a view that nobody else is given.
"""

import errno
import secrets
from dataclasses import dataclass

import trio

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.cache.inode_table import InodeTable
from pfsfuse.client.open_close import Files, OpenFile, Version
from pfsfuse.errors import fail
from pfsfuse.mount.kernel_cache.nodes import Node, Nodes
from pfsfuse.mount.open_close.processes import process_of

FIRST_VIEW_ID = 1 << 63  # above every inode number
# The bits below hold a serial and the inode number, so that a file handle outlives its view.
INO_BITS, SERIALS = 47, 1 << 16
TOO_LONG = (
    1 << INO_BITS - 1
)  # marks a number that did not fit, as in a snapshot. Its handle ends with the view
RETRY_WITHIN_S = 600.0
MAX_RETRIES = 16_384


@dataclass(slots=True, eq=False)
class View(Node):
    id: int = 0
    version: Version | None = None  # whoever wants this version may be given the view
    file: OpenFile | None = None
    descriptors: int = 0
    writers: int = 0  # among them
    creator: int = 0  # the process that made the file with O_EXCL, while it has it open


@dataclass(slots=True)
class _Retry:
    deadline: float
    view: View | None = None


class Views(Nodes):
    """Regular files are views. Everything else is a node under its inode number."""

    def __init__(self, table: InodeTable, root: Inode, files: Files) -> None:
        super().__init__(table, root)
        self.by_id: dict[int, View] = {}  # oldest first
        self.generation = secrets.randbits(32)  # tells this mount's file handles from another's
        self.serial = 0
        self._files = files
        self._of_inode: dict[int, list[View]] = {}
        self._retries: dict[int, _Retry] = {}  # by thread

    def __getitem__(self, ino: int) -> Node:
        return self.by_id.get(ino) or super().__getitem__(ino)

    def ino_of(self, node_id: int) -> int:
        if view := self.by_id.get(node_id):
            return view.inode.ino
        if node_id < FIRST_VIEW_ID:
            return node_id
        return 0 if node_id & TOO_LONG else node_id % TOO_LONG

    def hold_as(self, node_id: int, inode: Inode) -> Node:
        if (inode.file is None) != (node_id < FIRST_VIEW_ID):  # a handle from the strict mode
            self._table.release(inode)
            raise fail(errno.ESTALE)
        if inode.file is None:
            return super().hold_as(node_id, inode)
        if view := self.by_id.get(node_id):
            self._table.release(inode)
        else:
            view = self._add(node_id, inode)
            view.version = Version.of(inode.attributes)
        view.lookups += 1
        return view

    def view(self, node_id: int) -> View:
        if view := self.by_id.get(node_id):
            return view
        raise fail(errno.ESTALE)

    def of(self, inode: Inode) -> list[View]:
        return self._of_inode.get(inode.ino, [])

    def shared(self, inode: Inode) -> View | None:
        """The view of the file's current version."""
        version = Version.of(inode.attributes)
        return next((view for view in self.of(inode) if view.version == version), None)

    def looked_up(self, parent: Node, name: bytes, inode: Inode) -> Node:
        if inode.file is None:
            return super().looked_up(parent, name, inode)
        return self.looked_up_by(None, parent, name, inode)

    def looked_up_by(self, thread: int | None, parent: Node, name: bytes, inode: Inode) -> View:
        """Takes over the caller's reference to the inode."""
        if thread is not None and (retry := self._retry_of(thread)):
            reserved = retry.view if retry.view in self.of(inode) else None
            retry.view = self.give(reserved, parent, name, inode)
            return retry.view
        own = (view for view in self.of(inode) if thread and is_creator(view, thread))
        known = next(own, None) or self.shared(inode)
        view = self.give(known, parent, name, inode)
        if known is None:
            view.version = Version.of(inode.attributes)
        return view

    def give(self, view: View | None, parent: Node, name: bytes, inode: Inode) -> View:
        """Count a look-up of the view, or of a new one. Takes over the caller's reference to the inode."""
        if view is None:
            view = self._add(self._new_id(inode), inode)
        else:
            self._table.release(inode)
        view.lookups += 1
        self.bind(parent, name, view)
        return view

    def forget(self, ino: int, count: int) -> None:
        view = self.by_id.get(ino)
        if view is None:
            super().forget(ino, count)
            return
        view.lookups -= count
        if view.lookups <= 0:
            self.take_dentries(view)
            del self.by_id[ino]
            self.of(view.inode).remove(view)
            if not self.of(view.inode):
                del self._of_inode[view.inode.ino]
            self._files.drop_if_superseded(view.inode)
            self._table.release(view.inode)

    def refuse(self, thread: int) -> OSError:
        """The error that makes the kernel try an open again."""
        if len(self._retries) >= MAX_RETRIES:
            del self._retries[next(iter(self._retries))]
        self._retries[thread] = _Retry(trio.current_time() + RETRY_WITHIN_S)
        return fail(errno.ESTALE)

    def end_retry(self, thread: int) -> bool:
        """Returns whether this open is the kernel's second attempt, which must not be refused."""
        return bool(self._retry_of(thread) and self._retries.pop(thread))

    def _new_id(self, inode: Inode) -> int:
        number = inode.ino if inode.ino < TOO_LONG else TOO_LONG | inode.ino % TOO_LONG
        for _ in range(SERIALS):
            self.serial = (self.serial + 1) % SERIALS
            if (node_id := FIRST_VIEW_ID | self.serial << INO_BITS | number) not in self.by_id:
                return node_id
        self._table.release(inode)
        raise fail(errno.ENFILE, "too many versions of one file are in use")

    def _add(self, node_id: int, inode: Inode) -> View:
        view = self.by_id[node_id] = View(inode, id=node_id)
        self._of_inode.setdefault(inode.ino, []).append(view)
        return view

    def _retry_of(self, thread: int) -> _Retry | None:
        retry = self._retries.get(thread)
        if retry and retry.deadline < trio.current_time():
            del self._retries[thread]
            return None
        return retry


def is_creator(view: View, thread: int) -> bool:
    """A process that opens its own temporary file again expects its bytes there. Git does."""
    return bool(view.creator) and view.creator == process_of(thread)
