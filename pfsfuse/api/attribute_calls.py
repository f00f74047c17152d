"""The API's calls on attributes."""

import errno
import os
import stat
import time

from pfsfuse.api.arguments import PathName, encode_path, last_name, within
from pfsfuse.api.calls import Calls
from pfsfuse.api.results import NS_PER_S, Stat, stat_of
from pfsfuse.api.walk import Walk
from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.metadata import xattrs
from pfsfuse.client.metadata.permissions import check_owner
from pfsfuse.errors import fail
from pfsfuse.protocol.attributes import MAX_NAME_BYTES
from pfsfuse.protocol.messages.metadata import GetAttributes, SetAttributes
from pfsfuse.protocol.ranges import INFINITY
from pfsfuse.rpc.frames import Buffer

MAX_ID = 2**32 - 2
MAX_XATTR_BYTES = 65_536
ROOT_ONLY = b"trusted."


class AttributeCalls(Calls):
    async def stat(self, path: PathName) -> Stat:
        """Describe what the path leads to."""
        return await self._stat_path(path, follow=True)

    async def lstat(self, path: PathName) -> Stat:
        """Like `stat`, but describes a symbolic link itself."""
        return await self._stat_path(path, follow=False)

    async def chmod(self, path: PathName, mode: int) -> None:
        """Set the permission bits."""
        async with self._call(path) as walk:
            inode, user = await walk.find(encode_path(path)), self._user
            known, mode = await self._core.names.attributes(inode), stat.S_IMODE(mode)
            check_owner(user, known)
            if user.uid and not user.is_in(known.gid):
                mode &= ~stat.S_ISGID
            await self._core.set_attributes(inode, SetAttributes(inode.ino, mode))

    async def chown(self, path: PathName, uid: int, gid: int) -> None:
        """Set the owner and the group. -1 leaves one as it is."""
        async with self._call(path) as walk:
            uid, gid = within("uid", uid, -1, MAX_ID), within("gid", gid, -1, MAX_ID)
            inode, user = await walk.find(encode_path(path)), self._user
            known = await self._core.names.attributes(inode)
            check_owner(user, known)
            if user.uid and not (uid in (-1, known.uid) and (gid in (-1, known.gid) or user.is_in(gid))):
                raise fail(errno.EPERM)
            request = SetAttributes(inode.ino, drop_privileges=True)
            request.uid, request.gid = (None if number < 0 else number for number in (uid, gid))
            await self._core.set_attributes(inode, request)

    async def utime(
        self, path: PathName, times: tuple[float, float] | None = None, *, ns: tuple[int, int] | None = None
    ) -> None:
        """Set the times of access and modification, in seconds or in nanoseconds. With neither, to now."""
        if times is not None:
            if ns is not None:
                raise ValueError("give either times or ns, not both")
            ns = _nanoseconds(times[0]), _nanoseconds(times[1])
        async with self._call(path) as walk:
            inode = await walk.find(encode_path(path))
            known = await self._core.names.attributes(inode)
            if ns is not None:
                check_owner(self._user, known)
            elif known.uid != self._user.uid:
                await walk.check(inode, os.W_OK)
            request = SetAttributes(inode.ino)
            request.accessed, request.modified = (
                within("a time in nanoseconds", when, -INFINITY, INFINITY)
                for when in ns or [time.time_ns()] * 2
            )
            await (self._copies or self._core).set_attributes(inode, request)

    async def getxattr(self, path: PathName, name: str | bytes) -> bytes:
        """The value of an extended attribute; ENODATA if there is none."""
        async with self._call(path) as walk:
            inode, key = await walk.find(encode_path(path)), _xattr_name(name)
            if self._is_hidden(key):
                raise fail(errno.ENODATA)
            await walk.check(inode, os.R_OK)
            return await xattrs.get(self._core, inode, key)

    async def listxattr(self, path: PathName) -> list[str]:
        """The names of the stored extended attributes."""
        async with self._call(path) as walk:
            stored = await self._core.names.xattrs(await walk.find(encode_path(path)))
            return [os.fsdecode(key) for key in sorted(stored) if not self._is_hidden(key)]

    async def setxattr(self, path: PathName, name: str | bytes, value: Buffer, flags: int = 0) -> None:
        """`flags` may be os.XATTR_CREATE or os.XATTR_REPLACE."""
        value = memoryview(value).tobytes()
        async with self._call(path) as walk:
            if len(value) > MAX_XATTR_BYTES:
                raise fail(errno.E2BIG)
            await self._put_xattr(walk, path, name, value, within("flags", flags, 0, os.XATTR_REPLACE))

    async def removexattr(self, path: PathName, name: str | bytes) -> None:
        """Remove an extended attribute; ENODATA if there is none."""
        async with self._call(path) as walk:
            await self._put_xattr(walk, path, name, None, 0)

    async def _stat_path(self, path: PathName, *, follow: bool) -> Stat:
        async with self._call(path) as walk:
            inode = await walk.find(encode_path(path), follow=follow)
            await self._refresh_closed(inode)
            return stat_of(
                last_name(path), inode.view() if inode.file else await self._core.names.attributes(inode)
            )

    async def _refresh_closed(self, inode: Inode) -> None:
        """No token covers the time of the last close."""
        if inode.file:
            await self._core.names.perform(GetAttributes(inode.ino))

    async def _put_xattr(
        self, walk: Walk, path: PathName, name: str | bytes, value: bytes | None, flags: int
    ) -> None:
        inode, key = await walk.find(encode_path(path)), _xattr_name(name)
        if self._is_hidden(key) or not (inode.file or inode.directory or key.startswith(ROOT_ONLY)):
            raise fail(errno.EPERM)
        if inode.directory and (known := await self._core.names.attributes(inode)).mode & stat.S_ISVTX:
            check_owner(self._user, known)
        await walk.check(inode, os.W_OK)
        await xattrs.put(self._core, inode, key, value, flags)

    def _is_hidden(self, key: bytes) -> bool:
        return self._user.uid != 0 and key.startswith(ROOT_ONLY)


def _nanoseconds(seconds: float) -> int:
    whole, fraction = divmod(seconds, 1)
    return int(whole) * NS_PER_S + int(fraction * NS_PER_S)


def _xattr_name(name: str | bytes) -> bytes:
    if not 0 < len(key := os.fsencode(name)) <= MAX_NAME_BYTES:
        raise fail(errno.ERANGE)
    return key
