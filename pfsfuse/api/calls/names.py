"""The API's calls on names. Where several errors apply, the one that Linux gives comes first."""

import errno
import os
import stat
from typing import AnyStr

from pfsfuse.api.arguments import PathName, encode_path, spelled_like, within
from pfsfuse.api.calls.base import Calls
from pfsfuse.api.results import Stat, stat_of
from pfsfuse.api.walk import Place
from pfsfuse.client.metadata.moves import announce_move
from pfsfuse.errors import fail
from pfsfuse.protocol.messages import metadata as wire

MAX_SERVERS = 65_535


class NameCalls(Calls):
    """Each call walks its paths, checks the user's permissions, and hands one change to the client."""

    async def create(
        self,
        path: PathName,
        stripe_width: int | None = None,
        *,
        replicas: int | None = None,
        mode: int = 0o666,
    ) -> None:
        """Make an empty file; EEXIST if the name is taken. What is not given comes from the directory."""
        async with self._call(path) as walk:
            place = await walk.vacancy(encode_path(path))
            request, core = self._creation(place, stat.S_IFREG, mode), self._core
            if stripe_width is not None:
                request.stripe_width = within("stripe_width", stripe_width, 1, MAX_SERVERS)
            if replicas is not None:
                request.replicas = within("replicas", replicas, 1, MAX_SERVERS)
            # In a directory of its own the write token is free, and saves the first write a round trip.
            request.write = bool(place.parent.tokens & wire.EXCLUSIVE)
            inode = walk.hold((await core.names.create(request))[0])
            if request.write:
                core.close(core.open(inode, writable=True))  # so that the token goes back if no write follows

    async def mkdir(self, path: PathName, mode: int = 0o777) -> None:
        """Make a directory in one that exists."""
        async with self._call(path) as walk:
            place = await walk.vacancy(encode_path(path), for_directory=True)
            await self._core.names.perform(self._creation(place, stat.S_IFDIR, mode & 0o1777))

    async def symlink(self, target: PathName, path: PathName) -> None:
        """Make `path` a symbolic link to `target`."""
        async with self._call(target, path) as walk:
            text = encode_path(target)
            request = self._creation(await walk.vacancy(encode_path(path)), stat.S_IFLNK, 0)
            request.mode, request.umask, request.target = stat.S_IFLNK | 0o777, 0, text
            await self._core.names.perform(request)

    async def readlink(self, path: AnyStr | os.PathLike[AnyStr]) -> AnyStr:
        """The target of a symbolic link."""
        async with self._call(path) as walk:
            target = (await walk.find(encode_path(path), follow=False)).attributes.target
            if not target:
                raise fail(errno.EINVAL)
            return spelled_like(path, target)

    async def link(self, source: PathName, path: PathName) -> None:
        """Make `path` another name of `source`."""
        async with self._call(source, path) as walk:
            inode = await walk.find(encode_path(source), follow=False)
            place = await walk.vacancy(encode_path(path))
            await self._core.names.perform(wire.Link(inode.ino, place.parent.ino, place.name))

    async def delete(self, path: PathName) -> None:
        """Remove a name that is not a directory's. Whoever has the file open can go on using it."""
        async with self._call(path) as walk:
            place = await walk.locate(encode_path(path), follow=False)
            if place.existing().directory and (place.has_final_slash or not place.is_entry):
                raise fail(errno.EISDIR)
            await walk.check_replacing(place)
            await self._core.names.perform(wire.Remove(place.parent.ino, place.name, directory=False))

    async def rmdir(self, path: PathName) -> None:
        """Remove an empty directory."""
        async with self._call(path) as walk:
            place = await walk.locate(encode_path(path), follow=False)
            if not place.is_entry:
                raise fail({b".": errno.EINVAL, b"..": errno.ENOTEMPTY}.get(place.name, errno.EBUSY))
            place.existing()
            await walk.check_replacing(place)
            await self._core.names.perform(wire.Remove(place.parent.ino, place.name, directory=True))

    async def rename(self, source: PathName, path: PathName, *, replace: bool = True) -> None:
        """Move `source` to `path` in one step. Unless `replace` is on, EEXIST if that name is taken."""
        async with self._call(source, path) as walk:
            old = await walk.locate(encode_path(source), follow=False)
            new = await walk.locate(encode_path(path), follow=False)
            if not (old.is_entry and new.is_entry):
                raise fail(errno.EBUSY)
            inode = old.existing()
            if new.has_final_slash and not inode.directory:
                raise fail(errno.ENOTDIR)
            if inode is not new.inode:
                await walk.check_replacing(old)
                await walk.check_replacing(new)
                if inode.directory and old.parent is not new.parent:
                    await walk.check(inode, os.W_OK)  # its ".." changes
            flags = 0 if replace else wire.RENAME_NOREPLACE
            await self._core.names.perform(
                wire.Rename(old.parent.ino, old.name, new.parent.ino, new.name, flags)
            )
            await announce_move(self._core.session, inode, new.parent.ino, new.name)

    async def listdir(self, path: AnyStr | os.PathLike[AnyStr]) -> list[AnyStr]:
        """The names in a directory, in byte order."""
        async with self._call(path) as walk:
            entries = await walk.entries(await walk.find(encode_path(path)))
            return [spelled_like(path, name) for name in sorted(entries)]

    async def scandir(self, path: PathName) -> list[Stat]:
        """Like `lstat` of every name in a directory, but from the cache, so `closed` may lag."""
        async with self._call(path) as walk:
            directory = await walk.find(encode_path(path))
            entries = await walk.entries(directory)
            await walk.check(directory, os.X_OK)
            attributes = self._core.names.attributes
            return [stat_of(name, await attributes(entries[name])) for name in sorted(entries)]

    def _creation(self, place: Place, kind: int, mode: int) -> wire.Create:
        user, parent, mode = self._user, place.parent.attributes, kind | stat.S_IMODE(mode)
        if parent.mode & stat.S_ISGID and mode & stat.S_IXGRP and not user.may_set_gid(parent.gid):
            mode &= ~stat.S_ISGID  # the file would run with a group that its maker is not in
        return wire.Create(place.parent.ino, place.name, mode, user.uid, user.gid, umask=self._umask)
