"""From a path to inodes, with one user's permissions. No path or symbolic link leads above the root."""

import errno
import os
from dataclasses import dataclass
from typing import Self

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.client.metadata.permissions import User, check_access, check_removal
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import MAX_NAME_BYTES

MAX_SYMLINKS = 40
ROOT_NAME = b"/"


@dataclass(slots=True)
class Place:
    """Where a path ends."""

    parent: Inode
    name: bytes
    inode: Inode | None
    has_final_slash: bool = False
    missing: tuple[bytes, ...] = ()  # directories that would have to be made between `parent` and `name`

    @property
    def is_entry(self) -> bool:
        """Whether `name` is one that a directory stores."""
        return self.name not in (ROOT_NAME, b".", b"..")

    def existing(self) -> Inode:
        if self.inode is None:
            raise fail(errno.ENAMETOOLONG if len(self.name) > MAX_NAME_BYTES else errno.ENOENT)
        if self.has_final_slash and not self.inode.directory:
            raise fail(errno.ENOTDIR)
        return self.inode


class Walk:
    """A context manager that keeps every inode that it meets alive until it ends."""

    def __init__(self, core: Core, user: User) -> None:
        self._core, self._user = core, user
        self._held: list[Inode] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def release(self) -> None:
        while self._held:
            self._core.table.release(self._held.pop())

    def hold(self, retained: Inode) -> Inode:
        self._held.append(retained)
        return retained

    async def locate(self, path: bytes, *, follow: bool, may_lack_parents: bool = False) -> Place:
        """`follow` is for a symbolic link at the end; earlier ones are always followed."""
        root = self._core.root
        trail, ahead, links = [root], _reversed_names(path), 0
        place = Place(root, ROOT_NAME, root, path.endswith(b"/"))
        while ahead:
            parent, name = trail[-1], ahead.pop()
            if not parent.directory:
                raise fail(errno.ENOTDIR)
            await self.check(parent, os.X_OK)
            place.parent, place.name = parent, name
            if name in (b".", b".."):
                if name == b".." and len(trail) > 1:
                    trail.pop()
                place.inode = trail[-1]
                continue
            if not ahead and len(name) > MAX_NAME_BYTES:
                place.inode = None  # refused where it is used, after what is wrong with a call's other path
                break
            inode = place.inode = await self._core.names.lookup(parent, name)
            if inode is None:
                if ahead and (not may_lack_parents or {b".", b".."}.intersection(ahead)):
                    raise fail(errno.ENOENT)
                *missing, place.name = name, *reversed(ahead)
                place.missing = tuple(missing)
                break
            target = self.hold(inode).attributes.target
            if not (target and (ahead or follow)):
                trail.append(inode)
                continue
            if (links := links + 1) > MAX_SYMLINKS:
                raise fail(errno.ELOOP)
            place.has_final_slash |= not ahead and target.endswith(b"/")
            ahead += _reversed_names(target)
            if target.startswith(b"/"):
                trail, place = [root], Place(root, ROOT_NAME, root, place.has_final_slash)
        return place

    async def find(self, path: bytes, *, follow: bool = True) -> Inode:
        return (await self.locate(path, follow=follow or path.endswith(b"/"))).existing()

    async def vacancy(self, path: bytes, *, for_directory: bool = False) -> Place:
        """A place where the user may make a new name."""
        place = await self.locate(path, follow=False)
        if place.inode:
            raise fail(errno.EEXIST)
        if place.has_final_slash and not for_directory:
            raise fail(errno.ENOENT)
        await self.check_replacing(place)
        return place

    async def check(self, inode: Inode, wanted: int) -> None:
        if self._user.uid:
            check_access(self._user, await self._core.names.attributes(inode), wanted)

    async def check_replacing(self, place: Place) -> None:
        """That the user may make, change or remove the name."""
        if place.inode is None:
            await self.check(place.parent, os.W_OK | os.X_OK)
        elif self._user.uid:
            check_removal(self._user, await self._core.names.attributes(place.parent), place.inode.attributes)

    async def entries(self, directory: Inode) -> dict[bytes, Inode]:
        if not directory.directory:
            raise fail(errno.ENOTDIR)
        await self.check(directory, os.R_OK)
        found, cookie, more = dict[bytes, Inode](), 0, True
        while more:
            page, more = await self._core.names.listing(directory, cookie)
            for listed in page:
                found[listed.name], cookie = self.hold(listed.inode), listed.cookie
        return found


def _reversed_names(path: bytes) -> list[bytes]:
    return [name for name in reversed(path.split(b"/")) if name]
