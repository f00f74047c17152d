"""Turns logged changes into the events that one user sees below one directory."""

import os
from collections.abc import Callable, Collection
from enum import Enum, auto

from pfsfuse.protocol import acl
from pfsfuse.protocol.attributes import Attributes
from pfsfuse.protocol.messages.watch import EventKind
from pfsfuse.servers.metadata.watch.batch import NOWHERE, Directory, LoggedChange
from pfsfuse.servers.metadata.watch.cursor import must_rescan

MAX_PATH_BYTES = 1 << 20  # so that a page fits a frame


class Sight(Enum):
    HIDDEN = auto()  # outside the watched tree, or closed to the user
    VISIBLE = auto()
    BARRED = auto()  # the watched directory itself was closed to the user, which no event would tell


class Viewer:
    """A user who watches a directory. It remembers permissions, so it must not outlive a commit.

    The user sees into a directory if they could list it at the change, and every one that leads to it from
    the watched one. Those that still exist must allow it now too.
    """

    def __init__(
        self, ino: int, uid: int, groups: Collection[int], find: Callable[[int], Attributes | None]
    ) -> None:
        self.ino, self.uid, self.groups, self._find = ino, uid, frozenset(groups), find
        self._may_list_now: dict[int, bool] = {}

    def may_list_now(self, ino: int) -> bool:
        if not self.uid:
            return True
        if ino not in self._may_list_now:
            inode = self._find(ino)
            self._may_list_now[ino] = inode is None or self._permits(inode)
        return self._may_list_now[ino]

    def sights(self, directories: list[Directory]) -> list[Sight]:
        """One for each directory, and a last one, which is the one at the index NOWHERE."""
        sights = [Sight.HIDDEN] * (len(directories) + 1)
        for index, directory in enumerate(directories):
            if directory.ino == self.ino:
                sights[index] = Sight.VISIBLE if self._could_list(directory) else Sight.BARRED
            elif (above := sights[directory.parent]) is not Sight.HIDDEN and (
                self._could_list(directory) and self.may_list_now(directory.ino)
            ):
                sights[index] = above
        return sights

    def _could_list(self, directory: Directory) -> bool:
        if not self.uid:
            return True
        mode, uid, gid = directory.mode, directory.uid, directory.gid
        return self._permits(Attributes(directory.ino, mode, uid, gid, 2, 0, 0, 0, 0, acl=directory.acl))

    def _permits(self, inode: Attributes) -> bool:
        return acl.permits(inode, self.uid, self.groups.__contains__, os.R_OK | os.X_OK)


class BatchView:
    """One batch as a viewer sees it."""

    def __init__(self, viewer: Viewer, directories: list[Directory]) -> None:
        self._top, self._directories = viewer.ino, directories
        self._sights = viewer.sights(directories)
        self._prefixes: dict[int, bytes] = {}

    def event(self, change: LoggedChange) -> tuple[EventKind, bytes, bytes | None] | None:
        """Its kind, path and old path. A rename of which one end is seen is a create or a delete."""
        path = self._path(change.directory, change.name)
        if change.old_directory == NOWHERE:
            return (change.event, path, None) if path else None
        if old_path := self._path(change.old_directory, change.old_name):
            return ("rename", path, old_path) if path else ("delete", old_path, None)
        return ("create", path, None) if path else None

    def _path(self, index: int, name: bytes) -> bytes | None:
        if (prefix := self._prefixes.get(index)) is None:
            if self._sights[index] is Sight.HIDDEN:
                return None
            if self._sights[index] is Sight.BARRED:
                raise must_rescan("the directory changed while this user could not list it")
            prefix = self._prefixes[index] = self._prefix(index)
        return prefix + name

    def _prefix(self, index: int) -> bytes:
        names = [b""]
        while (directory := self._directories[index]).ino != self._top:
            names.append(directory.name)
            index = directory.parent
        if len(prefix := b"/".join(reversed(names))) > MAX_PATH_BYTES:
            raise must_rescan("a path that changed is too long to report")
        return prefix
