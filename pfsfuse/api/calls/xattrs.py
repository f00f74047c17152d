"""The API's calls on extended attributes, with Linux's permission rules.

| Name | Reading needs | Changing needs |
| `user.*` | read permission | write permission; ownership too, on a sticky directory |
| `trusted.*` | root | root |
| `security.*` | nothing | root |
| `system.posix_acl_*` | nothing | ownership |
"""

import errno
import os
import stat

from pfsfuse.api.arguments import PathName, encode_path, within
from pfsfuse.api.calls.base import Calls
from pfsfuse.api.walk import Walk
from pfsfuse.client.metadata import xattrs
from pfsfuse.client.metadata.permissions import check_flags, check_owner
from pfsfuse.errors import fail
from pfsfuse.protocol import acl
from pfsfuse.protocol.attributes import MAX_NAME_BYTES
from pfsfuse.protocol.messages.metadata import SetAttributes
from pfsfuse.rpc.frames import Buffer

MAX_XATTR_BYTES = 65_536
TRUSTED, SECURITY, SYSTEM = b"trusted.", b"security.", b"system."
CAPABILITY_BYTES = {2: 20, 3: 24}  # by revision, which is the value's fourth byte


class XattrCalls(Calls):
    async def getxattr(self, path: PathName, name: str | bytes) -> bytes:
        """The value of an extended attribute; ENODATA if there is none."""
        async with self._call(path) as walk:
            inode, key = await walk.find(encode_path(path)), _xattr_name(name)
            if self._is_hidden(key):
                raise fail(errno.ENODATA)
            if not key.startswith((SECURITY, SYSTEM)):
                await walk.check(inode, os.R_OK)
            return await xattrs.get(self._core, inode, key)

    async def listxattr(self, path: PathName) -> list[str]:
        """The names of the stored extended attributes."""
        async with self._call(path) as walk:
            stored = await xattrs.names(self._core, await walk.find(encode_path(path)))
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

    async def _put_xattr(
        self, walk: Walk, path: PathName, name: str | bytes, value: bytes | None, flags: int
    ) -> None:
        inode, key, user = await walk.find(encode_path(path)), _xattr_name(name), self._user
        known = await walk.attributes(inode)
        check_flags(known)
        if key in (acl.ACCESS, acl.DEFAULT):
            check_owner(user, known)
        elif key.startswith((TRUSTED, SECURITY)):
            if user.uid:
                raise fail(errno.EPERM)
            if key == xattrs.CAPABILITIES and value and not _is_capability_set(value):
                raise fail(errno.EINVAL, "not a set of capabilities")
        elif not key.startswith(SYSTEM):
            if not (inode.file or inode.directory):
                raise fail(errno.EPERM)
            if inode.directory and known.mode & stat.S_ISVTX:
                check_owner(user, known)
            await walk.check(inode, os.W_OK)
        if key == acl.ACCESS and value and known.mode & stat.S_ISGID and not user.may_set_gid(known.gid):
            acl.checked(value)
            # First, so that the file never has both the new permissions and the bit.
            await self._core.set_attributes(inode, SetAttributes(inode.ino, known.mode & ~stat.S_ISGID))
        await xattrs.put(self._core, inode, key, value, flags)

    def _is_hidden(self, key: bytes) -> bool:
        return self._user.uid != 0 and key.startswith(TRUSTED)


def _is_capability_set(value: bytes) -> bool:
    return len(value) > 3 and CAPABILITY_BYTES.get(value[3]) == len(value)


def _xattr_name(name: str | bytes) -> bytes:
    if not 0 < len(key := os.fsencode(name)) <= MAX_NAME_BYTES:
        raise fail(errno.ERANGE)
    return key
