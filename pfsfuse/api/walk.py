"""From a path to inodes, with one user's permissions. No path or symbolic link leads above the root."""

import errno
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.core import Core
from pfsfuse.client.metadata.permissions import User, check_access, check_removal
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import MAX_NAME_BYTES, Attributes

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
    route: Sequence[tuple[bytes, Inode]] = ()  # from the root to `inode`, without links and dots

    @property
    def is_entry(self) -> bool:
        """Whether `name` is one that a directory stores."""
        return self.name not in (ROOT_NAME, b".", b"..")

    def paths(self) -> dict[int, str]:
        """By inode number, the path of each inode on the route."""
        names = [os.fsdecode(name) for name, _ in self.route[1:]]
        return {inode.ino: "/" + "/".join(names[:depth]) for depth, (_, inode) in enumerate(self.route)}

    def existing(self) -> Inode:
        if self.inode is None:
            raise fail(errno.ENAMETOOLONG if len(self.name) > MAX_NAME_BYTES else errno.ENOENT)
        if self.has_final_slash and not self.inode.directory:
            raise fail(errno.ENOTDIR)
        return self.inode


class Walk:
    """Resolves the paths of one call, and checks one user's permissions on the way.

    It retains every inode that it meets, so that none is forgotten while the call runs; `release`, or the
    end of `with`, gives them back. A lookup brings an inode's attributes with it, and checks use those
    instead of asking again. To check again after a long wait, locate the path again.
    """

    def __init__(self, core: Core, user: User) -> None:
        self._core, self._user = core, user
        self._held: list[Inode] = []
        self._seen: set[Inode] = set()  # those whose attributes were current at some moment of the call

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def release(self) -> None:
        self._seen.clear()
        while self._held:
            self._core.table.release(self._held.pop())

    def hold(self, retained: Inode) -> Inode:
        self._held.append(retained)
        return retained

    async def locate(self, path: bytes, *, follow: bool, may_lack_parents: bool = False) -> Place:
        """`follow` is for a symbolic link at the end; earlier ones are always followed."""
        root = self._core.root
        self._seen.discard(root)  # no lookup brings its attributes
        trail, ahead, links = [(ROOT_NAME, root)], _reversed_names(path), 0
        place = Place(root, ROOT_NAME, root, path.endswith(b"/"), route=trail)
        while ahead:
            parent, name = trail[-1][1], ahead.pop()
            if not parent.directory:
                raise fail(errno.ENOTDIR)
            if self._user.uid:
                await self.check(parent, os.X_OK)
            place.parent, place.name = parent, name
            if name in (b".", b".."):
                if name == b".." and len(trail) > 1:
                    trail.pop()
                place.inode = trail[-1][1]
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
            self._seen.add(inode)
            target = self.hold(inode).attributes.target
            if not (target and (ahead or follow)):
                trail.append((name, inode))
                continue
            if (links := links + 1) > MAX_SYMLINKS:
                raise fail(errno.ELOOP)
            place.has_final_slash |= not ahead and target.endswith(b"/")
            ahead += _reversed_names(target)
            if target.startswith(b"/"):
                del trail[1:]
                place = Place(root, ROOT_NAME, root, place.has_final_slash, route=trail)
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

    async def attributes(self, inode: Inode) -> Attributes:
        """As they were at some moment of the call."""
        if inode in self._seen:
            return inode.view()
        attributes = await self._core.names.attributes(inode)
        self._seen.add(inode)
        return attributes

    async def check(self, inode: Inode, wanted: int) -> None:
        # Only a flag can stop root, and the metadata server enforces one that is not known here yet.
        if self._user.uid or inode.attributes.flags:
            check_access(self._user, await self.attributes(inode), wanted)

    async def check_replacing(self, place: Place) -> None:
        """That the user may make, change or remove the name."""
        if place.inode is None:
            await self.check(place.parent, os.W_OK | os.X_OK)
        elif self._user.uid or place.parent.attributes.flags or place.inode.attributes.flags:
            check_removal(self._user, await self.attributes(place.parent), await self.attributes(place.inode))

    async def entries(self, directory: Inode) -> dict[bytes, Inode]:
        """Names that are added meanwhile may be left out, so that a growing directory's listing ends."""
        if not directory.directory:
            raise fail(errno.ENOTDIR)
        await self.check(directory, os.R_OK)
        found, cookie, last_cookie, more = dict[bytes, Inode](), 0, 0, True
        while more and not 0 < last_cookie <= cookie:
            page, more = await self._core.names.listing(directory, cookie)
            last_cookie = last_cookie or directory.attributes.last_cookie  # 0 if format 1 stored it
            for listed in page:
                found[listed.name], cookie = self.hold(listed.inode), listed.cookie
        return found


def _reversed_names(path: bytes) -> list[bytes]:
    return [name for name in reversed(path.split(b"/")) if name]
