"""The API's calls on modes, owners and times."""

import errno
import os
import stat
import time

from pfsfuse.api.arguments import PathName, encode_path, last_name, within
from pfsfuse.api.calls.base import Calls
from pfsfuse.api.results import NS_PER_S, Stat, stat_of
from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.metadata.permissions import check_owner
from pfsfuse.errors import fail
from pfsfuse.protocol.messages.metadata import EXCLUSIVE, GetAttributes, SetAttributes
from pfsfuse.protocol.ranges import INFINITY

MAX_ID = 2**32 - 2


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
            known, mode = await walk.attributes(inode), stat.S_IMODE(mode)
            check_owner(user, known)
            if not user.may_set_gid(known.gid):
                mode &= ~stat.S_ISGID
            await self._core.set_attributes(inode, SetAttributes(inode.ino, mode))

    async def chown(self, path: PathName, uid: int, gid: int) -> None:
        """Set the owner and the group. -1 leaves one as it is."""
        async with self._call(path) as walk:
            uid, gid = within("uid", uid, -1, MAX_ID), within("gid", gid, -1, MAX_ID)
            inode, user = await walk.find(encode_path(path)), self._user
            known = await walk.attributes(inode)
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
            known = await walk.attributes(inode)
            if ns is not None:
                check_owner(self._user, known)
            elif known.uid != self._user.uid:
                await walk.check(inode, os.W_OK)
            request = SetAttributes(inode.ino, is_touch=ns is None)
            request.accessed, request.modified = (
                within("a time in nanoseconds", when, -INFINITY, INFINITY)
                for when in ns or [time.time_ns()] * 2
            )
            await (self._copies or self._core).set_attributes(inode, request)

    async def _stat_path(self, path: PathName, *, follow: bool) -> Stat:
        async with self._call(path) as walk:
            inode = await walk.find(encode_path(path), follow=follow)
            await self._refresh_closed(inode)
            return stat_of(last_name(path), await walk.attributes(inode))

    async def _refresh_closed(self, inode: Inode) -> None:
        """No token covers the time of the last close, except the one that keeps every other client out."""
        if inode.file and not (inode.tokens & EXCLUSIVE and self._core.names.is_leased):
            await self._core.names.perform(GetAttributes(inode.ino))


def _nanoseconds(seconds: float) -> int:
    whole, fraction = divmod(seconds, 1)
    return int(whole) * NS_PER_S + int(fraction * NS_PER_S)
